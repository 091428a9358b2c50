"""``fracomp compare``."""

import inspect
import re
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fracomp.cli import options, problem, reading
from fracomp.cli.loading import load_models, started
from fracomp.cli.observations import read_bounds, read_pairs
from fracomp.cli.outputs import deliver, plot_writer, write_frame
from fracomp.cli.settings import read_value
from fracomp.declaration.names import base_name
from fracomp.inference.choice import FitComparison, compare_fits
from fracomp.inference.fit import Fit, fit
from fracomp.model import Model
from fracomp.studies import comparison
from fracomp.studies.audit import MEANINGS
from fracomp.support.errors import (
    FracompError,
    ModelError,
    held_warnings,
    located,
    suggestion,
    warn,
)
from fracomp.support.text import table, visible

Bounds = dict[str, tuple[float, float]]
_FORM = "Write --data cases.csv --observe in_bed=I --free tau=1:20."
_VALUE = re.compile(r"\b\w+\b(?!\s*[=(])")
"""A word of an observation that is no keyword and no function."""


def _fit_options(
    data: Annotated[
        Path | None, Option(metavar="FILE", help=f"Fit each model to this. {reading.DATA_HELP}")
    ] = None,
    observe: Annotated[list[str] | None, reading.OBSERVE] = None,
    free: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=LOW:HIGH",
            help="A parameter to fit, in each model that has it. May be repeated.",
        ),
    ] = None,
    loss: reading.Loss = None,
    weight: problem.Weights = None,
    first: problem.First = None,
    last: problem.Last = None,
    starts: Annotated[int | None, Option(metavar="COUNT", help="How many descents.")] = None,
    seed: Annotated[int, Option(metavar="NUMBER", help="Settles the starts.")] = 0,
    scheduler: options.Scheduler = None,
) -> None:
    """Only its signature is used."""


@options.taking(_fit_options, reading.file_options)
def compare(
    models: options.ModelNames,
    settings: options.Settings = None,
    start: options.Start = None,
    until: Annotated[
        str | None,
        Option(
            metavar="TIME|DATE",
            help=f"The end of the run, by default {options.DEFAULT_UNTIL}. With --data, of --plot.",
        ),
    ] = None,
    rtol: Annotated[
        float | None, Option(metavar="SHARE", help="As in 'run' or, with --data, as in 'fit'.")
    ] = None,
    out: Annotated[
        Path | None, options.output("a report, or only its table", ".html", ".htm", ".csv")
    ] = None,
    plot: options.PlotPath = None,
    log: Annotated[bool, Option("--log", help="Plot on a logarithmic scale.")] = False,
    **given: Any,
) -> None:
    """Solve and audit models, and set them side by side. With --data, fit and score them too."""
    result: comparison.Comparison | FitComparison
    if given["data"] is None:
        _check_no_fit_options(given)
        end = options.time_or_date(options.DEFAULT_UNTIL if until is None else until)
        loaded = {name: started(own, start) for name, own in load_models(models, settings).items()}
        result = comparison.compare(loaded, end, options.DEFAULT_RTOL if rtol is None else rtol)
        picture = plot_writer(partial(result.plot, log=log))
    else:
        fits = _fitted(models, settings, given | dict(start=start, until=until, rtol=rtol))
        result = compare_fits(fits)
        end = None if until is None else read_value(until)
        height = max(4.2, 1 + 1.7 * len(given["observe"]))
        picture = plot_writer(partial(result.plot, end, log=log), height)
    deliver(lambda: _summary(result), (out, partial(_write, result, log)), (plot, picture))


def _check_no_fit_options(given: Mapping[str, Any]) -> None:
    for template in (_fit_options, reading.file_options):
        for name, option in inspect.signature(template).parameters.items():
            if given[name] != option.default:
                raise ModelError(f"--{name.replace('_', '-')} needs --data.", _FORM)


def _fitted(names: list[str], settings: list[str] | None, given: dict[str, Any]) -> dict[str, Fit]:
    """Fit each model, with those of the free parameters that it has."""
    if not (given["observe"] and given["free"]):
        raise ModelError("--data needs --observe and --free.", _FORM)
    bounds = read_bounds(given["free"])
    models = load_models(names, settings, problem.trials_within(bounds))
    free = _shared_out(bounds, models, given["observe"])
    groups = next(iter(models.values())).groups
    data, observe, losses, weights = problem.read_data(given, groups, "squares")
    fits = {}
    with options.connected(given["scheduler"]) as executor:
        search = dict(starts=given["starts"], seed=given["seed"], executor=executor)
        for name, model in models.items():
            with located(f"Model {name!r}", FracompError), held_warnings() as said:
                model, rows, start, _ = reading.span(model, data, given)
                stated = model, rows, observe, free[name], losses, start
                fits[name] = fit(*stated, weights=weights, rtol=given["rtol"], **search)
            for message in dict.fromkeys(said):
                if message not in fits[name].noise_doubts:  # The summary has these long ones.
                    warn(f"Model {name!r}: {message}")
    return fits


def _shared_out(
    bounds: Bounds, models: Mapping[str, Model], observe: list[str]
) -> dict[str, Bounds]:
    """By model, the bounds of its own parameters, and of any that the observations use."""
    observed = read_pairs("--observe", observe, "cases=I").values()
    words = {word for text in observed for word in _VALUE.findall(text)}
    free = {
        name: {
            key: own for key, own in bounds.items() if base_name(key) in {*words, *model.parameters}
        }
        for name, model in models.items()
    }
    if unused := bounds.keys() - {key for own in free.values() for key in own}:
        key, known = min(unused), {key for model in models.values() for key in model.parameters}
        raise ModelError(f"None of the models has {key!r}.", suggestion(key, sorted(known)))
    for name, own in free.items():
        if not own:
            raise ModelError(
                f"{name} has none of the parameters that --free names, so it cannot be fitted.",
                f"Free one of its own: {', '.join(models[name].parameters)}.",
            )
    return free


def _write(result: comparison.Comparison | FitComparison, log: bool, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_frame(path, result.table.reset_index())
    elif isinstance(result, FitComparison):
        result.to_html(path, log=log)
    else:
        result.to_html(path)


def _summary(result: comparison.Comparison | FitComparison) -> str:
    return "\n\n".join(_paragraphs(result))


def _paragraphs(result: comparison.Comparison | FitComparison) -> Iterator[str]:
    """The table, and then for each model its fit, and its audit if that fails."""
    fits = result.fits if isinstance(result, FitComparison) else {}
    yield result.with_verdicts() if isinstance(result, FitComparison) else str(result)
    tests = {test: MEANINGS[test] for audit in result.audits.values() for test in audit.passed}
    if tests:
        yield f"What a pass means:\n{table(list(tests.items()), left=2)}"
    for name in fits or result.audits:
        own, audit = fits.get(name), result.audits.get(name)
        lines = [own.summary(None)] if isinstance(own, Fit) else []
        if audit is not None and not audit:
            lines.append(str(audit))
        if lines:
            yield "\n".join([visible(name), *lines])
