"""One model's two cards on the page: its curves and figures, and below all those its details."""

from collections.abc import Callable
from typing import Any

from bokeh.models import Range1d

from fracomp.explorer import lines, markup, parts, style
from fracomp.explorer.charts import Chart
from fracomp.explorer.outcome import Outcome, Survival
from fracomp.explorer.session import AUDIT, STAYS, Snapshot
from fracomp.explorer.state import State
from fracomp.model import instance_of
from fracomp.plotting.style import colour
from fracomp.printing.diagram import captions
from fracomp.studies import fragments
from fracomp.studies.audit import Audit
from fracomp.support.text import visible

_STALE, _FRESH = {"opacity": "0.35"}, {"opacity": "1"}


class Card:
    """``view`` has the curves and figures, and ``details`` has the rest."""

    def __init__(self, name: str, buttons: dict[str, Callable[[], object]]) -> None:
        self.name, self._shown = name, dict[str, Any]()
        self._plot, self._figures = parts.column(), parts.text()
        self._verdicts, self._evidence = parts.text(min_height=20), parts.text()
        self._diagram, self._equations = parts.text(), parts.text()
        self._stays: Chart | None = None
        self._stay_plot = parts.column(styles={"contain": "inline-size"})
        self._stay_keys = parts.text()
        actions = (parts.button(*pair) for pair in buttons.items())
        self.view = parts.column(
            parts.row(
                parts.text(fragments.tagged("h2", name), sizing_mode=None, styles=style.TITLE),
                parts.row(*actions, sizing_mode=None, styles={"gap": "4px"}),
                styles={"gap": "4px", "flex-wrap": "wrap"},
            ),
            self._plot,
            self._figures,
            self._verdicts,
            styles=style.CARD,
            css_classes=["model"],
        )
        sections = {
            f"Diagram of {name}": [self._diagram],
            "Stays": [self._stay_plot, self._stay_keys],
            "Equations": [self._equations],
            "Audit": [self._evidence],
        }
        self.details = parts.column(
            *(
                p
                for k, own in sections.items()
                for p in (parts.text(fragments.tagged("h3", k)), *own)
            ),
            styles=style.CARD | style.DETAILS,
            css_classes=["details"],
        )

    def set_axes(self, outcome: Outcome, heights: Any, log: bool) -> None:
        dated, unit = outcome.calendar.dated, outcome.calendar.unit
        labels = "" if dated else visible(unit or "time"), instance_of(outcome.model).contents
        self._chart = Chart(self.name, labels, 270, heights, dated, log)
        self._plot.objects = [self._chart.view]

    def show(self, state: State, view: lines.View, floor: float) -> None:
        outcome = state.outcomes[self.name]
        curves = lines.curves(state, outcome, view)
        pins, points = lines.pinned(state, self.name, view), lines.points(state, outcome, view)
        self._chart.show(curves, pins, points, floor)
        estimate = state.estimates.get(self.name)
        self._figures.object = (
            markup.shades(lines.groups_in(outcome, view), len(curves))
            + markup.pins(state, self.name)
            + markup.figures(state, outcome, view)
            + (markup.estimate(outcome, estimate) if estimate else "")
        )

    def show_structure(self, state: State) -> None:
        """These take long to typeset and draw, and most changes of a value leave them alone."""
        outcome = state.outcomes[self.name]
        if not self._is_new("structure", outcome):
            return
        if self._is_new("equations", outcome.model.equations("latex")):
            self._equations.object = fragments.equations(outcome.model)
        if self._is_new("diagram", captions(instance_of(outcome.model))):
            self._diagram.object = markup.diagram(outcome.model, state.compartments)

    def show_details(self, now: Snapshot) -> None:
        """An audit of earlier values is faded until the new one is there."""
        outcome = now.state.outcomes[self.name]
        audit, stays = (now.details.get((detail, outcome)) for detail in (AUDIT, STAYS))
        self._verdicts.styles = self._evidence.styles = _STALE if audit is None else _FRESH
        if audit is not None and self._is_new("audit", outcome):
            self._show_audit(audit)
        if stays is not None and self._is_new("stays", outcome):
            self._show_stays(stays, outcome, now.state.compartments)

    def _is_new(self, part: str, source: object) -> bool:
        """Whether a part was last made from something else than ``source``."""
        before, self._shown[part] = self._shown.get(part), source
        return before != source

    def _show_audit(self, audit: Audit | str) -> None:
        if isinstance(audit, str):
            verdicts, evidence = markup.faint("No audit: see below."), markup.alarm(audit)
        else:
            verdicts, evidence = markup.verdicts(audit), fragments.evidence(audit)
        self._verdicts.object, self._evidence.object = verdicts, evidence

    def _show_stays(self, stays: list[Survival] | str, outcome: Outcome, names: list[str]) -> None:
        drawn, found = [], [] if isinstance(stays, str) else stays
        for stay in found:
            alike = [other.label for other in found if other.compartment == stay.compartment]
            ink = colour(names.index(stay.compartment))
            ink = lines.shade(ink, alike.index(stay.label), len(alike))
            drawn.append(lines.Line(visible(stay.label), ink, stay.ages, stay.shares))
        if drawn:
            self._stays = self._stays or Chart(
                f"the stays of {self.name}", ("age", "survival"), 150, Range1d(start=0, end=1.03)
            )
            self._stays.show(drawn)
        if bool(drawn) != bool(self._stay_plot.objects):
            self._stay_plot.objects = [self._stays.view] if self._stays and drawn else []
        if isinstance(stays, str):
            note = markup.alarm(stays)
        elif drawn:
            note = markup.keys((line.label, line.colour) for line in drawn)
        elif refusal := outcome.stays_refusal:
            note = markup.faint(refusal)
        else:
            note = markup.faint("No compartment is left by a kernel, or at a constant rate.")
        self._stay_keys.object = note
