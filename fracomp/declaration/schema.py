"""What a model declares, with every value read into an expression."""

from typing import Any, NamedTuple

import numpy as np

from fracomp import operators
from fracomp.expressions.tree import Expr
from fracomp.kernels import Infectivity, Kernel
from fracomp.support.arrays import Array

UNITS = ("naive", "power", "time_constant")
LUCK_KEY = "fracomp luck"
"""Under this key a graph holds the ``Luck`` of its infections, by source, target and key."""


class Node(NamedTuple):
    name: str
    initial: Expr
    birth: Expr
    pulses: tuple[tuple[Expr, Expr], ...]
    """Pairs of time and amount."""
    death: Expr
    history: Expr | None
    """The growth rate of the inflow before time 0, or None if the initial people are new."""
    past: Expr | None = None
    """What a lag reads of it before time 0, or None for its initial value."""
    death_by_age: Kernel | None = None
    """The clock of a death rate that uses ``age``. The plain ``death`` is then 0."""

    @property
    def place(self) -> str:
        return f"Node {self.name!r}"


class Source(NamedTuple):
    """One infectious compartment of an edge, with ``ρ = factor × profile(age)``."""

    compartment: str
    factor: Expr
    profile: Infectivity | Expr | None


class Luck(NamedTuple):
    """Chance in the number of infections on one edge. ``derivation.luck`` has its formula."""

    parameter: str
    """Its logarithm is standard normal, and is drawn anew in each period."""
    variance: str
    """The parameter that gives the variance of the factor's logarithm, or 0 from ``until`` on."""
    until: float
    """The start of the first period in which that variance follows the outbreak instead."""
    period: float
    spread: float
    """The variance of a period's infections, over their mean."""
    is_shared: bool
    """Whether all groups have one factor, whose size goes by their total."""
    keeps_mean: bool = True
    """Whether the factor's mean is 1 before ``until``. If not, its median is."""


class Edge(NamedTuple):
    source: str
    target: str
    key: Any
    place: str
    rate: Expr | None
    infectivity: tuple[Source, ...]
    kernel: Kernel | None
    """A rate that uses ``age`` is here too, as an ``AgeHazard``."""
    probability: Expr | None
    count: Expr | None = None  # type: ignore[assignment]
    """People per unit time, in place of a rate or a kernel. It is 0 if they go in ``pulses``."""
    pulses: tuple[tuple[Expr, Expr], ...] = ()
    luck: Luck | None = None


class AdHoc(NamedTuple):
    """Replaces d/dt by an operator. ``order``, ``time_scale`` and its fields name parameters."""

    order: str
    units: str
    time_scale: str
    operator: operators.Operator = operators.Caputo("alpha")

    @property
    def fields(self) -> dict[str, str]:
        """The parameter of each of the operator's fields, its order aside."""
        return {k: v for k, v in operators.numeric_fields(self.operator).items() if k != "alpha"}


class Layer(NamedTuple):
    """Contacts by receiving group (rows) and transmitting group, times the value ``scale``."""

    name: str
    matrix: Array
    scale: Any


class Route(NamedTuple):
    """A move between two groups as it was given, for one compartment or for all."""

    source: str
    target: str
    compartment: str | None
    rate: Any


class Strata(NamedTuple):
    """Splits every compartment into groups, within any ``earlier`` ones.

    A ``size`` of None is the default. Only the last stratification's counts.
    """

    groups: tuple[str, ...]
    layers: tuple[Layer, ...]
    size: Any
    moves: tuple[Route, ...] = ()
    earlier: "Strata | None" = None

    @property
    def factors(self) -> "tuple[Strata, ...]":
        """Every stratification, from the first to this one."""
        return (*(self.earlier.factors if self.earlier else ()), self)


class Matrix(NamedTuple):
    """A matrix across one factor of the groups, in which neighbours are ``stride`` apart."""

    values: Array
    stride: int

    def times(self, x: Array) -> Array:
        """The product along the last axis, which runs over all the groups."""
        size = len(self.values)
        if self.stride == 1:
            return (x.reshape(-1, size) @ self.values.T).reshape(x.shape)
        return (self.values @ x.reshape(-1, size, self.stride)).reshape(x.shape)

    def links(self, groups: int) -> tuple[Array, Array, Array]:
        """The row, the column and the value of each entry off the diagonal, among all groups."""
        size, everyone = len(self.values), np.arange(groups)
        rows, columns = np.nonzero(self.values * ~np.eye(size, dtype=bool))
        first = everyone[everyone // self.stride % size == 0, None]
        return (
            (first + rows * self.stride).ravel(),
            (first + columns * self.stride).ravel(),
            np.tile(self.values[rows, columns], len(first)),
        )


class Move(NamedTuple):
    """People of one compartment go from group j to i at the hazard ``matrix[i, j] × rate[j]``.

    The diagonal makes each column of the matrix sum to 0.
    """

    compartment: str
    matrix: int
    rate: Expr
    place: str


class Declaration(NamedTuple):
    nodes: tuple[Node, ...]
    edges: tuple[Edge, ...]
    fields: dict[str, Expr]
    """The expression for each text that a kernel or a profile has in a field."""
    ad_hoc: AdHoc | None
    scales: tuple[Expr, ...]
    """The scale of each layer of contacts; empty for a model with no groups."""
    size: Expr | None
    signed: str = ""
    """Why the states are no numbers of people, and may be negative; empty if they are."""
    matrices: tuple[Matrix, ...] = ()
    """One for each of the ``scales``, and then those of the moves."""
    layers: tuple[tuple[int, ...], ...] = ()
    """The matrices of contact whose Kronecker products are summed: one of each factor."""
    moves: tuple[Move, ...] = ()
    infected: tuple[str, ...] = ()
    """The compartments that carry the infection, if they were named beside the equations."""
    reads_flows: bool = False
    """Whether any value or parameter was written with ``flow(A, B)``."""
