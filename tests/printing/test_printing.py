import math
import re
import shutil
import subprocess
import time
from xml.etree import ElementTree

import attrs
import networkx as nx
import numpy as np
import pytest
from scipy import stats

import fracomp as fc
from fracomp.declaration.schema import Layer, Strata
from fracomp.model import instance_of
from fracomp.model.model import assemble
from fracomp.models import caputo_sir, ml_sir, sir
from fracomp.printing.mathml import typeset

STAY = fc.MittagLeffler("alpha", "tau")


def build(edges, nodes=None, **parameters):
    graph = nx.MultiDiGraph()
    graph.add_nodes_from((nodes or {}).items())
    for source, target, data in edges:
        graph.add_edge(source, target, **data)
    return fc.Model(graph, parameters)


def lines(model, format="text"):
    """The rows, with those that were broken for their length joined again."""
    text = model.equations(format)
    if format == "latex":
        return [row.replace(r"\,", " ") for row in re.split(r"(?: \\\\(?:\[\S+\])?)?\n", text)]
    return re.sub(r"\n +", " ", text).splitlines()


def written(expression, format="text"):
    model = build([], {"X": {"initial": "z"}}, z=expression, a=1, b=2, c=3, d=4)
    return next(row for row in lines(model, format) if row.startswith("z ")).partition("= ")[2]


def grouped(model, scales=(1,), size=None, **changes):
    layers = tuple(Layer(str(k), np.eye(2), scale) for k, scale in enumerate(scales))
    strata = Strata(("young", "old"), layers, size)
    return assemble(model.graph, model.parameters | changes, None, strata)


def test_ml_sir_as_text():
    assert lines(ml_sir()) == [
        "S' = gamma N - omega S P / N - gamma S",
        "I' = omega S P / N - Q - gamma I",
        "R' = Q - gamma R",
        "",
        "Q = tau^(-alpha) theta D^(1 - alpha)[I / theta]",
        "P = tau^(-beta) theta D^(1 - beta)[I / theta]",
        "theta(t) = exp(-gamma t)",
        "",
        "S(0) = N - i0",
        "I(0) = i0",
        "R(0) = 0",
        "",
        "D is the Riemann-Liouville derivative, from time 0.",
    ]


def test_ml_sir_as_latex():
    rows = lines(ml_sir(gamma="g * t", g=1e-4), "latex")
    assert (rows[0], rows[-1]) == (r"\begin{aligned}", r"\end{aligned}")
    assert set(rows) >= {
        r"I' &= \frac{\omega S P}{N} - Q - \gamma(t) I",
        r"Q &= \tau^{-\alpha} \theta D^{1 - \alpha}\left[\frac{I}{\theta}\right]",
        r"\theta(t) &= \exp\left(-\int_0^{t} \gamma(u) \mathrm{d}u\right)",
        r"\gamma(t) &= g t",
        r"S(0) &= N - i_{0}",
    }


def test_a_model_with_only_rates_has_no_memory():
    text = sir().equations()
    assert "I' = sigma S I / N - I / tau - gamma I" in text
    assert not re.search("theta|Q|derivative", text)


def test_tempering_adds_a_plain_term_to_the_outflow_only():
    edges = [
        ("I", "R", {"kernel": fc.Tempered(STAY, "k")}),
        ("S", "I", {"rate": 1, "infectivity": {"I": fc.MittagLefflerInfectivity("beta")}}),
    ]
    assert set(lines(build(edges, alpha=0.5, beta=0.7, tau=2, k=1))) >= {
        "Q = k I + tau^(-alpha) exp(-k t) D^(1 - alpha)[exp(k t) I]",
        "P = tau^(-beta) exp(-k t) D^(1 - beta)[exp(k t) I]",
    }


@pytest.mark.parametrize(
    ("kernel", "term"),
    [
        (fc.Exponential(mean="tau"), "Q = I / tau"),
        (fc.Exponential(rate="tau"), "Q = tau I"),
        (fc.MittagLeffler(1, 7), "Q = I / 7"),
        (fc.MittagLeffler(0.8, 7), "Q = 7^(-0.8) D^0.2[I]"),
        (fc.MittagLeffler("1 - tau", "2 * tau"), "Q = (2 tau)^(-(1 - tau)) D^(1 - (1 - tau))[I]"),
    ],
)
def test_a_stay_with_no_hazards_has_no_discount(kernel, term):
    rows = lines(build([("I", "R", {"kernel": kernel, "probability": 1})], tau=0.5))
    assert term in rows
    assert "theta" not in "".join(rows)


@attrs.frozen
class Lomax(fc.Kernel):
    shape: float
    scale: float

    def survival(self, age):
        return (1 + age / self.scale) ** -self.shape


@pytest.mark.parametrize(
    ("kernel", "name"),
    [
        (Lomax(3, "2 * m"), "Lomax(shape = 3, scale = 2 m)"),
        (stats.gamma(2, scale=3), "gamma(a=2, scale=3)"),
    ],
)
def test_any_other_kernel_is_a_convolution(kernel, name):
    model = build([("I", "R", {"kernel": kernel})], {"I": {"death": "m * R"}}, m=1)
    assert set(lines(model)) >= {
        "Q = theta(t) integral_0^t K(t - u) I(u) / theta(u) du",
        "Laplace[K] = Laplace[psi] / Laplace[phi]",
        "K may be a generalised function. An impulse at 0 counts in full.",
        "theta(t) = exp(-integral_0^t m R(u) du)",
        f"phi and psi are the survival and density of {name}.",
    }
    assert r"\widehat{K} &= \frac{\widehat{\psi}}{\widehat{\varphi}}" in lines(model, "latex")


def test_several_infectious_compartments_and_infectivity_by_age():
    infection = {"rate": "b", "infectivity": {"A": 0.5, "I": "exp(-age / 3)", "H": np.tanh}}
    assert set(lines(build([("S", "A", infection)], {"I": {}, "H": {}}, b=1))) >= {
        "A' = b S (0.5 A + P_I + P_H)",
        "P_I = integral_0^t K_{P,I}(t - u) I(u) du",
        "Laplace[K_{P,I}] = Laplace[rho_I phi_I] / Laplace[phi_I]",
        "rho_I(a) = exp(-a / 3)",
        "phi_I(a) = 1",
        "rho_H(a), the infectivity by age, is the Python function tanh.",
    }


def branched(**node):
    edges = [
        ("I", "R", {"kernel": STAY, "probability": "1 - p"}),
        ("I", "H", {"kernel": fc.Exponential(mean=4), "probability": "p"}),
    ]
    return build(edges, {"I": {"initial": 9, **node}}, alpha=0.5, tau=2, p=0.1, m=1, r=1)


def test_each_branch_is_a_stay_with_its_own_equation():
    assert set(lines(branched(birth="r", death="m"))) >= {
        "I' = r - Q_{I,1} - Q_{I,2} - m I",
        "H' = Q_{I,2}",
        "I = I_1 + I_2",
        "I_1' = (1 - p) r - Q_{I,1} - m I_1",
        "I_2' = p r - Q_{I,2} - m I_2",
        "Q_{I,1} = tau^(-alpha) theta D^(1 - alpha)[I_1 / theta]",
        "Q_{I,2} = I_2 / 4",
        "I_1(0) = (1 - p) I(0)",
    }


def test_older_initial_people_are_summed_apart_from_the_memory():
    node = {"initial": 9, "death": "m", "history": "r"}
    model = build([("I", "R", {"kernel": STAY})], {"I": node}, alpha=0.5, tau=2, m=1, r=1)
    ages = "integral_0^inf exp(-(r + m) a)"
    assert set(lines(model)) >= {
        "Q = tau^(-alpha) theta D^(1 - alpha)[(I - I_old) / theta]"
        f" + c theta(t) {ages} psi(t + a) da",
        f"I_old(t) = c theta(t) {ages} phi(t + a) da",
        f"c = I(0) / ({ages} phi(a) da)",
    }


def test_a_history_shares_the_initial_people_between_branches():
    ages = "integral_0^inf exp(-r a)"
    assert set(lines(branched(history="r"))) >= {
        f"I_{{2,old}}(t) = p c {ages} phi_2(t + a) da",
        f"c = I(0) / ((1 - p) {ages} phi_1(a) da + p {ages} phi_2(a) da)",
        "I_2(0) = I_{2,old}(0)",
        "Q_{I,2} = I_2 / 4",
    }


def test_parallel_edges_self_loops_and_pulses():
    edges = [("A", "B", {"rate": "x"}), ("A", "B", {"rate": "y"}), ("B", "B", {"kernel": STAY})]
    nodes = {"A": {"birth": fc.Pulses({0: 5, "x + 1": "y"})}}
    assert set(lines(build(edges, nodes, x=1, y=2, alpha=0.5, tau=2))) >= {
        "A' = 5 delta(t) + y delta(t - (x + 1)) - x A - y A",
        "B' = x A + y A + Q - Q",
        "delta is the Dirac delta.",
        "The values at 0 are those just before the pulse at that time.",
    }


def test_a_pulse_after_time_0_leaves_the_initial_values_in_no_doubt():
    assert "before" not in build([], {"A": {"birth": fc.Pulses({1: 5})}}).equations()


def test_schedules_are_cases_in_order_of_time():
    model = sir(sigma=fc.Schedule({"end": 3, 0: "low", 40: np.cosh}), end=90, low=1)
    assert (
        "sigma(t) = low   if 0 <= t < 40\n"
        "           f(t)  if 40 <= t < end\n"
        "           3     if end <= t\n"
        "f(t) is the Python function cosh."
    ) in model.equations()
    assert r"\sigma(t) &= \begin{cases} \mathrm{low} & \text{if }{0 \le t < 40} \\ " in (
        model.equations("latex")
    )


@pytest.mark.parametrize(
    ("units", "alpha", "expected"),
    [
        ("naive", 0.5, ["D^alpha[R] = I / tau - gamma R"]),
        (
            "time_constant",
            0.5,
            ["D^alpha[R] = time_scale^(1 - alpha) I / tau - time_scale^(1 - alpha) gamma R"],
        ),
        (
            "power",
            (0.5, "gamma + 0.6", 0.7),
            [
                "D^(alpha_I)[I] = (sigma N_0 / N)^(alpha_I) S I / N_0"
                " - (1 / tau)^(alpha_I) I - gamma^(alpha_I) I",
                "D^(alpha_R)[R] = (1 / tau)^(alpha_R) I - gamma^(alpha_R) R",
                "alpha_I = gamma + 0.6",
                "N_0 = S(0) + I(0) + R(0)",
            ],
        ),
    ],
)
def test_caputo_models(units, alpha, expected):
    rows = lines(caputo_sir(alpha=alpha, units=units))
    assert set(rows) >= {*expected, "D is the Caputo derivative, from time 0."}


def test_groups_have_an_index_and_a_sum_over_contacts():
    model = grouped(ml_sir(), N=[10, 20], tau=[3, "2 * beta"], gamma="total(I) / 9")
    assert set(lines(model)) >= {
        "I_i' = (omega S_i N_{0,i} / N_i) sum_j C_ij P_j / N_{0,j} - Q_i - gamma(t) I_i",
        "Q_i = tau_i^(-alpha) theta D^(1 - alpha)[I_i / theta]",
        "gamma(t) = (1 / 9) sum_j I_j",
        "tau_i = 3       in group young 2 beta  in group old",
        "N_{0,i} = S_i(0) + I_i(0) + R_i(0)",
        "i and j run over the groups young, old.",
    }


def test_the_initial_total_is_not_defined_by_itself():
    edges = [("S", "I", {"rate": 1, "infectivity": {"I": 1}})]
    model = build(edges, {"S": {"initial": "x + y"}}, x=1, y=2)
    assert "S_i(0) = x_i + y" in lines(grouped(model, x=[1, 2]))


def test_layers_of_contacts_and_a_given_size():
    model = grouped(sir(), scales=(1, "s"), size="N", N=[10, 20], s=0.5)
    assert (
        r"\frac{\sigma\,S_{i}\,N_{i}}{N_{i}}\,\left(\sum_{j} \frac{C_{1,ij}\,I_{j}}{N_{j}}"
        r" + s\,\sum_{j} \frac{C_{2,ij}\,I_{j}}{N_{j}}\right)"
    ) in model.equations("latex")


def test_new_symbols_give_way_to_the_names_of_the_user():
    edges = [("Q", "D", {"kernel": STAY})]
    model = build(edges, {"Q": {"death": "θ"}}, alpha=0.5, tau=2, θ=1, F=1)
    assert set(lines(model)) >= {
        "D' = Q_1",
        "Q_1 = tau^(-alpha) Theta D_t^(1 - alpha)[Q / Theta]",
        "Theta(t) = exp(-θ t)",
    }
    assert "k and l run over the groups young, old." in lines(grouped(sir(), x_i=1, j=2))


def test_names_that_would_look_alike_are_kept_apart():
    model = build([("t", "N", {"rate": "mu * μ * i0 * i_0"})], mu=1, μ=2, i0=1, i_0=2, N=1)
    assert lines(model, "latex")[2] == (
        r"\text{“N”}' &= \mu \text{“}{\mu}\text{”} i_{0} \text{“i}\_\text{0”} \text{“t”}"
    )


@pytest.mark.parametrize(
    ("name", "text", "latex"),
    [
        ("at risk", "`at risk`", r"\text{at risk}"),
        ("a\nb", r"`a\nb`", r"\text{“a}{\backslash}\text{nb”}"),
        ("$5_%", "`$5_%`", r"\text{“}\$\text{5}\_\%\text{”}"),
        (r"}\end", r"`}\\end`", r"\text{“}\}{\backslash}\text{end”}"),
        ("<script>", "`<script>`", r"\text{“}{<}\text{script}{>}\text{”}"),
        ("`'\"", "`\\`'\"`", "\\text{“`'\"”}"),
        ("", "``", r"\text{“”}"),
        ("óbito", "óbito", r"\text{óbito}"),
        ("感染", "感染", r"\text{[U+611F][U+67D3]}"),
        ("R₀", "R₀", "R_{0}"),
        ("age ≥65", "`age ≥65`", r"\text{“age }{\ge}\text{65”}"),
        ("Λ_in", "Λ_in", r"\Lambda_{\mathrm{in}}"),
    ],
)
def test_any_name_stays_text(name, text, latex):
    model = build([(name, "R", {"rate": 2})])
    assert f"R' = 2 {text}" in lines(model)
    assert f"R' &= 2 {latex}" in lines(model, "latex")


@pytest.mark.parametrize(
    ("expression", "text", "latex"),
    [
        ("d - (b - a)", "d - (b - a)", "d - (b - a)"),
        ("b + (-a + c)", "b - a + c", "b - a + c"),
        ("a - -b", "a + b", "a + b"),
        ("a / b * c / d", "a c / (b d)", r"\frac{a c}{b d}"),
        ("a / (b / c)", "a / (b / c)", r"\frac{a}{\frac{b}{c}}"),
        ("(a + b) / (c + d)", "(a + b) / (c + d)", r"\frac{a + b}{c + d}"),
        ("(-a)**b", "(-a)^b", "(-a)^{b}"),
        ("c + -a**b", "c - a^b", "c - a^{b}"),
        ("(a**b)**c", "(a^b)^c", "(a^{b})^{c}"),
        ("2 * 3 * a * 4", "2 * 3 a * 4", r"2 \cdot 3 a \cdot 4"),
        ("2.5e-7**a", "2.5e-7^a", r"(2.5 \times 10^{-7})^{a}"),
        ("sqrt(abs(pi))", "sqrt(abs(pi))", r"\sqrt{\left|\pi\right|}"),
        ("min(9**9**9, 1)", "min(9^(9^9), 1)", r"\min(9^{9^{9}}, 1)"),
    ],
)
def test_expressions_keep_their_meaning_and_their_order(expression, text, latex):
    assert (written(expression), written(expression, "latex")) == (text, latex)


def test_the_deepest_and_the_longest_expressions_print():
    assert written("b+a/(" * 95 + "a" + ")**a" * 95).count("/") == 95
    assert written("+".join("a" * 5000)) == " + ".join("a" * 5000)


def test_a_long_chain_prints_quickly():
    stay = fc.MittagLeffler(0.5, 2)
    model = build([(f"X{k}", f"X{k + 1}", {"kernel": stay}) for k in range(2000)])
    start = time.process_time()
    rows = lines(model, "latex")
    assert time.process_time() - start < 3
    assert "X_{1999}' &= Q_{X,1998} - Q_{X,1999}" in rows


@pytest.mark.parametrize("format", ["tex", None, ["text"]])
def test_an_unknown_format_is_refused(format):
    with pytest.raises(fc.ModelError, match="There is no format="):
        sir().equations(format)


FUNCTIONS = {"exp": math.exp, "tanh": math.tanh, "sqrt": math.sqrt, "abs": abs, "max": max}
LEAVES = ("a", "b", "c", "1", "2", "0.5", "1e-05", "2.5e-07")


def random_expression(rng, depth):
    if not depth or rng.random() < 0.15:
        return rng.choice(LEAVES)
    forms = ["{} + {}", "{} - {}", "{} * {}", "{} / {}"] * 2 + ["-{}", "abs({}) ** tanh({})"]
    forms += ["{} ** 2", "2 ** tanh({})", "exp(tanh({}))", "sqrt(abs({}))", "max({}, {})"]
    return rng.choice(forms).format(*(f"({random_expression(rng, depth - 1)})" for _ in "xy"))


def from_text(text):
    return re.sub(r"(?<=[\w)]) (?=[\w(])", "*", text).replace("^", "**")


def from_latex(text):
    for old, new in [(r"\left|", "abs("), (r"\right|", ")"), (r"\left", ""), (r"\right", "")]:
        text = text.replace(old, new)
    text = re.sub(r"\\,|\\cdot|\\times", "*", text).replace("}{", ",").replace(r"\frac", "over")
    return text.translate(str.maketrans("{}−", "()-", "\\")).replace("^", "**")


def from_mathml(element):
    parts = list(map(from_mathml, element))
    forms = {"mfrac": "over({},{})", "msup": "{}**({})", "mspace": "*"}
    if element.tag == "mspace" and element.get("width") == "1em":  # The indent of a broken line.
        return ""
    if element.tag in forms:
        return forms[element.tag].format(*parts)
    if element.tag == "msqrt" or parts[:1] == ["|"]:
        return f"{'sqrt' if element.tag == 'msqrt' else 'abs'}({''.join(parts).strip('|')})"
    return (element.text or "").translate(str.maketrans("−·⋅×", "-***")) + "".join(parts)


def test_random_expressions_read_back_as_their_value_in_every_format():
    rng = np.random.default_rng(0)
    values = dict(a=0.7, b=1.3, c=2.9)
    names = {**FUNCTIONS, **values, "over": lambda x, y: x / y}
    for _ in range(120):
        expression = random_expression(rng, 4)
        try:
            expected = eval(expression, names)
        except ZeroDivisionError:
            continue
        model = build([], {"X": {"initial": "0 * z"}}, z=f"a * ({expression})", **values)
        latex = model.equations("latex").split("z &= ")[1].split(r" \\[")[0]
        page = typeset(instance_of(model)).splitlines()[1]
        readings = [
            from_text(lines(model)[2].removeprefix("z = ")),
            from_latex(latex),
            from_mathml(ElementTree.fromstring(page)).removeprefix("z="),
        ]
        for reading in readings:
            assert eval(reading, names) == pytest.approx(0.7 * expected, rel=1e-7), expression


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_any_name_compiles_in_pdflatex(tmp_path):
    codes = [*range(0x500), *range(0x1E00, 0x2300), 0x611F, 0xFB01, 0x1F9A0]
    names = ["R₀", "age ≥65", "CD4⁺", "x²", "I₁_a", "ϕ", "[a]", "é", "ệ"]
    names += ["".join(map(chr, codes[start : start + 20])) for start in range(0, len(codes), 20)]
    stay = fc.MittagLeffler(0.5, "τ₁")
    models = [build([(name, "R", {"kernel": stay})], **{"τ₁": 2}) for name in names]
    body = "\n".join(f"\\[{model.equations('latex')}\\]" for model in models)
    (tmp_path / "a.tex").write_text(
        r"\documentclass{article}\usepackage{amsmath}\begin{document}" + body + r"\end{document}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert not done.returncode, done.stdout[-600:]
    assert "感染" in build([("感染", "R", {"rate": 1})])._repr_latex_()
