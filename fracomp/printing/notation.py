"""What text and LaTeX share: signs, fractions, and where brackets are needed."""

import abc
import enum
import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from fracomp.printing.symbols import Symbol

_TYPED_DIGITS = 12
"""A number with more digits than these was computed, and not typed."""
_SIMPLE = 10**6
"""A ratio is simple if the product of its two numbers is below this."""
_ROUNDING = 1e-14
"""A few steps of arithmetic, as in 1 - 2/3, leave a number this close to its ratio."""


def _is_computed(value: float) -> bool:
    return float(f"{value:.{_TYPED_DIGITS}g}") != value


class Level(enum.IntEnum):
    """How tightly a formula holds together. An ``OPEN`` one, such as Σ, takes in what follows."""

    SUM = 0
    OPEN = 1
    PRODUCT = 2
    POWER = 3
    ATOM = 4


class Formula(NamedTuple):
    text: str
    level: Level = Level.ATOM
    factors: "tuple[bool, tuple[Formula, ...], tuple[Formula, ...]] | None" = None
    """For a product: whether it is negated, its numerator and its denominator."""
    terms: tuple[str, ...] = ()
    """For a sum: its terms, between which a line may break."""
    tall: bool = False
    """Whether it is a sum with a Σ among its terms."""


class Equation(NamedTuple):
    left: Formula
    right: Formula


class Cases(NamedTuple):
    left: Formula
    cases: list[tuple[Formula, "Note"]]


Note = list[str | Formula]
"""A sentence, with formulas among its words."""
Row = Equation | Cases | Note

UNIT = Formula("1")


def signed(terms: Sequence[str]) -> list[str]:
    return [terms[0], *(f"- {t[1:]}" if t.startswith("-") else f"+ {t}" for t in terms[1:])]


def lines_of(formula: Formula, width: int, length: Callable[[str], int] = len) -> list[str]:
    """``formula``, broken between its terms where it is wider than ``width``."""
    lines: list[list[str]] = [[]]
    used = 0
    for term in signed(formula.terms or [formula.text]):
        if lines[-1] and used + length(term) > width:
            lines.append([])
            used = 0
        lines[-1].append(term)
        used += length(term) + 1
    return [" ".join(line) for line in lines]


class Notation(abc.ABC):
    """Builds formulas from formulas. Nothing is evaluated, cancelled or reordered."""

    digits = 17
    """Those that a computed number keeps, unless it is a simple ratio. A float has no more."""
    gap: str
    """What stands between two factors."""
    dot: str
    """The same before a number, which a gap would not set apart."""
    less: str
    at_most: str
    infinity: Formula
    transform_name: str

    @abc.abstractmethod
    def symbol(self, symbol: Symbol, indices: Sequence[str] = ()) -> Formula: ...

    @abc.abstractmethod
    def quoted(self, text: str) -> Formula: ...

    @abc.abstractmethod
    def scientific(self, mantissa: str, exponent: int) -> Formula: ...

    @abc.abstractmethod
    def bracket(self, text: str, pair: str = "()") -> str: ...

    @abc.abstractmethod
    def fraction(self, over: Formula, under: Formula) -> str: ...

    @abc.abstractmethod
    def superscript(self, exponent: Formula) -> str: ...

    @abc.abstractmethod
    def function(self, name: str, *args: Formula) -> Formula: ...

    @abc.abstractmethod
    def summation(self, index: str, body: Formula) -> Formula: ...

    @abc.abstractmethod
    def integral(self, upper: Formula, body: Formula, variable: Formula) -> Formula:
        """From 0 to ``upper``."""

    @abc.abstractmethod
    def transform(self, function: Formula) -> Formula:
        """The Laplace transform."""

    @abc.abstractmethod
    def marked(self, operator: Formula, letters: str) -> Formula:
        """An ad hoc derivative, with the letters that say which."""

    @abc.abstractmethod
    def page(self, blocks: Iterable[Sequence[Row]]) -> str: ...

    def number(self, value: float) -> Formula:
        if value < 0:
            return self.negative(self.number(-value))
        if value == math.inf:
            return self.infinity
        if value == math.pi:
            return self.symbol(Symbol("pi"))
        if value < _SIMPLE and _is_computed(value):
            over, under = Fraction(value).limit_denominator(_SIMPLE).as_integer_ratio()
            is_ratio = math.isclose(over / under, value, rel_tol=_ROUNDING)
            if is_ratio and over * under < _SIMPLE and _is_computed(over / under):
                return self.quotient(self.number(over), self.number(under))
            value = float(f"{value:.{self.digits}g}")
        mantissa, _, exponent = repr(abs(float(value))).removesuffix(".0").partition("e")
        return self.scientific(mantissa, int(exponent)) if exponent else Formula(mantissa)

    def tight(self, formula: Formula, level: Level) -> str:
        return formula.text if formula.level >= level else self.bracket(formula.text)

    def sum(self, *terms: Formula) -> Formula:
        if len(terms) == 1:
            return terms[0]
        texts = tuple(text for term in terms for text in term.terms or [term.text])
        tall = any(term.level == Level.OPEN for term in terms)
        return Formula(" ".join(signed(texts)), Level.SUM, terms=texts, tall=tall)

    def negative(self, formula: Formula) -> Formula:
        negated, over, under = formula.factors or (False, (formula,), ())
        return self._product(not negated, over, under)

    def inverse(self, formula: Formula) -> Formula:
        if formula.factors and not formula.factors[2]:
            return self._product(formula.factors[0], (), formula.factors[1])
        return self._product(False, (), (formula,))

    def product(self, *factors: Formula) -> Formula:
        parts = [factor.factors or (False, (factor,), ()) for factor in factors]
        return self._product(
            sum(part[0] for part in parts) % 2 == 1,
            tuple(factor for part in parts for factor in part[1]),
            tuple(factor for part in parts for factor in part[2]),
        )

    def quotient(self, over: Formula, under: Formula) -> Formula:
        return self.product(over, self.inverse(under))

    def _product(
        self, negated: bool, over: tuple[Formula, ...], under: tuple[Formula, ...]
    ) -> Formula:
        over = tuple(factor for factor in over if factor != UNIT)
        if len(over) == 1 and not negated and not under:
            return over[0]
        # A closing Σ stands beside the fraction, not on top of it.
        beside = over[-1:] if over and (over[-1].level == Level.OPEN or over[-1].tall) else ()
        if under:
            text = self.fraction(self._row(over[: len(over) - len(beside)]), self._row(under))
            if beside:
                text = f"{self.before_sum(text)}{self.gap}{self.tight(beside[0], Level.OPEN)}"
        else:
            text = self.tight(self._row(over), Level.OPEN)
        level = Level.SUM if negated else Level.OPEN if beside else Level.PRODUCT
        return Formula("-" * negated + text, level, (negated, over, under))

    def before_sum(self, fraction: str) -> str:
        return fraction

    def _row(self, factors: Sequence[Formula]) -> Formula:
        if len(factors) < 2:
            return factors[0] if factors else UNIT
        texts = [self.tight(factor, Level.PRODUCT) for factor in factors[:-1]]
        texts.append(self.tight(factors[-1], Level.OPEN))
        joints = (self.dot if text[0].isdigit() else self.gap for text in texts[1:])
        joined = texts[0] + "".join(map(str.__add__, joints, texts[1:]))
        return Formula(joined, Level.OPEN if factors[-1].level == Level.OPEN else Level.PRODUCT)

    def power(self, base: Formula, exponent: Formula) -> Formula:
        return Formula(self.tight(base, Level.ATOM) + self.superscript(exponent), Level.POWER)

    def at(self, function: Formula, argument: Formula) -> Formula:
        return Formula(f"{function.text}({argument.text})")

    def prime(self, function: Formula) -> Formula:
        return Formula(f"{function.text}'", Level.POWER)

    def derivative(self, operator: Formula, order: Formula, operand: Formula) -> Formula:
        text = self.power(operator, order).text + self.bracket(operand.text, "[]")
        return Formula(text, Level.POWER)
