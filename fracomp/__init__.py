"""Compartmental models with memory."""

from fracomp.support import startup as _startup  # noqa: F401 - It must come first.

# isort: split
from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING as _TYPE_CHECKING

from fracomp.analysis import (
    Equilibrium,
    bifurcation,
    equilibria,
    final_size,
    growth_rate,
    plot_reproduction_numbers,
    r0,
    reproduction_number,
    symbolic,
)
from fracomp.data import read_series
from fracomp.declaration.timing import Pulses, Schedule
from fracomp.explorer import explore
from fracomp.inference.bayes.backtest import backtest
from fracomp.inference.bayes.priors import Pooled, RandomWalk
from fracomp.inference.bayes.sample import sample
from fracomp.inference.choice import compare_fits
from fracomp.inference.fit import fit
from fracomp.inference.likelihood import Likelihood
from fracomp.inference.observations import Flow, Proportion
from fracomp.integrators import Solution, solve
from fracomp.integrators.derivatives import derivatives
from fracomp.kernels import (
    Exponential,
    Kernel,
    MittagLeffler,
    MittagLefflerInfectivity,
    Tempered,
    available_kernels,
)
from fracomp.model import Model, ad_hoc, caputo, from_equations, load, stratify
from fracomp.special import mittag_leffler
from fracomp.stochastic import simulate
from fracomp.studies.audit import audit
from fracomp.studies.changes import Scale
from fracomp.studies.comparison import compare
from fracomp.studies.constructive import constructive
from fracomp.studies.control import optimal_control
from fracomp.studies.scenarios import scenarios
from fracomp.studies.sensitivity import elasticities, global_sensitivity
from fracomp.studies.sweep import sweep
from fracomp.support.errors import DataError, FracompError, FracompWarning, ModelError, SolverError

# In a checkout, models/ and plugins/ lie beside this package; a wheel puts them inside it.
if not (_Path(__file__).parent / "models").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

__version__ = "0.3.0"

__all__ = [
    "DataError",
    "Equilibrium",
    "Exponential",
    "Flow",
    "FracompError",
    "FracompWarning",
    "Kernel",
    "Likelihood",
    "MittagLeffler",
    "MittagLefflerInfectivity",
    "Model",
    "ModelError",
    "Pooled",
    "Proportion",
    "Pulses",
    "RandomWalk",
    "Scale",
    "Schedule",
    "Solution",
    "SolverError",
    "Tempered",
    "ad_hoc",
    "audit",
    "available_kernels",
    "backtest",
    "bifurcation",
    "caputo",
    "compare",
    "compare_fits",
    "constructive",
    "derivatives",
    "elasticities",
    "equilibria",
    "explore",
    "final_size",
    "fit",
    "from_equations",
    "global_sensitivity",
    "growth_rate",
    "load",
    "mittag_leffler",
    "optimal_control",
    "plot_reproduction_numbers",
    "r0",
    "read_series",
    "reproduction_number",
    "sample",
    "scenarios",
    "simulate",
    "solve",
    "stratify",
    "sweep",
    "symbolic",
]

if not _TYPE_CHECKING:  # A type checker would take any misspelling for one of these.

    def __getattr__(name: str) -> object:
        """Lets ``fc.models`` and ``fc.plugins`` be used without an import of their own."""
        if name in ("models", "plugins"):
            return _import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
