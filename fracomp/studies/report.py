"""Models, fits or scenarios side by side on a web page, with no script and nothing to fetch."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from fracomp.integrators import Solution
from fracomp.model import Model, instance_of
from fracomp.plotting.curves import Curve, plot_curves
from fracomp.printing.formulas import python_name
from fracomp.studies.audit import Audit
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
from fracomp.support.errors import ModelError
from fracomp.support.files import replacing
from fracomp.support.text import visible

_MOST_PANELS = 12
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
    summary: list[list[str]],
    overlays: Mapping[str, Callable[[Any], object]],
) -> str:
    """The page. ``overlays`` draw each compartment in all the models, in order of colour."""
    names = list(overlays)
    tests = max(len(audit.passed) for audit in audits.values())
    parts = [_panels(overlays, "model"), _summary(summary, tests)]
    for name, solution in solutions.items():
        parts.append(f"<section>\n{tagged('h2', name)}")
        parts += [*_model(str(name), solution, audits[name], names), "</section>"]
    return _document("Comparison of " + ", ".join(map(str, solutions)), parts)


class Fitted(NamedTuple):
    """What a page shows of one fit or posterior."""

    summary: str
    plot: Callable[[Any], object]
    height: float
    """That of the plot, in inches."""
    audited: tuple[Solution, Audit] | str
    """The fitted model's curves and audit, or else why it has none."""


def fits_page(
    fits: Mapping[Any, Fitted],
    scores: list[list[str]],
    tests: int,
    overlays: Mapping[str, Callable[[Any], object]],
    notes: Iterable[str],
) -> str:
    """The page. ``scores`` ends in so many ``tests``, and ``overlays`` draw each column of data."""
    parts = [_panels(overlays, "model", "columns", (5.2, 3.2)), _summary(scores, tests)]
    parts += [tagged("p", note) for note in notes]
    solutions = [fit.audited[0] for fit in fits.values() if not isinstance(fit.audited, str)]
    compartments = list(dict.fromkeys(name for solution in solutions for name in solution))
    for name, fit in fits.items():
        lines = "\n".join(map(escaped, fit.summary.split("\n")))
        parts += [f"<section>\n{tagged('h2', name)}", f"<pre>{lines}</pre>"]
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
    tables: Mapping[str, list[list[str]]],
    overlays: Mapping[str, Callable[[Any], object]],
    notes: Iterable[str],
) -> str:
    """The page. ``tables`` go by their headings, and ``overlays`` draw each compartment."""
    parts = [*(f"<p>{escaped(note)}</p>" for note in notes), "<table>"]
    for name, own in changes.items():
        parts.append(row(name, [f"<td>{escaped(_settings(own) or 'no change')}</td>"]))
    parts += ["</table>", _panels(overlays, "scenario")]
    for heading, rows in tables.items():
        parts += [f"<h2>{escaped(heading)}</h2>", _summary(rows, 0)]
    flows = diagram(model, model.compartments, "The diagram of the model")
    parts += ["<h2>The model</h2>", _figures([flows]), equations(model)]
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
        if legend := ax.get_legend():  # In so small a panel, it would hide the curves.
            handles, labels = legend.legend_handles, [text.get_text() for text in legend.texts]
            legend.remove()
            ax.figure.legend(handles, labels, loc="outside lower center", fontsize="small")
            ax.figure.set_figheight(inches[1] + 0.18 * len(labels))

    images = (image(partial(paint, name), f"{name} in each {each}", inches) for name in names)
    if len(overlays) > len(names):
        return f"{_figures(images)}<p>These are the first {len(names)} {what}.</p>"
    return _figures(images)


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


def _summary(rows: list[list[str]], tests: int) -> str:
    """Make a table. The first row is its head, and the last ``tests`` rows are verdicts."""
    head = "".join(f'<th scope="col">{escaped(name)}</th>' for name in rows[0])
    figures, verdicts = rows[1 : len(rows) - tests], rows[len(rows) - tests :]
    body = [row(label, map(verdict, cells)) for label, *cells in verdicts]
    body += [row(label, (tagged("td", cell) for cell in cells)) for label, *cells in figures]
    return (
        f'<div class="wide"><table class="summary"><thead><tr>{head}</tr></thead>'
        f"<tbody>{''.join(body)}</tbody></table></div>"
    )


def _model(name: str, solution: Solution, audit: Audit, everyone: list[str]) -> Iterator[str]:
    model = solution.model
    instance = instance_of(model)
    curves = [Curve(visible(c), *line_of(solution, c), everyone.index(c)) for c in solution]
    plot = partial(plot_curves, curves, ylabel=instance.system.contents)
    flows = diagram(model, everyone, f"The diagram of {name}")
    yield _figures([flows, image(plot, f"The curves of {name}", (4.6, 3.0))])
    yield f"<h3>Audit</h3>\n{evidence(audit)}\n<h3>Equations</h3>\n{equations(model)}"
    if values := _settings(model.parameters):
        yield f"<h3>Parameters</h3>\n<p>{escaped(values)}</p>"
    calendar = instance.calendar
    span = f"from {calendar.day(0)} to" if calendar.dated else "to t ="
    yield (
        f"<p>Solved {span} {calendar.shown(solution.t[-1])} by the {solution.method} integrator, "
        f"with an estimated error of {solution.error:.1e} of a compartment's largest value.</p>"
    )


def _settings(parameters: Mapping[str, Any]) -> str:
    return "; ".join(f"{name} = {_value(value)}" for name, value in parameters.items())


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_value(entry)}" for key, entry in value.items()) + "}"
    if callable(value):
        return f"the Python function {python_name(value)}"
    return f"{value:.12g}" if isinstance(value, float) else str(value)
