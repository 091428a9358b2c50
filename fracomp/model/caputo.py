"""The ad hoc forms of a model."""

from typing import Any

import attrs

from fracomp.declaration.schema import UNITS, AdHoc
from fracomp.model.model import Model, assemble, calendar_of, parts_of
from fracomp.operators import Caputo, Operator, numeric_fields
from fracomp.support.errors import ModelError, suggestion


def ad_hoc(
    model: Model, operator: Operator, units: str = "naive", time_scale: Any = 1, **more: Any
) -> Model:
    """Put an operator in place of each d/dt, with no waiting time behind it.

    Such a model need not conserve people, keep them positive, or start where it was told to. It
    is here to be compared with the constructive ones; see Monteiro and Mazorche (2021).

    Args:
        model: A model with only rates.
        operator: One of ``fracomp.operators``, such as ``AtanganaBaleanu(0.8)``. Its order is one
            value, or a sequence or dict with one for each compartment. Each of its numbers
            becomes a parameter of the same name, with ``caputo_`` in front if the model has that
            name in use.
        units: ``"naive"`` keeps the right-hand sides. ``"power"`` raises each rate to the order
            of its equation. ``"time_constant"`` multiplies by ``time_scale ** (1 - alpha)``.
        time_scale: Becomes the parameter ``time_scale``.
        **more: Further parameters. One that nothing uses is taken for a misspelling.

    Returns:
        A model with the same graph, which solves ``D x = f`` for each compartment.
    """
    if not isinstance(operator, Operator):
        raise ModelError(
            f"operator={operator!r:.80} is no operator.",
            "Give one of fracomp.operators with its order, as in AtanganaBaleanu(0.8).",
        )
    operator.notation()
    return _with_operator(model, operator, numeric_fields(operator), units, time_scale, more)


def caputo(
    model: Model, alpha: Any, units: str = "naive", time_scale: Any = 1, **more: Any
) -> Model:
    """``ad_hoc(model, Caputo(alpha), ...)``: put a Caputo derivative in place of each d/dt.

    Args:
        model: A model with only rates.
        alpha: The order, in (0, 1]: one value, or a sequence or dict with one for each
            compartment. It becomes the parameter ``alpha``, or ``caputo_alpha`` if the model
            has that name in use.
        units: As in ``ad_hoc``.
        time_scale: As in ``ad_hoc``.
        **more: Further parameters. One that nothing uses is taken for a misspelling.

    Returns:
        A model with the same graph, which solves ``x = x₀ + J^α f`` for each compartment; see
        Monteiro and Mazorche (2021).
    """
    return _with_operator(model, Caputo("alpha"), {"alpha": alpha}, units, time_scale, more)


def _with_operator(
    model: Model,
    operator: Operator,
    values: dict[str, Any],
    units: str,
    time_scale: Any,
    more: dict[str, Any],
) -> Model:
    calendar_of(model)  # It refuses what is no model.
    graph, earlier, strata = parts_of(model)
    if earlier is not None:
        raise ModelError(
            "This is an ad hoc model already.",
            "Use with_parameters(alpha=...), or start again from the classic model.",
        )
    if not isinstance(units, str) or units not in UNITS:
        raise ModelError(f"There are no units={units!r}.", suggestion(units, UNITS))
    given = model.parameters | more
    names = {field: as_parameter(field, value, given) for field, value in values.items()}
    scale = as_parameter("time_scale", time_scale, given)
    form = AdHoc(names["alpha"], units, scale, attrs.evolve(operator, **names))
    return assemble(graph, given, form, strata, more)


def as_parameter(name: str, value: Any, given: dict[str, Any]) -> str:
    """Add a value such as an order to ``given`` under a name that is free, and return that name."""
    if not (isinstance(value, str) and value == name and name in given):
        while name in given:
            name = f"caputo_{name}"
        given[name] = value
    return name
