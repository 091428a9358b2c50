"""``simulate``, and one run: it starts the compiled loop, feeds it, and explains a failure."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from fracomp.assembly.inputs import evaluator_at, in_mid_run
from fracomp.assembly.program import program_of
from fracomp.derivation.binding import Instance
from fracomp.derivation.guards import check_guard, in_group
from fracomp.derivation.system import Role
from fracomp.integrators.times import MAX_VALUES, output_times
from fracomp.model import Model, instance_of
from fracomp.parallel.executors import as_executor, run_tasks
from fracomp.stochastic import state
from fracomp.stochastic.ages import draw_past, draw_stays
from fracomp.stochastic.ensemble import Ensemble
from fracomp.stochastic.loop import advance
from fracomp.stochastic.plan import MAX_FOLLOWED, Plan, plan_of
from fracomp.stochastic.state import RunState
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError, SolverError, located
from fracomp.support.progress import Progress

MAX_RUNS = 1_000_000


def simulate(
    model: Model, t: Any, runs: int = 1, seed: Any = None, *, executor: Any = None
) -> Ensemble:
    """Simulate a model person by person, exactly, from time 0.

    Args:
        model: Any constructive model, with whole numbers of people.
        t: The output times, or an end time, as in ``solve``.
        runs: How many independent runs.
        seed: A whole number, or a numpy generator to draw one from. It gives the same runs on any
            number of threads or workers, and more runs only add to them. By default it is new
            each time, and kept as the ensemble's ``seed``.
        executor: A ``concurrent.futures.Executor`` or a Dask client. The default is a thread on
            each core.

    Raises:
        ModelError: If the model has no individuals behind it, or the request is too large.
        SolverError: If a run cannot be continued, saying when and why.
    """
    instance = instance_of(model)
    per_time = (len(instance.initial) + len(instance.system.flows)) * instance.width
    times = output_times(instance.calendar.times(t), per_time)
    runs, seed, executor = _read_runs(runs), _read_seed(seed), as_executor(executor)
    if (total := runs * times.size * per_time) > MAX_VALUES:
        raise LimitError(
            f"{runs:,} runs with {times.size:,} output times make {total:.4g} values, "
            f"and the limit is {MAX_VALUES:,}.",
            "Give fewer runs, or an array with fewer times. The runs do not depend on the outputs.",
        )
    task = partial(run_once, model, plan_of(instance, times), seed)
    if runs == 1 and executor is None:
        results = [task(0)]  # Alone, a run shows its own progress through time.
    else:
        results = run_tasks(task, range(runs), executor=executor, label="Simulating")
    counts, moved = map(np.stack, zip(*results, strict=True))
    return Ensemble(model, times, seed, counts, moved)


def _read_runs(runs: Any) -> int:
    whole = isinstance(runs, Integral) or (isinstance(runs, float) and runs.is_integer())
    if isinstance(runs, bool) or not whole or not 1 <= runs <= MAX_RUNS:
        raise ModelError(
            f"runs={runs!r:.80} is not a number of runs.",
            f"Give a whole number from 1 to {MAX_RUNS:,}.",
        )
    return int(runs)


def _read_seed(seed: Any) -> int:
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise ModelError(
            f"seed={seed!r:.80} is not a seed.",
            "Give a whole number that is not negative, or a numpy Generator.",
        )
    return int(seed)


MAX_GROWTH = 20_000_000
"""People that births may add to a run, or as many as it was given, if that is more."""
MAX_STEPS = 4_000_000_000
"""An event takes one or two."""
_TRIAL_STEPS = 20_000_000
_CHUNK = 2**13
_FEWER = "Use a smaller population or an earlier end, or fc.solve."


def run_once(model: Model, plan: Plan, seed: int, number: int) -> tuple[Array, Array]:
    """The counts and the people moved, by time. They depend on ``seed`` and ``number`` alone."""
    instance, layout = instance_of(model), plan.layout
    rng = np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(number,))))
    batches = [32] * len(plan.kernels)
    # A step may run the whole rate program, so a large model takes fewer between looks at Ctrl-C.
    mixed = int(layout.rates.contacts.rows[:, :, 1].sum())
    cost = layout.rates.constants.size + mixed * layout.source.size
    stride = due = max(16, min(2**19, 2**28 // cost))
    with Progress("Simulating", layout.horizon) as progress:
        run = _first_people(instance, plan, rng, progress)
        now = run.now[0]
        while (status := advance(layout, run, rng, due)) != state.FINISHED:
            progress.update(now["time"])
            if status == state.RUNNING:
                _check_limits(instance, plan, run)
                due += stride
            elif status == state.CROWDED:
                run = state.with_room(layout, run)
            elif status == state.NO_STAYS:
                kernel = layout.kernel[now["stay"], now["group"]]
                size = batches[kernel] = min(4 * batches[kernel], run.stays.shape[1])
                stay, group = plan.kernels[kernel]
                run.stays[kernel, :size] = _stays(instance, stay, group, size, rng)
                run.stays_left[kernel] = size
            else:
                raise _failure(instance, plan, run, status)
    return run.counts_out, run.moved_out


def _stays(instance: Instance, stay: int, group: int, size: int, rng: np.random.Generator) -> Array:
    with located(instance.system.stays[stay].place):
        return draw_stays(instance.kernels[stay][group], size, rng)


def _first_people(
    instance: Instance, plan: Plan, rng: np.random.Generator, progress: Progress
) -> RunState:
    heads = np.empty(plan.shares.shape, np.int64)
    for people, stays in zip(plan.initial, instance.system.stays_of, strict=True):
        own = slice(stays[0], stays[-1] + 1)
        heads[own] = rng.multinomial(people, plan.shares[own].T).T if len(stays) > 1 else people
    run, first = state.new_run(plan.layout, heads), 0
    for stay, group in np.argwhere(run.stale).tolist():
        for done in range(0, heads[stay, group], _CHUNK):
            places = np.arange(done, min(done + _CHUNK, heads[stay, group]))
            records = run.people[first : first + places.size]
            records["stay"], records["group"], records["place"] = stay, group, places
            records["pending"] = np.inf
            if past := plan.pasts.get((stay, group)):
                kernel = instance.kernels[stay][group]
                records["older"], records["length"] = draw_past(past, kernel, places.size, rng)
            else:
                records["length"] = _stays(instance, stay, group, places.size, rng)
            run.members[run.start[stay, group] + places] = first - done + places
            first += places.size
            progress.update(0)
    return run


def _check_limits(instance: Instance, plan: Plan, run: RunState) -> None:
    layout, now = plan.layout, run.now[0]
    time, steps = float(now["time"]), int(now["steps"])
    given = int(plan.initial.sum() + layout.pulses["amount"].sum())
    if (growth := int(run.heads.sum()) - given) > max(MAX_GROWTH, given):
        births = np.where(layout.source < 0, run.moved.sum(axis=1), -1)
        raise SolverError(
            f"{instance.system.flows[births.argmax()].place}: births have added {growth:,} people "
            f"by t = {time:.6g}, which is more than a simulation follows.",
            "If that is a runaway, check the birth rate. Otherwise use fc.solve.",
        )
    if now["unused"] > MAX_FOLLOWED:
        raise SolverError(
            f"At t = {time:.6g}, more than {MAX_FOLLOWED:,} people each need an age of their own.",
            _FEWER,
        )
    # One outbreak can be over in a burst. Only steps beyond that say what the rest will take.
    lasting = steps > _TRIAL_STEPS + 50 * max(given, int(run.heads.sum()))
    if steps > MAX_STEPS or (lasting and steps * layout.horizon > MAX_STEPS * time):
        moved = run.moved.sum(axis=1)
        raise LimitError(
            f"A run took {steps:,} steps to reach t = {time:.6g}, so it would pass the limit of "
            f"{MAX_STEPS:,}. {instance.system.flows[moved.argmax()].place} is the busiest, "
            f"with {moved.max():,} moves.",
            f"Check its rate. {_FEWER}",
        )


def _failure(instance: Instance, plan: Plan, run: RunState, status: int) -> SolverError:
    now, program = run.now[0], program_of(instance)
    time, heads = float(now["time"]), run.heads
    bad_shares = status == state.BAD_SHARES
    if bad_shares:
        heads = np.where(run.changed == time, run.before, heads)
    # Several guards may fail at once. Those of the kind that stopped the run are tried first.
    guards = sorted(
        instance.system.guards, key=lambda guard: (guard.role is Role.PROBABILITY) != bad_shares
    )
    evaluate = evaluator_at(instance, program, time, heads.astype(float))
    try:
        with in_mid_run():
            for guard in guards:
                check_guard(guard, evaluate, time)
    except SolverError as error:
        hint = "Whole people can reach values that the smooth curve does not: use max() or min()."
        return SolverError(error.message, f"{error.hint} {hint}")
    place = "The model"
    events = [*instance.system.flows, *(move for own in instance.system.moves for move in own)]
    if (unbounded := np.argwhere(~(run.box[plan.layout.rates.amounts, :, 1] < 1e300))).size:
        flow, group = unbounded[0]
        place = events[flow].place + in_group(evaluate, group)
    return SolverError(
        f"{place}: a rate has no finite bound just after t = {time:.6g}.",
        "It must be finite for the whole run.",
    )
