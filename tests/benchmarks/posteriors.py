"""NUTS on the weekly model beside NumPyro on diffrax, and whether posteriors are calibrated.

Run from the top of the repository: python -m tests.benchmarks.posteriors [PART ...]
"""

import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import fracomp as fc
from fracomp.models import sir
from tests.benchmarks.timing import once, report
from tests.realistic_models import DISPERSION, LEVELS, weekly, weekly_model, weekly_reports

FIRST = stats.lognorm(0.15, scale=0.3)


def _weekly(sd):
    """On one thread of this process, so that its CPU time is all the work, warm-up included."""
    case = weekly()
    priors = {"beta": fc.RandomWalk(FIRST, sd=sd), "dispersion": stats.lognorm(1, scale=np.exp(3))}
    model = case.model.with_parameters(beta=0.3)
    arguments = model, case.data, case.observe, priors, case.loss, 0
    with warnings.catch_warnings(action="ignore"):
        fc.sample(*arguments, draws=10, chains=1, tune=20)
    began = time.process_time()
    with ThreadPoolExecutor(1) as pool:
        posterior = fc.sample(*arguments, executor=pool)
    seconds, summary = time.process_time() - began, posterior.summary()
    rate = summary["ess"].min() / seconds
    diverged = float(posterior.to_arviz().sample_stats["diverging"].mean())
    note = f"{rate:.0f} effective draws a second, R-hat {summary['r_hat'].max():.4f}"
    label = "fixed" if sd == 0.15 else "free"
    report(f"weekly, sd {label}", seconds, f"{note}, {diverged:.2%} divergent")
    return rate, summary["mean"].to_numpy()[:26], summary["sd"].to_numpy()[:26]


def speed():
    """NumPyro has a dense mass matrix, and starts at the truth. Its compilation is not counted."""
    import jax
    import numpyro
    from numpyro import distributions, infer

    from tests.benchmarks.jax_peers import cases_by_diffrax

    ours, means, sds = _weekly(0.15)
    _weekly(stats.halfnorm(scale=0.2))
    counts = weekly().data["cases"].to_numpy()

    def model():
        walk = numpyro.sample("walk", distributions.GaussianRandomWalk(0.15, 26))
        k = numpyro.sample("k", distributions.LogNormal(3, 1))
        cases = cases_by_diffrax(0.3 * jax.numpy.exp(walk)).clip(1e-9)
        numpyro.sample("cases", distributions.NegativeBinomial2(cases, k), obs=counts)

    truth = infer.init_to_value(values={"walk": np.log(LEVELS / 0.3), "k": float(DISPERSION)})
    sampler = infer.NUTS(model, dense_mass=True, init_strategy=truth)
    state = sampler.init(jax.random.key(0), 300, None, (), {})
    step = jax.jit(lambda state: sampler.sample(state, (), {}))
    step(step(state))
    began, draws = time.process_time(), []
    for _ in range(1300):
        state = step(state)
        draws.append(np.asarray(state.z["walk"]))
    seconds, walks = time.process_time() - began, np.array(draws[300:])
    rate = numpyro.diagnostics.effective_sample_size(walks[None]).min() / seconds
    apart = np.abs((0.3 * np.exp(walks).mean(axis=0) - means) / sds).max()
    note = f"{rate:.2f} effective draws a second, {ours / rate:.0f}x, means {apart:.2f} sd apart"
    report("NumPyro on diffrax", seconds, note)


def calibration():
    """Of 100 data sets drawn from the prior, about 90 should have the truth in a 90% interval."""
    priors = {"sigma": stats.lognorm(0.2, scale=0.5), "tau": stats.uniform(3, 5)}
    held, rng, days = [], np.random.default_rng(0), np.arange(4, 61, 4)
    for seed in range(100):
        truth = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
        counts = rng.poisson(0.05 * fc.solve(sir(N=2000, i0=5, **truth), days)["I"])
        arguments = sir(N=2000, i0=5), pd.DataFrame({"I": counts}, days), {"I": "0.05 * I"}, priors
        with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
            draws = fc.sample(*arguments, "poisson", 0, draws=500, chains=1, seed=seed).draws
        held.append(draws.lt(pd.Series(truth)).mean().between(0.05, 0.95))
    print("Of 100 intervals of 90%, these held the truth:", sum(held).to_dict())


def reports():
    """With a delay, a weekday effect and truncation."""
    priors = {"i0": stats.lognorm(1, scale=100), "beta": fc.RandomWalk(FIRST, sd=0.15)}
    for seed in range(5):
        data, observe, truth = weekly_reports(seed)
        model = weekly_model().with_parameters(beta=0.3)
        posterior = fc.sample(model, data, observe, priors, start="2023-12-31", draws=250)
        low, _, high = posterior.reproduction_number(83)["value"].to_numpy().reshape(-1, 3).T
        print(f"The 90% band held R(t) on {np.mean((low <= truth) & (truth <= high)):.0%} of days")


def italy():
    """From the file to R(t) and a four-week forecast, with the default draws and executor."""

    def study():
        totals = fc.read_series(Path(__file__).parents[2] / "examples/data/italy.csv")
        data = totals[["confirmed"]].diff()["2020-09-01":"2021-03-31"]
        model = weekly_model().with_parameters(N=60.4e6, beta=0.25)
        walk = fc.RandomWalk(stats.lognorm(0.3, scale=0.25), sd=0.1)
        priors = {"i0": stats.lognorm(1, scale=2e4), "beta": walk}
        observe = {"confirmed": fc.Flow("E", "I", scale=0.4, weekday=True)}
        posterior = fc.sample(model, data, observe, priors, start="2020-08-18")
        posterior.reproduction_number("2021-03-31")
        posterior.forecast("2021-04-28", period=7)
        return posterior

    seconds, posterior = once(study)
    report("Italy's second winter", seconds, f"R-hat {posterior.summary()['r_hat'].max():.4f}")


def scenarios():
    """Two scenarios over 1,000 draws, beside a loop over ``solve``."""
    steps = np.random.default_rng(0).normal(0, 0.05, (1000, 26))
    draws = pd.DataFrame(LEVELS * np.exp(steps), columns=[f"beta@{7 * k}" for k in range(26)])
    model, changes = weekly_model(), {"none": {}, "fewer": {"i0": 50}}
    fc.solve(model, 182)
    seconds, _ = once(lambda: fc.scenarios(model, 182, changes, draws).difference("R final"))
    rows = draws[:100].to_dict("records")
    loop, _ = once(lambda: [fc.solve(model.with_parameters(**row), 182) for row in rows])
    report("2 scenarios of 1,000 draws", seconds, f"{20 * loop / seconds:.1f}x a loop over solve")


def groups():
    """Laplace's draws and a forecast for 52 groups that do not mix, with a walk for each."""
    places, rng = [f"place_{k}" for k in range(52)], np.random.default_rng(0)
    plain = weekly_model().with_parameters(beta=0.21)
    model = fc.stratify(plain, places, parameters={"N": 1e6, "i0": 500})
    observe = {place: fc.Flow("E", "I", group=place, scale=0.2) for place in places}
    walk = fc.RandomWalk(stats.lognorm(0.15, scale=0.21), sd=0.05, persistence=0.7, group_sd=0.04)
    options = dict(start=0, method="laplace", draws=125, rtol=1e-3, chance=False)
    for weeks, noise in [(5, 50), (14, 50), (14, stats.lognorm(1, scale=50)), (20, 50), (47, 50)]:
        days = 7 * np.arange(weeks + 1)
        means = 0.2 * fc.solve(model, days).flow("E", "I", group=places[0])[1:, None]
        counts = rng.negative_binomial(50, 50 / (50 + means), (weeks, len(places)))
        arguments = model, pd.DataFrame(counts, days[1:], places), observe
        priors = {"beta": walk, "dispersion": noise}
        seconds, posterior = once(partial(fc.sample, *arguments, priors, **options))
        ahead, _ = once(partial(posterior.forecast, days[-1] + 7 * np.arange(1, 5)))
        label = f"{weeks} levels, dispersions {'fixed' if noise == 50 else 'free'}"
        report(f"52 groups of {label}", seconds, f"and {ahead:.1f} s for the forecast")


if __name__ == "__main__":
    for part in (speed, calibration, reports, italy, scenarios, groups):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
