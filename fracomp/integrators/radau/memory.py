"""How each memory term remembers its past: by modes where it can, and else by cohorts.

The terms of one stay share an input and a discount, so they choose together. Each way fills the
``Response`` of its own channels before an attempt at a step, and takes in the step once accepted.
"""

from typing import Any

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import Start, integral_origin
from fracomp.integrators.radau.cohort import Cohort
from fracomp.integrators.radau.modes import Modes
from fracomp.integrators.radau.timeline import Timeline
from fracomp.integrators.radau.workspace import Response
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

_FINEST_CELL = 1e-8
"""Cohorts serve no step shorter than this share of the run, times its tolerance."""
_NO_TIMES = np.empty(0)


class Memory:
    """The memory of all the runs of one solve.

    Args:
        method: ``"auto"`` lets each stay choose. ``"modes"`` or ``"cohort"`` chooses for all.
        kept: Holds the latest modes from one solve of a system to the next.

    Attributes:
        floor: How far into its tail a table of weights must reach.
        finest: The shortest step that it can serve, as a share of the run times its tolerance.
        depth, stops, arrivals: As in ``Cohort``.
    """

    modes: Modes

    def __init__(
        self,
        instance: Instance,
        start: Start,
        timeline: Timeline,
        method: str,
        kept: "KeptModes",
    ) -> None:
        self._instance, self._start, self._timeline = instance, start, timeline
        self._method, self._kept = method, kept
        self._stays = [index for index, stay in enumerate(instance.system.stays) if stay.terms]
        self._by_modes, self._is_chosen = [] if method == "cohort" else self._stays, False
        self.floor = 1.0
        self.cohort: Cohort | None = None
        self.finest = self.depth = 0.0
        self.stops = self.arrivals = _NO_TIMES

    @property
    def name(self) -> str:
        """The method that is reported."""
        return "cohort" if self.cohort else "modes"

    def restart(self, tolerance: float, withheld: Array | None, response: Response) -> None:
        """Return to time 0, for a run at this tolerance. ``withheld`` is as in ``Jumps``."""
        # Each run makes its own tables for cohorts, so that comparing two runs also checks those.
        if not self._is_chosen or self.cohort or not self.modes.serves(tolerance):
            self._choose(tolerance)
            self.modes.set_people(self._start.heads, withheld)
        self.modes.restart()
        if self.cohort:
            response.shift[: len(self.cohort.shift)] = self.cohort.shift

    def _choose(self, tolerance: float) -> None:
        instance, start, timeline = self._instance, self._start, self._timeline
        end, soonest = timeline.end, timeline.soonest
        self.modes = self._kept.modes(instance, self._by_modes, start, end, tolerance, soonest)
        self._by_modes = [stay for stay in self._by_modes if stay not in self.modes.unserved]
        self._is_chosen, others = True, sorted(set(self._stays) - set(self._by_modes))
        if not others and self._method != "cohort":
            return
        if self._method == "modes":
            raise ModelError(
                f"{instance.system.stays[others[0]].place}: method='modes' needs the stay and any "
                "infectivity to be sums of exponentials.",
                "Use method='cohort', which takes any kernel and any infectivity.",
            )
        self.cohort = cohort = Cohort(
            instance, others, start, timeline.signals, tolerance, self.floor
        )
        self.finest, self.depth = _FINEST_CELL, cohort.depth
        self.stops, self.arrivals = cohort.stops, cohort.arrivals
        # Those who leave a cohort all at once are one more event that the modes must resolve.
        wait = timeline.shortest_wait(self.arrivals.tolist())
        if self._by_modes and wait < soonest:
            self.modes = self._kept.modes(instance, self._by_modes, start, end, tolerance, wait)

    def enter(self, stay: int, people: Array, time: float) -> None:
        """Take in people, by group, who all start a stay at this instant."""
        self.modes.enter(stay, people)
        if self.cohort:
            self.cohort.enter(stay, people, time)

    def spare(self, stay: int, shares: Array) -> None:
        """Keep this share, by group, of a stay's people of every age."""
        self.modes.spare(stay, shares)
        if self.cohort:
            self.cohort.spare(stay, shares)

    def leaving(self, time: float) -> list[tuple[int, Array]]:
        """By stay, the people who leave at this instant. A sum of exponentials has no jump."""
        return self.cohort.leaving(time) if self.cohort and self.arrivals.size else []


class KeptModes:
    """The latest modes of a system. They serve again for other rates and initial counts."""

    def __init__(self) -> None:
        self._latest: tuple[list[Any], Instance, Modes] | None = None

    def modes(self, instance: Instance, stays: list[int], start: Start, *numbers: float) -> Modes:
        """The arguments are those of ``Modes``."""
        key = [stays, *numbers, *map(id, instance.weights), *integral_origin(instance).flat]
        key += start.entering.tobytes(), start.discount.tobytes()
        if self._latest is None or self._latest[0] != key:
            # The instance is kept so that the ids in the key stay those of its weights.
            self._latest = key, instance, Modes(instance, stays, start, *numbers)
        return self._latest[2]
