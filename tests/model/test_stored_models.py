"""What earlier releases pickled or saved still opens, and gives the same numbers."""

import pickle
import pkgutil
from pathlib import Path

import pytest

import fracomp as fc

STORED = Path(__file__).with_name("stored")
"""Each pickle maps names to a model and its R on day 100. Those of 0.2 are there as files too."""

NAMED = [
    *(f"declaration.schema.{name}" for name in ("AdHoc", "Caputo", "Layer", "Route", "Strata")),
    *(f"declaration.timing.{name}" for name in ("Pulses", "Schedule")),
    "kernels.base.Kernel",
    "kernels.distributions.DiscreteDistribution",
    "kernels.distributions.Distribution",
    "kernels.exponential.Exponential",
    "kernels.infectivity.AgeFunction",
    "kernels.infectivity.Infectivity",
    "kernels.infectivity.MittagLefflerInfectivity",
    "kernels.mittag_leffler.MittagLeffler",
    "kernels.tempered.Tempered",
    "model.model.assemble",
    *(f"operators.{name}" for name in fc.operators.OPERATORS),
    "plugins.empirical.Empirical",
    "plugins.empirical._Tally",
    "plugins.fixed_delay.FixedDelay",
    "plugins.gamma.Gamma",
    "plugins.lognormal.LogNormal",
    "plugins.lomax.Lomax",
    "plugins.prabhakar.Prabhakar",
    "plugins.weibull.Weibull",
]


def pickled(version):
    return pickle.loads((STORED / f"models_{version}.pickle").read_bytes())


@pytest.mark.parametrize(("version", "count"), [("0_1", 10), ("0_2", 7)])
def test_each_stored_model_gives_its_stored_number(version, count):
    stored = pickled(version)
    assert len(stored) == count
    for name, (model, recovered) in stored.items():
        assert fc.solve(model, 100)["R"][-1] == pytest.approx(recovered, rel=2e-6), name
        assert pickle.loads(pickle.dumps(model)).equations() == model.equations()


def test_each_stored_file_gives_its_stored_number():
    for name, (model, recovered) in pickled("0_2").items():
        loaded = fc.load(STORED / f"{name}.toml")
        assert fc.solve(loaded, 100)["R"][-1] == pytest.approx(recovered, rel=2e-6), name
        assert loaded.equations() == model.equations()


@pytest.mark.parametrize("name", NAMED)
def test_what_a_stored_model_can_name_is_still_there(name):
    module, _, attribute = f"fracomp.{name}".rpartition(".")
    assert callable(pkgutil.resolve_name(f"{module}:{attribute}"))
