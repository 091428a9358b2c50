"""The one state of an explorer, and the requests that change it or read it, in the user's order.

A worker thread serves the requests one by one. So a pin or a download sees every earlier change and
no later one. Only new values that follow each other are merged, so that a drag solves its latest.
"""

import threading
import time
import traceback
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, NamedTuple

from fracomp.explorer.outcome import Outcome
from fracomp.explorer.state import State
from fracomp.studies.audit import audit_quietly
from fracomp.support.errors import FracompError, held_warnings
from fracomp.support.progress import Stopped, stoppable

Action = Callable[[State], State]
_PATIENCE = 0.2
"""Seconds after which work is shown to be under way, and is dropped if it is out of date."""
_FITTING, _SOLVING, _DOWNLOADING = "Fitting", "Solving", "Making the file"


class Request(NamedTuple):
    label: str
    action: Action
    controls: Collection[str] = ()
    """The parameters whose controls it comes from."""
    values: Mapping[str, Any] = {}
    """The new values, if those are all that it asks for."""


def _setting(values: Mapping[str, Any]) -> Request:
    return Request(_SOLVING, lambda state: state.changed(values), values.keys(), values)


class Detail(NamedTuple):
    """Something that is worked out after the curves, once no request has come for ``rest`` s."""

    label: str
    rest: float
    of: Callable[[Outcome], Any]


STAYS = Detail("Finding the stays", 0.03, Outcome.survivals)
AUDIT = Detail("Auditing", 0.25, lambda own: audit_quietly(own.model, own.solution.t[-1]))


class Snapshot(NamedTuple):
    """All that a page shows.

    Attributes:
        waiting: The parameters whose controls have made a request that is not yet served.
        details: What has been found about the state's outcomes. A failure is its message.
        work: The label and the progress of slow work.
        notice: Why a request failed, or what became of a cancelled fit.
    """

    state: State
    waiting: set[str]
    is_fitting: bool
    details: dict[tuple[Detail, Outcome], Any]
    work: tuple[str, float] | None
    notice: str


class Session:
    """Any thread may make requests. The ``watchers`` are called whenever there is news."""

    def __init__(self, first: State) -> None:
        self.first = self.state = first
        self.watchers: list[Callable[[], None]] = []
        self._queue: list[Request] = []
        """The request that is being served stays at its head, unless it is dropped."""
        self._details: dict[tuple[Detail, Outcome], Any] = {}
        self._work: tuple[str, float] | None = None
        self._notice, self._asked_at, self._is_working = "", 0.0, False
        self._lock = threading.Condition()

    def snapshot(self) -> Snapshot:
        with self._lock:
            waiting = {name for own in self._queue for name in own.controls}
            is_fitting = any(own.label == _FITTING for own in self._queue)
            details = dict(self._details)
            return Snapshot(self.state, waiting, is_fitting, details, self._work, self._notice)

    def set(self, name: str, value: Any) -> None:
        with self._lock:
            follows_values = len(self._queue) > 1 and self._queue[-1].values
            earlier = self._queue.pop().values if follows_values else {}
            self._ask(_setting({**earlier, name: value}))

    def act(self, label: str, action: Action, *controls: str) -> None:
        self._ask(Request(label, action, controls))

    def download(self, deliver: Callable[[State], None]) -> None:
        def action(state: State) -> State:
            deliver(state)
            return state

        self.act(_DOWNLOADING, action)

    def fit(self) -> None:
        self.act(_FITTING, State.fitted)
        self._tell()

    def cancel_fit(self) -> None:
        with self._lock:
            others = [own for own in self._queue if own.label != _FITTING]
            if len(others) < len(self._queue):
                self._notice = "The fit was cancelled, and it has changed no value."
            elif self.state.estimates and not self._notice:
                self._notice = "The fit had already ended, and the values shown are its result."
            self._queue = others
        self._tell()

    def reset(self) -> None:
        """Go back to the first state. Only a download is worth waiting for."""
        with self._lock:
            while self._queue and self._queue[-1].label != _DOWNLOADING:
                self._queue.pop()
            self.act("Resetting", lambda _: self.first)

    def stop(self) -> None:
        """Drop every request, so that no fit runs on in the caller's process."""
        with self._lock:
            self._queue.clear()

    def start(self) -> None:
        """Work until nothing is left to do."""
        with self._lock:
            if not self._is_working:
                self._is_working = True
                # A daemon, unlike a pool's thread, cannot keep Python alive after Ctrl-C.
                threading.Thread(target=self._serve, daemon=True).start()

    def _ask(self, request: Request) -> None:
        with self._lock:
            self._queue.append(request)
            self._notice, self._asked_at = "", time.monotonic()
            self._lock.notify()
            self.start()

    def _tell(self) -> None:
        for watcher in list(self.watchers):
            watcher()

    def _serve(self) -> None:
        while task := self._next():
            task()
            self._work = None
            self._tell()

    def _next(self) -> Callable[[], None] | None:
        """The first request or else, after its rest, the first detail that is still unknown."""
        with self._lock:
            while not self._queue:
                wanted = [(d, own) for d in (STAYS, AUDIT) for own in self.state.outcomes.values()]
                self._details = {key: self._details[key] for key in wanted if key in self._details}
                due = next((key for key in wanted if key not in self._details), None)
                if due is None or not self.watchers:
                    self._is_working = False
                    return None
                if (rest := self._asked_at + due[0].rest - time.monotonic()) <= 0:
                    return partial(self._find, *due)
                self._lock.wait(rest)
            return partial(self._advance, self._queue[0])

    def _advance(self, request: Request) -> None:
        def is_wanted() -> bool:
            return bool(self._queue) and self._queue[0] is request

        def is_stale() -> bool:
            with self._lock:
                following = self._queue[1].values if len(self._queue) > 1 else None
                if is_wanted() and request.values and following:
                    self._queue[:2] = [_setting({**request.values, **following})]
                return not is_wanted()

        found = self._run(request.label, partial(request.action, self.state), is_stale)
        with self._lock:
            if is_wanted():
                del self._queue[0]
                if isinstance(found, State):
                    self.state = found
                else:
                    self._notice = found

    def _find(self, detail: Detail, outcome: Outcome) -> None:
        found = self._run(detail.label, partial(detail.of, outcome), lambda: bool(self._queue))
        if found is not None:
            with self._lock:
                self._details[detail, outcome] = found

    def _run(self, label: str, job: Callable[[], Any], is_stale: Callable[[], bool]) -> Any:
        """The result of ``job``, or the message of its failure, or None if it was stopped."""
        future: Future[Any] = Future()
        stop, progress = threading.Event(), (label, 0.0)

        def listen(stage: str, share: float) -> None:
            nonlocal progress
            progress = label if stage in (label, _SOLVING) else f"{label}: {stage.lower()}", share

        def run() -> None:
            try:
                with stoppable(stop, listen), held_warnings():
                    future.set_result(job())
            except Stopped:
                future.set_result(None)
            except BaseException as error:  # A user's kernel may raise anything.
                future.set_result(_describe(error))

        threading.Thread(target=run, daemon=True).start()
        while not wait([future], _PATIENCE).done:
            if is_stale():
                stop.set()
            self._work = progress
            self._tell()
        return future.result()


def _describe(error: BaseException) -> str:
    """An error for the page. One that is not ours, as from a user's kernel, is printed in full."""
    if isinstance(error, FracompError):
        return str(error)
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}"
