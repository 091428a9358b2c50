"""How a run on the grid depends on the names that vary: what they move, and what they reshape."""

from functools import cached_property

import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.derivation.binding import Instance
from fracomp.expressions.operations import OPERATIONS
from fracomp.expressions.tree import Expr
from fracomp.integrators.differences import FIRST_ORDER, FROM_BELOW, stencil, within
from fracomp.integrators.grid.driver import WeightChanges
from fracomp.integrators.grid.grid import Stencil
from fracomp.integrators.grid.known_inputs import FreeTimes
from fracomp.integrators.grid.spacing import break_ages
from fracomp.integrators.grid.step import step_of
from fracomp.integrators.grid.weights import numbers_in
from fracomp.support.arrays import Array

_JUMPING = "floor", "mod"


class Dependence:
    """The same for all values of an assembly's names, and for all grids."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, parameters = assembly, assembly.instance.evaluate.parameters
        nodes = dict.fromkeys(parameters.reached(assembly.instance.system.expressions()))
        functions = [node for node in nodes if node.op in (*OPERATIONS, "inv")]
        self._of_state = [node for node in functions if "state" in parameters.needs(node)]
        self._of_time = [
            node
            for node in functions
            if node.op not in ("add", "mul")
            and parameters.needs(node) in ({"time"}, {"time", "steps"})
            and assembly.moving([node]).size
        ]
        """The functions of time that have a name inside them."""

    @property
    def moves_a_jump(self) -> bool:
        """Whether a ``floor`` or a ``mod`` jumps at times that depend on the names."""
        return any(node.op in _JUMPING for node in (*self._of_state, *self._of_time))

    @property
    def moves_a_rigid_event(self) -> bool:
        """Whether a name moves an event that must fall on the start of a step."""
        events = step_of(self._assembly.instance).events
        return any(
            event.signal is None and event.time in self.free_times.events for event in events
        )

    @property
    def shapes_a_function_of_time(self) -> bool:
        return not all(map(_switches, self._of_time))

    @cached_property
    def free_times(self) -> FreeTimes:
        assembly = self._assembly
        events = {event.time for event in step_of(assembly.instance).events}
        return FreeTimes(
            tuple(assembly.step_times),
            frozenset(time for time in events if assembly.moving([time]).size),
            any(map(_switches, self._of_time)),
        )

    @cached_property
    def moves_a_break(self) -> bool:
        """Whether a name moves a time or an age at which the run is not smooth."""
        return any(self.free_times) or any(self._drifts.values())

    def may_move_a_break_across(self, times: Array) -> bool:
        """Whether the curves may lack a derivative at one of ``times``, at the assembly's values.

        The grid would give that from one side. Only a schedule's steps are known beforehand.
        """
        free, evaluate = self.free_times, self._assembly.instance.evaluate
        steps = np.concatenate([[], *map(evaluate.by_group, free.steps)])
        at_an_output = np.isclose(steps[:, None], times, rtol=1e-9, atol=0).any()
        return bool(at_an_output or free.events or free.switches or any(self._drifts.values()))

    @cached_property
    def _memories(self) -> dict[int, list[int]]:
        """By the place of a name, the memories whose weights depend on it."""
        instance, found = self._assembly.instance, dict[int, list[int]]()
        for m, memory in enumerate(step_of(instance).memories):
            for place in self._assembly.moving(numbers_in(instance, memory)).tolist():
                found.setdefault(place, []).append(m)
        return found

    @cached_property
    def _drifts(self) -> dict[int, float]:
        """By the place of a name, 1 or -1 if the weights break later or earlier as it grows."""
        assembly, found = self._assembly, {}
        for place in self._memories if break_ages(assembly.instance).size else ():
            step = within(0)[0] * (abs(assembly.values[place]) or 1)
            terms = stencil(assembly.at, assembly.values, place, step, FIRST_ORDER)
            found[place] = float(np.sign(sum(w * break_ages(near).sum() for w, near in terms)))
        return found

    def weight_changes(self, scales: Array | float, error: float) -> WeightChanges:
        """The differences of systems that give the derivatives of the weights.

        Args:
            scales: By name, what stands for the size of a value that is 0.
            error: The relative error that these derivatives may have.
        """

        latest: dict[int, tuple[Instance, Stencil]] = {}

        def around(instance: Instance, values: Array, place: int) -> Stencil:
            """It is kept, as the chances in a race need the same systems as its weights."""
            if place not in latest or latest[place][0] is not instance:
                latest[place] = instance, afresh(instance, values, place)
            return latest[place][1]

        def afresh(instance: Instance, values: Array, place: int) -> Stencil:
            def system(at: Array) -> Instance:
                return instance if at is values else self._assembly.at(at, solving=True)

            size = abs(values[place]) or np.broadcast_to(scales, values.shape)[place] or 1
            drift = self._drifts.get(place)
            share, rules = within(0 if drift else error)
            if drift:
                # A break on the end of a step is an exception, which has earlier ones as its limit.
                share, rules = drift * share, FROM_BELOW
            return stencil(system, values, place, share * size, rules)

        return WeightChanges(self._memories, around)


def _switches(node: Expr) -> bool:
    return node.op in OPERATIONS and OPERATIONS[node.op].switch is not None
