"""The HTML that reports and the explorer share. A user's text goes through ``escaped``."""

import html
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

from fracomp.model import Model, calendar_of, instance_of
from fracomp.plotting.embedding import svg_address
from fracomp.plotting.style import colour
from fracomp.printing.diagram import draw
from fracomp.printing.mathml import typeset
from fracomp.studies.audit import Audit
from fracomp.support.text import visible

_MOST_BOXES = 60
_SMALLEST = 0.7
"""A diagram shrinks to this share of its size at most, and then scrolls: its labels are 10 px."""


def escaped(value: object) -> str:
    return html.escape(visible(str(value)))


def tagged(tag: str, text: object) -> str:
    return f"<{tag}>{escaped(text)}</{tag}>"


def row(label: object, cells: Iterable[str]) -> str:
    return f'<tr><th scope="row">{escaped(label)}</th>{"".join(cells)}</tr>'


def verdict(word: str) -> str:
    return f'<td class="{word}">{word}</td>'


def image(paint: Callable[[Any], object], alt: str, inches: tuple[float, float]) -> str:
    return f'<img alt="{escaped(alt)}" src="{svg_address(paint, inches)}">'


def evidence(audit: Audit) -> str:
    """A table of the verdicts, each with its reasons."""
    rows = (
        row(check, [verdict(own.word), f"<td>{'<br>'.join(map(escaped, own.evidence))}</td>"])
        for check, own in audit.verdicts.items()
    )
    note = tagged("p", audit.note) if audit.note else ""
    return f'<table class="evidence">{"".join(rows)}</table>{note}'


def diagram(model: Model, everyone: Sequence[str], alt: str, idle: Container[int] = ()) -> str:
    """The flow diagram. ``everyone`` is the compartments of all the models, in order of colour.

    The ``idle`` flows are marked as moving nobody.
    """
    if (count := len(model.compartments)) > _MOST_BOXES:
        return f"<p>With {count:,} compartments, a diagram would be too large to read.</p>"
    graph = model.graph
    for name in model.compartments:
        graph.nodes[name].setdefault("color", colour(everyone.index(name)))
    widths = []

    def paint(ax: Any) -> None:
        left, right = draw(instance_of(model), graph, ax, idle=idle, narrow=True).get_xlim()
        widths.append(right - left)

    source = svg_address(paint)
    least = f"min-width: {_SMALLEST * widths[0]:.0f}pt"
    return f'<div class="wide"><img alt="{escaped(alt)}" style="{least}" src="{source}"></div>'


def equations(model: Model, most_cases: int | None = None) -> str:
    """The equations. A schedule of more than ``most_cases`` levels loses its middle ones."""
    calendar = calendar_of(model)
    days = tagged("p", f"The time t counts days from {calendar.day(0)}.") if calendar.dated else ""
    return f'<div class="wide">{typeset(instance_of(model), most_cases)}</div>{days}'
