"""How often AIC and LOO pick the model that made a large outbreak, over 20 sets from each maker.

The rivals are the classic SIR and its constructive and Caputo forms. Each set is a maker's curve,
at parameters that are drawn anew, with negative binomial reports of the ill. New cases would not
do, since a Caputo model's can be negative. An argument gives fewer sets.
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from scipy import stats

import fracomp as fc
from fracomp.models import sir

SETS, DAYS, STEP, DISPERSION, SHARE = 20, 120, 3, 30, 0.3
CLASSIC = sir(N=1e6, i0=500)
MODELS = {
    "classic": CLASSIC,
    "constructive": fc.constructive(CLASSIC, 0.8),
    "Caputo": fc.caputo(CLASSIC, 0.8),
}
OBSERVE = {"ill": "share * I"}
BOUNDS = dict(sigma=(0.05, 3), tau=(1, 40), share=(0.02, 1), alpha=(0.3, 1))
PRIORS = dict(
    sigma=stats.lognorm(1, scale=0.4), tau=stats.lognorm(1, scale=7), share=(0, 1), alpha=(0.3, 1)
)


def outbreak(maker, rng):
    truth = dict(sigma=rng.uniform(0.35, 0.55), tau=rng.uniform(5, 9), alpha=rng.uniform(0.65, 0.9))
    days = np.arange(0, DAYS + 1, STEP)
    means = SHARE * fc.solve(MODELS[maker].with_parameters(**truth), days)["I"][1:]
    reports = rng.poisson(rng.gamma(DISPERSION, means / DISPERSION))
    return pd.DataFrame({"ill": reports}, days[1:])


def compared(estimate, data, given, **options):
    found = {}
    for name, model in MODELS.items():
        own = {key: value for key, value in given.items() if key in {"share", *model.parameters}}
        found[name] = estimate(model, data, OBSERVE, own, "negative_binomial", 0, **options)
    return fc.compare_fits(found).table


def verdict(delta, tie):
    return "won" if delta == 0 else "tied" if delta <= tie else "lost"


def main(sets=SETS):
    warnings.simplefilter("ignore", fc.FracompWarning)  # The wrong models give many.
    began = time.process_time()
    for index, maker in enumerate(["constructive", "Caputo"]):
        counts = {"AIC": Counter(), "LOO": Counter()}
        for seed in range(int(sets)):
            data = outbreak(maker, np.random.default_rng([index, seed]))
            by_aic = compared(fc.fit, data, BOUNDS).loc[maker]
            by_loo = compared(fc.sample, data, PRIORS, method="laplace", draws=100).loc[maker]
            counts["AIC"][verdict(by_aic["delta"], 4)] += 1
            counts["LOO"][verdict(by_loo["delta"], 2 * by_loo["delta_se"])] += 1
            print(
                f"  {maker} {seed}: AIC {by_aic['delta']:.1f} behind, "
                f"and LOO {by_loo['delta']:.1f} ± {by_loo['delta_se']:.1f}",
                flush=True,
            )
        for score, own in counts.items():
            print(
                f"{maker:12} by {score}: won {own['won']}, tied {own['tied']} and lost "
                f"{own['lost']} of {sets} (target: lose at most 2 of {SETS})",
                flush=True,
            )
    print(f"{time.process_time() - began:.0f} s of CPU")


if __name__ == "__main__":
    main(*sys.argv[1:])
