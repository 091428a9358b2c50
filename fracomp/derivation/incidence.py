"""Which terms of a model's equations are new infections, where no edge says so.

The equation of each infected compartment is multiplied out. Only the terms of first order in the
infected matter to a threshold. Of those, the new infections are:

1. what comes from an uninfected compartment, or is in proportion to one, now or at a lag;
2. a gain ``b y`` that goes with a loss ``b y x``. That is ``b y (1 − x)`` or ``b y (N − x)``
   multiplied out, where the susceptibles have no equation of their own;
3. if the model has neither, the gains that use an uninfected compartment, or else all gains that
   no infected compartment loses.

Any split gives the same threshold. This one gives the number
that papers state, and leaves shedding and infected births to extend a case.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.infections import compartments_read, refuse_infections_in_rates
from fracomp.derivation.system import Transition
from fracomp.expressions.expansion import Expansion, Monomial, times
from fracomp.expressions.tree import Expr, add, apply, multiply, number
from fracomp.support.errors import ModelError


class Incidence(NamedTuple):
    infected: frozenset[int]
    new: dict[int, Expr]
    """By infected compartment, its new infections other than by an edge with an infectivity."""
    origins: dict[int, frozenset[int]]
    """By infected compartment, the uninfected ones that those infections take people from."""


def incidence_of(instance: Instance) -> Incidence | None:
    """The infections in the equations, or None if the graph shows all that a threshold needs."""
    system = instance.system
    if not system.declaration.infected:
        return None
    equations = _Equations(instance)
    found = {c: equations.infections(c) for c in sorted(equations.infected)}
    has_edge = any(flow.infectious for flow in system.flows)
    if not has_edge and not any(found.values()):
        found = equations.last_resort()
    new = {c: add(map(equations.expression, terms)) for c, terms in found.items() if terms}
    if not new and not (has_edge and (instance.lags or system.declaration.signed)):
        return None
    origins = {
        c: frozenset().union(*(equations.susceptibles(term) for term in terms if term.gains))
        for c, terms in found.items()
    }
    return Incidence(equations.infected, new, origins)


def refuse_unmixed_infections(instance: Instance) -> None:
    """Refuse contacts between groups for a model with infections that they would not reach."""
    refuse_infections_in_rates(instance)
    if (incidence := incidence_of(instance)) and incidence.new:
        raise ModelError(
            f"The infections of {instance.system.compartments[min(incidence.new)]!r} are terms of "
            "its equation, and contacts act only on edges with an infectivity.",
            "Give the susceptibles an equation of their own, or leave out the contacts.",
        )


class _Term(NamedTuple):
    """``number × coefficient × state``, of which only the last uses compartments."""

    number: Fraction
    coefficient: Monomial
    state: Monomial
    flow: Transition
    gains: bool
    """Whether the terms of this flow with this state add to the compartment."""


class _Equations:
    def __init__(self, instance: Instance) -> None:
        self.instance, self.system = instance, instance.system
        self.parameters, self.algebra = instance.evaluate.parameters, Expansion()
        names = self.system.compartments
        self.infected = frozenset(map(names.index, self.system.declaration.infected))
        self.terms = {c: list(self._terms_of(c)) for c in range(len(names))}
        self.has_susceptibles = any(
            self._is_explicit(c, term) and term.gains
            for c in self.infected
            for term in self.terms[c]
        )

    # Multiplying out.

    def _terms_of(self, c: int) -> Iterator[_Term]:
        for flow in self.system.flows:
            if c not in (flow.source, flow.target) or flow.counted:
                continue
            by_state: dict[Monomial, dict[Monomial, Fraction]] = {}
            for monomial, value in self.algebra.expand(self._opened(self._amount(flow))).items():
                state = tuple(pair for pair in monomial if self._reads(pair[0]))
                signed = value if flow.target == c else -value
                by_state.setdefault(state, {})[times(monomial, state, -1)] = signed
            for state, parts in by_state.items():
                size, written = sum(map(self._size, parts.items())), next(iter(parts.values()))
                gains = size > 0 if size else written > 0
                yield from (_Term(value, own, state, flow, gains) for own, value in parts.items())

    def _amount(self, flow: Transition) -> Expr:
        """The flow as it was declared, without the units of an ad hoc form."""
        if flow.source is None or flow.hazard is None:
            return flow.rate or flow.amount
        return multiply(flow.hazard, Expr("count", value=self.system.compartments[flow.source]))

    def _opened(self, expr: Expr, lag: Expr | None = None) -> Expr:
        """Write in the parameters that use compartments, and take each lag inside products."""
        if not self.parameters.needs(expr):
            return expr
        if expr.op == "parameter" and "state" in self.parameters.needs(expr):
            return self._opened(self.parameters.definitions[expr.value], lag)
        if expr.op == "unless_empty":
            return self._opened(expr.args[1], lag)
        if expr.op == "lag":
            length = expr.args[1] if lag is None else add([lag, expr.args[1]])
            return self._opened(expr.args[0], length)
        if expr.op in ("add", "mul", "neg", "inv"):
            return expr._replace(args=tuple(self._opened(arg, lag) for arg in expr.args))
        return expr if lag is None else apply("lag", expr, lag)

    def _size(self, part: tuple[Monomial, Fraction]) -> float:
        """A coefficient's value. What varies in time is taken to have the sign that is written."""
        factors = ((self.algebra.factors[index], power) for index, power in part[0])
        constants = ((f, power) for f, power in factors if not self.parameters.needs(f))
        with np.errstate(all="ignore"):
            values = [np.mean(self.instance.evaluate(f) ** power) for f, power in constants]
            return float(part[1]) * float(np.prod(values))

    def expression(self, term: _Term) -> Expr:
        factors = [number(float(term.number))]
        for index, power in (*term.coefficient, *term.state):
            factor = self.algebra.factors[index]
            factors += [factor if power > 0 else apply("inv", factor)] * abs(power)
        return multiply(*factors)

    # What a term is made of.

    def _reads(self, index: int) -> set[int]:
        return compartments_read(self.instance, self.algebra.factors[index])

    def _uses(self, term: _Term) -> set[int]:
        return set().union(*(self._reads(index) for index, _ in term.state))

    def _counts(self, term: _Term) -> list[tuple[int, int]]:
        """The factors that are a compartment, at any lag or to any power, with that compartment."""
        found = []
        for index, power in term.state:
            factor = self.algebra.factors[index]
            while factor.op in ("lag", "pow"):
                factor = factor.args[0]
            if factor.op == "count":
                found += [(index, self.system.compartments.index(factor.value))] * max(power, 0)
        return found

    def _cases(self, term: _Term) -> list[tuple[int, int]]:
        return [pair for pair in self._counts(term) if pair[1] in self.infected]

    def _is_first_order(self, term: _Term) -> bool:
        return len(self._cases(term)) < 2 and not self.infected.isdisjoint(self._uses(term))

    def susceptibles(self, term: _Term) -> set[int]:
        if term.gains and term.flow.source is not None:
            return {term.flow.source} - self.infected
        return {c for _, c in self._counts(term)} - self.infected

    # The rules.

    def infections(self, c: int) -> list[_Term]:
        terms = [term for term in self.terms[c] if self._is_first_order(term)]
        explicit = [term for term in terms if self._is_explicit(c, term)]
        # In b S I (1 − M), the loss b S I M is in proportion to I, and yet nobody leaves I by it.
        found = explicit + [
            term
            for term in terms
            if not term.gains and any(one.gains and _is_multiple(term, one) for one in explicit)
        ]
        pairs = [
            (gain, loss)
            for gain in terms
            for loss in self.terms[c]
            if self._leaves_fewer_to_infect(gain, loss)
        ]
        # Beside susceptibles of its own, x (1 − x) is the growth of a reservoir or infected births.
        is_infection = not self.has_susceptibles or any(
            self._cases(gain)[0][1] != c or gain in explicit for gain, _ in pairs
        )
        if is_infection:
            found += [term for term in terms for pair in pairs if self._belongs(term, *pair)]
        return [term for term in terms if term in found and not term.flow.infectious]

    def _is_explicit(self, c: int, term: _Term) -> bool:
        if not (self._is_first_order(term) and self.susceptibles(term)):
            return False
        own = self.algebra.factor(Expr("count", value=self.system.compartments[c]))[0]
        return term.gains or own not in term.state

    def _leaves_fewer_to_infect(self, gain: _Term, loss: _Term) -> bool:
        """Whether they are ``b y N`` and ``−b y x``, where ``N`` is a number or one name."""
        cases = self._cases(gain)
        if not (gain.gains and gain.number > 0 > loss.number and cases):
            return False
        if len(self._cases(loss)) != 2 or cases[0] not in self._cases(loss):
            return False
        # What goes back to y is a move between infected compartments that crowding slows.
        back = (term for term in self.terms[cases[0][1]] if term.state == loss.state)
        if any((t.number, t.coefficient) == (-loss.number, loss.coefficient) for t in back):
            return False
        ratio = times(gain.coefficient, loss.coefficient, -1)
        same_number = gain.number == -loss.number
        if self.susceptibles(gain):  # The total has an equation.
            return same_number and not ratio
        return not ratio or (same_number and len(ratio) == 1 and ratio[0][1] == 1)

    def _belongs(self, term: _Term, gain: _Term, loss: _Term) -> bool:
        """Whether it comes from the same product as they do, as ``−b y R`` does."""
        if self._cases(term) != self._cases(gain):
            return False
        rate = {pair for pair in gain.coefficient if pair in loss.coefficient and pair[1] > 0}
        if rate:
            return rate <= set(term.coefficient)
        is_alike = (term.number, term.coefficient) == (loss.number, loss.coefficient)
        return term == gain or (is_alike and bool(self._uses(term) - self.infected))

    def last_resort(self) -> dict[int, list[_Term]]:
        births = {
            c: [
                term
                for term in self.terms[c]
                if term.flow.source is None and term.gains and self._is_first_order(term)
            ]
            for c in sorted(self.infected)
        }
        limited = {
            c: [t for t in own if self._uses(t) - self.infected] for c, own in births.items()
        }
        return limited if any(limited.values()) else births


def _is_multiple(term: _Term, other: _Term) -> bool:
    """Whether its state has every factor of the other's, and more."""
    return set(other.state) < set(term.state)
