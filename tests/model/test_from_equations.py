import pickle

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fracomp as fc
from fracomp.plugins import Gamma

# Equations, initial values, parameters, the infected, the edges, and the textbook's R0.
PAPERS = {
    "SEIR with births": (
        dict(S="L - b*S*I - m*S", E="b*S*I - (m + k)*E", I="k*E - (m + g)*I", R="g*I - m*R"),
        dict(S=990, I=10),
        dict(L=10, b=5e-4, m=0.01, k=0.25, g=0.2),
        "E I",
        "S>E E>I I>R",
        "b*L/m * k/((m + k)*(m + g))",
    ),
    "SVIR": (
        dict(
            S="(1 - p)*L - b*S*I - (m + v)*S + w*V",
            V="p*L + v*S - (1 - e)*b*V*I - (m + w)*V",
            I="b*I*(S + (1 - e)*V) - (m + g)*I",
            R="g*I - m*R",
        ),
        dict(S=990, I=10),
        dict(L=10, p=0.3, b=1e-3, m=0.01, v=0.02, w=0.005, e=0.8, g=0.2),
        "I",
        "S>I S>V V>S V>I I>R",
        "b*L/m * (1 - e*(p*m + v)/(m + v + w)) / (m + g)",
    ),
    "host and vector": (
        dict(
            S="m*H - a*b*S*Y/H - m*S",
            I="a*b*S*Y/H - (g + m)*I",
            R="g*I - m*R",
            X="A - a*c*X*I/H - d*X",
            Y="a*c*X*I/H - d*Y",
        ),
        dict(S=999, I=1, X=5000),
        dict(m=0.001, H=1000, a=0.3, b=0.4, c=0.5, g=0.14, A=500, d=0.1),
        "I Y",
        "S>I I>R X>Y",
        "sqrt(a**2*b*c*A / (d**2*H*(g + m)))",
    ),
    "two strains": (
        dict(
            S="m*N - (b1*I1 + b2*I2)*S/N - m*S",
            I1="b1*S*I1/N - (g1 + m)*I1",
            I2="I2*(b2*S/N - g2 - m)",
            R="g1*I1 + g2*I2 - m*R",
        ),
        dict(S=990, I1=9, I2=1),
        dict(m=0.01, b1=0.4, b2=0.35, g1=0.2, g2=0.1, N="S + I1 + I2 + R"),
        "I1 I2",
        "S>I1 S>I2 I1>R I2>R",
        "max(b1/(g1 + m), b2/(g2 + m))",
    ),
    "HIV in a host": (
        dict(T="s - d*T - k*T*V", I="(1 - e)*k*T*V - u*I", V="n*u*I - c*V"),
        dict(T=1000, V=1e-3),
        dict(s=10, d=0.01, k=2.4e-5, e=0.2, u=0.24, n=800, c=2.4),
        "I V",
        "T>I",
        "(1 - e)*k*s*n / (d*c)",
    ),
    "branches, and a named force of infection": (
        dict(
            S="-f*S",
            E="f*S - k*E",
            A="(1 - p)*k*E - g*A",
            I="p*k*E - (g + d)*I",
            R="g*(A + I)",
        ),
        dict(S=990, I=10),
        dict(b=0.5, h=0.4, k=0.3, p=0.6, g=0.2, d=0.01, f="b*(I + h*A)/1000"),
        "E A I",
        "S>E E>A E>I A>R I>R",
        "b*(p/(g + d) + h*(1 - p)/g)",
    ),
    "multiplied out by hand": (
        dict(S="u*b*S*I - b*S*I", I="b*S*I - u*b*S*I - g*I", Q="g*I - p*g*I", R="p*g*I"),
        dict(S=0.99, I=0.01),
        dict(b=0.5, u=0.2, g=0.2, p=0.3),
        "I",
        "S>I I>Q I>R",
        "(1 - u)*b/g",
    ),
    "saturation, seasons and shares that sum to 1": (
        dict(
            S="-b*(1 + a*cos(t + 3))*S*I/(1 + h*I)",
            E="p*b*(1 + a*cos(t + 3))*S*I/(h*I + 1) - k*E",
            I="q*b*(1 + a*cos(t + 3))*I*S/(1 + I*h) + k*E - g*I",
        ),
        dict(S=1e6, I=1),
        dict(b=5e-7, a=0.3, h=1e-5, k=0.3, g=0.2, p=0.9, q=0.1),
        "E I",
        "S>E S>I E>I",
        "b*(1 + a*cos(3))*1000001/g",
    ),
}
SIGNED = {
    "forced spring": (dict(x="v", v="sin(2*t) - x - 0.1*v"), dict(x=-1), {}),
    "Lorenz": (dict(x="10*(y - x)", y="x*(r - z) - y", z="x*y - 8/3*z"), dict(x=1), dict(r=14)),
    "forcing alone": (dict(x="sin(t) - x"), {}, {}),
    "harvest": (dict(x="-h - 0.1*x"), dict(x=5), dict(h=1)),
    "Gompertz": (dict(x="x*log(K/x)"), dict(x=9), dict(K=2)),
    "van der Pol": (dict(x="y", y="(1 - x**2)*y - x"), dict(x=1), {}),
    "a function": (dict(x="u - x"), {}, dict(u=np.cos)),
}


def by_scipy(equations, initial, parameters, t):
    def change(time, y):
        names = {**vars(np), "t": time, **dict(zip(equations, y, strict=True))}
        for name, value in parameters.items():
            value = value(time) if callable(value) else value
            names[name] = eval(value, names) if isinstance(value, str) else value
        return [eval(text, names) for text in equations.values()]

    start = [initial.get(name, 0) for name in equations]
    return solve_ivp(change, (0, t[-1]), start, "DOP853", t, rtol=1e-11, atol=1e-13).y


def assert_same_curves(model, equations, initial, parameters, end):
    t = np.linspace(0, end, 41)
    expected, found = by_scipy(equations, initial, parameters, t), fc.solve(model, t, rtol=1e-8)
    for name, curve in zip(equations, expected, strict=True):
        assert found[name] == pytest.approx(curve, abs=1e-7 * np.abs(curve).max() + 1e-12), name


@pytest.mark.parametrize("name", PAPERS)
def test_a_papers_model_has_its_curves_its_graph_and_its_r0(name):
    equations, initial, parameters, infected, edges, r0 = PAPERS[name]
    model = fc.from_equations(equations, initial, parameters, infected.split())
    assert {f"{u}>{v}" for u, v in model.graph.edges()} == set(edges.split())
    assert_same_curves(model, equations, initial, parameters, 100)
    assert fc.r0(model, at=0) == pytest.approx(eval(r0, dict(sqrt=np.sqrt, cos=np.cos), parameters))


@pytest.mark.parametrize("name", SIGNED)
def test_a_system_that_is_no_flow_solves_and_says_why_it_has_no_r0(name):
    model = pickle.loads(pickle.dumps(fc.from_equations(*SIGNED[name])))
    assert_same_curves(model, *SIGNED[name], 10)
    assert "Caputo" not in model.equations()
    for question in (fc.r0, lambda m: fc.simulate(m, 1)):
        with pytest.raises(fc.ModelError, match=r"needs flows of people.*(starts at|negative)"):
            question(model)


def test_random_systems_keep_their_right_hand_sides():
    rng = np.random.default_rng(1)
    factors = ["a", "(1 - p)", "(a + p)", "x", "y", "z", "(x - y)", "x**2", "1/(2 + y*y)", "0.3"]
    for _ in range(40):
        terms = ["*".join(rng.choice(factors, rng.integers(1, 4))) for _ in range(4)]
        equations = {
            name: "".join(f" {rng.choice(['+', '-'])} {term}" for term in rng.choice(terms, 3))
            for name in "xyz"
        }
        case = equations, dict(x=0.5, y=0.2, z=0.4), dict(a=0.7, p=0.4)
        assert_same_curves(fc.from_equations(*case, rng.choice(["y", "z"])), *case, 0.1)


def test_a_signed_system_goes_into_a_caputo_form_a_sweep_and_a_schedule():
    model = fc.from_equations({"x": "u - x"}, {"x": "x0"}, dict(x0=-2, u=0))
    t = np.array([0, 1, 4.0])
    expected = -2 * fc.mittag_leffler(-(t**0.6), 0.6)
    assert fc.solve(fc.caputo(model, 0.6), t)["x"] == pytest.approx(expected, rel=1e-5)
    finals = fc.sweep(model, 1, {"x0": [-3, 3]}).table["x final"]
    assert list(finals) == pytest.approx([-3 / np.e, 3 / np.e], rel=1e-5)
    brief = model.with_parameters(x0=0, u=fc.Schedule({0: 0, 50: -1, 50.01: 0}))
    assert fc.solve(brief, [0, 50.01, 99])["x"][1] == pytest.approx(np.expm1(-0.01), rel=1e-5)
    assert fc.solve(model, [0, 1], dt=1e-3)["x"][1] == pytest.approx(-2 / np.e, rel=1e-3)
    assert not fc.audit(model, 5).passed["positive"]


def test_the_graph_takes_a_kernel():
    equations, initial, values, infected, *_ = PAPERS["SEIR with births"]
    graph = fc.from_equations(equations, initial, values, infected.split()).graph
    graph.edges["I", "R"].update(rate=None, kernel=Gamma(shape=4, scale=1.25))
    stay = (1 - (1 + 0.01 * 1.25) ** -4) / 0.01
    assert fc.r0(fc.Model(graph, values)) == pytest.approx(0.5 * 0.25 / 0.26 * stay)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ((["-x"],), "is no dict"),
        (({},), "no equations"),
        (({"S": "-k*S"},), "equation of 'S'.*unknown name 'k'"),
        (({"S": "-2 S"},), r"Write \* for a product"),
        (({"S": lambda t: 1},), "no expression"),
        (({"S": 1}, {"s": 1}), "initial names 's'.*Did you mean 'S'"),
        (({"S": 1}, {}, {}, ["I"]), "infected names 'I'"),
        (({"S": 1}, {}, {"S": 2}), "a parameter too"),
        (({"x": "*".join(f"(x + exp({k}))" for k in range(30))},), "more than 10,000 terms"),
    ],
)
def test_refusals(arguments, said):
    with pytest.raises(fc.ModelError, match=said):
        fc.from_equations(*arguments)


def test_a_schedule_may_have_dates():
    rate = fc.Schedule({0: 0.5, "2020-03-03": 0.1})
    model = fc.from_equations({"x": "-k*x"}, {"x": 1}, {"k": rate}).with_start("2020-03-01")
    assert fc.solve(model, 5)["x"][-1] == pytest.approx(np.exp(-1.3))


SEIR = dict(S="-b*S*I/1000", E="b*S*I/1000 - k*E", I="k*E - g*I", R="g*I")
BRANCHED = SEIR | dict(I="p*k*E - g*I", A="(1 - p)*k*E - g*A", R="g*(I + A)")
# Equations with others that only count people, the infected, the edges, and R0.
COUNTED = {
    "onsets": (SEIR | dict(C="k*E"), "E I", "S>E E>I I>R", 2.5),
    "infections": (SEIR | dict(Z="b*S*I/1000"), "E I", "S>E E>I I>R", 2.5),
    "a share of recoveries": (
        SEIR | dict(I="k*E - (g + p)*I", Z="0.3*g*I"),
        "E I",
        "S>E E>I I>R",
        0.625,
    ),
    "reports that lag": (SEIR | dict(W="k*E - p*W", Z="p*W"), "E I", "S>E E>I I>R W>Z", 2.5),
    "both branches": (BRANCHED | dict(Z="k*E"), "E I A", "S>E E>I E>A I>R A>R", 1.5),
    "recoveries that wane": (
        SEIR | dict(S="p*R - b*S*I/1000", R="g*I - p*R", Z="g*I - k*Z"),
        "E I",
        "S>E E>I I>R R>S",
        2.5,
    ),
    "no infected are named": (SEIR | dict(Y="k*E", Z="b*S*I/1000"), "", "S>E E>I I>R", None),
}


@pytest.mark.parametrize("name", COUNTED)
def test_a_running_total_takes_nobody_in_any_order_of_the_equations(name):
    equations, infected, edges, r0 = COUNTED[name]
    initial, values = dict(S=900, I=100), dict(b=0.5, k=0.3, g=0.2, p=0.6)
    rng, listed = np.random.default_rng(0), list(equations)
    for order in (listed, listed[::-1], *(rng.permutation(listed).tolist() for _ in range(6))):
        shuffled = {key: equations[key] for key in order}
        model = fc.from_equations(shuffled, initial, values, infected.split())
        assert {f"{u}>{v}" for u, v in model.graph.edges()} == set(edges.split())
        assert r0 is None or fc.r0(model) == pytest.approx(r0)
    assert_same_curves(model, shuffled, initial, values, 100)


@pytest.mark.parametrize("name", PAPERS)
def test_the_graph_is_the_same_from_the_equations_in_reverse(name):
    equations, initial, parameters, infected, *_ = PAPERS[name]
    forward, backward = (
        fc.from_equations(dict(order), initial, parameters, infected.split()).graph
        for order in (equations.items(), reversed(equations.items()))
    )
    assert nx.utils.graphs_equal(forward, backward)
