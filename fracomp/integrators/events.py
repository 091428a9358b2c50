"""The state at the start of a run, and how an event changes it.

The state is an array by channel and group: the head count of each stay, and then the people who
have taken each flow.
"""

import numpy as np

from fracomp.assembly.inputs import evaluator_at
from fracomp.assembly.program import Program
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import Start
from fracomp.support.arrays import Array


def start_state(program: Program, start: Start) -> Array:
    """The channels at time 0, before any event."""
    channels = np.zeros((program.layout.kind.size, start.heads.shape[1]))
    channels[: len(start.heads)] = start.heads
    return channels


def deliver(
    instance: Instance, program: Program, channels: Array, flow: int, people: Array, time: float
) -> list[tuple[int, Array]]:
    """Add ``people``, by group, to a flow's total and to the stays of its target.

    Returns:
        Each of those stays with its share of the people, which its memory must take in.
    """
    system = instance.system
    target = system.flows[flow].target
    stays = () if target is None else system.stays_of[target]
    entrants = [(stay, people) for stay in stays]
    if len(stays) > 1:
        evaluate = evaluator_at(instance, program, time, channels)
        shares = np.array([evaluate.by_group(system.stays[stay].probability) for stay in stays])
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        entrants = list(zip(stays, shares * people, strict=True))
    for stay, own in entrants:
        channels[stay] += own
    channels[len(system.stays) + flow] += people
    return entrants
