"""Each operator through the rest of the package: declaring, printing, auditing, fitting."""

import pickle
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.models import ml_sir, sir
from fracomp.operators import AtanganaBaleanu, Caputo, CaputoFabrizio, Operator, TemperedCaputo
from tests.operators.examples import Mixed, Written, decay, sirs

T = np.arange(1.0, 13)


def relaxation(alpha, rate):
    return fc.mittag_leffler(-rate * T**alpha, alpha)


def fabrizio(alpha, normalisation=1):
    whole = normalisation + 0.5 * (1 - alpha)
    return np.exp(-0.5 * alpha / whole * T) * normalisation / whole


def baleanu(alpha, normalisation=1):
    whole = normalisation + 0.5 * (1 - alpha)
    return relaxation(alpha, 0.5 * alpha / whole) * normalisation / whole


def tempered(alpha, rate):
    return np.exp(-rate * T) * relaxation(alpha, 0.5)


# Each starts where it is the plain Caputo derivative, which a method must not take it for.
CASES = [
    (CaputoFabrizio(1), fabrizio, dict(alpha=0.7, normalisation=1.4)),
    (AtanganaBaleanu(1), baleanu, dict(alpha=0.7, normalisation=1.4)),
    (TemperedCaputo(0.9, 0), tempered, dict(alpha=0.7, rate=0.15)),
]


@pytest.mark.parametrize(("operator", "exact", "truth"), CASES)
def test_its_numbers_can_be_swept(operator, exact, truth):
    grid = {name: [getattr(operator, name), value] for name, value in truth.items()}
    table = fc.sweep(fc.ad_hoc(decay(), operator), T, grid).table
    expected = [exact(*row)[-1] for row in table.reset_index()[list(truth)].to_numpy()]
    assert list(table["y final"]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("operator", "exact", "truth"), CASES)
def test_its_numbers_can_be_fitted(operator, exact, truth):
    model, data = fc.ad_hoc(decay(), operator), pd.DataFrame({"y": exact(**truth)}, T)
    bounds = {"alpha": (0.3, 1), "normalisation": (0.5, 2), "rate": (0, 1)}
    free = {name: bounds[name] for name in truth}
    found = fc.fit(model, data, free=free, start=0, initial={k: getattr(operator, k) for k in free})
    assert {name: found.model.parameters[name] for name in truth} == pytest.approx(truth, rel=1e-3)
    on_grid = fc.solve(model.with_parameters(**truth), T, method="grid", rtol=1e-5)
    assert on_grid["y"] == pytest.approx(exact(**truth), abs=1e-5)


def test_a_fit_steps_round_values_that_are_ill_posed():
    model = fc.ad_hoc(sirs(), AtanganaBaleanu(0.7))
    data = pd.DataFrame({"I": fc.solve(model, T)["I"]}, T)
    found = fc.fit(model.with_parameters(beta=1), data, free={"beta": (0.2, 20)}, start=0)
    assert found.model.parameters["beta"] == pytest.approx(1.5, rel=1e-4)


def test_a_field_may_be_an_expression_and_a_model_keeps_its_own_names():
    usual = "1 - alpha + alpha / gamma(alpha)"
    model = pickle.loads(pickle.dumps(fc.ad_hoc(decay(), AtanganaBaleanu(0.8, usual))))
    found = fc.solve(model.with_parameters(alpha=0.5), T)["y"]
    assert found == pytest.approx(baleanu(0.5, 0.5 + 0.5 / np.pi**0.5), rel=1e-6)
    model = fc.ad_hoc(sir(sigma="rate", rate=0.4), TemperedCaputo(0.8, 0.1))
    assert (model.parameters["rate"], model.parameters["caputo_rate"]) == (0.4, 0.1)
    assert "tempered by caputo_rate" in model.equations()
    assert fc.ad_hoc(sir(), Caputo(0.7)).equations() == fc.caputo(sir(), 0.7).equations()


def test_a_system_that_is_no_flow_of_people():
    spring = fc.from_equations({"x": "v", "v": "-x"}, initial={"x": -1, "v": 0})
    solution = fc.solve(fc.ad_hoc(spring, CaputoFabrizio(0.9)), T)
    # z = x + iv has the right-hand side -iz.
    z = -np.exp(-0.9j / (1 + 0.1j) * T) / (1 + 0.1j)
    assert solution["x"] + 1j * solution["v"] == pytest.approx(z, abs=1e-6)


@pytest.mark.parametrize(
    ("operator", "letters", "said"),
    [
        (CaputoFabrizio(0.8), "CF", "Caputo-Fabrizio derivative with the constant normalisation"),
        (AtanganaBaleanu(0.8), "ABC", "just before its instantaneous term makes them jump"),
        (AtanganaBaleanu(0.8, jump=False), "ABC", "less its value at 0"),
        (Mixed(0.8, 0.5), "M", "D is a mixed derivative, ordinary for the part share"),
    ],
)
def test_the_equations_say_which_derivative(operator, letters, said):
    model = fc.ad_hoc(sir(), operator)
    assert said in model.equations()
    assert rf"{{}}^{{\mathrm{{{letters}}}}}\!D^{{\alpha}}[I] &=" in model.equations("latex")


@pytest.mark.parametrize(
    ("operator", "units", "failed"),
    [
        (Caputo(0.8), "power", set()),
        (TemperedCaputo(0.8, 0.1), "power", {"mass"}),
        (TemperedCaputo(0.8, 0.1), "time_constant", {"mass"}),
        (TemperedCaputo(0.8, 0.1), "naive", {"mass", "units"}),
        (CaputoFabrizio(0.8), "naive", {"units", "continuous"}),
        (AtanganaBaleanu(0.8), "power", {"units", "continuous"}),
        (AtanganaBaleanu(0.8, jump=False), "naive", {"units"}),
        (AtanganaBaleanu(1), "naive", set()),
    ],
)
def test_what_the_audit_finds(operator, units, failed):
    passed = fc.audit(fc.ad_hoc(sirs(), operator, units), 10).passed
    assert {name for name in passed if not passed[name]} == failed
    assert ("continuous" in passed) == isinstance(operator, CaputoFabrizio | AtanganaBaleanu)


def test_the_audit_finds_a_jump_at_a_step_of_a_schedule():
    model = fc.ad_hoc(decay(fc.Schedule({0: 0.5, 2: 3})), CaputoFabrizio(0.8, jump=False))
    # It falls from exp(-0.8/1.1), by the share 0.5/1.6.
    assert "y jumps by -0.151 from 0.4832 at t = 2." in str(fc.audit(model, 5))
    assert fc.audit(model, 1).passed["continuous"]


def test_one_report_of_every_form(tmp_path):
    operators = Caputo(0.8), CaputoFabrizio(0.8), AtanganaBaleanu(0.8), TemperedCaputo(0.8, 0.01)
    forms = {type(one).__name__: fc.ad_hoc(sir(), one) for one in operators}
    comparison = fc.compare({"classic": sir(), "constructive": ml_sir(), **forms}, 200)
    column = comparison.table["continuous"]
    assert column.dropna().to_dict() == {"CaputoFabrizio": False, "AtanganaBaleanu": False}
    assert list(comparison.table["mass"]) == [True] * 5 + [False]
    assert str(comparison).splitlines()[-1].split() == ["continuous", "FAIL", "FAIL"]
    jumped = 1 / (1 - 0.2 * (0.5 - 1 / 7))
    line = comparison.plot("I").lines[3]
    assert line.get_xydata()[:2] == pytest.approx(np.array([[0, 1], [0, jumped]]), rel=1e-5)
    comparison.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count(f"I jumps by +{jumped - 1:.3g} from 1 at t = 0.") == 2


def test_the_command_line(command):
    Path("m.py").write_text(
        "import fracomp as fc\nmodel = fc.from_equations({'y': '-k*y'}, {'y': 1}, {'k': 2})\n"
    )
    status, _, err = command(
        "run m.py:model+CaputoFabrizio --set k=0.5 --set alpha=0.6 --set jump=false --out c.csv"
        " --until 20"
    )
    assert not status, err
    found = pd.read_csv("c.csv", index_col="t")["y"][T]
    assert list(found) == pytest.approx(1.2 * fabrizio(0.6), rel=1e-5)
    out = command("compare sir sir+AtanganaBaleanu sir+TemperedCaputo --set sigma=0.4")[1]
    assert "I jumps by +0.0542 from 1" in out and "too few" in out
    assert "endemic, stable" in command("analyse sir+AtanganaBaleanu --set gamma=0.01")[1]
    assert "tau)^alpha" in command("equations sir+Caputo --set units=power")[1]
    assert not command("sweep sir+TemperedCaputo --vary rate=0,0.1 --vary tau=5,7 --until 20")[0]
    assert "Did you mean 'AtanganaBaleanu'" in command("run sir+atangana_baleanu")[2]
    assert "ill-posed" in command("run sir+CaputoFabrizio --set sigma=9")[2]
    assert "TemperedCaputo(alpha=0.8, rate=0.01)" in command("list")[1]


@attrs.frozen
class Mistaken(Written):
    def symbol(self, s):
        return s**self.alpha


@attrs.frozen
class Fading(Operator):
    def notation(self):
        return "F", "fading"

    def power_law(self):
        return 1, self.alpha, 0.1


@pytest.mark.parametrize(
    ("build", "said"),
    [
        (lambda: AtanganaBaleanu(1.2), r"alpha=1\.2.*\(0, 1\]"),
        (lambda: CaputoFabrizio(0.5, 0), "normalisation=0.*above 0"),
        (lambda: CaputoFabrizio(0.5, jump="no"), "True or False"),
        (lambda: TemperedCaputo(0.5, -1), "rate=-1"),
        (lambda: fc.ad_hoc(sir(), TemperedCaputo(0.5, 1)).with_parameters(rate=-1), "rate=-1"),
        (lambda: fc.ad_hoc(sir(), TemperedCaputo(0.5, "t")), "rate varies"),
        (lambda: fc.ad_hoc(sir(), AtanganaBaleanu), r"no operator.*AtanganaBaleanu\(0\.8\)"),
        (lambda: fc.ad_hoc(ml_sir(), AtanganaBaleanu(0.5)), "depends on age"),
        (lambda: fc.ad_hoc(fc.caputo(sir(), 0.5), CaputoFabrizio(0.5)), "already"),
        (lambda: fc.ad_hoc(sir(), Operator(0.5)), r"no notation\(\)"),
        (lambda: fc.ad_hoc(sir(), Mistaken(0.5)), r"Mistaken\.symbol.*but its modes"),
        (lambda: fc.equilibria(fc.ad_hoc(sirs(), Fading(0.5))), "depend on those"),
    ],
)
def test_refusals(build, said):
    with pytest.raises(fc.ModelError, match=said):
        build()
