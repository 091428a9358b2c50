"""Chains of nutpie's No-U-Turn sampler, and ArviZ's measures of them."""

import ctypes
import math
import threading
import timeit
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fracomp.inference.bayes.laplace import Laplace
from fracomp.parallel.processes import run_long_tasks, tick
from fracomp.support.arrays import Array
from fracomp.support.extras import import_extra
from fracomp.support.progress import POLL, Progress

_STATISTICS = "diverging", "energy", "logp", "n_steps", "step_size"
_STEPS = 7
"""The gradients that a draw usually takes."""
_STILL_LOCKED = 0
"""What ``PyGILState_Ensure`` returns to a thread that already holds the GIL."""


class Chain(NamedTuple):
    points: Array
    """By draw, in the coordinates of the density."""
    statistics: dict[str, Array]


def extra(name: str) -> Any:
    """A package of the ``bayes`` extra."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor.
        return import_extra(name, "bayes", "Sampling by method='laplace' needs no extra.")


def run_chains(
    density: Laplace, seeds: Sequence[int], executor: Any, **settings: Any
) -> list[Chain]:
    """A chain for each seed. It is the same wherever it runs."""
    extra("arviz")  # It judges the chains, and must not be found wanting only after they have run.
    each = _seconds_in_python(density)
    draws = len(seeds) * (settings["tune"] + settings["draws"])
    task, seconds = partial(_chain, density, settings), _STEPS * each * draws
    return run_long_tasks(
        task, seeds, executor=executor, label="Sampling", seconds=seconds, ticks=draws
    )


def _seconds_in_python(density: Laplace) -> float:
    """Return about how long one gradient holds the GIL."""
    if not density.calls_python:
        return 0.0
    points = iter(np.random.default_rng(0).standard_normal((3, density.size)) / 10)
    return min(timeit.repeat(lambda: density(next(points)), number=1, repeat=3))


class _ThreadState:
    """Python's state for a thread that Python did not start, such as nutpie's.

    Each call from that thread would set one up and tear it down, which costs a fifth of a
    gradient. One more claim on it keeps it between the calls.
    """

    _thread: int | None = None

    def keep(self) -> None:
        ctypes.pythonapi.PyGILState_Ensure()
        self._thread = threading.get_ident()

    def let_go(self) -> None:
        if self._thread == threading.get_ident():
            ctypes.pythonapi.PyGILState_Release(_STILL_LOCKED)


def _chain(density: Laplace, settings: dict[str, Any], seed: int) -> Chain:
    """nutpie runs it in a thread of its own. If it did the waiting, it would swallow Ctrl-C."""
    nutpie, drawn, stopped = extra("nutpie"), 0, False
    errors: list[Exception] = []
    thread_state = _ThreadState()

    def log_density(point: Array) -> tuple[float, Array]:
        if not (stopped or errors):
            try:
                return density(point)
            except Exception as error:  # nutpie would keep only its text. It is raised below.
                errors.append(error)
        return -math.inf, 0 * point

    def record(point: Array) -> dict[str, Array]:
        nonlocal drawn
        drawn += 1
        if drawn == 1:
            thread_state.keep()
        elif drawn == settings["tune"] + settings["draws"]:
            thread_state.let_go()
        return {"point": point.copy()}

    def first_point(seed: int) -> Array:
        """A draw of the normal approximation, moved in until the model can be solved."""
        point = np.random.default_rng(seed).standard_normal(density.size)
        return next((p for p in (point, point / 3) if log_density(p)[0] > -math.inf), point / 100)

    model = nutpie.compiled_pyfunc.from_pyfunc(
        density.size,
        lambda: log_density,
        lambda *seeds: record,
        [np.dtype(float)],
        [(density.size,)],
        ["point"],
        make_initial_point_fn=first_point,
    )
    options = dict(chains=1, cores=1, blocking=False, progress_bar=False, save_warmup=False)
    with Progress("Sampling", settings["tune"] + settings["draws"]) as progress:
        sampler = nutpie.sample(model, seed=seed, **options, **settings)
        trace: Any = None
        reported = 0
        try:
            while trace is None and not errors:
                progress.update(so_far := drawn)
                tick(so_far - reported)
                reported = so_far
                with suppress(TimeoutError):
                    trace = sampler.wait(timeout=POLL)
        finally:
            stopped = True
            if trace is None:
                with suppress(RuntimeError, ValueError):  # It may have ended by itself.
                    sampler.cancel()
            if errors:
                raise errors[0]
    statistics = {name: trace.sample_stats[name].to_numpy()[0] for name in _STATISTICS}
    return Chain(trace.posterior["point"].to_numpy()[0], statistics)


def convergence(draws: Array) -> tuple[Array, Array]:
    """Each parameter's bulk effective size and R-hat, from draws by chain, draw and parameter."""
    arviz = extra("arviz")
    # One chain is judged by its two halves.
    half = draws.shape[1] // 2
    split = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half, -1)
    with np.errstate(all="ignore"):
        sizes = [float(arviz.ess(own)) for own in np.moveaxis(draws, 2, 0)]
        return np.array(sizes), np.array(
            [float(arviz.rhat(own)) for own in np.moveaxis(split, 2, 0)]
        )
