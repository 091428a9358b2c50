"""The log-likelihood of the weekly model with its gradient, beside diffrax and an RK4 in JAX.

Each peer runs at the loosest setting whose daily cases are all within 1e-5.
"""

from functools import partial

import jax
import numpy as np

import fracomp as fc
from tests.benchmarks import jax_peers
from tests.benchmarks.timing import best, report
from tests.composed_models import CASES
from tests.realistic_models import DISPERSION, LEVELS, weekly, weekly_cases, weekly_model

TRUTH, CASE = weekly_cases(), weekly()


def error(cases):
    return np.abs(np.asarray(cases) / TRUTH - 1).max()


def ours(levels, every):
    names = [f"beta@{every * step}" for step in range(levels.size)]
    model = weekly_model(levels, every)
    likelihood = fc.Likelihood(model, CASE.data, CASE.observe, names, CASE.loss, CASE.start)
    x = np.append(levels, DISPERSION)
    value, _ = best(partial(likelihood, x), 500)
    both, found = best(partial(likelihood.value_and_gradient, x), 500)
    missed = error(fc.solve(model, 182, "grid", dt=1).flow("S", "E")[1:])
    note = f"{both / value:.1f} values, error {missed:.0e}"
    report(f"fracomp, value and gradient by {levels.size} levels", both, note)
    return both, found[1][:-1]


def theirs(label, cases, settings, seconds, gradient):
    levels, counts = jax.numpy.array(LEVELS), CASE.data.to_numpy(float).ravel()
    setting = next(setting for setting in settings if error(cases(levels, setting)) <= 1e-5)
    both = jax.jit(
        jax.value_and_grad(
            lambda x: jax_peers.log_likelihood(cases(x, setting), counts, DISPERSION)
        )
    )
    spent, (_, found) = best(lambda: jax.block_until_ready(both(levels)), 50)
    apart = np.abs(found - gradient).max() / np.abs(gradient).max()
    note = f"{spent / seconds:.1f}x, error {error(cases(levels, setting)):.0e}"
    report(f"{label} ({setting:g})", spent, f"{note}, gradients {apart:.0e} apart")


def composed(name, plain):
    likelihood, x = CASES[name]().likelihood()
    spent, _ = best(partial(likelihood.value_and_gradient, x), 50)
    step = likelihood.predictor.solver.grid.h
    report(f"fracomp, with {name}", spent, f"{spent / plain:.1f}x, at a step of {step:g}")


if __name__ == "__main__":
    measured = ours(LEVELS, 7)
    ours(np.repeat(LEVELS, 7), 1)
    for name in CASES:
        if "step time and" not in name:  # At one point, its mesh would be built only once.
            composed(name, measured[0])
    theirs("diffrax, Tsit5", jax_peers.cases_by_diffrax, (1e-4, 1e-5, 1e-6, 1e-7), *measured)
    theirs("RK4 in JAX, steps a day", jax_peers.cases_by_rk4, (2, 3, 4, 5), *measured)
