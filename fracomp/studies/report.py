"""Models, fits or scenarios side by side on a web page, with no script and nothing to fetch."""

import os
import textwrap
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from fracomp.declaration.values import is_number
from fracomp.integrators import Solution
from fracomp.integrators.solution import trajectory_of
from fracomp.model import Model, calendar_of, instance_of
from fracomp.plotting.curves import Curve, plot_curves
from fracomp.studies.audit import MEANINGS, Audit, classic_notes, verdict_rows
from fracomp.studies.fragments import (
    diagram,
    equations,
    escaped,
    evidence,
    image,
    row,
    tagged,
    verdict,
)
from fracomp.studies.results import line_of
from fracomp.studies.wording import KINDS, introduction, kind_of, settings
from fracomp.support.errors import ModelError
from fracomp.support.files import replacing
from fracomp.support.text import visible

_MOST_PANELS = 12
_MOST_CASES = 12
_PAGE_WIDTH = 104
"""So many digits fit across the page in a wide font."""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
section { border-top: 1px solid #bbb; margin-top: 2.5rem }
img { max-width: 100% }
.figures { display: flex; flex-wrap: wrap; gap: 1rem; align-items: center; margin: 1rem 0 }
.wide, pre { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: left;
  vertical-align: top }
tbody th { font-weight: normal }
.summary td, .summary thead th { text-align: right }
.summary { margin-bottom: 1rem }
.summary td, .summary tbody th { white-space: nowrap }
.summary thead th { vertical-align: bottom; overflow-wrap: normal }
.summary small { display: block; color: #555; font-size: .85em }
dl { display: grid; grid-template-columns: max-content auto; gap: .2rem 1rem }
dt { font-weight: bold }
dd { margin: 0 }
.untested { color: #666; font-style: italic }
.pass { color: #00664a }
.FAIL { color: #a33c00; font-weight: bold }
math { font-size: 1.12em; width: max-content; margin: .8rem 0;
  font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", math }
mtd { text-align: left; padding: .2rem 0 }
mtd[columnalign=right] { text-align: right; text-align: -webkit-right }
mtd mtd { padding-right: 1rem }
"""


def write_page(path: Any, text: str) -> None:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path={path!r} is no file name.", "Write to_html('report.html').")
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def comparison_page(
    solutions: Mapping[Any, Solution],
    audits: Mapping[Any, Audit],
    figures: list[list[str]],
    names: list[str],
) -> str:
    """The page. ``names`` are the compartments of all the models, in order of colour."""
    overlays = {name: partial(_overlay, solutions, name) for name in names}
    models = {name: solution.model for name, solution in solutions.items()}
    parts = [*_kinds(models), _panels(overlays, "model"), *_verdicts(audits)]
    parts += ["<h2>Peaks and last values</h2>", _table(figures)]
    for name, solution in solutions.items():
        parts += ["<section>", tagged("h2", name), tagged("p", introduction(solution.model))]
        parts += [*_model(str(name), solution, audits[name], names), "</section>"]
    return _document("Comparison of " + ", ".join(map(str, solutions)), parts)


def _overlay(solutions: Mapping[Any, Solution], name: str, ax: Any) -> None:
    """Draw one compartment, with a colour and a dash for each model that has it."""
    curves, contents = [], "amount"
    for index, (label, solution) in enumerate(solutions.items()):
        if name in solution:
            curves.append(Curve(visible(str(label)), *line_of(solution, name), index, index))
            contents = instance_of(solution.model).contents
    plot_curves(curves, ax, ylabel=f"{contents} in {visible(name)}")


class Fitted(NamedTuple):
    """What a page shows of one fit or posterior."""

    model: Model
    summary: str
    plot: Callable[[Any], object]
    height: float
    """That of the plot, in inches."""
    audited: tuple[Solution, Audit] | str
    """The fitted model's curves and audit, or else why it has none."""


def fits_page(
    fits: Mapping[Any, Fitted],
    scores: list[list[str]],
    overlays: Mapping[str, Callable[[Any], object]],
    notes: Iterable[str],
) -> str:
    """The page. ``overlays`` draw each column of data, and ``notes`` say how to read the scores."""
    parts = ["<h2>Which fits best?</h2>", _table(scores), *(tagged("p", note) for note in notes)]
    parts.append(_panels(overlays, "model", "columns", (5.2, 3.2)))
    parts += _kinds({name: fit.model for name, fit in fits.items()})
    parts += _verdicts(
        {name: None if isinstance(f.audited, str) else f.audited[1] for name, f in fits.items()}
    )
    solutions = [fit.audited[0] for fit in fits.values() if not isinstance(fit.audited, str)]
    compartments = list(dict.fromkeys(name for solution in solutions for name in solution))
    for name, fit in fits.items():
        lines = "\n".join(map(escaped, fit.summary.split("\n")))
        parts += ["<section>", tagged("h2", name), tagged("p", introduction(fit.model))]
        parts.append(f"<pre>{lines}</pre>")
        parts.append(_figures([image(fit.plot, f"The fit of {name}", (7.0, fit.height))]))
        if isinstance(fit.audited, str):
            parts += ["<h3>Audit</h3>", tagged("p", fit.audited)]
        else:
            parts += _model(str(name), *fit.audited, compartments)
        parts.append("</section>")
    return _document("Fits of " + ", ".join(map(str, fits)), parts)


def scenarios_page(
    model: Model,
    changes: Mapping[Any, Mapping[str, Any]],
    drawn: Container[str],
    tables: Mapping[str, list[list[str]]],
    overlays: Mapping[str, Callable[[Any], object]],
    notes: Iterable[str],
) -> str:
    """The page. ``tables`` go by their headings, and ``overlays`` draw each compartment."""
    parts, calendar = ["<table>"], calendar_of(model)
    for name, own in changes.items():
        lines = "<br>".join(map(escaped, settings(own, calendar)))
        parts.append(row(name, [f"<td>{lines or 'no change'}</td>"]))
    parts += ["</table>", _panels(overlays, "scenario")]
    for heading, rows in tables.items():
        parts += [tagged("h2", heading), *(tagged("p", note) for note in notes), _table(rows)]
        paired = ", for the same draw" if drawn else ""
        notes = [
            f"Each is a scenario's result less the baseline's{paired}. "
            "A negative figure means fewer, or earlier."
        ]
    flows = diagram(model, model.compartments, "The diagram of the model")
    parts += ["<h2>The model</h2>", tagged("p", introduction(model)), _figures([flows])]
    parts += _statement(model, drawn)
    return _document("Scenarios: " + ", ".join(map(str, changes)), parts)


def _panels(
    overlays: Mapping[str, Callable[[Any], object]],
    each: str,
    what: str = "compartments",
    inches: tuple[float, float] = (3.6, 2.9),
) -> str:
    names = list(overlays)[:_MOST_PANELS]

    def paint(name: str, ax: Any) -> None:
        overlays[name](ax)
        _in_thousands(ax)
        if legend := ax.get_legend():  # In so small a panel, it would hide the curves.
            labels = [textwrap.fill(text.get_text(), 30) for text in legend.texts]
            legend.remove()
            place = dict(loc="outside lower center", frameon=False, handlelength=3)
            ax.figure.legend(legend.legend_handles, labels, **place)
            ax.figure.set_figheight(inches[1] + 0.21 * len("\n".join(labels).splitlines()))

    images = (image(partial(paint, name), f"{name} in each {each}", inches) for name in names)
    if len(overlays) > len(names):
        return f"{_figures(images)}<p>These are the first {len(names)} {what}.</p>"
    return _figures(images)


def _in_thousands(ax: Any) -> None:
    """Write 1,000,000 on an axis, and not 1.0 with a 1e6 above it."""
    low, high = ax.get_ylim()
    if ax.get_yscale() == "linear" and 1e3 <= high < 1e10 and high - low > 10:
        ax.yaxis.set_major_formatter("{x:,.0f}")


def _document(title: str, body: Iterable[str]) -> str:
    title = escaped(title)
    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
    ]
    return "\n".join([*head, *body, "</body>\n</html>\n"])


def _figures(images: Iterable[str]) -> str:
    return f'<div class="figures">{"".join(images)}</div>'


def _table(rows: list[list[str]], cell: Callable[[str], str] | None = None) -> str:
    """Make a table of figures, or of another kind of ``cell``. The first row is its head.

    The columns that do not fit across the page go on in another table below.
    """
    labels, *columns = zip(*rows, strict=True)
    parts: list[list[tuple[str, ...]]] = []
    for column in columns:
        if not parts or sum(map(_width, [*parts[-1], column])) > _PAGE_WIDTH:
            parts.append([labels])
        parts[-1].append(column)
    tables = []
    for part in parts:
        names, *lines = zip(*part, strict=True)
        head = "".join(f'<th scope="col">{escaped(name)}</th>' for name in names)
        body = "".join(row(label, map(cell or _figure, cells)) for label, *cells in lines)
        tables.append(
            f'<div class="wide"><table class="summary"><thead><tr>{head}</tr></thead>'
            f"<tbody>{body}</tbody></table></div>"
        )
    return "".join(tables)


def _width(column: Iterable[str]) -> float:
    """Roughly, in digits and with its padding. An interval is in smaller type on its own line."""
    lines = (text.partition(" (") for text in column)
    return 2.5 + max(max(len(figure), 0.75 * len(interval)) for figure, _, interval in lines)


def _figure(text: str) -> str:
    """A cell, in which an interval has a line of its own."""
    figure, bracket, interval = map(escaped, text.partition("("))
    return f"<td>{figure}<small>({interval}</small></td>" if bracket else f"<td>{figure}</td>"


def _glossary(meanings: Mapping[str, str]) -> str:
    pairs = (tagged("dt", term) + tagged("dd", meaning) for term, meaning in meanings.items())
    return f"<dl>{''.join(pairs)}</dl>"


def _kinds(models: Mapping[Any, Model]) -> list[str]:
    """A paragraph for each kind of model, which names those of that kind."""
    names: dict[str, list[str]] = {}
    for name, model in models.items():
        names.setdefault(kind_of(model), []).append(str(name))
    return [
        f"<p><strong>{escaped(', '.join(own))}</strong>: {'each is ' * (len(own) > 1)}"
        f"{'an' if kind == 'ad hoc' else 'a'} {kind} model. {KINDS[kind]}</p>"
        for kind, own in names.items()
    ]


def _verdicts(audits: Mapping[Any, Audit | None]) -> list[str]:
    """The table of the audits, and what each test means."""
    if not (rows := verdict_rows(list(audits.values()))):
        return []
    meanings = {test: MEANINGS[test] for test, *_ in rows}
    note = "A pass holds for these parameters and this span of time. The evidence is further down."
    if any("untested" in own for own in rows):
        note += " Untested is neither a pass nor a failure: the test had nothing to look at."
    return [
        "<h2>Does each behave as a population must?</h2>",
        _table([["", *map(str, audits)], *rows], verdict),
        *(tagged("p", line) for line in classic_notes(audits)),
        f"<p>What a pass means:</p>{_glossary(meanings)}{tagged('p', note)}",
    ]


def _model(name: str, solution: Solution, audit: Audit, everyone: list[str]) -> Iterator[str]:
    model = solution.model
    instance, moved = instance_of(model), trajectory_of(solution).moved
    curves = [Curve(visible(c), *line_of(solution, c), everyone.index(c)) for c in solution]

    def plot(ax: Any) -> None:
        _in_thousands(plot_curves(curves, ax, ylabel=instance.contents))

    idle = [flow for flow in range(moved.shape[1]) if not moved[:, flow].any()]
    flows = diagram(model, everyone, f"The diagram of {name}", idle)
    yield _figures([flows, image(plot, f"The curves of {name}", (4.6, 3.0))])
    yield f"<h3>Audit</h3>\n{evidence(audit)}"
    yield from _statement(model)
    calendar = instance.calendar
    span = f"from {calendar.day(0)} to" if calendar.dated else "to t ="
    yield (
        f"<p>Solved {span} {calendar.shown(solution.t[-1])} by the {solution.method} integrator, "
        f"with an estimated error of {solution.error:.1e} of a compartment's largest value.</p>"
    )


def _statement(model: Model, drawn: Container[str] = ()) -> Iterator[str]:
    """The equations and the parameters. The model's own value of a ``drawn`` one was not used."""
    yield f"<h3>Equations</h3>\n{equations(model, _MOST_CASES)}"
    if varying := [n for n, own in model.parameters.items() if n in drawn and not is_number(own)]:
        yield tagged("p", f"Each draw has its own values of {', '.join(varying)}.")
    values = {name: "drawn" if name in drawn else own for name, own in model.parameters.items()}
    if values:
        yield "<h3>Parameters</h3>" + tagged("p", "; ".join(settings(values, calendar_of(model))))
