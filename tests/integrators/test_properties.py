"""Random graphs and kernels."""

import warnings

import networkx as nx
import numpy as np
import pytest

import fracomp as fc
from fracomp.plugins import FixedDelay, Gamma, LogNormal, Lomax, Weibull
from tests.marks import slow
from tests.random_models import Chains, draw, measure
from tests.reference import total

HORIZON = 100


def random_model(seed, only_modes):
    """An epidemic on a chain, with branches, cycles and competing rates drawn at random."""
    rng = np.random.default_rng(seed)

    def kernel(with_modes):
        tau, shape = 10 ** rng.uniform(-2, 3), rng.uniform(0.5, 4)
        alpha = rng.choice([*rng.uniform(0.1, 1, 4), 0.1, 0.999999, 1])
        stay = fc.MittagLeffler(alpha, tau)
        choices = [stay, stay, fc.Tempered(stay, 10 ** rng.uniform(-3, 0))]
        if not with_modes:
            choices += [Gamma(shape, tau), Weibull(shape, tau), Lomax(shape, tau), FixedDelay(tau)]
            choices += [LogNormal(np.log(tau), 1 / shape), fc.Exponential(mean=tau)]
        return choices[rng.integers(len(choices))], alpha, tau

    names = ["S", *"ABCD"[: rng.integers(2, 5)]]
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(names)
    graph.add_node("S", initial=1e5)
    graph.add_node("A", initial=10 ** rng.uniform(0, 4))
    infectious = names[rng.integers(1, len(names) - 1)]
    for name, following in zip(names[1:], [*names[2:], "S"], strict=True):
        if following == "S" and rng.random() < 0.5:
            continue
        by_age = name == infectious and rng.random() < 0.6
        stay, alpha, tau = kernel(only_modes or by_age)
        if name == infectious:
            profile = (
                fc.MittagLefflerInfectivity(max(alpha, rng.uniform(0.1, 1)))
                if by_age
                else 1 / max(tau, 1)
            )
            graph.add_edge("S", "A", rate=rng.uniform(0.5, 5) / 1e5, infectivity={name: profile})
        if not by_age and rng.random() < 0.4:
            share = rng.random()
            graph.add_edge(name, following, kernel=stay, probability=share)
            other = names[rng.integers(len(names))]
            graph.add_edge(name, other, kernel=kernel(only_modes)[0], probability=1 - share)
        else:
            graph.add_edge(name, following, kernel=stay)
        if rng.random() < 0.4:
            graph.add_edge(name, names[rng.integers(len(names))], rate=10 ** rng.uniform(-3, 0))
    return fc.Model(graph)


def solved(model, method, rtol):
    """A solution that keeps everyone, and meets its tolerance or warns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fc.FracompWarning)
        solution = fc.solve(model, HORIZON, method, rtol)
    assert bool(caught) == (solution.error > rtol)
    assert np.abs(total(solution) / total(solution)[0] - 1).max() < 1e-10
    assert min(solution[name].min() for name in model.compartments) >= 0
    return solution


def gap(solution, truth):
    """The error as ``solve`` defines it, leaving out the rounding of the whole population."""
    return max(
        (np.abs(solution[name] - truth[name]).max() - 1e-8)
        / max(truth[name].max(), 1e-4 * truth.peak(name)[1], 1e-300)
        for name in truth.model.compartments
    )


@pytest.mark.parametrize("seed", [*range(20), *slow(range(20, 30))])
def test_modes_and_cohorts_agree_within_their_stated_errors(seed):
    model = random_model(seed, only_modes=True)
    truth = solved(model, "modes", 1e-10)
    for method in ("modes", "cohort"):
        solution = solved(model, method, 1e-6)
        assert gap(solution, truth) / 3 <= solution.error <= 1e-6


# The last has a pressure that is infinite at age 0, which must not count as its peak.
@pytest.mark.parametrize("seed", [*range(30, 54), 36994])
def test_any_mixture_of_kernels_is_within_its_stated_error(seed):
    model = random_model(seed, only_modes=False)
    solution, truth = solved(model, "auto", 1e-5), solved(model, "cohort", 1e-8)
    assert gap(solution, truth) <= 3 * solution.error + truth.error


@pytest.mark.parametrize("turnover", [0.001, 0.2])
@pytest.mark.parametrize("seed", range(60, 68))
def test_births_that_balance_deaths_keep_the_total(seed, turnover):
    graph = random_model(seed, only_modes=seed % 2).graph
    nx.set_node_attributes(graph, turnover, "death")
    graph.nodes["S"]["birth"] = turnover * sum(nx.get_node_attributes(graph, "initial").values())
    assert solved(fc.Model(graph), "auto", 1e-6).error <= 1e-6


@pytest.mark.parametrize("method", ["modes", "cohort"])
@pytest.mark.parametrize("seed", [0, 2, 3, *slow([1, 4, 5])])
def test_random_models_meet_the_tolerance_and_state_their_error(seed, method):
    """The integrators share a derivation and a stepper. This checks both from outside."""
    true, stated, warned = measure(draw(seed, method), method)
    assert true <= min(1e-6, 3 * stated + 1e-9)
    assert not warned


def test_two_runs_that_agree_by_chance_do_not_hide_the_error():
    true, stated, _ = measure(draw(333, "auto"))
    assert true <= min(1e-6, 3 * stated)


@pytest.mark.parametrize("seed", [0, 1, *slow(range(2, 6))])
def test_l1_states_its_error_on_random_models(seed):
    true, stated, _ = measure(Chains(seed), "l1", dt=1 / 256)
    assert true <= min(0.1, 1.1 * stated + 1e-9)
