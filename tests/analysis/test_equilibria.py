import pickle

import mpmath
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import fracomp as fc
from fracomp.analysis import stability
from fracomp.analysis.laplace import LaplaceTransform
from fracomp.kernels import Headcount, Outflow, as_kernel
from fracomp.models import caputo_sir, caputo_sis, ml_sir, ml_sis, sir, sis
from fracomp.plugins import FixedDelay, Gamma, LogNormal, Weibull
from tests.analysis import graphs
from tests.analysis.graphs import N, infection, model, move


def leading(matrix, total):
    values = np.linalg.eigvals(matrix)
    values = np.delete(values, np.abs(values - total).argmin())
    best = values[values.real.argmax()]
    return complex(best.real, abs(best.imag))


@pytest.mark.parametrize("seed", range(30))
def test_ml_sir_has_the_closed_forms(seed):
    p = graphs.random_parameters(seed)
    free, *rest = fc.equilibria(ml_sir(**p))
    number, x = graphs.exact_r0(**p), p["tau"] * p["gamma"]
    assert free.state == approx({"S": p["N"], "I": 0, "R": 0}, rel=1e-12)
    assert (free.stable, len(rest)) == (number < 1, number > 1)
    for endemic in rest:
        cases = p["N"] * (x ** p["alpha"] / (1 + x ** p["alpha"]) - x ** p["beta"] / p["omega"])
        expected = {"S": p["N"] / number, "I": cases, "R": cases / x ** p["alpha"]}
        assert endemic.state == approx(expected, rel=1e-10)
        assert endemic.stable
        if (z := endemic.eigenvalue) is not None:
            s = p["tau"] * (z + p["gamma"])
            gain = p["omega"] * s ** (p["alpha"] - p["beta"]) / (1 + s ** p["alpha"]) / number
            assert 1 + p["gamma"] * (number - 1) / (z + p["gamma"]) == approx(gain, rel=1e-7)


@pytest.mark.parametrize("excess", [-1e-6, 0, 1e-6])
def test_beside_the_threshold(excess):
    found = fc.equilibria(sir(sigma=(1 / 7 + 0.01) * (1 + excess), gamma=0.01))
    assert [one.stable for one in found] == {-1e-6: [True], 0: [False], 1e-6: [False, True]}[excess]


@pytest.mark.parametrize("build", graphs.GRAPHS)
def test_equilibria_match_a_long_run(build):
    free, endemic = fc.equilibria(build())
    assert (free.stable, endemic.stable) == (False, True)
    assert free.eigenvalue == approx(fc.growth_rate(build()), rel=1e-8)
    assert endemic.state == approx(graphs.last(build(), 2500), rel=1e-5)


@pytest.mark.parametrize(
    ("days", "root"), [(100, 0.00561349 + 0.04949142j), (20, -0.02762825 + 0.16559364j)]
)
def test_fixed_immunity(days, root):
    sirs = graphs.sirs(FixedDelay(days))
    endemic = fc.equilibria(sirs)[1]
    assert endemic.eigenvalue == approx(root, abs=1e-8)
    assert endemic.stable == (days == 20)
    late = fc.solve(sirs, np.arange(2500, 3000), rtol=1e-4)["I"] / endemic.state["I"]
    assert np.ptp(late) < 1e-3 if endemic.stable else np.ptp(late) > 3


def test_the_leading_one_of_many_unstable_roots():
    endemic = fc.equilibria(graphs.sirs(FixedDelay(2000)))[1]
    force = 3 / 7 * endemic.state["I"] / N

    def equation(z):
        return z + force * (1 + (1 - mpmath.exp(-2000 * z)) / (7 * z))

    starts = 0.001 + 1j * np.linspace(0.002, 0.03, 60)
    found = [complex(mpmath.findroot(equation, z, solver="newton", verify=False)) for z in starts]
    found = [z for z in found if abs(equation(z)) < 1e-12]
    assert len({round(z.imag, 6) for z in found if z.real > 0}) > 3
    assert endemic.eigenvalue == approx(max(found, key=lambda z: z.real), rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_exponential_kernels_give_the_jacobian(seed):
    b, k, g, w, m = np.random.default_rng(seed).uniform(
        [0.4, 0.1, 0.1, 0, 0], [2, 1, 0.3, 0.1, 0.01]
    )
    m *= seed % 2
    stays = [fc.Exponential(rate=k), fc.MittagLeffler(1, 1 / g), stats.expon(scale=1 / w)]
    edges = [move(*pair, stay) for pair, stay in zip(("EI", "IR", "RS"), stays, strict=True)]
    edges.append(infection("S", "E", f"{b} / (S + E + I + R)", I=1))
    for found in fc.equilibria(model({"S": N}, *edges, death=m, born="S")):
        s, i = b * found.state["S"] / N, b * found.state["I"] / N
        jacobian = [[-i, 0, -s, w], [i, -k, s, 0], [0, k, -g, 0], [0, 0, g, -w]] - m * np.eye(4)
        assert found.eigenvalue == approx(leading(jacobian, -m), rel=1e-10)


def test_simple_eigenvalues():
    assert fc.equilibria(sis())[1].eigenvalue == approx(1 / 7 - 0.5)
    classic = fc.equilibria(sir(sigma=3 / 7, gamma=1e-3))[1].eigenvalue
    assert fc.equilibria(ml_sir(alpha=1, beta=1))[1].eigenvalue == approx(classic, rel=1e-12)
    (closed,) = fc.equilibria(sir(sigma=0.1))
    assert closed.stable and closed.eigenvalue == approx(0.1 - 1 / 7)


@pytest.mark.parametrize("family", [Gamma, lambda shape, scale: stats.gamma(shape, scale=scale)])
def test_a_gamma_stay_has_the_roots_of_a_chain_of_stages(family):
    def build(*waning):
        again = [infection(edge[0], "I", 0.05 / N, I=1) for edge in waning]
        first = infection("S", "I", 0.4 / N, I=1), move("I", "R", 0.15)
        return model({"S": N}, *first, *waning, *again, death=0.002, born="S")

    stages = fc.equilibria(build(move("R", "P", 0.1), move("P", "Q", 0.1), move("Q", "S", 0.1)))
    memory = fc.equilibria(build(move("R", "S", family(3, 10))))
    assert memory[1].state["I"] == approx(stages[1].state["I"], rel=1e-9)
    assert memory[1].eigenvalue == approx(stages[1].eigenvalue, rel=1e-8)


@pytest.mark.parametrize(
    "kernel", [Weibull(0.6, 4), Weibull(5, 9), LogNormal(2, 0.3), stats.uniform(2, 3)]
)
@pytest.mark.parametrize("weight", [Headcount, Outflow])
def test_the_table_of_a_transform_agrees_with_quadrature(kernel, weight):
    weight, s = weight(as_kernel(kernel)), np.array([1e-4, 0.02 + 0.1j, 3j, 0.1 + 20j, 40])
    assert not LaplaceTransform(weight).closed
    assert LaplaceTransform(weight)(s) == approx(weight.laplace(s), abs=1e-9)


def test_backward_bifurcation_has_an_unstable_branch():
    edges = infection("S", "I", 0.08 / N, I=1), infection("R", "I", 0.5 / N, I=1)
    found = fc.equilibria(model({"S": N}, *edges, move("I", "R", 0.1), death=0.01, born="S"))
    assert [one.stable for one in found] == [True, False, True]
    # With S and R eliminated, the balance of I is a quadratic.
    shares = np.sort(np.roots([-0.04, 0.04 - 0.005 - 0.0088, 0.0008 - 0.0011]))
    assert [one.state["I"] / N for one in found[1:]] == approx(shares, rel=1e-10)


def test_the_fitter_strain_excludes_the_other():
    edges = [infection("S", "A", 0.3 / N, A=1), infection("S", "B", 0.5 / N, B=1)]
    edges += [move("A", "R", 0.09), move("B", "R", 0.09)]
    strains = model({"S": N - 1, "A": 1}, *edges, death=0.01, born="S")
    found = fc.equilibria(strains)
    assert [one.state["S"] for one in found] == approx([N, N / 3, N / 5])
    assert [one.stable for one in found] == [False, False, True]
    assert fc.final_size(strains) == approx(found[1].state)  # Nobody brings B in.


def test_vaccination_imports_and_a_count_of_the_dead():
    edges = infection("S", "I", 0.5 / N, I=1), move("I", "R", 0.09)
    (free,) = fc.equilibria(model({"S": N}, *edges, move("S", "V", 0.09), death=0.01, born="S"))
    assert free.stable and free.state == approx({"S": 1e5, "V": 9e5, "I": 0, "R": 0})
    imports = model({"S": N}, *edges, move("S", "I", 1e-3), death=0.01, born="S")
    (only,) = fc.equilibria(imports)
    assert only.state == approx(graphs.last(imports, 3000), rel=1e-6)
    dying = model({"S": N, "D": {"death": 0}}, *edges, move("I", "D", 0.1), death=0.01, born="S")
    assert fc.equilibria(dying)[1].state == approx({"S": 4e5, "I": 3e4, "R": 27e4, "D": np.inf})


def test_a_closed_population_with_a_stay_of_infinite_mean():
    assert fc.equilibria(ml_sis(gamma=0))[1].state == approx({"S": 0, "I": N})
    assert fc.equilibria(ml_sis(gamma=0, beta=0.8))[1].state == approx({"S": N / 3, "I": N * 2 / 3})
    with pytest.raises(fc.ModelError, match="approached too slowly"):
        fc.equilibria(ml_sis(gamma=0, beta=0.801))
    assert not fc.equilibria(ml_sir(gamma=0, omega=1e-3))[0].stable


def test_groups():
    split = {"N": [2e5, 8e5], "i0": [1, 0], "alpha": [0.6, 0.9]}
    grouped = fc.stratify(ml_sir(gamma=0.01), ["a", "b"], [[1, 0.2], [0.5, 0.4]], split)
    endemic = pickle.loads(pickle.dumps(fc.equilibria(grouped)[1]))
    late = fc.solve(grouped, [3000])
    for key in ("I", ("I", "a"), ("S", "b")):
        assert endemic.state[key] == approx(late[key][-1], rel=1e-5)
    assert fc.r0(grouped, state=endemic.state) == approx(1, rel=1e-9)
    with pytest.raises(fc.ModelError, match="no group 'c'"):
        endemic.state["I", "c"]
    apart = fc.stratify(sis(), range(5), np.eye(5), {"N": [N] * 5, "i0": [1] * 5})
    with pytest.warns(fc.FracompWarning, match="not listed"):
        assert fc.equilibria(apart)[1].state["S"] == approx(5 * N / 3.5)


def test_parameters_take_their_limits_or_are_held():
    stepped = sis(sigma=fc.Schedule({0: 0.5, 40: 0.25}))
    assert fc.equilibria(stepped)[1].state["S"] == approx(N / 1.75)
    assert fc.equilibria(stepped, at=0)[1].state["S"] == approx(N / 3.5)
    assert len(fc.equilibria(ml_sir(omega="3 * exp(-t / 70)"))) == 1


def test_caputo_roots():
    order = np.array([0.7, 0.8])
    for alpha in (0.8, (*order, 0.9)):
        found = fc.equilibria(caputo_sir(gamma=0.01, alpha=alpha))[1]
        s, i = 0.5 * found.state["S"] / N, 0.5 * found.state["I"] / N
        powers = found.eigenvalue ** (0.8 if alpha == 0.8 else order) * np.ones(2)
        assert found.stable and (powers[0] + 0.01 + i) * powers[1] == approx(-s * i, rel=1e-8)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (ml_sir(omega="3 * cos(pi * t / 50)**2"), "keeps changing with time"),
        (sir(sigma=lambda t: 0.5 if t % 365 < 90 else 0.1), "limit is not known"),
        (caputo_sis(alpha=(0.7, 0.9)), "unequal Caputo orders"),
        (model({"S": {"birth": 5}}, infection("S", "I", 1e-3, I=1)), "grows without bound"),
        (model({"S": 9}, move("S", "A", "A + 1"), move("S", "B", 1)), "not isolated"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.equilibria(asked)


def test_roots_that_cannot_be_counted_are_not_called_stable():
    circle = model({"A": 10}, move("A", "B", FixedDelay(2)), move("B", "A", FixedDelay(3)))
    with pytest.raises(fc.SolverError, match="could not be counted"):
        fc.equilibria(circle)


def test_counting_finds_an_unstable_root_that_newton_misses(monkeypatch):
    monkeypatch.setattr(stability._RootSearch, "newton", lambda *_: np.empty(0))
    endemic = fc.equilibria(graphs.sirs(FixedDelay(100)))[1]
    assert not endemic.stable and endemic.eigenvalue.real == approx(0.00561349, abs=1e-8)


def test_an_equilibrium_marks_the_phase_plane():
    ax = fc.solve(ml_sir(), 50).plot_phase("S", "I")
    found = fc.equilibria(ml_sir())
    assert all(one.plot("S", "I", ax) is ax for one in found)
    assert ax.lines[-1].get_xydata().tolist() == [[found[1].state["S"], found[1].state["I"]]]
    assert ax.get_legend_handles_labels()[1] == ["disease-free, unstable", "endemic, stable"]


@pytest.mark.parametrize(
    ("death", "b", "c", "h", "k", "w"),
    [(1.25e-4, 0.0512, 4.11, 274, 0.63, 0.0613), (4e-5, 0.58, 5.1, 0.23, 0.93, 25)],
)
def test_both_branches_of_a_fold_are_found(death, b, c, h, k, w):
    folded = model(
        {"S": N, "I": 1},
        infection("S", "I", f"{b / N} * (1 + {c} * I**2 / (I**2 + {h**2}))", I=1),
        move("I", "R", f"0.1 + {k} / (1 + I / {w})"),
        death=death,
        born="S",
    )

    def gain(cases):
        leaving = death + 0.1 + k / (1 + cases / w)
        return (
            b * (1 + c * cases**2 / (cases**2 + h**2)) * (1 - leaving * cases / death / N) - leaving
        )

    cases = np.geomspace(1e-6, N, 2000)
    passes = np.flatnonzero(np.diff(np.sign(gain(cases))))
    expected = [0, *(optimize.brentq(gain, cases[i], cases[i + 1]) for i in passes)]
    assert len(expected) == 3
    assert [found.state["I"] for found in fc.equilibria(folded)] == approx(expected, rel=1e-8)


def test_a_root_does_not_lead_if_another_may_be_hidden():
    """The roots of the infection lie left of 0, where the lognormal's transform diverges."""
    edges = infection("S", "I", 0.1 / N, I=1), move("I", "R", stats.lognorm(0.5, scale=5))
    (free,) = fc.equilibria(model({"S": N, "I": 1, "A": 1}, *edges, move("A", "B", 50)))
    assert free.stable and free.eigenvalue is None


def test_caputo_births_are_scaled_as_the_other_flows_are():
    scaled = caputo_sir(gamma=0.01, alpha=0.7, units="time_constant", time_scale=5)
    assert [e.state["S"] for e in fc.equilibria(scaled)] == approx([N, N * (1 / 7 + 0.01) / 0.5])


@pytest.mark.parametrize("excess", [1e-5, 0.03])
def test_a_backward_bifurcation_with_slow_births(excess):
    death, leak, uptake, waning = 2e-5, 0.05, 0.015, 7.5e-4
    stay = (1 - (1 + 2 * death) ** -2) / death

    def needed(force):
        protected = uptake / (waning + death + leak * force)
        return force + (1 + protected) / (1 + leak * protected) / stay

    fold = optimize.minimize_scalar(needed, bounds=(0, 2), method="bounded").x
    rate = needed(fold) * (1 + excess)
    forces = [optimize.brentq(lambda x: needed(x) - rate, fold, end) for end in (0, 2)]
    leaky = model(
        {"S": N, "I": 1},
        infection("S", "I", rate / N, I=1),
        infection("V", "I", leak * rate / N, I=1),
        move("I", "S", Gamma(2, 2)),
        move("S", "V", uptake),
        move("V", "S", waning),
        death=death,
        born="S",
    )
    found = fc.equilibria(leaky)
    assert [e.state["I"] * rate / N for e in found] == approx([0, *forces], rel=1e-6)
    assert [e.stable for e in found] == [True, False, True]


def listed(asked):
    return {
        tuple(float(f"{value:.9g}") for value in one.state.values()): one.stable
        for one in fc.equilibria(asked)
    }


def test_a_predator_that_cannot_live_on_its_prey():
    nodes = {
        "x": {"initial": 1, "birth": "x", "death": "x/4 + y"},
        "y": {"initial": 1, "birth": "0.1*x*y", "death": 1},
    }
    assert listed(model(nodes)) == {(4, 0): True, (0, 0): False}
    assert fc.equilibria(model(nodes))[0].eigenvalue == approx(-0.6)
    assert fc.final_size(model(nodes)) == approx({"x": 4, "y": 0})


@pytest.mark.parametrize(
    ("x", "y", "end"), [(0.5, 0.4, [1, 0]), (0.1, 3, [0, 1]), (0, 1e-3, [0, 1])]
)
def test_either_of_two_competitors_can_win(x, y, end):
    nodes = {
        "x": {"initial": x, "birth": "x", "death": "x + 2*y"},
        "y": {"initial": y, "birth": "y", "death": "y + 2*x"},
    }
    unstable = {(0.333333333,) * 2: False, (0, 0): False}
    assert listed(model(nodes)) == {**unstable, (1, 0): True, (0, 1): True}
    assert list(fc.final_size(model(nodes)).values()) == approx(end, abs=1e-6)


def test_an_infection_with_and_without_an_immune_response():
    nodes = {
        "T": {"initial": 1000, "birth": 10, "death": 0.01},
        "I": {"initial": 1, "death": "0.5 + Z"},
        "Z": {"birth": "0.1 * I * Z", "death": 0.5},
    }
    within_host = model(nodes, infection("T", "I", 2e-3, I=1))
    assert listed(within_host) == {(1000, 0, 0): False, (500, 5, 0.5): True, (250, 15, 0): False}
    assert fc.final_size(within_host) == approx({"T": 250, "I": 15, "Z": 0})


def test_a_species_with_two_stages_beside_one_of_another_size():
    nodes = {
        "J": {"birth": "2 * A"},
        "A": {"initial": 1, "death": "1e-6 * A + 10 * P"},
        "P": {"initial": 1, "birth": "1e-6 * A * P", "death": 1},
    }
    found = listed(model(nodes, move("J", "A", Gamma(2, 0.25))))
    assert list(found) == [(1e6, 1e6, 0.1), (2e6, 2e6, 0), (0, 0, 0)] and not found[2e6, 2e6, 0]


@pytest.mark.parametrize(("start", "birth"), [(100, 20), (5000, 20), (100, 5), (5000, 5)])
def test_a_flow_that_opens_only_in_some_states(start, birth):
    nodes = {"S": {"initial": start, "birth": birth}}
    overflow = model(nodes, move("S", "V", "1e-5 * max(0, S - 1000)"), death=0.01)
    kept = min(100 * birth, np.sqrt(1e5 * birth))
    (only,) = fc.equilibria(overflow)
    assert only.state == approx({"S": kept, "V": 100 * birth - kept})


def test_limits_are_read_from_the_expression():
    with pytest.raises(fc.ModelError, match="keeps changing"):
        fc.equilibria(sis(sigma="0.5 + max(0, cos(t) - 0.9999999)"))
    for sigma in ("0.5 + exp(-t / 9) * cos(t)^2", fc.Schedule({0: "1 + sin(t)", 9: 0.5})):
        assert fc.equilibria(sis(sigma=sigma))[1].state["S"] == approx(N / 3.5)
    with pytest.raises(fc.ModelError, match=r"limit is not known.*at="):
        fc.equilibria(sis(sigma=lambda t: 0.5))
    assert fc.equilibria(sis(sigma=lambda t: 0.5), at=0)[1].state["S"] == approx(N / 3.5)


def test_the_critical_order():
    nodes = {
        "x": {"initial": 1, "birth": "x", "death": "x/4 + y/(1+x)"},
        "y": {"initial": 1, "birth": "2*x*y/(1+x)", "death": 1},
    }
    both, prey, _ = fc.equilibria(model(nodes))
    assert both.state == approx({"x": 1, "y": 1.5})
    assert (both.critical_order, prey.critical_order) == approx((0.9349119311395, 0), abs=1e-12)
    for order in (0.9349, 0.935):
        found = fc.equilibria(fc.caputo(model(nodes), order, units="naive"))[0]
        assert found.stable == (order < found.critical_order)
    assert [one.critical_order for one in fc.equilibria(sir(gamma=0.01))] == [0, 1]
    assert fc.equilibria(ml_sir())[1].critical_order is None


@pytest.mark.parametrize("start", [0, 0.1, 0.2, 0.5, 1, 1e4])
@pytest.mark.parametrize("harvest", [1e-6, 0.16, 0.24999999])
def test_a_harvest_has_both_equilibria_from_any_start(start, harvest):
    found = fc.equilibria(fc.from_equations({"x": "x*(1 - x) - h"}, {"x": start}, {"h": harvest}))
    assert [one.state["x"] for one in found] == approx(np.roots([1, -1, harvest]), rel=1e-8)
    assert [one.stable for one in found] == [True, False]


@pytest.mark.parametrize("start", [0.01, 1, 50])
@pytest.mark.parametrize(
    ("equation", "roots"),
    [
        ("6 - 11*x + 6*x^2 - x^3", [3, 2, 1]),
        ("-x*(x - 1)*(x - 1.1)*(x - 1.2)*(x - 1.3)", [1.3, 1.2, 1.1, 1, 0]),
        ("0.5*x*(1 - x/10) - x^2/(1 + x^2)", [4 + np.sqrt(11), 2, 4 - np.sqrt(11), 0]),
    ],
)
def test_every_root_of_one_equation_is_listed(equation, roots, start):
    found = fc.equilibria(fc.from_equations({"x": equation}, {"x": start}))
    assert [one.state["x"] for one in found] == approx(roots, rel=1e-7)
    assert [one.stable for one in found] == [index % 2 == 0 for index in range(len(roots))]


def test_a_closed_population_with_two_stable_states():
    opinions = model(
        {"x": 0.3, "y": 0.7}, move("x", "y", "0.09 + y^2"), move("y", "x", "0.09 + x^2")
    )
    assert listed(opinions) == {(0.1, 0.9): True, (0.5, 0.5): False, (0.9, 0.1): True}


@pytest.mark.parametrize("spread", ["x*y", "2*x*y/(x + y)"])
def test_the_empty_state_is_listed_if_it_is_stable(spread):
    def states(growth):
        equations = {"x": f"{growth} - {spread}", "y": f"{spread} - 1.5*y"}
        return listed(fc.from_equations(equations, {"x": 2, "y": 1}, infected=["y"]))

    assert states("x*(1 - x/6)*(x - 1)")[0, 0]
    assert (0, 0) not in states("x*(1 - x/6)")
    assert (0, 0) not in states("x*(1 - x/6)*(x - 1) - 0.1")


def test_a_list_that_lacks_the_stable_state_is_refused():
    edges = [
        infection("S", name, (0.3 + 0.1 * i) / N, **{name: 1}) for i, name in enumerate("ABCDE")
    ]
    edges += [move(name, "R", 0.09) for name in "ABCDE"]
    strains = model({"S": N - 5, **dict.fromkeys("ABCDE", 1)}, *edges, death=0.01, born="S")
    with pytest.raises(fc.ModelError, match="too large to search"):
        fc.equilibria(strains)
    assert fc.final_size(strains)["S"] == approx(N / 7, abs=1e-6 * N)


def test_cases_that_grow_without_bound_are_refused():
    immortal = model({"S": {"birth": 1, "death": 0.01}, "I": 1}, infection("S", "I", 1e-3, I=1))
    with pytest.raises(fc.ModelError, match="can invade"):
        fc.equilibria(immortal)
