"""One model's column of the page."""

from collections.abc import Callable
from typing import Any

from bokeh.models import Range1d

from fracomp.explorer import lines, markup, parts, style
from fracomp.explorer.charts import Chart
from fracomp.explorer.outcome import Survival
from fracomp.explorer.state import State
from fracomp.model import instance_of
from fracomp.plotting.style import colour
from fracomp.studies import fragments
from fracomp.studies.audit import Audit
from fracomp.support.text import visible

_STALE, _FRESH = {"opacity": "0.35"}, {"opacity": "1"}


class Card:
    """The curves and figures, and below them the diagram, stays, equations and audit."""

    def __init__(self, name: str, state: State, buttons: dict[str, Callable[[], object]]) -> None:
        self.name, self._colours = name, state.compartments
        self._outcome = state.outcomes[name]
        model = self._outcome.model
        self._plot, self._figures = parts.column(), parts.text()
        self._verdicts, self._evidence = parts.text(min_height=20), parts.text()
        self._stays: Chart | None = None
        self._stay_plot, self._stay_keys = parts.column(), parts.text()
        details = {
            "Diagram": [parts.text(markup.diagram(model, self._colours))],
            "Stays": [self._stay_plot, self._stay_keys],
            "Equations": [parts.text(fragments.equations(model))],
            "Audit": [self._evidence],
        }
        sections = (
            parts.column(parts.text(fragments.tagged("h3", k)), *v) for k, v in details.items()
        )
        # The buttons go below a name that they would cut, as forms differ only at its end.
        title = parts.text(fragments.tagged("h2", name), min_width=min(20 + 9 * len(name), 260))
        actions = (parts.button(*pair) for pair in buttons.items())
        self.view = parts.column(
            parts.row(
                title,
                parts.row(*actions, sizing_mode=None, styles={"gap": "4px"}),
                styles={"gap": "4px", "flex-wrap": "wrap"},
            ),
            self._plot,
            self._figures,
            self._verdicts,
            parts.grid(*sections, narrowest=340, margin=(6, 0, 0, 0)),
            styles=style.CARD,
            css_classes=["model"],
        )

    def set_axes(self, heights: Any, log: bool) -> None:
        instance = instance_of(self._outcome.model)
        dated = instance.calendar.dated
        labels = "" if dated else "time", instance.system.contents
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
            + markup.figures(state, outcome, view)
            + (markup.estimate(estimate) if estimate else "")
        )
        if outcome is not self._outcome:
            self._verdicts.styles = self._evidence.styles = _STALE
        self._outcome, self._colours = outcome, state.compartments

    def show_audit(self, audit: Audit | str) -> None:
        if isinstance(audit, str):
            verdicts, evidence = markup.faint("No audit: see below."), markup.alarm(audit)
        else:
            verdicts, evidence = markup.verdicts(audit), fragments.evidence(audit)
        self._verdicts.param.update(object=verdicts, styles=_FRESH)
        self._evidence.param.update(object=evidence, styles=_FRESH)

    def show_stays(self, stays: list[Survival] | str) -> None:
        drawn, found = [], [] if isinstance(stays, str) else stays
        for stay in found:
            alike = [other.label for other in found if other.compartment == stay.compartment]
            ink = colour(self._colours.index(stay.compartment))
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
        elif refusal := self._outcome.stays_refusal:
            note = markup.faint(refusal)
        else:
            note = markup.faint("No compartment is left by a kernel, or at a constant rate.")
        self._stay_keys.object = note
