"""Initial people who are older than 0.

If the past inflow grew at rate ``r``, their ages have a density proportional to
``p exp(-(r + λ(0)) a) φ(a)``, for a stay that is drawn with probability ``p``.
"""

from typing import NamedTuple

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.guards import in_group
from fracomp.kernels import Headcount, Weight
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError


class Start(NamedTuple):
    """The initial people, in arrays by stay and group."""

    heads: Array
    entering: Array
    """The inflow just before time 0, for people with a past; 0 for those who are new."""
    discount: Array
    """``r + λ(0)``, where ``entering`` is positive."""


def check_history(instance: Instance) -> None:
    if any(node.history is not None for node in instance.system.declaration.nodes):
        start_of(instance)


def start_of(instance: Instance) -> Start:
    system, nodes = instance.system, instance.system.declaration.nodes
    compartments = [stay.compartment for stay in system.stays]
    shares = np.ones((len(system.stays), instance.width))
    if len(system.stays) > len(nodes):
        evaluate = instance.at_start()
        shares[:] = [evaluate.by_group(stay.probability) for stay in system.stays]
        for stays in map(list, system.stays_of):
            shares[stays] /= np.maximum(shares[stays].sum(axis=0), 1e-300)
    start = Start(shares * instance.initial[compartments], shares * 0, shares * 0)
    older = {index: node.history for index, node in enumerate(nodes) if node.history is not None}
    if not older:
        return start
    # A hazard may be an infection, whose pressure rests on the ages that are being found.
    terms = np.zeros((len(system.terms), instance.width))
    for _ in range(200):
        evaluate = instance.at_start(term=terms)
        refusals = []
        for index, growth in older.items():
            discount = evaluate.by_group(system.hazard[index]) + evaluate(growth)
            refusals += _age(instance, start, index, shares, discount)
        before, terms = terms, _pressures(instance, start)
        if np.allclose(before, terms, rtol=1e-13, atol=0):
            break
    else:
        raise ModelError(
            "The ages that the histories ask for depend on one another, and do not settle.",
            "Use history='new' on a compartment that is both infectious and infected.",
        )
    if refusals:
        raise refusals[0]
    return start


def _age(
    instance: Instance, start: Start, compartment: int, shares: Array, discount: Array
) -> list[ModelError]:
    """Fill in ``start`` for one compartment, and return an error for each group that fails."""
    stays = list(instance.system.stays_of[compartment])
    refusals = []
    for group in np.flatnonzero(instance.initial[compartment]).tolist():
        rate, people, share = (
            discount[group],
            instance.initial[compartment, group],
            shares[stays, group],
        )
        start.entering[stays, group] = 0
        start.heads[stays, group] = people * share
        if rate == np.inf:
            continue  # An infinite hazard has spared nobody older than 0.
        means = np.array(
            [
                _transform(Headcount(instance.kernels[stay][group]), rate) if p > 0 else 0
                for stay, p in zip(stays, share, strict=True)
            ]
        )
        if not 0 < share @ means < np.inf:
            refusals.append(
                ModelError(
                    f"Node {instance.system.compartments[compartment]!r}, history: the weights of "
                    f"the ages have no finite sum{in_group(instance.evaluate, group)}, as the past "
                    f"growth rate plus the hazards at time 0 is {rate:g} and the stay is too long.",
                    "Give a larger growth rate, add a death rate, or use history='new'.",
                )
            )
            continue
        start.entering[stays, group] = entering = people * share / (share @ means)
        start.heads[stays, group] = entering * means
        start.discount[stays, group] = rate
    return refusals


def _pressures(instance: Instance, start: Start) -> Array:
    values = np.zeros((len(instance.weights), instance.width))
    for index, term in enumerate(instance.system.terms):
        if term.profile is None and not instance.system.declaration.reads_flows:
            continue
        for group in np.flatnonzero(start.heads[term.stay]):
            weight, entering = instance.weights[index][group], start.entering[term.stay, group]
            if entering > 0:
                value = entering * _transform(weight, start.discount[term.stay, group])
            else:
                value = start.heads[term.stay, group] * weight.values(np.zeros(1))[0]
            # Kept finite, so that a rate of 0 times this pressure is 0.
            values[index, group] = min(value, 1e200)
    return values


def _transform(weight: Weight, rate: float) -> float:
    return float(np.real(weight.laplace(rate)))


def aged(weight: Weight, discount: float, ages: Array) -> Array:
    """``∫ exp(-discount a) g(age + a) da`` over all ``a``, at each of the sorted ``ages``."""
    # The last point of one panel and the first of the next may be out of order by a rounding.
    ages = np.maximum.accumulate(ages)
    values = weight.integrals(np.append(ages, np.inf), discount).real.tolist()
    with np.errstate(over="ignore"):
        carried = np.exp(-discount * np.diff(ages)).tolist()
    for index in range(len(carried) - 1, -1, -1):
        if values[index + 1]:
            values[index] += carried[index] * values[index + 1]
    return np.array(values)
