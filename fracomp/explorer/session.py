"""One visitor's requests, worked off the event loop, so that only the latest is ever solved."""

import asyncio
import threading
import traceback
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

from fracomp.explorer.outcome import Outcome
from fracomp.explorer.state import State
from fracomp.studies.audit import audit_quietly
from fracomp.support.errors import FracompError, held_warnings
from fracomp.support.progress import Stopped, stoppable

T = TypeVar("T")
Action = Callable[[State], State]
_PATIENCE = 0.2
"""Seconds after which work is shown to be under way, and is dropped if it is out of date."""


class Detail(NamedTuple):
    """Something that is worked out after the curves, once no request has come for ``rest`` s."""

    label: str
    rest: float
    of: Callable[[Outcome], Any]


STAYS = Detail("Finding the stays", 0.03, Outcome.survivals)
AUDIT = Detail("Auditing", 0.25, lambda own: audit_quietly(own.model, own.solution.t[-1]))


class Display(Protocol):
    def show_state(self, state: State) -> None: ...
    def show_detail(self, detail: Detail, model: str, found: Any) -> None: ...
    def show_work(self, work: tuple[str, float] | None) -> None: ...
    def show_problem(self, message: str) -> None: ...


class Session:
    """Holds the present state. After a request, ``work`` brings it and the display up to date."""

    def __init__(self, first: State, display: Display) -> None:
        self.first = self.state = first
        self.waiting: dict[str, Any] = {}
        """The values that are asked for, and not yet in the state."""
        self._display = display
        self._actions: deque[tuple[str, Action]] = deque()
        self._detailed: dict[tuple[Detail, str], Outcome] = {}
        self._stop, self._news = threading.Event(), asyncio.Event()
        self._is_working = self._is_acting = False

    @property
    def is_acting(self) -> bool:
        """Whether an action, such as a fit, is under way or waiting."""
        return self._is_acting or bool(self._actions)

    def set(self, name: str, value: Any) -> None:
        self.waiting[name] = value
        self._news.set()

    def act(self, label: str, action: Action) -> None:
        self._actions.append((label, action))
        self._news.set()

    def cancel(self) -> None:
        """Drop all that is under way or waiting."""
        self.waiting.clear()
        self._actions.clear()
        self._stop.set()

    def reset(self) -> None:
        self.cancel()
        self.act("Resetting", lambda _: self.first)

    async def work(self) -> None:
        """Serve requests until there are none. If it is running already, that run serves them."""
        if self._is_working:
            return
        self._is_working = True
        try:
            while True:
                self._news.clear()
                if self.waiting:
                    await self._change()
                elif self._actions:
                    self._is_acting = True
                    await self._advance(*self._actions.popleft(), is_stale=lambda: False)
                    self._is_acting = False
                    self._display.show_state(self.state)
                elif due := self._due():
                    await self._detail(*due)
                else:
                    break
        finally:
            self._is_working = False

    async def _change(self) -> None:
        values = dict(self.waiting)
        if await self._advance(
            "Solving", lambda s: s.changed(values), lambda: values != self.waiting
        ):
            self.waiting = {k: v for k, v in self.waiting.items() if values.get(k) != v}
            self._display.show_state(self.state)

    async def _advance(self, label: str, action: Action, is_stale: Callable[[], bool]) -> bool:
        """Run an action. Return whether it ended, even in a failure, and was not dropped."""
        state = self.state
        try:
            self.state = await self._run(label, lambda: action(state), is_stale)
        except Stopped:
            return False
        except Exception as error:
            self._display.show_problem(describe(error))
        return True

    def _due(self) -> tuple[Detail, list[str]] | None:
        """The first detail that is out of date, and the models that it is out of date for."""
        outcomes = self.state.outcomes
        self._detailed = {k: own for k, own in self._detailed.items() if outcomes.get(k[1]) is own}
        for detail in (STAYS, AUDIT):
            if names := [name for name in outcomes if (detail, name) not in self._detailed]:
                return detail, names
        return None

    async def _detail(self, detail: Detail, names: list[str]) -> None:
        """Find a detail for each of these models. A failure is shown as its message."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._news.wait(), detail.rest)
        for name in names:
            if self._news.is_set():
                return
            outcome = self.state.outcomes[name]
            try:
                found = await self._run(
                    detail.label, partial(detail.of, outcome), self._news.is_set
                )
            except Stopped:
                return
            except Exception as error:
                found = describe(error)
            self._detailed[detail, name] = outcome
            self._display.show_detail(detail, name, found)

    async def _run(self, label: str, job: Callable[[], T], is_stale: Callable[[], bool]) -> T:
        """The result of ``job``, from another thread. It raises ``Stopped`` if that is dropped."""
        future: Future[T] = Future()
        stop = self._stop = threading.Event()
        progress, is_slow = (label, 0.0), False

        def listen(stage: str, share: float) -> None:
            nonlocal progress
            progress = (
                label if stage in (label, "Solving") else f"{label}: {stage.lower()}",
                share,
            )

        def run() -> None:
            try:
                with stoppable(stop, listen), held_warnings():
                    future.set_result(job())
            except BaseException as error:
                future.set_exception(error)

        # A daemon, unlike a pool's thread, cannot keep Python alive after Ctrl-C.
        threading.Thread(target=run, daemon=True).start()
        done = asyncio.wrap_future(future)
        while not (await asyncio.wait([done], timeout=_PATIENCE))[0]:
            if is_stale():
                stop.set()
            is_slow = True
            self._display.show_work(progress)
        if is_slow:
            self._display.show_work(None)
        result = done.result()
        if stop.is_set():
            raise Stopped
        return result


def describe(error: Exception) -> str:
    """An error for the page. One that is not ours, as from a user's kernel, is printed in full."""
    if isinstance(error, FracompError):
        return str(error)
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}"
