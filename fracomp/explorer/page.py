"""The page: it passes the user's requests to a session, and shows what comes back."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import panel as pn
from bokeh.models import DataRange1d

from fracomp.explorer import downloads, lines, markup, parts, style
from fracomp.explorer.card import Card
from fracomp.explorer.controls import Controls, number_text
from fracomp.explorer.offers import Offer
from fracomp.explorer.session import AUDIT, Action, Detail, Session, describe
from fracomp.explorer.state import END, State
from fracomp.model import calendar_of
from fracomp.operators import OPERATORS
from fracomp.plotting.style import colour
from fracomp.studies.forms import CONSTRUCTIVE
from fracomp.studies.fragments import tagged
from fracomp.support.text import visible


class Page:
    """One visitor's page. ``height`` is a length in CSS."""

    def __init__(self, first: State, height: str) -> None:
        self.session = Session(first, self)
        self._cards: dict[str, Card] = {}
        self._is_log: bool | None = None
        self._is_echo = self._is_fitting = self._is_resetting = False
        self._controls, self._courier = Controls(self._set), parts.Courier()
        self._problem = parts.text(visible=False)
        self._grid = parts.grid(narrowest=290)
        main = parts.column(
            self._view_options(),
            self._problem,
            self._grid,
            styles=style.SCROLLING | {"padding": "6px 10px 10px", "gap": "4px", "height": "100%"},
        )
        body = pn.Row(
            self._sidebar(),
            main,
            sizing_mode="stretch_width",
            styles={"flex": "1", "min-height": "0"},
        )
        self.view = parts.column(
            self._header(), body, self._courier.view, styles=style.PAGE | {"height": height}
        )
        self._draw(first)

    def start(self) -> None:
        """Begin on what is due. It must be called from within the event loop."""
        pn.state.execute(self.session.work)

    def _header(self) -> Any:
        self._status = parts.text()
        self._unpin = parts.button("Clear pins", lambda: self._act("Clearing", State.unpinned))
        return parts.row(
            parts.text(
                "<h1>fracomp <span>explorer</span></h1>", sizing_mode="fixed", width=278, height=24
            ),
            self._status,
            parts.button("Pin curves", lambda: self._act("Pinning", State.pinned)),
            self._unpin,
            parts.button("Download figure", self._download_figure),
            parts.button("Reset", self._reset),
            styles=style.HEADER | {"flex": "none"},
        )

    def _sidebar(self) -> Any:
        self._offers = [
            Offer("Constructive version", "Derive", [CONSTRUCTIVE], self._add_form),
            Offer("Ad hoc version", "Add", list(OPERATORS), self._add_form),
        ]
        self._fit = parts.button("Fit ticked", self._start_fit, color="primary")
        self._cancel = parts.button("Cancel", self._cancel_fit, disabled=True)
        heading = parts.row(parts.text(tagged("h3", "Parameters")), margin=(0, 0, 6, 0))
        if self.session.first.data is not None:
            heading.extend([self._fit, self._cancel])
        return pn.Column(
            heading,
            parts.column(
                self._controls.view, styles=style.SCROLLING | {"flex": "1", "padding": "3px"}
            ),
            *(offer.view for offer in self._offers),
            width=300,
            styles=style.SIDEBAR | {"height": "100%"},
        )

    def _view_options(self) -> Any:
        first = self.session.first
        names, self._group_choices = lines.curve_names(first), lines.group_choices(first)
        inks = "".join(
            f"label:nth-of-type({k + 1}) input[type=checkbox] {{ accent-color: {colour(k)} }}"
            for k in range(len(names))
        )
        self._shown = parts.field(
            pn.widgets.CheckBoxGroup,
            "Curves",
            style.CHECKS + inks,
            options={visible(name): name for name in names},
            value=lines.first_shown(first),
            inline=True,
            sizing_mode="stretch_width",
        )
        self._groups = parts.field(
            pn.widgets.Select, "Show", options=list(self._group_choices), width=220
        )
        self._groups.visible = bool(self._group_choices)
        self._log = parts.tick("Log scale", style.CHECKS)
        for widget in (self._shown, self._groups, self._log):
            widget.param.watch(self._read_view, "value")
        self._end = parts.field(pn.widgets.TextInput, "Until", width=136)
        self._end.param.watch(self._read_end, "value")
        self._end_note = parts.text(visible=False)
        options = parts.row(self._shown, self._groups, self._log, self._end, styles={"gap": "16px"})
        return parts.column(options, self._end_note, styles={"flex": "none"})

    # What the user asks for.

    def _read_view(self, _: object) -> None:
        if not self._is_echo:
            self._update(self._redraw)

    def _read_end(self, event: Any) -> None:
        if not self._is_echo:
            self._set(END, event.new)

    def _set(self, name: str, value: Any) -> None:
        self.session.set(name, value)
        self._begin()

    def _act(self, label: str, action: Action) -> None:
        self.session.act(label, action)
        self._begin()

    def _begin(self) -> None:
        parts.say(self._problem, "")
        self.start()

    def _reset(self) -> None:
        self._is_resetting = True
        self._set_fitting(False)
        self.session.reset()
        self._begin()

    def _add_form(self, classic: str, form: str) -> None:
        self._act("Solving", lambda state: state.with_form(classic, form))

    def _start_fit(self) -> None:
        self._set_fitting(True)
        self._act("Fitting", partial(State.fitted, bounds=self._controls.ticked()))

    def _cancel_fit(self) -> None:
        self.session.cancel()
        self._act("Cancelling", lambda state: state)
        parts.say(self._problem, markup.faint("The fit was cancelled, and no value has changed."))

    def _set_fitting(self, is_fitting: bool) -> None:
        if is_fitting != self._is_fitting:
            self._is_fitting = self._fit.disabled = is_fitting
            self._cancel.disabled = not is_fitting
            self._controls.lock(is_fitting)

    def _download(self, name: str, content: Callable[[], bytes]) -> None:
        try:
            self._courier.send(name, content())
        except Exception as error:
            self.show_problem(describe(error))

    def _download_figure(self) -> None:
        self._download("figure.png", partial(downloads.figure_file, self._state, self._view()))

    def _download_curves(self, name: str) -> None:
        make = partial(downloads.curves_file, self._state.outcomes[name], self._view())
        self._download(downloads.file_name(name, ".csv"), make)

    def _download_model(self, name: str) -> None:
        make = partial(downloads.model_file, self._state.outcomes[name])
        self._download(downloads.file_name(name, ".toml"), make)

    # What the session shows.

    def show_state(self, state: State) -> None:
        self._update(partial(self._draw, state))

    def show_detail(self, detail: Detail, model: str, found: Any) -> None:
        show = Card.show_audit if detail is AUDIT else Card.show_stays
        self._update(lambda: show(self._cards[model], found))

    def show_work(self, work: tuple[str, float] | None) -> None:
        self._update(partial(setattr, self._status, "object", markup.work(*work) if work else ""))

    def show_problem(self, message: str) -> None:
        self._update(partial(parts.say, self._problem, markup.alarm(message)))

    def _update(self, change: Callable[[], None]) -> None:
        """Make a change with the document's lock, and send it to the browser in one piece."""

        def held() -> None:
            with pn.io.hold():
                change()
            pn.io.push_notebook(self.view)

        pn.state.execute(held, schedule=True)

    def _view(self) -> lines.View:
        shown = [name for name in lines.curve_names(self._state) if name in self._shown.value]
        groups = self._group_choices.get(self._groups.value, ())
        return lines.View(shown, groups, bool(self._log.value))

    def _draw(self, state: State) -> None:
        self._state, self._is_echo = state, True
        try:
            if self._is_resetting and state is self.session.first:
                self._is_resetting, self._log.value = False, []
                self._shown.value = lines.first_shown(state)
                self._groups.value = next(iter(self._group_choices), None)
                self._controls.reset()
                self._is_log = None  # New axes undo any zoom.
            self._draw_end(state)
        finally:
            self._is_echo = False
        self._controls.show(state, self.session.waiting)
        self._set_fitting(self._is_fitting and self.session.is_acting)
        self._unpin.disabled = not state.pins
        if self._cards.keys() != state.outcomes.keys():
            self._arrange(state)
        self._redraw()

    def _draw_end(self, state: State) -> None:
        refusal, first = state.refused.get(END), next(iter(state.outcomes.values()))
        parts.say(self._end_note, markup.alarm(refusal.message) if refusal else "")
        if not refusal and END not in self.session.waiting:
            calendar, end = calendar_of(first.model), first.solution.t[-1]
            is_day = calendar.dated and end % 1 == 0
            self._end.value = calendar.shown(end) if is_day else number_text(end)

    def _arrange(self, state: State) -> None:
        """Follow a change in which models there are."""
        self._cards = {name: self._cards.get(name) or self._card(name) for name in state.outcomes}
        self._grid.objects = [card.view for card in self._cards.values()]
        self._is_log = None
        for offer in self._offers:
            offer.show(state)

    def _card(self, name: str) -> Card:
        buttons: dict[str, Callable[[], object]] = {
            "↓ Curves": partial(self._download_curves, name),
            "↓ Model": partial(self._download_model, name),
        }
        if name in self._state.added:
            buttons["Remove"] = partial(self._act, "Removing", lambda state: state.without(name))
        return Card(name, self._state, buttons)

    def _redraw(self) -> None:
        state, view = self._state, self._view()
        if self._is_log != view.log:
            self._is_log, heights = view.log, DataRange1d(range_padding=0.06)
            for card in self._cards.values():
                card.set_axes(heights, view.log)
        floor = lines.log_range(state, view)[0] if view.log else -np.inf
        for card in self._cards.values():
            card.show(state, view, floor)
