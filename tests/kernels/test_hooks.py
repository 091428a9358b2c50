"""A plugin's optional methods, and scipy's moments, are held to the survival."""

import math
import warnings

import attrs
import networkx as nx
import numpy as np
import pytest
from scipy import special, stats

import fracomp as fc
from fracomp.kernels import as_kernel, resolve
from fracomp.plugins import Gamma, Prabhakar
from tests.kernels.examples import CHRONIC, Formula
from tests.reference import one_stay

EXACT = stats.gamma(2, scale=2.5)


def sir(kernel, rate=4e-4, **parameters):
    graph = nx.DiGraph()
    graph.add_nodes_from([("S", {"initial": 995}), ("I", {"initial": 5})])
    graph.add_edge("S", "I", rate=rate, infectivity={"I": 1})
    graph.add_edge("I", "R", kernel=kernel)
    return fc.Model(graph, parameters)


@attrs.frozen
class Erlang(fc.Kernel):
    scale: float = 2.5

    def survival(self, age):
        return (1 + age / self.scale) * np.exp(-age / self.scale)


@attrs.frozen
class Textbook(Erlang):
    def laplace(self, s):
        return (1 - (1 + self.scale * s) ** -2) / s


@attrs.frozen
class TransformOnly(fc.Kernel):
    transform: object

    def laplace(self, s):
        return self.transform(s)


ERLANG_TRANSFORM = TransformOnly(lambda s: (1 - (1 + 2.5 * s) ** -2) / s)


@pytest.mark.parametrize("kernel", [Textbook(), fc.Tempered(Textbook(), 0), ERLANG_TRANSFORM])
def test_a_transform_as_textbooks_print_it(kernel):
    model = sir(kernel)
    assert fc.r0(model) == pytest.approx(2, rel=1e-8)
    assert fc.final_size(model)["S"] == pytest.approx(201.4843, abs=1e-4)
    assert fc.solve(model, [0, 400])["S"][-1] == pytest.approx(201.4843, abs=1e-3)
    s = np.array([0, 1e-15, -0.3, -0.4001, -3])
    assert kernel.laplace(s) == pytest.approx([5, 5, 50, np.inf, np.inf], rel=1e-8)
    assert kernel.laplace(1e200j) == pytest.approx(-1e-200j, abs=0)
    # With R0 = 0.05, Euler-Lotka is the quadratic x² = 0.025 (1 + x) in x = 1 + 2.5 r.
    decline = (np.roots([1, -0.025, -0.025]).max() - 1) / 2.5
    assert fc.growth_rate(sir(kernel, 1e-5)) == pytest.approx(decline, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "wrong", "use", "right"),
    [
        ("laplace", lambda self, s: (1 + 2.5 * s) ** -2, lambda k: fc.r0(sir(k)), 2),
        ("mean", lambda self: 2.5, lambda k: k.mean(), 5),
        ("density", lambda self, a: 1.001 * EXACT.pdf(a), lambda k: k.density(3), EXACT.pdf(3)),
        ("hazard", lambda self, a: 0 * a + 0.2, lambda k: k.hazard(2.5), 0.2),
        (
            "sample",
            lambda self, size, rng: rng.exponential(5, size),
            lambda k: fc.simulate(one_stay(k), [0, 2], runs=100, seed=0)["A"][:, -1].mean(),
            1000 * EXACT.sf(2),
        ),
        (
            "integrated_memory",
            lambda self, t: t / 5,
            lambda k: fc.solve(one_stay(k), [0, 2], method="l1", dt=0.01)["A"][-1],
            1000 * EXACT.sf(2),
        ),
    ],
)
def test_a_wrong_hook_is_set_aside(name, wrong, use, right):
    kernel = attrs.frozen(type(Erlang)("Mistaken", (Erlang,), {name: wrong}))()
    with pytest.warns(fc.FracompWarning, match=rf"{name}\(\) of Mistaken.*disagrees") as caught:
        assert use(kernel) == pytest.approx(right, rel=5e-3 if name == "sample" else 1e-6)
    assert len(caught) == 1


def test_a_jump_left_out_of_breaks_is_found():
    @attrs.frozen
    class Reviewed(fc.Kernel):
        def survival(self, age):
            return np.exp(-age / 9) * np.where(age < 7, 1, 0.5)

        def breaks(self):
            return [6]

    with pytest.warns(fc.FracompWarning, match="leaves out the jump at age 7"):
        assert list(Reviewed().breaks()) == [6, 7]


def test_a_subclass_of_a_trusted_kernel_is_checked():
    class Mistaken(Gamma):
        def mean(self):
            return self.shape / self.scale

    with pytest.warns(fc.FracompWarning, match="it is 0.8, not 5"):
        assert Mistaken(2, 2.5).mean() == pytest.approx(5)


@pytest.mark.parametrize(
    "kernel",
    [
        fc.Exponential(rate=0.3),
        fc.MittagLeffler(0.6, 7),
        Gamma(0.4, 3),
        Prabhakar(0.7, 2, 3),
        fc.plugins.Weibull(3, 50),
        fc.plugins.LogNormal(1, 0.5),
        fc.plugins.Lomax(1.5, 2),
        fc.plugins.FixedDelay(3),
        fc.plugins.Empirical([1, 2, 2, 9]),
    ],
)
def test_the_bundled_kernels_pass_the_checks_that_they_skip(kernel, monkeypatch):
    monkeypatch.setattr(type(kernel), "trusted", False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kernel.mean(), kernel.breaks(), kernel.sample(1, 0)
        for method in (kernel.density, kernel.hazard, kernel.laplace, kernel.integrated_memory):
            method(1.0)


def test_the_trials_of_a_fit_are_not_each_checked():
    sizes = []

    @attrs.frozen
    class Counted(Erlang):
        def sample(self, size, rng):
            sizes.append(size)
            return rng.gamma(2, self.scale, size)

    declared = Counted("scale")
    for scale in np.linspace(1, 2, 100):
        resolve(declared, {"scale": scale}.get).sample(1, 0)
    assert sum(size > 1 for size in sizes) == 7


@pytest.mark.parametrize(
    ("frozen", "mean"),
    [
        (stats.invweibull(0.4), math.inf),
        (stats.invweibull(1.5), math.gamma(1 / 3)),
        (stats.fisk(0.4), math.inf),
        (stats.burr12(0.4, 1), math.inf),
    ],
)
def test_scipys_mean_is_held_to_its_survival(frozen, mean):
    assert as_kernel(frozen).mean() == pytest.approx(mean, rel=1e-10)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs scipy 1.16")
@pytest.mark.parametrize(
    ("make", "survival", "mean"),
    [
        (lambda: 2.5 * stats.make_distribution(stats.gamma)(a=2), EXACT.sf, 5),
        (lambda: stats.Uniform(a=2, b=8), stats.uniform(2, 6).sf, 5),
        (
            lambda: stats.truncate(stats.Normal(mu=5, sigma=2), lb=0, ub=10),
            stats.truncnorm(-2.5, 2.5, 5, 2).sf,
            5,
        ),
        (
            lambda: stats.Mixture([stats.Uniform(a=1, b=3), stats.Uniform(a=6, b=10)]),
            lambda a: (stats.uniform(1, 2).sf(a) + stats.uniform(6, 4).sf(a)) / 2,
            5,
        ),
        (lambda: stats.make_distribution(stats.geom)(p=0.2), lambda a: 0.8 ** np.floor(a), 5),
    ],
)
def test_scipys_newer_distributions_are_kernels(make, survival, mean):
    times = np.array([0, 2.5, 6.5, 9.5])
    model = one_stay(make())
    assert fc.solve(model, times)["A"] == pytest.approx(1000 * survival(times), abs=1e-3)
    drawn = fc.simulate(model, times, runs=20, seed=0)["A"].mean(axis=0)
    assert drawn == pytest.approx(1000 * survival(times), abs=15)
    assert fc.r0(sir(make())) == pytest.approx(0.4 * mean, rel=1e-8)
    assert "survival and density of" in model.equations()
    with pytest.raises(fc.ModelError, match="at or below age 0"):
        one_stay(stats.Normal())


@pytest.mark.parametrize(
    ("survival", "inverse"),
    [
        (EXACT.sf, EXACT.isf),
        (stats.lomax(0.1).sf, stats.lomax(0.1).isf),
        (stats.weibull_min(0.2).sf, stats.weibull_min(0.2).isf),
        (stats.uniform(2, 3).sf, stats.uniform(2, 3).isf),
        (CHRONIC.survival, lambda u: -np.log(np.maximum(u - 0.3, 0) / 0.7)),
    ],
)
def test_draws_come_from_a_table(survival, inverse):
    sizes = []
    kernel = Formula(lambda age: (sizes.append(age.size), survival(age))[1])
    with np.errstate(divide="ignore"):
        exact = inverse(1 - np.random.default_rng(0).random(100_000))
    np.testing.assert_allclose(kernel.sample(100_000, 0), exact, rtol=3e-6)
    assert sum(sizes) < 6000


def distributed_order(s):
    memory = 0.3 * (5 * s) ** 0.5 + 0.7 * (5 * s) ** 0.9
    return memory / (s * (1 + memory))


def test_a_transform_alone_gives_the_survival():
    kernel = TransformOnly(distributed_order)
    ages = np.array([0, 1, 10, 100])
    exact = np.array([1, 0.7508668342498, 0.2301809295086, 0.04490323344307])
    assert kernel.survival(ages) == pytest.approx(exact, rel=1e-11)
    assert kernel.mean() == math.inf
    model = one_stay(kernel)
    assert fc.solve(model, ages, rtol=1e-8)["A"] == pytest.approx(1000 * exact, rel=1e-7)
    assert fc.solve(model, ages, method="grid")["A"] == pytest.approx(1000 * exact, abs=1e-3)
    assert fc.solve(model, ages, method="l1", dt=0.1)["A"] == pytest.approx(1000 * exact, rel=1e-7)
    drawn = fc.simulate(model, ages, runs=50, seed=0)["A"].mean(axis=0)
    assert drawn == pytest.approx(1000 * exact, abs=8)


def test_a_transform_alone_serves_for_people_with_a_past():
    graph = one_stay(ERLANG_TRANSFORM).graph.copy()
    graph.nodes["A"]["history"] = "steady"
    times = np.array([0, 3, 50])
    exact = 1000 * (1 + times / 5) * np.exp(-times / 2.5)
    assert fc.solve(fc.Model(graph), times)["A"] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("shape", [0.3, 1, 5, 20])
def test_gamma_stays_from_their_transforms(shape):
    kernel = TransformOnly(lambda s: (1 - (1 + 3 * s) ** -shape) / s)
    ages = np.geomspace(1e-6, 1e4, 300)
    assert kernel.survival(ages) == pytest.approx(special.gammaincc(shape, ages / 3), abs=1e-11)
    assert kernel.mean() == pytest.approx(3 * shape, rel=1e-9)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda s: -np.expm1(-3 * s) / s, "cannot be found.*delay"),
        (lambda s: (1 - np.exp(-s) / (1 + s)) / s, "cannot be found"),
        (lambda s: (1 - (1 + s / 500) ** -500) / s, "cannot be found"),
        (lambda s: (1 + s) ** -2, "starts at"),
        (lambda s: 2 / (1 + s) - 1 / (0.1 + s), "negative"),
    ],
)
def test_a_transform_that_cannot_be_inverted_is_refused(transform, message):
    with pytest.raises(fc.ModelError, match=message):
        one_stay(TransformOnly(transform))


def test_a_kernel_that_is_changed_gets_a_new_table():
    @attrs.define
    class Changing(fc.Kernel):
        scale: float

        def survival(self, age):
            return np.exp(-age / self.scale)

    kernel = Changing(1)
    first = kernel.sample(9, 0)
    kernel.scale = 2
    assert kernel.sample(9, 0) == pytest.approx(2 * first, rel=1e-6)
