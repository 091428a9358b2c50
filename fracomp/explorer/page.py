"""The page: it passes the user's requests to a session, and shows what comes back."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import panel as pn
from bokeh.models import DataRange1d

from fracomp.explorer import downloads, lines, markup, parts, style
from fracomp.explorer.card import Card
from fracomp.explorer.controls import Controls
from fracomp.explorer.offers import Offer
from fracomp.explorer.session import Session, Snapshot
from fracomp.explorer.state import END, State
from fracomp.operators import OPERATORS
from fracomp.plotting.style import colour
from fracomp.studies.forms import CONSTRUCTIVE
from fracomp.studies.fragments import tagged
from fracomp.support.text import visible

_NO_ANSWER = (
    "Python is not answering, so the results on this page may not belong to the values shown. "
    "If this lasts, start the explorer again, or run its cell again."
)


class Page:
    """One view of a session. ``height`` is a length in CSS."""

    def __init__(self, session: Session, height: str) -> None:
        self._session, self._document = session, pn.state.curdoc
        self._loop: asyncio.AbstractEventLoop | None = None
        self._cards: dict[str, Card] = {}
        self._drawn: tuple[State, lines.View] | None = None
        self._is_log: bool | None = None
        self._is_echo = False
        self._controls, self._courier = Controls(session), parts.Courier()
        self._notice = parts.text(visible=False)
        self._grid, self._details = parts.grid(narrowest=290), parts.wrapping()
        # The options and the messages stay in view, while the cards scroll.
        main = parts.column(
            parts.column(
                parts.Lifeline(markup.alarm(_NO_ANSWER)),
                self._view_options(),
                self._notice,
                styles={"flex": "none", "padding": "6px 10px 4px"},
            ),
            parts.column(self._grid, self._details, styles=style.SCROLLING | style.CARDS),
            styles={"height": "100%", "min-width": "0"},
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
        self._draw()
        self._draw_structures()

    def start(self) -> None:
        """Follow the session from now on."""
        with suppress(RuntimeError):
            self._loop = asyncio.get_running_loop()
        self._session.watchers.append(self._refresh)
        self._session.start()
        self._refresh()

    def close(self) -> None:
        self._session.watchers = [own for own in self._session.watchers if own != self._refresh]

    def _header(self) -> Any:
        self._status, act = parts.text(), self._session.act
        self._unpin = parts.button("Clear pins", partial(act, "Clearing", State.unpinned))
        return parts.row(
            parts.text(
                "<h1>fracomp <span>explorer</span></h1>", sizing_mode="fixed", width=278, height=24
            ),
            self._status,
            parts.button("Pin curves", partial(act, "Pinning", State.pinned)),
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
        self._fit = parts.button("Fit ticked", self._session.fit, color="primary")
        self._cancel = parts.button("Cancel", self._session.cancel_fit, disabled=True)
        heading = parts.row(parts.text(tagged("h3", "Parameters")), margin=(0, 0, 6, 0))
        if self._session.first.data is not None:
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
        first = self._session.first
        names, self._group_choices = lines.curve_names(first), lines.group_choices(first)
        inks = "".join(
            f"label:nth-of-type({k + 1}) input[type=checkbox] {{ accent-color: {colour(k)} }}"
            for k in range(len(names))
        )
        self._shown = parts.field(
            parts.Checks,
            "Curves",
            style.CHECKS + inks,
            options={visible(name): name for name in names},
            value=lines.first_shown(first),
            inline=True,
            sizing_mode="stretch_width",
        )
        self._groups = parts.field(
            parts.Select, "Show", options=list(self._group_choices), width=220
        )
        self._groups.visible = bool(self._group_choices)
        self._log = parts.tick("Log scale", style.CHECKS)
        for widget in (self._shown, self._groups, self._log):
            widget.param.watch(lambda _: self._refresh(), "value")
        self._end = parts.field(parts.Box, "Until", width=160)
        self._end.param.watch(self._read_end, "value")
        self._end_note = parts.text(visible=False)
        options = parts.row(self._shown, self._groups, self._log, self._end, styles={"gap": "16px"})
        return parts.column(
            options,
            self._end_note,
        )

    # What the user asks for.

    def _read_end(self, event: Any) -> None:
        if not self._is_echo:
            self._session.set(END, event.new)

    def _reset(self) -> None:
        self._session.reset()
        self._log.value, self._shown.value = [], lines.first_shown(self._session.first)
        self._groups.value = next(iter(self._group_choices), None)
        self._is_log = self._drawn = None  # New axes undo any zoom.

    def _add_form(self, classic: str, form: str) -> None:
        self._session.act("Solving", lambda state: state.with_form(classic, form))

    def _download(self, name: str, make: Callable[[State], bytes]) -> None:
        self._session.download(
            lambda state: self._update(partial(self._courier.send, name, make(state)))
        )

    def _download_figure(self) -> None:
        self._download("figure.png", partial(downloads.figure_file, view=self._view()))

    def _download_curves(self, name: str) -> None:
        make = partial(downloads.curves_file, model=name, view=self._view())
        self._download(downloads.file_name(name, ".csv"), make)

    def _download_model(self, name: str) -> None:
        self._download(
            downloads.file_name(name, ".toml"), partial(downloads.model_file, model=name)
        )

    # What the session shows.

    def _refresh(self) -> None:
        self._update(self._draw)
        self._update(self._draw_structures)  # The curves need not wait for these.

    def _update(self, change: Callable[[], None]) -> None:
        """From any thread, make a change in the page's own, and send it in one piece."""

        def held() -> None:
            with pn.io.hold():
                change()
            pn.io.push_notebook(self.view)

        if self._document is not None:
            with suppress(RuntimeError):  # The server has just stopped.
                self._document.add_next_tick_callback(held)
        elif self._loop is not None:
            self._loop.call_soon_threadsafe(held)

    def _view(self) -> lines.View:
        shown = [name for name in self._shown.options.values() if name in self._shown.value]
        groups = self._group_choices.get(self._groups.value, ())
        return lines.View(shown, groups, bool(self._log.value))

    def _draw(self) -> None:
        """Make the whole page show one snapshot of the session."""
        now, view = self._session.snapshot(), self._view()
        self._status.object = markup.work(*now.work) if now.work else ""
        parts.say(self._notice, now.notice and markup.alarm(now.notice))
        if self._cards.keys() != now.state.outcomes.keys():
            self._arrange(now.state)
        self._draw_controls(now)
        if self._drawn != (now.state, view):
            self._draw_cards(now.state, view)
            self._drawn = now.state, view
        for card in self._cards.values():
            card.show_details(now)

    def _draw_structures(self) -> None:
        if self._drawn is not None:
            for card in self._cards.values():
                card.show_structure(self._drawn[0])

    def _draw_controls(self, now: Snapshot) -> None:
        state, before = now.state, self._drawn[0].refused if self._drawn else now.state.refused
        self._controls.show(now)
        for name in state.refused.keys() & self._controls.made.keys():
            if before.get(name) != state.refused[name]:
                self._courier.reveal(self._controls.made[name].view)
        self._fit.disabled, self._cancel.disabled = now.is_fitting, not now.is_fitting
        self._unpin.disabled = not state.pins
        refusal = state.refused.get(END)
        parts.say(self._end_note, markup.alarm(refusal.message) if refusal else "")
        if END not in now.waiting:
            self._is_echo = True
            self._end.value = refusal.value if refusal else state.leader(END).end_text
            self._is_echo = False

    def _arrange(self, state: State) -> None:
        """Follow a change in which models there are."""
        before = self._cards
        self._cards = {name: before.get(name) or self._card(name, state) for name in state.outcomes}
        self._grid.objects = [card.view for card in self._cards.values()]
        self._details.objects = [card.details for card in self._cards.values()]
        self._is_log = None
        if before and self._cards.keys() - before.keys():
            self._courier.reveal(self._grid.objects[-1])
        for offer in self._offers:
            offer.show(state)

    def _card(self, name: str, state: State) -> Card:
        buttons: dict[str, Callable[[], object]] = {
            "↓ Curves": partial(self._download_curves, name),
            "↓ Model": partial(self._download_model, name),
        }
        if name in state.added:
            remove = partial(State.without, name=name)
            buttons["Remove"] = partial(self._session.act, "Removing", remove)
        return Card(name, buttons)

    def _draw_cards(self, state: State, view: lines.View) -> None:
        if self._is_log != view.log:
            self._is_log, heights = view.log, DataRange1d(range_padding=0.06)
            for name, card in self._cards.items():
                card.set_axes(state.outcomes[name], heights, view.log)
        floor = lines.log_range(state, view)[0] if view.log else -np.inf
        for card in self._cards.values():
            card.show(state, view, floor)
