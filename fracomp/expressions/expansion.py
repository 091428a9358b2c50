"""Multiplying an expression out into a sum of products, and writing such a sum as text."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from fractions import Fraction

from fracomp.expressions.tree import Expr
from fracomp.support.errors import LimitError

Monomial = tuple[tuple[int, int], ...]
"""Pairs of a factor's index and its power, in order of index."""
Polynomial = dict[Monomial, Fraction]
"""Exact coefficients, so that 0.1 + 0.2 - 0.3 leaves no term behind."""

MAX_TERMS = 10_000


def total(polynomials: Iterable[Polynomial]) -> Polynomial:
    result: Polynomial = defaultdict(Fraction)
    for polynomial in polynomials:
        for monomial, coefficient in polynomial.items():
            result[monomial] += coefficient
    return {monomial: coefficient for monomial, coefficient in result.items() if coefficient}


def negated(polynomial: Polynomial) -> Polynomial:
    return {monomial: -coefficient for monomial, coefficient in polynomial.items()}


def times(first: Monomial, second: Monomial, power: int = 1) -> Monomial:
    """``first × second ** power``."""
    powers = dict(first)
    for factor, own in second:
        powers[factor] = powers.get(factor, 0) + own * power
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


def product(first: Polynomial, second: Polynomial) -> Polynomial:
    if len(first) * len(second) > MAX_TERMS:
        raise LimitError(
            f"Multiplied out, it has more than {MAX_TERMS:,} terms.",
            "Move constant brackets into parameters.",
        )
    return total({times(a, b): x * y} for a, x in first.items() for b, y in second.items())


class Expansion:
    """Multiplies out. What is no sum or product, such as ``exp(-t)`` or a divisor, is a factor."""

    def __init__(self) -> None:
        self.factors: list[Expr] = []
        self._indices: dict[str, int] = {}

    def factor(self, expr: Expr) -> Monomial:
        """``expr`` as one factor, which is the same however its sums and products are ordered."""
        index = self._indices.setdefault(_sorted_form(expr), len(self.factors))
        if index == len(self.factors):
            self.factors.append(expr)
        return ((index, 1),)

    def expand(
        self, expr: Expr, keep: Callable[[Expr], bool] = lambda bracket: False
    ) -> Polynomial:
        """The terms of ``expr``. A sum for which ``keep`` is true stays one factor."""
        if expr.op == "number" and math.isfinite(expr.value):
            return total([{(): Fraction(repr(expr.value))}])
        if expr.op == "neg":
            return negated(self.expand(expr.args[0], keep))
        if expr.op == "add" and not keep(expr):
            return total(self.expand(arg, keep) for arg in expr.args)
        if expr.op == "mul":
            result: Polynomial = {(): Fraction(1)}
            for arg in expr.args:
                result = product(result, self.expand(arg, keep))
            return result
        if expr.op == "inv":
            return self._power(expr.args[0], -1)
        if expr.op == "pow" and expr.args[1].op == "number" and expr.args[1].value in range(1, 10):
            return self._power(expr.args[0], int(expr.args[1].value))
        return {self.factor(expr): Fraction(1)}

    def _power(self, base: Expr, power: int) -> Polynomial:
        terms = self.expand(base, lambda bracket: True) or {self.factor(base): Fraction(1)}
        ((monomial, coefficient),) = terms.items()
        if abs(coefficient.numerator * coefficient.denominator).bit_length() > 200:
            monomial, coefficient = self.factor(base), Fraction(1)
        return {times((), monomial, power): coefficient**power}

    def opened(self, polynomial: Polynomial) -> Polynomial:
        """The same, with the sums that were kept multiplied out too."""
        terms = []
        for monomial, coefficient in polynomial.items():
            term: Polynomial = {(): coefficient}
            for index, power in monomial:
                whole: Polynomial = {((index, power),): Fraction(1)}
                term = product(term, self.expand(self.factors[index]) if power == 1 else whole)
            terms.append(term)
        return total(terms)

    def text(self, polynomial: Polynomial) -> str:
        """Text that parses to the same value, with any common factor taken out."""
        common = common_factor(polynomial) if len(polynomial) > 1 else ()
        ordered = sorted(polynomial.items(), key=lambda term: term[1] < 0)
        terms = (self._term(times(monomial, common, -1), value) for monomial, value in ordered)
        inside = " + ".join(terms).replace("+ -", "- ") or "0"
        return f"{self._term(common, Fraction(1))} * ({inside})" if common else inside

    def _term(self, monomial: Monomial, coefficient: Fraction) -> str:
        over = [] if abs(coefficient) == 1 else [_number(float(abs(coefficient)))]
        under: list[str] = []
        for index, power in monomial:
            text = _tight(self.factors[index]) + f"**{abs(power)}" * (abs(power) > 1)
            if abs(power) > 1 and self.factors[index].op == "pow":
                text = f"({written(self.factors[index])})**{abs(power)}"
            (over if power > 0 else under).append(text)
        return "-" * (coefficient < 0) + " / ".join([" * ".join(over) or "1", *under])


def common_factor(monomials: Iterable[Monomial]) -> Monomial:
    first, *rest = monomials
    return tuple(pair for pair in first if all(pair in other for other in rest))


def written(expr: Expr) -> str:
    """Text that the parser reads as ``expr``."""
    match expr.op:
        case "number":
            return "pi" if expr.value == math.pi else _number(expr.value)
        case "time":
            return "t"
        case "parameter":
            return str(expr.value)
        case "count":
            plain = re.fullmatch(r"[^\W\d]\w*", expr.value) and expr.value != "t"
            return str(expr.value) if plain else f"`{expr.value}`"
        case "add":
            return " + ".join(map(written, expr.args)).replace("+ -", "- ")
        case "mul":
            parts = [
                f"/ {_tight(a.args[0])}" if a.op == "inv" else f"* {_tight(a)}" for a in expr.args
            ]
            return " ".join(parts).removeprefix("* ")
        case "neg":
            return "-" + (written if expr.args[0].op == "mul" else _tight)(expr.args[0])
        case "pow":
            return "**".join(f"({written(a)})" if a.args else written(a) for a in expr.args)
    return f"{expr.op}({', '.join(map(written, expr.args))})"


def _tight(expr: Expr) -> str:
    return f"({written(expr)})" if expr.op in ("add", "mul", "neg") else written(expr)


def _number(value: float) -> str:
    return repr(value).removesuffix(".0").replace("inf", "1e999")


def _sorted_form(expr: Expr) -> str:
    args = list(map(_sorted_form, expr.args))
    return (
        f"{expr.op}:{expr.value!r}({','.join(sorted(args) if expr.op in ('add', 'mul') else args)})"
    )
