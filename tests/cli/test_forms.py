"""``MODEL+constructive``, and the fractal option of ``MODEL+OPERATOR``."""

import pandas as pd
import pytest

import fracomp as fc
from fracomp.models import ml_sis, sir
from fracomp.operators import Caputo


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "sis+constructive --set alpha=0.7 --set beta=0.9 --set sigma=1 --set 'edges=I->S'",
            lambda: ml_sis(omega=7, alpha=0.7, beta=0.9, gamma=0),
        ),
        ("sis+constructive --set alpha=0.9", lambda: ml_sis(1e6, 1, 3.5, 0.9, 0.9, gamma=0)),
        ("sir+Caputo --set fractal=0.9", lambda: fc.ad_hoc(sir(), Caputo(0.8, fractal=0.9))),
    ],
)
def test_a_form_takes_settings(command, line, expected):
    assert command(f"run {line} --until 40 --out c.csv")[0] == 0
    found = pd.read_csv("c.csv")["I"].to_numpy()
    assert found == pytest.approx(fc.solve(expected(), 40)["I"], rel=1e-5)


def test_a_file_has_a_form_in_the_other_commands(command):
    sir(N=500, i0=5).save("m.toml")
    for line in ("equations", "simulate --until 5", "sweep --until 5 --vary alpha=0.7,0.9"):
        status, _, err = command(f"{line} m.toml+constructive")
        assert (status, err) == (0, "")
    assert "3.5" in command("analyse m.toml+constructive")[1]


def test_refusals(command):
    assert "constructive" in command("run sir+constructiv")[2]
    assert "waiting time already" in command("run ml_sir+constructive")[2]
    assert "edges=I->R" in command("run sir+constructive --set edges=I,R")[2]
