"""The share of a stay's people that the hazards of one step spare, as instructions.

A hazard is a number for each group, or a matrix if people change group, and so is its discount
``D``. The stay's memory is given its inflow with ``D`` undone, its sums have ``D`` applied, and its
whole past is discounted once at the end of the step.
"""

from collections.abc import Sequence

from fracomp.derivation.primitives import HazardMatrix
from fracomp.expressions.machine import CONTACT
from fracomp.expressions.tree import ONE, ZERO, Expr
from fracomp.integrators.grid.code import SELECT, VARIATION
from fracomp.integrators.grid.writer import StepWriter


class ScalarDiscount:
    """A discount that leaves everyone in their group.

    Attributes:
        whole: The discount over the whole step.
        drift: A register whose value is 1, and whose derivative is the relative change of all
            earlier discounts. A convolution takes its discounts as given. Dividing its input by
            this, and multiplying its output, puts their derivatives back.
    """

    def __init__(self, writer: StepWriter, at_nodes: int, whole: int) -> None:
        self._writer, self._at_nodes, self.whole, self.drift = writer, at_nodes, whole, writer.one
        if whole != writer.one:
            change = writer.over(writer.emit(VARIATION, whole, writer.zero), whole)
            self.drift = writer.sum(writer.one, writer.running_total(change)[0])

    def apply(self, people: int) -> int:
        return self._writer.times(self._at_nodes, people)

    def undo(self, people: int) -> int:
        return self._writer.over(people, self._at_nodes)


class MatrixDiscount:
    """The solution of ``D' = (M − λ) D``, where ``M`` holds the hazards of changing group.

    Each column is a register, which says where the people who began the step in one group are.

    Attributes:
        whole_columns: The columns at the end of the step. The sweeps apply them to the past, and
            differentiate that too, so the memory's ``whole`` and ``drift`` are 1.
    """

    def __init__(self, writer: StepWriter, hazard: int, matrices: Sequence[HazardMatrix]) -> None:
        self._writer, self.whole, self.drift = writer, writer.one, writer.one
        self._spared = writer.collocate(writer.one, writer.zero, hazard)
        self._columns: list[int] = []
        self.whole_columns: list[int] = []
        groups = range(writer.slots.width)
        for group in groups:
            start = writer.lower(Expr("stack", tuple(ONE if g == group else ZERO for g in groups)))
            # The step iterates on the column plus 1, so that its tiny entries need not settle.
            guess = writer.new_register()
            column = writer.less(guess, writer.one)
            gain = writer.zero
            for rate, matrix in matrices:
                leaving = writer.times(writer.lower(rate), column)
                gain = writer.sum(gain, writer.emit(CONTACT, leaving, matrix))
            column = writer.collocate(start, gain, hazard)
            writer.define(guess, writer.sum(column, writer.one))
            self._columns.append(column)
            self.whole_columns.append(writer.at_end(start, gain, hazard, column))

    def apply(self, people: int) -> int:
        writer = self._writer
        shares = (
            writer.times(column, writer.emit(SELECT, people, group))
            for group, column in enumerate(self._columns)
        )
        return writer.sum(*shares)

    def undo(self, people: int) -> int:
        """The step's iteration solves for it, since ``D`` is near its diagonal."""
        writer = self._writer
        if people == writer.zero:
            return people
        guess = writer.new_register()
        missing = writer.less(people, self.apply(guess))
        better = writer.sum(guess, writer.over(missing, self._spared))
        writer.define(guess, better)
        return better


Discount = ScalarDiscount | MatrixDiscount
