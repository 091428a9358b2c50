"""The same model, by group."""

from collections.abc import Mapping
from typing import Any

from fracomp.declaration.contacts import read_groups, read_layers
from fracomp.declaration.graph import compartments_of
from fracomp.declaration.groups import Groups, has_entries
from fracomp.declaration.moves import read_routes
from fracomp.declaration.names import Name, base_name
from fracomp.declaration.schema import Strata
from fracomp.derivation.incidence import refuse_unmixed_infections
from fracomp.model.model import Model, assemble, instance_of, parts_of
from fracomp.model.repeats import warn_of_repeated_people
from fracomp.support.errors import ModelError


def stratify(
    model: Model,
    groups: Any,
    contacts: Any = None,
    parameters: Mapping[str, Any] | None = None,
    size: Any = None,
    moves: Any = None,
) -> Model:
    """Split every compartment into groups, which may mix and between which people may move.

    The hazard of infection in group ``i`` is
    ``rate_i × Σ_j contacts[i, j] × pressure_j × size_i / size_j``. So ``rate`` holds
    susceptibility and ``infectivity`` holds infectiousness. In an expression a compartment means
    one's own group, and ``total(I)`` sums the groups.

    Args:
        model: Any model. If it has groups, each is split again and labelled by a tuple. The
            contacts are then the Kronecker product of the old ones and these.
        groups: The labels. None may be one that the model has already.
        contacts: A matrix whose rows receive and whose columns transmit: an array in the order
            of ``groups``, or a DataFrame with their labels in any order. Or layers to be summed,
            as ``{"school": (matrix, scale)}``, where the scale is a value such as a schedule.
            With none, an infection stays within its group.
        parameters: Changes and additions. One that differs by group is a list, or a dict or a
            Series by label. It may go by these groups, by earlier ones, or by their pairs.
        size: An expression for the size of a group. The default is its initial total. It is
            the present total if an infection divides by a sum such as ``S + I + R``, if people
            move, or if some group starts empty and has births.
        moves: Hazards of changing group, as ``{("north", "south"): rate}``. A rate is read in the
            group that is left, and may be a dict by compartment. People keep their time in the
            stay, so groups that are joined must share their kernels. Or a networkx graph of the
            groups, whose ``weight``s are the rates, both ways if it is undirected.

    Returns:
        A model with the same graph, in which every compartment has an entry for each group.
    """
    instance = instance_of(model, provisional=True)
    if parameters is not None and not hasattr(parameters, "keys"):
        raise ModelError(f"parameters={parameters!r} is no dict.", "Write {'N': [...]}.")
    if contacts is not None:
        refuse_unmixed_infections(instance)
    labels = read_groups(groups)
    graph, ad_hoc, earlier = parts_of(model)
    factors = [*instance.evaluate.parameters.groups.factors, labels]
    compartments_of(graph, list(map(len, factors)))
    Groups(factors).refuse_shared_labels()
    size = earlier.size if earlier and size is None else size
    routes = read_routes(moves, labels, model.compartments)
    strata = Strata(labels, read_layers(contacts, labels), size, routes, earlier)
    changes = {} if parameters is None else dict(parameters)
    if earlier:
        changes = {name: _by_new_label(value, labels) for name, value in changes.items()}
    whole = {name: value for name, value in changes.items() if not Name.parse(str(name)).is_entry}
    new = whole.keys() - model.parameters.keys()
    result = assemble(graph, model.parameters | whole, ad_hoc, strata, new)
    if len(whole) < len(changes):
        result = result.with_parameters(**changes)
    warn_of_repeated_people(
        instance, instance_of(result, provisional=True), set(map(base_name, changes))
    )
    return result


def _by_new_label(value: Any, labels: tuple[str, ...]) -> Any:
    """A flat list as long as the new labels goes by them, though earlier ones may be as many."""
    listed = has_entries(value) and not hasattr(value, "keys") and len(value) == len(labels)
    flat = listed and not any(map(has_entries, value))
    return dict(zip(labels, value, strict=True)) if flat else value
