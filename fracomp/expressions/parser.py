"""Text to an expression tree.

Python's own parser will not do: it refuses ``lambda``, a common name for a rate, folds ``µ`` and
``μ`` into one name, and overflows its stack on a long sum.
"""

import math
import re
from collections.abc import Collection
from typing import NamedTuple

from fracomp.expressions.operations import OPERATIONS, SEVERAL
from fracomp.expressions.tree import AGE, TIME, Expr, add, apply, number, walk
from fracomp.support.calendar import Calendar
from fracomp.support.errors import LimitError, ModelError, suggestion

MAX_LENGTH = 10_000
MAX_DEPTH = 100
FUNCTIONS = {name: row.arity for name, row in OPERATIONS.items() if row.latex}
"""The functions that an expression may call, with their numbers of arguments."""
FUNCTIONS |= {"total": 1, "lag": 2}

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*)
      | `(?P<quoted>[^`]*)`
      | (?P<symbol>\*\*|\S)
    )""",
    re.VERBOSE,
)
_SPELLINGS = {"^": "**", "−": "-", "×": "*", "·": "*"}
_GRAMMAR = (
    "An expression holds numbers, names, + - * / ** and the functions "
    f"{', '.join(FUNCTIONS)} and flow."
)


class Scope(NamedTuple):
    """The names that an expression may use, and what its dates mean."""

    parameters: Collection[str]
    compartments: Collection[str]
    age: bool = False
    calendar: Calendar = Calendar()
    flows: bool = False


def parse(text: str, scope: Scope) -> Expr:
    """Read ``text``. A compartment whose name is no plain word goes between backticks."""
    if len(text) > MAX_LENGTH:
        raise LimitError(
            f"The expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.",
            "Move parts of it into parameters.",
        )
    return _Parser(text, scope).whole()


class _Parser:
    def __init__(self, text: str, scope: Scope) -> None:
        self.shown = repr(text if len(text) <= 200 else text[:200] + "...")
        self.scope = scope
        self.depth = -1
        self.tokens = [("end", "")]
        for match in reversed(list(_TOKEN.finditer(text.rstrip()))):
            kind = str(match.lastgroup)
            word = match[kind]
            self.tokens.append((kind, _SPELLINGS.get(word, word) if kind == "symbol" else word))

    def take(self, *symbols: str) -> str | None:
        kind, word = self.tokens[-1]
        return self.tokens.pop()[1] if kind == "symbol" and word in symbols else None

    def unexpected(self, token: tuple[str, str]) -> ModelError:
        kind, word = token
        if kind == "end":
            return ModelError(f"The expression {self.shown} ends too early.", _GRAMMAR)
        hint = _GRAMMAR
        if word in ("<", ">", "if"):
            hint = "For a value that changes at given times, use a Schedule."
        elif word == ",":
            hint = "Write numbers with a decimal point and no thousands separator."
        elif kind != "symbol" or word == "(":
            hint = "Write * for a product. " + _GRAMMAR
        return ModelError(f"The expression {self.shown} has an unexpected {word!r}.", hint)

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected(self.tokens[-1])

    def whole(self) -> Expr:
        expr = self.sum()
        if len(self.tokens) > 1:
            raise self.unexpected(self.tokens[-1])
        return expr

    def sum(self) -> Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else apply("neg", self.product()))
        return apply("add", *terms) if len(terms) > 1 else terms[0]

    def product(self) -> Expr:
        factors = [self.power()]
        while sign := self.take("*", "/"):
            factors.append(self.power() if sign == "*" else apply("inv", self.power()))
        return apply("mul", *factors) if len(factors) > 1 else factors[0]

    def power(self) -> Expr:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ModelError(
                f"The expression {self.shown} is nested more than {MAX_DEPTH} deep.", "Simplify it."
            )
        if sign := self.take("+", "-"):
            expr = self.power() if sign == "+" else apply("neg", self.power())
        else:
            expr = self.atom()
            if self.take("**"):
                expr = apply("pow", expr, self.power())
        self.depth -= 1
        return expr

    def atom(self) -> Expr:
        if self.take("("):
            expr = self.sum()
            self.close()
            return expr
        kind, word = token = self.tokens.pop()
        if kind == "number":
            return number(float(word))
        if kind == "quoted":
            if word not in self.scope.compartments:
                raise self.unknown(word, self.scope.compartments)
            return Expr("count", value=word)
        if kind != "name":
            raise self.unexpected(token)
        if self.take("."):
            raise ModelError(
                f"The expression {self.shown} has a dot after {word!r}.",
                f"Write functions bare, as in exp(-t). {_GRAMMAR}",
            )
        if not self.take("("):
            return self.name(word)
        if word == "flow" and (word not in self.scope.compartments or self.is_at_a_pair()):
            return self.flow()
        if word in self.scope.compartments and word not in FUNCTIONS:
            return self.at_a_time(word)
        if word not in FUNCTIONS:
            raise ModelError(f"The expression {self.shown} calls {word!r}.", _GRAMMAR)
        args = [self.sum()]
        while self.take(","):
            args.append(self.sum())
        self.close()
        arity = FUNCTIONS[word]
        if len(args) < 2 if arity == SEVERAL else len(args) != arity:
            raise ModelError(
                f"The expression {self.shown} gives {word} {len(args)} argument(s).",
                f"It takes {['one', 'two', 'two or more'][arity - (arity > 0)]}.",
            )
        is_factor = len(args) == 1 and word in self.scope.parameters
        if is_factor and any(node.op == "count" for node in walk(args[0])):
            raise ModelError(
                f"In {self.shown}, {word!r} could be the function or the parameter.",
                f"For a product write {word} * (...). For the function, rename the parameter.",
            )
        return apply(word, *args)

    def is_at_a_pair(self) -> bool:
        return self.tokens[-2:-1] == [("symbol", ",")]

    def flow(self) -> Expr:
        """The rest of ``flow(A, B)``. None is the outside, as in ``Solution.flow``."""
        ends: list[str | None] = []
        for closing in ",)":
            kind, word = self.tokens.pop() if len(self.tokens) > 1 else self.tokens[-1]
            if kind not in ("name", "quoted") or not self.take(closing):
                raise ModelError(
                    f"The expression {self.shown} calls 'flow' with no pair of compartments.",
                    "Write flow(A, B), or flow(A, None) for deaths. Write * for a product.",
                )
            if word not in self.scope.compartments and word != "None":
                raise ModelError(
                    f"The expression {self.shown} has a flow with {word!r}, which is no "
                    "compartment.",
                    suggestion(word, self.scope.compartments),
                )
            ends.append(word if word in self.scope.compartments else None)
        if not self.scope.flows:
            raise ModelError(
                f"The expression {self.shown} uses flow(), which only the values of a model's "
                "own graph and parameters may do.",
                "To observe a flow, use Flow(A, B). Elsewhere, write its rate times its source.",
            )
        return Expr("flow", value=tuple(ends))

    def at_a_time(self, name: str) -> Expr:
        """The rest of ``I(t)`` or of ``I(t - tau)``, as papers write them."""
        count, time = Expr("count", value=name), self.sum()
        first, *others = time.args if time.op == "add" else [time]
        if first != TIME or any(term.op != "neg" for term in others):
            raise ModelError(
                f"The expression {self.shown} calls {name!r}.",
                f"Write * for a product, or {name}(t - tau) for its value at an earlier time.",
            )
        self.close()
        return apply("lag", count, add(term.args[0] for term in others)) if others else count

    def name(self, word: str) -> Expr:
        meaning = None
        if word == "t":
            meaning = TIME
        elif word == "age" and self.scope.age:
            meaning = AGE
        elif word in self.scope.parameters:
            meaning = Expr("parameter", value=word)
        if word in self.scope.compartments:
            if meaning is not None:
                raise ModelError(
                    f"In {self.shown}, {word!r} could be the compartment or the {meaning.op}.",
                    f"Rename one of them, or write `{word}` for the compartment.",
                )
            return Expr("count", value=word)
        if meaning is not None:
            return meaning
        if word == "pi":
            return Expr("number", value=math.pi)
        if word == "age":
            raise ModelError(
                f"The expression {self.shown} uses age, which only an infectivity, a death or "
                "the rate of an edge that is no infection may do.",
                "Write it there, and not in a parameter.",
            )
        raise self.unknown(word, [*self.scope.parameters, *self.scope.compartments])

    def unknown(self, word: str, known: Collection[str]) -> ModelError:
        return ModelError(
            f"The expression {self.shown} uses the unknown name {word!r}.",
            f"{suggestion(word, known)} A new name needs a value among the parameters.",
        )
