"""Fits to Brazil's first 151 days, against their targets and against the solves that they need."""

import time
import warnings
from functools import partial
from pathlib import Path

import fracomp as fc
from fracomp.models import ml_sir
from tests.benchmarks.timing import best, once
from tests.published_fits import COUNTRIES, FREE, OBSERVE, ROWS, counts


def timed(label, model, data, free, target=None, reference=None, dt=None):
    scheme = {"method": "l1", "dt": dt} if dt else {}
    solve = best(partial(fc.solve, model, len(data) - 1, **scheme))[0]
    began = time.process_time()
    seconds, fit = once(partial(fc.fit, model, data, OBSERVE, free, **scheme))
    line = f"{label:58}{seconds:6.2f} s, CPU {time.process_time() - began:5.2f} s"
    line += f" = {seconds / solve:5.0f} solves"
    line += f", target {target} s" if target else ""
    print(line + (f", sum / reference {fit.loss / reference:.5f}" if reference else ""), flush=True)
    return fit


def main():
    warnings.simplefilter("ignore", fc.FracompWarning)
    folder = Path(__file__).parents[2] / "examples/data"
    brazil = counts(folder, "brazil")
    fc.fit(ROWS[0].model(), brazil, OBSERVE, FREE, starts=1)
    for row in ROWS:
        for scheme, dt in (("converged", None), ("l1", 1)):
            label = f"{row.country} {row.alpha} {row.beta} {row.shape} {scheme}"
            target = 3 if row.country == "brazil" else None
            data = counts(folder, row.country)
            timed(label, row.model(), data, FREE, target, getattr(row, scheme), dt)
    orders = dict(alpha=(0.3, 1), beta=(0.3, 1), a=(10, 500))
    for shape, sixth in (
        ("exp(-t/a)", {"i0": (1, 1000)}),
        ("exp(-t/a)*cos(pi*t/b)**2", {"b": (50, 1000)}),
    ):
        values = COUNTRIES["brazil"] | dict.fromkeys(sixth, 100)
        model = ml_sir(omega=f"w * {shape}", w=3, a=70, **values)
        fit = timed(f"brazil, six parameters, {shape}", model, brazil, FREE | orders | sixth, 30)
        print(f"  {fit!r}, starts {'agreed' if fit.agreed else 'did not agree'}")


if __name__ == "__main__":
    main()
