"""Harvests: losses that go on however few are left, as the h of x' = x(1 − x) − h.

A graph holds one as a negative part of a birth. Below some count the whole birth is negative, so
the same equations are flows of people from one start, and a signed system from another.
"""

import attrs
import numpy as np

from fracomp.analysis.network import Network
from fracomp.derivation.binding import Instance
from fracomp.support.arrays import Array

# Multiples of a typical state, at which to look for other negative flows than a harvest.
_SIZES = np.geomspace(1e-9, 1e9, 200)
_ROUNDING = 1e-12


def harvests(network: Network, time: float) -> Array:
    """What each stay with no clock loses in a unit of time when all are empty, by group."""
    with np.errstate(all="ignore"):
        inflow = network.rates(time, np.zeros(network.shape))[0]
    no_clock = np.array([[stay.kernel is None] for stay in network.system.stays])
    return np.where(no_clock & np.isfinite(inflow) & (inflow < 0), -inflow, 0.0)


def as_people(instance: Instance) -> Instance:
    """A system that is signed only for its harvests, as flows of people. Any other is unchanged."""
    system = instance.system
    if not system.declaration.signed or (instance.initial < 0).any():
        return instance
    unsigned = attrs.evolve(system, declaration=system.declaration._replace(signed=""))
    people = attrs.evolve(instance, system=unsigned)
    network = Network(people)
    taken = network.member @ harvests(network, 0.0)
    states = [size * network.typical(seed) for seed, size in enumerate(_SIZES)]
    evaluate = network.at_sums(0.0, np.array(states))
    for flow in system.flows:
        allowed = taken[flow.target] if flow.source is None else 0.0
        with np.errstate(all="ignore"):
            if np.any(evaluate(flow.amount) < -allowed * (1 + _ROUNDING)):
                return instance
    return people if taken.any() else instance
