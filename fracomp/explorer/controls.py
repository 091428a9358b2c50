"""The controls of the parameters."""

import math
from collections.abc import Callable
from typing import Any

from bokeh.models import CustomJSTickFormatter

from fracomp.explorer import markup, parts, style
from fracomp.explorer.ranges import date_text, number_text
from fracomp.explorer.session import Session, Snapshot
from fracomp.explorer.state import State
from fracomp.support.text import visible

MOST_SHOWN = 20
_NUMBER_BUBBLE = "return String(Number(tick.toPrecision(6)))"
_DATE_BUBBLE = "return new Date(Date.parse(start + 'Z') + 864e5 * tick).toISOString().slice(0, 10)"


class Control:
    """A box, a slider between two limits, a tick for the fit, and a place for a message.

    It holds no value of its own. It asks the session for changes, and shows what comes back.
    """

    def __init__(self, name: str, state: State, session: Session) -> None:
        self.name, self._session, self._is_echo = name, session, False
        self._shown: object = None
        """What the widgets were last set from, unless the user has touched them since."""
        label = visible(name)
        self._tick = parts.tick(f"Fit {label}", style.TICK, visible=state.data is not None)
        self._box = parts.field(parts.Box, label, style.BOX, sizing_mode="stretch_width")
        self._low = parts.field(parts.Box, f"Lowest {label}", style.LIMIT)
        self._high = parts.field(parts.Box, f"Highest {label}", style.LIMIT)
        self._slider = parts.field(
            parts.Slider,
            label,
            style.SLIDER,
            show_value=False,
            bar_color=style.ACCENT,
            sizing_mode="stretch_width",
            margin=(0, 6),
            format=_bubble(state, name),
        )
        self._note = parts.text(visible=False)
        self.view = parts.column(
            parts.row(self._tick, self._box, styles={"gap": "4px"}),
            parts.row(self._low, self._slider, self._high),
            self._note,
            margin=(0, 0, 9, 0),
            css_classes=["parameter"],
        )
        self._on(self._slider, lambda: session.set(name, float(f"{self._slider.value:.12g}")))
        self._on(self._box, lambda: session.set(name, self._box.value))
        self._on(self._box, self._read_enter, "enter_pressed")
        self._on(self._tick, self._read_tick)
        self._on(self._low, self._read_limits)
        self._on(self._high, self._read_limits)

    def _on(self, widget: Any, read: Callable[[], None], event: str = "value") -> None:
        def changed(_: object) -> None:
            if not self._is_echo:
                self._shown = None
                read()

        widget.param.watch(changed, event)

    def _read_enter(self) -> None:
        """With the text unchanged, it gives the value that is shown to every model."""
        if self.name not in self._session.snapshot().waiting:
            self._session.set(self.name, self._box.value)

    def _read_tick(self) -> None:
        is_ticked = bool(self._tick.value)
        self._session.act("Ticking", lambda state: state.with_tick(self.name, is_ticked), self.name)

    def _read_limits(self) -> None:
        ends = self._low.value, self._high.value
        self._session.act("Solving", lambda state: state.with_range(self.name, *ends), self.name)

    def show(self, state: State, is_locked: bool) -> None:
        """Follow the state, but leave a refused value where the user put it."""
        name = self.name
        refusal, value, span = state.refused.get(name), state.value(name), state.range(name)
        shown = state.numbers[name], refusal, span, name in state.ticked, is_locked
        if shown == self._shown:
            return
        is_date, self._shown, self._is_echo = name in state.leader(name).dates, shown, True
        try:
            self._box.disabled = self._slider.disabled = is_locked
            self._tick.value = self._tick.options * (name in state.ticked)
            for limit, end in zip((self._low, self._high), span, strict=True):
                text = date_text(state.calendar(name), end) if is_date else _limit_text(end)
                limit.param.update(value=text, width=max(44, 6 + 7 * len(text)))
            step = max(span.step, 1) if is_date else span.step
            self._slider.param.update(start=span.low, end=span.high, step=step)
            self._box.value = str(refusal.value) if refusal else state.leader(name).text(name)
            place = min(max(value, span.low), span.high)
            if not refusal and not math.isclose(self._slider.value, place, rel_tol=1e-11):
                self._slider.value = place
        finally:
            self._is_echo = False
        note = markup.alarm(refusal.message) if refusal else markup.differences(state, name)
        parts.say(self._note, note)


def _limit_text(value: float) -> str:
    text = f"{value:g}" if float(f"{value:g}") == value else number_text(value)
    return text.replace("e+0", "e").replace("e-0", "e-")


def _bubble(state: State, name: str) -> CustomJSTickFormatter:
    """How the value is written above a slider's handle."""
    if name not in state.leader(name).dates:
        return CustomJSTickFormatter(code=_NUMBER_BUBBLE)
    return CustomJSTickFormatter(
        args={"start": str(state.calendar(name).axis(0))}, code=_DATE_BUBBLE
    )


class Controls:
    """A control for each parameter. Of very many, those are made that a search finds."""

    def __init__(self, session: Session) -> None:
        self._session, self.made = session, dict[str, Control]()
        self._search = parts.field(
            parts.Box, "Find", sizing_mode="stretch_width", margin=(0, 0, 8, 0)
        )
        self._search.param.watch(lambda _: self.show(session.snapshot()), "value_input")
        self._list, self._rest = parts.column(), parts.text()
        self.view = parts.column(self._search, self._list, self._rest)

    def show(self, now: Snapshot) -> None:
        names = list(now.state.numbers)
        self._search.visible = len(names) > MOST_SHOWN
        wanted = self._search.value_input.casefold() if self._search.visible else ""
        found = [name for name in names if wanted in name.casefold()]
        before, self.made = self.made, {}
        for name in found[:MOST_SHOWN]:
            self.made[name] = before.get(name) or Control(name, now.state, self._session)
            # A control that the user has moved again since is ahead of the state.
            if name not in now.waiting or name not in before:
                self.made[name].show(now.state, now.is_fitting)
        if (views := [control.view for control in self.made.values()]) != self._list.objects:
            self._list.objects = views
        more = len(found) - MOST_SHOWN
        rest = f"And {more:,} more: find them by name." if more > 0 else ""
        parts.say(self._rest, markup.faint(rest or "There are none.") if rest or not found else "")
