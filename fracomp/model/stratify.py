"""The same model, by group."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fracomp.declaration.contacts import read_groups, read_layers
from fracomp.declaration.graph import compartments_of
from fracomp.declaration.groups import Groups, has_entries
from fracomp.declaration.moves import read_routes
from fracomp.declaration.names import Name, base_name
from fracomp.declaration.schema import Strata
from fracomp.declaration.values import is_number
from fracomp.derivation.binding import Instance
from fracomp.derivation.incidence import refuse_unmixed_infections
from fracomp.model.model import Model, assemble, instance_of, parts_of
from fracomp.support.errors import ModelError, warn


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
    _warn_of_repeated_people(
        instance, instance_of(result, provisional=True), set(map(base_name, changes))
    )
    return result


def _by_new_label(value: Any, labels: tuple[str, ...]) -> Any:
    """A flat list as long as the new labels goes by them, though earlier ones may be as many."""
    listed = has_entries(value) and not hasattr(value, "keys") and len(value) == len(labels)
    flat = listed and not any(map(has_entries, value))
    return dict(zip(labels, value, strict=True)) if flat else value


def _warn_of_repeated_people(plain: Instance, split: Instance, changed: set[str]) -> None:
    """Each group gets the whole of an initial count that nobody split, which is seldom meant."""
    parameters, repeated, lost = split.evaluate.parameters, [], set()
    count, before = split.width // plain.width, plain.evaluate.parameters.given
    new = set(parameters.groups.factors[-1])
    # With N - i0 and i0, splitting only i0 still leaves N people in every group.
    totals = split.initial.sum(axis=0).reshape(plain.width, count)
    whole = np.allclose(totals, plain.initial.sum(axis=0)[:, None], rtol=1e-12, atol=0)
    for node, people in zip(split.system.declaration.nodes, split.initial, strict=True):
        used = {part.value for part in parameters.reached([node.initial]) if part.op == "parameter"}
        left = sorted(name for name in used - changed if _is_plain(parameters.given.get(name)))
        copied = (people.reshape(plain.width, count) > 0).all(axis=1).any()
        if count > 1 and copied and (not used & changed or (whole and left)):
            repeated.append(f"{node.name!r} ({', '.join(left) or 'a number'})")
        for name in used & changed:
            now = parameters.given[name]
            if isinstance(before.get(name), dict) and isinstance(now, dict) and now.keys() == new:
                lost.add(name)
    if repeated:
        warn(
            f"The initial count of {' and '.join(repeated)} was not split, so each of the "
            f"{count} groups starts with all of it. Give a list in parameters=."
        )
    if count > 1 and (flows := _repeated_flows(split, changed)):
        warn(
            f"The {' and the '.join(flows)} was not split, so each of the {count} groups gets all "
            "of it. Give a list in parameters=."
        )
    if lost and plain.width > 1:
        warn(
            f"{' and '.join(sorted(lost))} went by the earlier groups, and now by the new ones "
            f"alone, so each of the {plain.width} earlier groups starts with all of a new group's "
            "people. Give an entry for each pair, or write a product such as 'share * population'."
        )


def _repeated_flows(split: Instance, changed: set[str]) -> list[str]:
    """The births, counts and pulses that are a set number of people, the same in every group."""
    parameters, found = split.evaluate.parameters, []
    declaration = split.system.declaration
    entries = [("birth", node.place, node.birth, node.pulses) for node in declaration.nodes]
    entries += [("count", e.place, e.count, e.pulses) for e in declaration.edges if e.count]
    for what, place, steady, pulses in entries:
        for amount in [people for _, people in pulses] or [steady]:
            names = {part.value for part in parameters.reached([amount]) if part.op == "parameter"}
            needs = parameters.needs(amount)
            anyone = bool(needs) or np.any(split.evaluate(amount))
            if anyone and "state" not in needs and not names & changed:
                found.append(f"{what} of {place} ({', '.join(sorted(names)) or 'a number'})")
                break
    return found


def _is_plain(value: Any) -> bool:
    return all(map(is_number, value.values() if isinstance(value, dict) else [value]))
