"""Solutions under each operator, against closed forms and a solver written here."""

import math

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import fracomp as fc
from fracomp.models import sir
from fracomp.operators import AtanganaBaleanu, Caputo, CaputoFabrizio, TemperedCaputo
from tests.operators.examples import Mixed, decay, sirs


@pytest.mark.parametrize(
    ("operator", "expected"),
    [
        (AtanganaBaleanu(0.8), [0.6254116494047, 0.2738071455931, 0.07016554922157]),
        (CaputoFabrizio(0.8), [0.6319490258172, 0.1475641919835, 6.311055390896e-4]),
        (CaputoFabrizio(0.8, jump=False), [0.6951439283989, 0.1623206111818, 6.942160929986e-4]),
        (TemperedCaputo(0.8, 0.1), [0.5456384220757, 0.1294745766537, 0.006915191911755]),
    ],
)
def test_linear_decay_has_its_closed_form(operator, expected):
    solution = fc.solve(fc.ad_hoc(decay(), operator), [0, 1, 5, 20])
    assert solution["y"][0] == 1
    assert solution["y"][1:] == pytest.approx(expected, rel=1e-7)


def f(x):
    s, i, r = x
    return np.array([0.1 * r - 1.5 * s * i, 1.5 * s * i - 0.4 * i, 0.4 * i - 0.1 * r])


def df(x):
    s, i, _ = x
    return np.array([[-1.5 * i, -1.5 * s, 0.1], [1.5 * i, 1.5 * s - 0.4, 0], [0, 0.4, -0.1]])


def product_trapezoid(steps, powers, c=0.0, rate=0.0, jump=True):
    """exp(rate t) x = x₀ + c f + Σ scale J^order [exp(rate t) f] at t = 8, on a graded mesh."""
    t = 8 * np.linspace(0, 1, steps + 1) ** 2
    x = np.array([0.9, 0.1, 0])
    start, past = x - c * f(x) * (not jump), np.zeros((steps + 1, 3))
    for n, now in enumerate(t):
        ages, weights = now - t[: n + 1], np.zeros(n + 1)
        for scale, order in powers:
            means = np.diff(ages ** (order + 1)) / np.diff(ages) / math.gamma(order + 2)
            ends = ages**order / math.gamma(order + 1)
            weights[:-1] += scale * (ends[:-1] - means)
            weights[1:] += scale * (means - ends[1:])
        known = start * np.exp(-rate * now) + (weights * np.exp(-rate * ages)) @ past[: n + 1]
        own = c + weights[-1]
        for _ in range(3 if n else 20):
            x = x - np.linalg.solve(np.eye(3) - own * df(x), x - known - own * f(x))
        past[n] = f(x)
    return x


@pytest.mark.parametrize(
    ("operator", "equation"),
    [
        (Caputo(0.7), dict(powers=[(1, 0.7)])),
        (TemperedCaputo(0.7, 0.05), dict(powers=[(1, 0.7)], rate=0.05)),
        (CaputoFabrizio(0.7), dict(powers=[(0.7, 1)], c=0.3)),
        (CaputoFabrizio(0.7, 0.5, jump=False), dict(powers=[(1.4, 1)], c=0.6, jump=False)),
        (AtanganaBaleanu(0.7, 0.4), dict(powers=[(1.75, 0.7)], c=0.75)),
        (AtanganaBaleanu(0.7, jump=False), dict(powers=[(0.7, 0.7)], c=0.3, jump=False)),
        (Mixed(0.7, 0.25), dict(powers=[(0.25, 1), (0.75, 0.7)])),
    ],
)
def test_a_nonlinear_model_matches_the_product_trapezoid_rule(operator, equation):
    coarse, fine = (product_trapezoid(steps, **equation) for steps in (500, 1000))
    solution = fc.solve(fc.ad_hoc(sirs(), operator), [0, 8], rtol=1e-8)
    found = [solution[name][-1] for name in "SIR"]
    assert found == pytest.approx((4 * fine - coarse) / 3, rel=1e-7)


@pytest.mark.parametrize("sigma", [0.5, 2.0, 2.199])
def test_the_jump_takes_the_root_that_continues_the_classic_model(sigma):
    model = fc.ad_hoc(sir(N=1, i0=1e-3, sigma=sigma, tau=5), CaputoFabrizio(0.5))
    solution = fc.solve(model, [0, 1e-11, 1], rtol=1e-8)
    # With S = 1 - 1.1 I, the jump is 1.1 I = 0.001 + σ S I / 2, less the share that R takes.
    roots = np.roots([0.55 * sigma, 1.1 - sigma / 2, -1e-3])
    assert solution["I"][:2] == pytest.approx([1e-3, roots.max()], rel=1e-7)
    assert solution.flow("I", "R", cumulative=True) == pytest.approx(solution["R"], rel=1e-7)


@pytest.mark.parametrize("jump", [True, False])
@pytest.mark.parametrize("death", [fc.Schedule({0: 0.5, 2: 3}), "0.5 + 2.5 * min(1, floor(t / 2))"])
def test_a_step_of_a_rate_makes_the_state_jump(jump, death):
    model = fc.ad_hoc(decay(death), CaputoFabrizio(0.8, jump=jump))
    # y (1 + 0.2 k) is continuous, and decays at 0.8 k/(1 + 0.2 k).
    before = (1 if jump else 1.1) * math.exp(-0.8 / 1.1)
    expected = [before / 1.1, before / 1.6 * math.exp(-1.5e-9), before / 1.6 * math.exp(-1.5)]
    solution = fc.solve(model, [2 - 1e-9, 2 + 1e-9, 3], rtol=1e-8)
    assert solution["y"] == pytest.approx(expected, rel=1e-7)
    if not isinstance(death, str):
        for times in ([2], [2, 3]):
            assert fc.solve(model, times)["y"][0] == pytest.approx(before / 1.6, rel=1e-6)


def test_groups_with_their_own_orders_and_a_seasonal_rate():
    contacts, alphas, sizes = np.array([[2, 0.5], [1, 1.5]]), np.array([0.6, 0.9]), [1.0, 1.0]
    graph = nx.DiGraph()
    graph.add_node("S", initial="1 - i0")
    graph.add_node("I", initial="i0")
    graph.add_edge("S", "I", rate="0.5 + 0.2 * sin(t)", infectivity={"I": 1})
    base = fc.Model(graph, i0=0.1)
    groups = fc.stratify(base, ["a", "b"], contacts=contacts, parameters={"i0": [0.1, 0]})
    model = fc.ad_hoc(groups, CaputoFabrizio("own"), own=list(alphas))
    instance = fc.model.instance_of(groups)

    def rates(t, i):
        counts = {"S": sizes - i, "I": i}
        return instance.evaluate.at(time=np.float64(t), count=counts)(instance.system.change[1])

    def state(t, y):
        i = y.copy()
        for _ in range(60):
            i = y + (1 - alphas) * rates(t, i)
        return i

    found = solve_ivp(
        lambda t, y: alphas * rates(t, state(t, y)),
        (0, 2),
        [0.1, 0],
        "DOP853",
        rtol=1e-9,
        atol=1e-11,
    )
    solution = fc.solve(model, [0, 2], rtol=1e-8)
    got = [solution["I", group][-1] for group in "ab"]
    assert got == pytest.approx(state(2, found.y[:, -1]), rel=1e-7)


def test_tempering_takes_people_away_but_does_not_unmove_them():
    solution = fc.solve(fc.ad_hoc(sirs(), TemperedCaputo(0.7, 0.05)), 40, rtol=1e-8)
    total = sum(solution[name] for name in "SIR")
    assert total == pytest.approx(np.exp(-0.05 * solution.t), abs=1e-7)
    # With order 1 it is one more death rate, and the flows are those of the ordinary equations.
    solution = fc.solve(fc.ad_hoc(decay(), TemperedCaputo(1, 0.1)), 5, rtol=1e-8)
    died = 0.5 / 0.6 * -np.expm1(-0.6 * solution.t)
    assert solution.flow("y", None, cumulative=True) == pytest.approx(died, abs=1e-7)
    # A steady state loses what it gains, by its flows and at the rate of tempering.
    solution = fc.solve(fc.ad_hoc(decay(birth=2), TemperedCaputo(0.7, 0.1)), [299, 300], rtol=1e-9)
    net = solution.flow(None, "y")[-1] - solution.flow("y", None)[-1]
    assert net == pytest.approx(0.1 * 2 / (0.5 + 0.1**0.7), rel=1e-5)


def test_a_deep_trough_keeps_its_digits():
    def revived(operator, birth):
        model = fc.ad_hoc(decay(0.5, "k * y", k=fc.Schedule({0: 0, 200: birth})), operator)
        return fc.solve(model, [0, 200, 400])["y"][-1]

    # The rate is -0.8 × 0.5/1.1, and then 0.8 r/(1 - 0.2 r), which is as much the other way.
    r = 0.5 / 1.2
    expected = 1.1 / (1 - 0.2 * r)
    assert revived(CaputoFabrizio(0.8, jump=False), 0.5 + r) == pytest.approx(expected, rel=1e-5)
    # Tempering multiplies a linear Caputo solution by exp(-rate t).
    expected = revived(Caputo(0.8), 0.9) * math.exp(-0.25 * 400)
    assert revived(TemperedCaputo(0.8, 0.25), 0.9) == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("operator", [CaputoFabrizio(1), AtanganaBaleanu(1), TemperedCaputo(1, 0)])
def test_order_one_is_the_classic_model(operator):
    found = fc.solve(fc.ad_hoc(sirs(), operator), 20)["I"]
    assert found == pytest.approx(fc.solve(sirs(), 20)["I"], abs=1e-6)


def growth(birth):
    return decay(0, birth)


@pytest.mark.parametrize("kind", [CaputoFabrizio, AtanganaBaleanu])
@pytest.mark.parametrize(
    ("model", "said"),
    [
        (sir(sigma=2.5, tau=5), r"t = 0: .*eigenvalue 2\.3,.*/\(1 - alpha\) = 2\."),
        (sir(sigma=fc.Schedule({0: 0.2, 3: 2.5}), tau=5), r"t = 3: .*eigenvalue 2\.3"),
        (growth("0.6 * y**2"), "t = 0: .*no solution"),
        (growth("0.2 * y**2"), r"t = \d.*eigenvalue (1\.9[89]|2\.0[01]|2,)"),
        (growth("0.5 * t * y"), r"t = (3\.9[7-9]|4:).*eigenvalue"),
    ],
)
def test_what_is_ill_posed_is_refused(kind, model, said):
    with pytest.raises(fc.ModelError, match=f"ill-posed at {said}"):
        fc.solve(fc.ad_hoc(model, kind(0.5)), 20)


def test_l1_serves_caputo_alone():
    with pytest.raises(fc.ModelError, match=r"L1.*AtanganaBaleanu.*Leave out dt"):
        fc.solve(fc.ad_hoc(sirs(), AtanganaBaleanu(0.8)), 5, method="l1", dt=0.1)


def test_people_who_move_between_groups():
    graph = nx.DiGraph()
    graph.add_node("y", initial="n", death=0.5, birth="b")
    base, given = fc.Model(graph, n=1, b=0.1), {"n": [1, 0], "b": [0.1, 0.1]}
    groups = fc.stratify(base, ["a", "b"], np.eye(2), given, moves={("a", "b"): 0.3})
    rates = np.array([[-0.8, 0], [0.3, -0.5]])
    rest, jump = np.linalg.solve(rates, [-0.1, -0.1]), np.linalg.inv(np.eye(2) - 0.2 * rates)
    expected = rest + expm(2 * 0.8 * jump @ rates) @ jump @ ([1, 0] - rest)
    solution = fc.solve(fc.ad_hoc(groups, CaputoFabrizio(0.8)), [0, 2])
    assert [solution["y", group][-1] for group in "ab"] == pytest.approx(expected, rel=1e-6)


def test_a_plot_shows_both_sides_of_the_jump():
    line = fc.solve(fc.ad_hoc(decay(), CaputoFabrizio(0.8)), 5).plot().lines[0]
    assert line.get_xydata()[:2] == pytest.approx(np.array([[0, 1], [0, 1 / 1.1]]))
