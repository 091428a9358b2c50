"""What happens to a run between its steps, when people enter or leave all at once."""

from collections.abc import Sequence

import numpy as np

from fracomp.assembly.program import Program
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import Event, primitives_of
from fracomp.integrators.events import deliver
from fracomp.integrators.radau.jumps import Jumps
from fracomp.integrators.radau.memory import Memory
from fracomp.integrators.radau.workspace import Workspace
from fracomp.integrators.trajectory import Jump
from fracomp.support.arrays import Array


class Transfers:
    """Changes the head counts of one run and its memory together.

    Attributes:
        jumped: The jumps so far that a plot cannot work out from the events alone.
    """

    def __init__(
        self, instance: Instance, program: Program, work: Workspace, memory: Memory
    ) -> None:
        self._instance, self._program, self._work, self._memory = instance, program, work, memory
        self.jumped: list[Jump] = []

    def apply(self, event: Event, now: float) -> None:
        """Bring people in from outside, or take them from the source as far as it has them."""
        if event.source is None:
            self._deliver(event.flow, event.amounts, now)
            return
        before = self._counts()
        taken = np.clip(before[event.source], 0, event.amounts)
        self._keep(event.source, 1 - taken / np.maximum(before[event.source], 1e-300))
        self._deliver(event.flow, taken, now)
        if self.jumped and self.jumped[-1].time == now:
            before = self.jumped.pop().before
        self.jumped.append(Jump(now, before, self._counts()))

    def release(self, now: float) -> None:
        """Let out the people whose age reaches a jump of their survival."""
        for stay, people in self._memory.leaving(now):
            self._work.heads[stay] -= people
            self._work.held[stay] -= people
            if (flow := self._instance.system.stays[stay].flow) is not None:
                self._deliver(flow, people, now)

    def jump(self, jumps: Jumps, now: float, lagged: Sequence[Array]) -> None:
        """Let the instantaneous parts follow a jump. ``lagged`` is as in ``Jumps.across``."""
        heads, compartments = self._work.heads, len(self._instance.initial)
        after = jumps.across(now, heads, lagged)
        self.jumped.append(Jump(now, heads[:compartments].copy(), after[:compartments]))
        heads[:] = after

    def clear_emptied(self) -> None:
        """Hand on what is left of each stock that has run out, by its busiest demanding flow.

        That trace of people is too small to be given an age.
        """
        system, work, layout = self._instance.system, self._work, self._program.layout
        hazards, stays = primitives_of(self._instance).hazards, len(system.stays)
        for compartment, emptied in zip(layout.stocks[:, 0], work.emptied, strict=True):
            if not emptied.any():
                continue
            flows = list(hazards[compartment].demanding)
            busiest = work.heads[stays:][flows].argmax(axis=0)
            left = self._counts()[compartment] * emptied
            self._keep(compartment, 1.0 - emptied)
            for place, flow in enumerate(flows):
                for channel in (layout.first_stay[system.flows[flow].target], stays + flow):
                    work.heads[channel] += left * (busiest == place)
        work.emptied.fill(False)

    def seed(self, stay: int, people: Array, now: float) -> None:
        """Add people, by group, who come by no flow."""
        self._work.heads[stay] += people
        self._remember(stay, people, now)

    def _deliver(self, flow: int, people: Array, now: float) -> None:
        entrants = deliver(self._instance, self._program, self._work.heads, flow, people, now)
        for stay, own in entrants:
            self._remember(stay, own, now)

    def _remember(self, stay: int, people: Array, now: float) -> None:
        self._work.held[stay] += people
        self._memory.enter(stay, people, now)

    def _keep(self, compartment: int, shares: Array) -> None:
        """Keep this share, by group, of a compartment's people of every age."""
        work, first = self._work, self._program.layout.first
        for stay in self._instance.system.stays_of[compartment]:
            work.heads[stay] *= shares
            work.held[stay] *= shares
            work.last[first[stay] : first[stay + 1]] *= shares[:, None]
            self._memory.spare(stay, shares)

    def _counts(self) -> Array:
        """The head counts by compartment and group."""
        starts = self._program.layout.first_stay
        return np.add.reduceat(self._work.heads[: starts[-1]], starts[:-1])
