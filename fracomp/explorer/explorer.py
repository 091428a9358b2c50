"""The entry point to the explorer."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any
from weakref import WeakSet

from fracomp.explorer.state import State, first_state
from fracomp.model import Model
from fracomp.support.extras import import_extra


class Explorer:
    """What ``explore`` returns. A notebook shows it as the page; a script calls ``serve``."""

    def __init__(self, first: State) -> None:
        self._first = first
        self._latest: Any = None

    @property
    def models(self) -> dict[str, Model]:
        """The models by name, as they now stand on the page that was last opened."""
        state = self._first if self._latest is None else self._latest.session.state
        return {name: outcome.model for name, outcome in state.outcomes.items()}

    def serve(self, port: int = 0, browser: bool = True) -> None:
        """Serve the page on 127.0.0.1 and print its address. It returns at Ctrl-C.

        Args:
            port: By default, any that is free.
            browser: Open the page in a browser.
        """
        import panel as pn

        from fracomp.explorer.server import serve

        pages: WeakSet[Any] = WeakSet()

        def visit() -> Any:
            page = self._page("100vh")
            pages.add(page)
            pn.state.onload(page.start)
            pn.state.on_session_destroyed(lambda _: page.session.cancel())
            return page.view

        try:
            serve(visit, port, browser)
        finally:
            for page in list(pages):
                page.session.cancel()  # A fit must not run on in the caller's process.

    def _page(self, height: str) -> Any:
        from fracomp.explorer.page import Page

        self._latest = Page(self._first, height)
        return self._latest

    def _ipython_display_(self) -> None:
        import panel as pn

        pn.extension(inline=True)  # Otherwise the browser would fetch its scripts from the web.
        page = self._page("720px")
        import_module("IPython.display").display(page.view)
        page.start()

    def __repr__(self) -> str:
        return (
            f"<Explorer of {', '.join(self._first.outcomes)}: show it in a notebook, or .serve()>"
        )


def explore(
    models: Model | Mapping[Any, Model],
    t: Any = None,
    *,
    data: Any = None,
    observe: Any = None,
    free: Mapping[str, tuple[float, float]] | None = None,
    loss: str | Mapping[Any, str] = "squares",
    start: Any = None,
) -> Explorer:
    """Make a live page, with a slider for each parameter. It needs the extra ``explore``.

    Args:
        models: A model, or several by name. Parameters of the same name share a control.
        t: An end time or date, or the output times. The default is the data's last row, or 200.
        data: Points to draw over the curves, and to fit to, as in ``fit``.
        observe: What each column measures, as in ``fit``.
        free: ``(low, high)`` for some sliders, which then start ticked for the fit. A name may be
            new, if an observation uses it.
        loss: As in ``fit``.
        start: The date of ``t = 0``. With data, it is as in ``fit``.

    Returns:
        The explorer. As the last line of a notebook's cell it shows the page.

    Raises:
        FracompError: If the extra is not installed, or a model cannot be solved as it is given.
    """
    require_extra()
    return Explorer(first_state(models, t, data, observe, free, loss, start))


def require_extra() -> None:
    import_extra("panel", "explore")
