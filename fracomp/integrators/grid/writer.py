"""Arithmetic on the registers of a step, which leaves out what is plainly 0 or 1."""

from fracomp.assembly.program import RateLowering
from fracomp.derivation.binding import Instance
from fracomp.expressions.machine import ADD, CODES, DIV, MUL, SUB
from fracomp.expressions.tree import ONE, ZERO, number
from fracomp.integrators.grid.code import BLOCK, INTEGRATE, OVER_STEP, RESOLVE


class StepWriter(RateLowering):
    """Each method takes registers, writes instructions, and returns the register of the result."""

    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        self.zero, self.one = self.lower(ZERO), self.lower(ONE)
        self.channels: list[list[int]] = []
        self.defined_as: dict[int, int] = {}
        """For a register that was read before its value was written, where that value is."""

    def define(self, register: int, value: int) -> None:
        self.defined_as[register] = value

    def sum(self, *registers: int) -> int:
        total = self.zero
        for register in registers:
            if register != self.zero:
                total = register if total == self.zero else self.emit(ADD, total, register)
        return total

    def less(self, a: int, b: int) -> int:
        return a if b == self.zero else self.emit(SUB, a, b)

    def times(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return self.zero
        return a if b == self.one else b if a == self.one else self.emit(MUL, a, b)

    def over(self, a: int, b: int) -> int:
        return a if b == self.one or a == self.zero else self.emit(DIV, a, b)

    def larger(self, a: int, b: int) -> int:
        """At a tie it has the derivative of ``b``, and so has ``smaller``."""
        return self.emit(CODES["max"], a, b)

    def smaller(self, a: int, b: int) -> int:
        return self.emit(CODES["min"], a, b)

    def block(self, matrix: int, a: int) -> int:
        return a if a == self.zero else self.emit(BLOCK, a, matrix)

    def collocate(self, start: int, gain: int, hazard: int) -> int:
        """The solution of ``x' = gain − hazard x`` at the nodes."""
        gained = self.sum(start, self.block(INTEGRATE, gain))
        return gained if hazard == self.zero else self.emit(RESOLVE, gained, hazard)

    def at_end(self, start: int, gain: int, hazard: int, at_nodes: int) -> int:
        """That solution at the end of the step."""
        net = self.less(gain, self.times(hazard, at_nodes))
        return self.sum(start, self.block(OVER_STEP, net))

    def first_part(self, share: int) -> int:
        """The projection of a function that is 1 for the first ``share`` of the step, and then 0.

        With Legendre polynomials P on the step, that is ``s + s (s − 1) (3 P₁ + 5 (2 s − 1) P₂)``.
        """

        def scaled(factor: float, register: int) -> int:
            return self.times(self.lower(number(factor)), register)

        place = self.over(self.block(INTEGRATE, self.one), self.block(OVER_STEP, self.one))
        linear = self.less(scaled(2, place), self.one)
        quadratic = scaled(2.5, self.less(scaled(3, self.times(linear, linear)), self.one))
        centred = self.less(scaled(2, share), self.one)
        shape = self.sum(scaled(3, linear), self.times(centred, quadratic))
        return self.sum(share, self.times(self.times(share, self.less(share, self.one)), shape))

    def running_total(self, added: int) -> tuple[int, int]:
        """The sum of ``added`` over the earlier steps, and that with this step's included."""
        earlier = self.new_register()
        self.channels.append([earlier, self.sum(earlier, added), self.zero])
        return earlier, self.channels[-1][1]
