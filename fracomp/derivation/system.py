"""The derived system, which the printed equations, the integrators and the analyses all read.

It holds no parameter's value, so one system serves every value of the same kind.
"""

import enum
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import attrs

from fracomp.declaration.schema import Declaration, Move
from fracomp.expressions.tree import ONE, Expr, multiply
from fracomp.kernels import Infectivity, Kernel, expressions
from fracomp.support.errors import ModelError

T = TypeVar("T")

NEEDS_PEOPLE = "needs flows of people between compartments, and this system has none"
HOW_TO_HAVE_PEOPLE = (
    "It can still be solved, swept and fitted. If its states do count people, write each loss in "
    "proportion to its own compartment, and keep every rate from going below 0, "
    "as max(0, ...) does."
)


class Stay(NamedTuple):
    """The people of one compartment who share a clock. With no ``kernel`` there is no clock."""

    compartment: int
    kernel: Kernel | None
    probability: Expr
    """The share of the compartment's entrants who draw this stay."""
    flow: int | None
    """The flow that its clock feeds."""
    terms: tuple[int, ...]
    """Its memory terms: the outflow first, if it has a clock, and then the pressures."""
    place: str

    @property
    def pressures(self) -> tuple[int, ...]:
        return self.terms[self.kernel is not None :]


class Term(NamedTuple):
    """A sum over one stay, weighted by age: ``ψ`` with no profile (the outflow), else ``ρφ``."""

    stay: int
    profile: Infectivity | Expr | None
    place: str


class Transition(NamedTuple):
    """People on the move between two compartments, where None is the outside."""

    source: int | None
    target: int | None
    key: Any
    place: str
    amount: Expr
    """People per unit time: the rate for a birth, a term for a clock, else hazard × count.

    If the flow is ``counted``, it is the rate times the leaf ``served`` of its source. That share
    is 1 while anyone is there, and then as much of 1 as the inflow allows.
    """
    rate: Expr | None = None
    pressure: Expr | None = None
    """For an infection, what multiplies the rate to give the hazard."""
    hazard: Expr | None = None
    infectious: tuple[int, ...] = ()
    """The compartments that make up the pressure."""
    counted: bool = False
    """Whether it takes a set number of people from its source. That number is the ``rate``."""
    pulses: tuple[tuple[Expr, Expr], ...] = ()
    """The time and amount of those who take it all at once."""
    luck: Expr = ONE
    """The factor of chance on an infection. The hazard and the amount have it, but not the rate."""


class Role(enum.Enum):
    """What a guarded value does, as far as that changes how its failure is explained."""

    RATE = enum.auto()
    PROBABILITY = enum.auto()
    OTHER = enum.auto()


class Guard(NamedTuple):
    """A value that must be finite and not negative, or, if it is a ``sum``, equal to 1."""

    value: Expr
    place: str
    what: str
    """Its name in a message."""
    sum: bool = False
    role: Role = Role.OTHER


@attrs.frozen(eq=False)
class System:
    """All of the above, with one entry for each compartment in the fields that follow them."""

    declaration: Declaration
    compartments: tuple[str, ...]
    stays: tuple[Stay, ...]
    terms: tuple[Term, ...]
    flows: tuple[Transition, ...]
    guards: tuple[Guard, ...]
    stays_of: tuple[tuple[int, ...], ...]
    inflow: tuple[Expr, ...]
    """What starts a stay. Where nobody has an age, the net moves between groups count too."""
    hazard: tuple[Expr, ...]
    """The sum of the hazards that ignore age, ``λ``. Counted flows are no part of it."""
    demand: tuple[Expr, ...]
    """The people per unit time whom its counted flows ask for."""
    change: tuple[Expr, ...]
    """The right-hand side of the compartment's equation."""
    orders: tuple[Expr, ...]
    """The order of the operator on its left; empty for a constructive model.

    A signed system has orders of 1, so that the integrators let its states be negative.
    """
    moves: tuple[tuple[Move, ...], ...]
    """Between groups. They are no ``flows``, and no part of the ``hazard``."""
    kept: dict[Any, Any] = attrs.field(factory=dict, repr=False)
    """What later stages have worked out from the system, whatever its numbers."""

    @property
    def has_operator(self) -> bool:
        """Whether each equation is ``D x = f``, with no stays behind it and no bound on signs."""
        return bool(self.orders)

    @property
    def moving_stays(self) -> list[int]:
        """The stays whose people have ages, and take them from one group to another."""
        return [i for i, s in enumerate(self.stays) if s.terms and self.moves[s.compartment]]

    @property
    def counted(self) -> list[Transition]:
        """The flows that take a set number of people from a compartment."""
        return [flow for flow in self.flows if flow.counted]

    def numbers_in(self, stay: int, terms: Iterable[int] = ()) -> list[Expr]:
        """The expressions in a stay's kernel, and in the profiles of some of its terms."""
        holders = [self.stays[stay].kernel, *(self.terms[term].profile for term in terms)]
        texts = [text for holder in holders for text in expressions(holder)]
        profiles = [holder for holder in holders if isinstance(holder, Expr)]
        return profiles + [self.declaration.fields[text] for text in texts]

    @property
    def lowest(self) -> float:
        """The lowest initial value that a state may have."""
        return -math.inf if self.declaration.signed else 0.0

    def require_people(self, purpose: str) -> None:
        """Refuse a question about the graph, if that is only a way to write the equations."""
        if reason := self.declaration.signed:
            raise ModelError(f"{purpose} {NEEDS_PEOPLE}: {reason}.", HOW_TO_HAVE_PEOPLE)

    @property
    def contents(self) -> str:
        """The word for what the compartments hold. With no infection it may be a drug."""
        return "people" if any(flow.infectious for flow in self.flows) else "amount"

    def expressions(self) -> list[Expr]:
        """Every expression that the model's behaviour rests on."""
        found = [*self.change, *self.orders, *self.declaration.fields.values()]
        found += [guard.value for guard in self.guards]
        found += [term.profile for term in self.terms if isinstance(term.profile, Expr)]
        if ad_hoc := self.declaration.ad_hoc:
            names = (ad_hoc.time_scale, *ad_hoc.fields.values())
            found += [Expr("parameter", value=name) for name in names]
        found += [part for flow in self.flows for pulse in flow.pulses for part in pulse]
        for node in self.declaration.nodes:
            found += [part for part in (node.initial, node.history, node.past) if part is not None]
        return found


def served(compartment: str) -> Expr:
    """The share of a compartment's ``demand`` that is met."""
    return Expr("served", value=compartment)


def net_moves(moves: Iterable[Move], people: Expr) -> list[Expr]:
    """For each move, those of ``people`` who come into a group, less those who leave it."""
    return [net_exchange(move.rate, move.matrix, people) for move in moves]


def net_exchange(rate: Expr, matrix: int, people: Expr) -> Expr:
    """The net flow of ``people`` into each group, under the hazards ``matrix[i, j] × rate[j]``."""
    return Expr("contact", (multiply(rate, people),), (matrix,))


def once_per_system(make: Callable[..., T]) -> Callable[..., T]:
    """Keep the result of a function of an instance, if it depends on no number and no kernel."""

    @functools.wraps(make)
    def kept(instance: Any, *more: Any) -> T:
        found = instance.system.kept
        if make not in found:
            found.setdefault(make, make(instance, *more))
        return found[make]

    return kept
