"""Equilibria, bifurcations and final sizes with counts and with moves between groups."""

import itertools

import numpy as np
import pytest
from scipy import stats

import fracomp as fc
from fracomp.plugins import FixedDelay, Gamma
from tests.analysis.graphs import N, infection, model, move

MU, RECOVERY, BETA = 0.02, 0.2, 0.66
THRESHOLD = N * (RECOVERY + MU) / BETA
TRAVEL = {("a", "b"): 0.03, ("b", "a"): 0.01}


def epidemic(*edges, recovery=RECOVERY, death=MU, birth=None, **parameters):
    start = {"initial": "n - i0"} | ({"birth": birth or "births"} if death else {})
    edges += infection("S", "I", "beta / 1e6", I=1), move("I", "R", recovery)
    parameters = (
        {"beta": BETA, "n": N, "i0": 1000}
        | ({"births": MU * N} if death and not birth else {})
        | parameters
    )
    return model({"S": start, "I": "i0"}, *edges, death=death, **parameters)


def counted(source, target, count, *edges, **more):
    return epidemic((source, target, {"count": "c"}), *edges, c=count, **more)


def in_groups(one, moves=TRAVEL, **parameters):
    contacts = [[0.8, 0.2], [0.3, 0.7]]
    parameters |= {"n": [N, 0.8 * N], "i0": [1000, 10]}
    if "births" in one.parameters:
        parameters.setdefault("births", [MU * N, 0.8 * MU * N])
    return fc.stratify(one, ["a", "b"], contacts, parameters, size="1e6", moves=moves)


def assert_reached(state, one, time=4000):
    solution = fc.solve(one, [time], rtol=1e-9)
    for name in one.compartments:
        for group in one.groups or [None]:
            assert state[name, group] == pytest.approx(solution[name, group][-1], abs=2)


def test_doses_below_the_births_give_the_closed_form():
    free, endemic = fc.equilibria(counted("S", "V", 5000))
    cases = (MU * (N - THRESHOLD) - 5000) / (RECOVERY + MU)
    assert (free.state["S"], free.stable) == (pytest.approx(N - 5000 / MU), False)
    assert endemic.state["I"] == pytest.approx(cases)
    force = BETA * cases / N
    roots = np.roots([1, force + MU, force * (RECOVERY + MU)])
    assert endemic.stable and endemic.eigenvalue == pytest.approx(roots[roots.imag > 0][0])


def test_doses_above_the_births_leave_their_source_empty():
    (only,) = fc.equilibria(counted("S", "V", 30_000))
    assert only.stable and only.state == pytest.approx({"S": 0, "I": 0, "R": 0, "V": N})


def test_a_set_number_of_treatments_makes_two_stable_states():
    free, low, high = fc.equilibria(counted("I", "R", 1500))
    # With k the rate of leaving I: beta S I / N = k I + c, and S = mu N / (mu + beta I / N).
    k, b = RECOVERY + MU, BETA / N
    cases = np.sort(np.roots([k * b, k * MU + 1500 * b - b * MU * N, 1500 * MU]))
    assert [low.state["I"], high.state["I"]] == pytest.approx(cases)
    assert [free.stable, low.stable, high.stable] == [True, False, True]


def test_an_empty_source_passes_a_disturbance_on_at_once():
    through = fc.equilibria(counted("R", "S", 1e6))[-1]
    assert through.state["R"] == 0
    assert through.eigenvalue == pytest.approx(RECOVERY + MU - BETA)  # That of SIS.


def test_a_bifurcation_diagram_finds_where_the_source_runs_out():
    diagram = fc.bifurcation(counted("S", "V", 5000), "c", (1000, 30_000))
    assert [point.kind for point in diagram.points] == ["transcritical", "boundary"]
    expected = [MU * (N - THRESHOLD), MU * N]
    assert [point.value for point in diagram.points] == pytest.approx(expected, rel=1e-6)
    assert diagram.table["c"].max() == 30_000
    diagram.plot("S")


def test_the_threshold_with_travel_is_where_r0_is_one():
    travelling = in_groups(epidemic())
    (point,) = fc.bifurcation(travelling, "beta", (0.05, 0.5)).points
    assert point.value == pytest.approx(BETA / fc.r0(travelling), rel=1e-6)


SETTLING = {
    "doses and waning": lambda: counted("S", "V", 5000, move("V", "S", Gamma(2, 20))),
    "a count from a stay with a clock": lambda: counted(
        "R", "V", 2000, move("R", "S", Gamma(2, 9))
    ),
    "an empty stay with a clock": lambda: counted("R", "V", 1e5, move("R", "S", Gamma(2, 9))),
    "one group runs out": lambda: in_groups(counted("S", "V", 1), None, c=[30_000, 1000]),
    "travel": lambda: in_groups(epidemic()),
    "travel and doses": lambda: in_groups(counted("S", "V", 1), c=[50_000, 1000]),
    "ageing": lambda: in_groups(epidemic(), {("a", "b"): 0.01}, births=[2 * MU * N, 0]),
    "births replace deaths": lambda: in_groups(epidemic(birth="0.02 * (S + I + R)")),
    "a group drains": lambda: in_groups(epidemic(birth="0.02 * (S + I + R)"), {("a", "b"): 0.02}),
    "closed, with travel": lambda: in_groups(epidemic(move("R", "S", 0.05), death=0)),
    "travel with ages": lambda: in_groups(epidemic(recovery=Gamma(2, 2.5))),
    "ageing with ages": lambda: in_a_chain(epidemic(move("R", "S", Gamma(3.5, 9)))),
    "travel, and two branches": lambda: in_groups(
        epidemic(
            move("R", "S", Gamma(2, 9), probability="p"),
            move("R", "V", Gamma(3, 20), probability="1 - p"),
            p=0.5,
        ),
        p=[0.9, 0.2],
    ),
    "travel, and an infectivity by age": lambda: in_groups(
        epidemic(infection("S", "I", "beta / 1e6", I="age / (9 + age**2)"))
    ),
    "the sick stay at home": lambda: in_groups(
        epidemic(recovery=Gamma(2, 2.5)), {("a", "b"): {"S": 0.03, "R": 0.02}}
    ),
}


@pytest.mark.parametrize("name", SETTLING)
def test_the_stable_equilibrium_is_where_a_long_solve_ends(name):
    one = SETTLING[name]()
    (stable,) = (found for found in fc.equilibria(one) if found.stable)
    assert_reached(stable.state, one)
    assert_reached(fc.final_size(one), one)


ENDING = {
    "doses": lambda: counted("S", "V", 5000, death=0),
    "a pulse": lambda: epidemic(("S", "V", {"count": fc.Pulses({5: 3e5})}), death=0),
    "treatments": lambda: counted("I", "R", 100, death=0),
    "travel": lambda: in_groups(epidemic(death=0)),
    "travel with ages": lambda: in_groups(epidemic(recovery=Gamma(2, 2.5), death=0)),
    "births, and travel with ages": lambda: in_groups(epidemic(recovery=Gamma(2, 2.5))),
}


@pytest.mark.parametrize("name", ENDING)
def test_the_final_size_is_where_a_long_solve_ends(name):
    one = ENDING[name]()
    assert_reached(fc.final_size(one), one, 600 if name == "travel with ages" else 4000)


@pytest.mark.parametrize("size", ["1e6", None], ids=["set sizes", "present sizes"])
@pytest.mark.parametrize("moves", [TRAVEL, {("a", "b"): 0.01}], ids=["both ways", "one way"])
def test_moving_ages_end_where_the_stages_of_their_stay_do(moves, size):
    def grouped(staged):
        weights = {"I": 1, "I2": 1} if staged else {"I": 1}
        spread = infection("S", "I", "beta / 1e6", **weights)
        edges = spread, *two_stages("I", "R", 2.5, staged), move("S", "V", 2e-3)
        one = model({"S": "n", "I": "i0"}, *edges, beta=BETA, n=N, i0=1)
        split = {"n": [N, 0.8 * N], "i0": [1000, 10]}
        return fc.stratify(one, ["a", "b"], [[0.8, 0.2], [0.3, 0.7]], split, size, moves)

    final, late = fc.final_size(grouped(False)), fc.solve(grouped(True), [10_000], rtol=1e-9)
    for key in itertools.product("SRV", "ab"):
        assert final[key] == pytest.approx(late[key][-1], abs=0.1)


@pytest.mark.parametrize("rival", [0, 0.02], ids=["one end", "a race to two ends"])
def test_a_clock_that_starts_after_the_last_case_ends_where_its_stages_do(rival):
    def grouped(staged):
        waning = two_stages("V", "W", 4, staged, lambda name: [move(name, "X", "k")])
        one = epidemic(move("S", "V", 0.004 if rival == 0 else 0.1), *waning, death=0, k=rival)
        return in_groups(one, k=[rival, 3 * rival])

    final, late = fc.final_size(grouped(False)), fc.solve(grouped(True), [8000], rtol=1e-9)
    for key in itertools.product("RWX", "ab"):
        assert final[key] == pytest.approx(late[key][-1], abs=0.1)


def test_travel_that_brings_new_susceptibles_is_waited_for():
    """The first wave is over in one group before the people of the other arrive."""
    split = {"n": [N, N], "i0": [0, 100], "beta": [0, BETA]}
    moves = {("a", "b"): {"S": 4e-4}}
    late = fc.stratify(epidemic(death=0), ["a", "b"], np.eye(2), split, "1e6", moves)
    assert fc.final_size(late)["R"] > 1.5 * N
    assert_reached(fc.final_size(late), late, 60_000)


def test_a_source_that_gains_more_than_its_count_takes_fills_for_ever():
    nodes = {"S": {"initial": N, "birth": MU * N, "death": MU}, "I": {"initial": 10, "death": MU}}
    edges = infection("S", "I", BETA / N, I=1), move("I", "R", RECOVERY), move("V", "D", 0.1)
    final = fc.final_size(model(nodes, *edges, ("R", "V", {"count": 500})))
    cases = MU * (N - THRESHOLD) / (RECOVERY + MU)
    expected = {"S": THRESHOLD, "I": cases, "R": np.inf, "V": 500 / 0.1, "D": np.inf}
    assert final == pytest.approx(expected, rel=1e-6)


def test_a_queue_with_no_deaths_fills_for_ever():
    queue = model({"S": {"birth": 8}}, move("S", "Q", 0.5), ("Q", "V", {"count": 5}))
    assert fc.final_size(queue) == pytest.approx({"S": 16, "Q": np.inf, "V": np.inf})


def test_a_slow_count_takes_everyone_in_the_end():
    assert fc.final_size(counted("S", "V", 1e-3, death=0, beta=0.01))["S"] == pytest.approx(
        0, abs=1
    )


def test_equilibria_refuse_ends_that_the_ages_of_people_who_move_decide():
    one = epidemic(move("S", "V", Gamma(2, 9)), move("S", "W", 0.1), death=0)
    with pytest.raises(fc.ModelError, match="where the initial people end"):
        fc.equilibria(in_groups(one))


def two_stages(source, target, scale, staged, *hazards):
    """A gamma stay of shape 2, or the two exponential stages that are the same thing."""
    names = [source, source + "2"] if staged else [source]
    edges = [edge for hazard in hazards for name in names for edge in hazard(name)]
    if staged:
        return [*edges, move(*names, 1 / scale), move(names[1], target, 1 / scale)]
    return [*edges, move(source, target, Gamma(2, scale))]


def waning(staged, **more):
    """Immunity is leaky, so the hazard in the stay with ages changes with the cases."""

    def leak(name):
        return [infection(name, "I", "0.1 * beta / 1e6", I=1)]

    return epidemic(*two_stages("R", "S", 30, staged, leak), **more)


def in_a_chain(one):
    moves = {("a", "b"): 0.01, ("b", "c"): 0.01}
    parameters = {"births": [MU * N, 0, 0], "n": [N / 3] * 3, "i0": [1000, 0, 0]}
    return fc.stratify(one, list("abc"), np.ones((3, 3)), parameters, size="1e6", moves=moves)


STAGED = {
    "travel": lambda staged: in_groups(waning(staged)),
    "closed": lambda staged: in_groups(waning(staged, death=0)),
    "births replace deaths": lambda staged: in_groups(
        waning(staged, birth="0.02 * (S + I + R + R2)" if staged else "0.02 * (S + I + R)")
    ),
    "flight": lambda staged: in_groups(waning(staged), {("a", "b"): "I / 1e6", ("b", "a"): 0.01}),
    "ageing": lambda staged: in_a_chain(epidemic(*two_stages("R", "S", 30, staged))),
    "ageing and leaks": lambda staged: in_a_chain(waning(staged)),
}


@pytest.mark.parametrize("name", STAGED)
def test_moves_with_a_gamma_stay_have_the_equilibria_and_roots_of_its_stages(name):
    found, expected = (fc.equilibria(STAGED[name](staged)) for staged in (False, True))
    assert [one.stable for one in found] == [one.stable for one in expected] == [False, True]
    for one, other in zip(found, expected, strict=True):
        assert one.state.by_group[:2] == pytest.approx(other.state.by_group[:2], rel=1e-8)
        assert one.eigenvalue == pytest.approx(other.eigenvalue, rel=1e-6)


def test_moves_with_a_gamma_stay_have_the_threshold_of_r0():
    travelling = in_groups(epidemic(recovery=Gamma(2, 2.5)))
    (point,) = fc.bifurcation(travelling, "beta", (0.1, 0.5)).points
    assert point.value == pytest.approx(BETA / fc.r0(travelling), rel=1e-6)


@pytest.mark.parametrize("immunity", [Gamma(12, 8), FixedDelay(96)])
def test_moves_between_equal_groups_leave_a_hopf_point_where_it_was(immunity):
    alone = epidemic(move("R", "S", immunity), death=0)
    parameters = {"n": [N, N], "i0": [1000, 1000]}
    moves = {("a", "b"): 0.05, ("b", "a"): 0.05}
    pair = fc.stratify(alone, ["a", "b"], np.full((2, 2), 0.5), parameters, size="1e6", moves=moves)
    expected, found = (fc.bifurcation(one, "beta", (0.21, 0.4)).points for one in (alone, pair))
    assert found[0].kind == expected[0].kind == "hopf"
    assert len(found) == len(expected)
    assert found[0].value == pytest.approx(expected[0].value, rel=1e-6)
    assert found[0].frequency == pytest.approx(expected[0].frequency, rel=1e-6)


@pytest.mark.parametrize("stay", [fc.MittagLeffler(0.8, 4), stats.lognorm(0.5, scale=4)])
def test_a_heavy_tail_with_travel_ends_where_a_long_solve_does(stay):
    one = in_groups(epidemic(recovery=stay))
    free, endemic = fc.equilibria(one)
    assert endemic.stable and not free.stable
    assert_reached(endemic.state, one, time=1500)


def test_a_species_that_travels_dies_out_in_all_its_groups_at_once():
    """It has an Allee effect, so the empty state is stable."""
    node = {"initial": "x0", "birth": "0.6 * X * X / (50 + X)"}
    one, groups = model({"X": node}, death="0.1 + X / 1000", x0=1), list("abcdefg")
    moves = {(a, b): 0.01 for a in groups for b in groups if a != b}
    found = fc.equilibria(
        fc.stratify(one, groups, np.eye(7), {"x0": [100] * 7}, size="1", moves=moves)
    )
    stable = sorted(one.state["X"] / 7 for one in found if one.stable)
    assert [stable[0], stable[-1]] == pytest.approx([0, np.roots([1, -450, 5000]).max()])
