"""R0, the disease-free state and the Jacobian as formulas."""

from typing import TYPE_CHECKING, Any

import attrs

from fracomp.analysis.effort import limited
from fracomp.analysis.equation_generation import network_of
from fracomp.analysis.seasons import declared_period
from fracomp.analysis.time_dependence import held_at
from fracomp.derivation.infections import refuse_infections_in_rates
from fracomp.model import Model, instance_of
from fracomp.plan import plan, refusal
from fracomp.support.errors import ModelError

if TYPE_CHECKING:
    from sympy import Expr, Matrix


@attrs.frozen(eq=False)
class ClosedForms:
    """What ``symbolic`` returns. Each symbol is a plain ``sympy.Symbol`` of a parameter's name.

    Attributes:
        r0: The basic reproduction number, or None for a model with no infection. Several strains
            make a ``Max``.
        disease_free: The state to which it belongs, by compartment. With groups, the keys are
            pairs such as ``("S", "0-4")``. None if there is no infection and no one such state.
        right_hand_sides: For a model with rates alone, those of its equations, with the same keys.
            They also have symbols for the compartments. None if the model has memory.
    """

    r0: "Expr | None"
    disease_free: "dict[Any, Expr] | None"
    right_hand_sides: "dict[Any, Expr] | None" = attrs.field(repr=False)
    _symbols: "dict[Any, Expr]" = attrs.field(repr=False)
    _notation: "dict[Expr, str]" = attrs.field(repr=False)
    _values: "dict[Expr, float]" = attrs.field(repr=False)

    @property
    def jacobian(self) -> "Matrix | None":
        """The Jacobian at the disease-free state, or None if the model has memory or a lag.

        Its rows and columns are in the order of ``model.compartments``.
        """
        return None if self.right_hand_sides is None else self.jacobian_at(self.disease_free)

    def jacobian_at(self, state: "dict[Any, Any] | None" = None) -> "Matrix":
        """The Jacobian at ``state``. Compartments that it leaves out stay as symbols."""
        from fracomp.analysis.algebra import jacobian

        if (changes := self.right_hand_sides) is None:
            raise ModelError(
                "A model with memory has no Jacobian.", "equilibria() gives its leading root."
            )
        return limited(lambda: jacobian(changes, self._symbols, state or {}, self._values))

    def latex(self) -> str:
        """R0 and the disease-free state, as an ``aligned`` block."""
        from sympy import latex

        named = [] if self.r0 is None else [(r"\mathcal{R}_0", self.r0)]
        for key, value in (self.disease_free or {}).items():
            named.append((f"{{{self._notation[self._symbols[key]]}}}^{{*}}", value))
        rows = (f"{name} &= {latex(value, symbol_names=self._notation)}" for name, value in named)
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


def symbolic(model: Model, at: Any = None) -> ClosedForms:
    """R0, the disease-free state and the Jacobian, as SymPy expressions in the parameters.

    R0 is the spectral radius of the next-generation matrix of Diekmann, Heesterbeek and Roberts
    (2010). It is checked against ``r0`` at the model's own values.

    A parameter that is defined by others is replaced by its definition. One whose value is 0 stays
    a symbol, unless a positive value would change the disease-free state. Where the disease-free
    equations have several roots, the one that holds at the model's values is used. A division by
    an empty compartment takes its limit: with no cases, ``min(r, c / I)`` is ``r``.

    Args:
        model: A model whose stays are exponential, Mittag-Leffler, gamma or fixed, tempered or not.
        at: The time at whose values the parameters are held, by default 0. A seasonal model needs
            it. A parameter that is a schedule or a Python function keeps its own name.

    Returns:
        ``.r0``, ``.disease_free``, ``.jacobian`` and ``.latex()``.

    Raises:
        ModelError: If there is no closed form, or the algebra passes its limit of steps.
    """
    from fracomp.analysis.algebra import tidy
    from fracomp.analysis.symbolic_threshold import derive

    instance = instance_of(model)
    plan(instance, "symbolic")
    network = network_of(instance)
    if not instance.system.declaration.infected:
        refuse_infections_in_rates(instance)
    has_r0 = refusal(instance, "r0") is None
    if at is None and has_r0 and declared_period(instance):
        raise ModelError(
            "The rates are periodic, and the seasonal R0 has no closed form.",
            "r0() gives its value. With at=0 the formula is that of the rates held at time 0.",
        )
    time, has_memory = (
        held_at(network, 0 if at is None else at),
        instance.system.terms or instance.lags,
    )

    def closed_forms() -> ClosedForms:
        formulas, state, r0 = derive(network, time, has_r0)
        keys = formulas.keys.items()
        return ClosedForms(
            r0,
            None if state is None else {key: tidy(state[place]) for place, key in keys},
            None if has_memory else {key: formulas.change(*place) for place, key in keys},
            {key: formulas.states[place] for place, key in keys},
            formulas.notation(),
            formulas.values,
        )

    return limited(closed_forms)
