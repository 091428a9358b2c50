"""The entry point to the explorer."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from fracomp.explorer.measurements import Measurements
from fracomp.explorer.session import Session
from fracomp.explorer.state import State, first_state
from fracomp.model import Model
from fracomp.support.extras import import_extra


class Explorer:
    """What ``explore`` returns. A notebook shows it as the page; a script calls ``serve``.

    All of its pages show the same values, so a page that is loaded again has lost nothing.
    """

    def __init__(self, first: State) -> None:
        self._session = Session(first)

    @property
    def models(self) -> dict[str, Model]:
        """The models by name, as they now stand on the page."""
        return {name: outcome.model for name, outcome in self._session.state.outcomes.items()}

    def serve(self, port: int = 0, browser: bool = True) -> None:
        """Serve the page on 127.0.0.1 and print its address. It returns at Ctrl-C.

        Args:
            port: By default, any that is free.
            browser: Open the page in a browser.
        """
        import panel as pn

        from fracomp.explorer.page import Page
        from fracomp.explorer.server import serve

        session, before = self._session, list(self._session.watchers)

        def visit() -> Any:
            page = Page(session, "100vh")
            pn.state.onload(page.start)
            pn.state.on_session_destroyed(lambda _: page.close())
            return page.view

        try:
            serve(visit, port, browser)
        finally:
            session.watchers = before
            session.stop()

    def _ipython_display_(self) -> None:
        import panel as pn

        from fracomp.explorer.page import Page

        pn.extension(inline=True)  # Otherwise the browser would fetch its scripts from the web.
        page = Page(self._session, "720px")
        import_module("IPython.display").display(page.view)
        page.start()

    def __repr__(self) -> str:
        return f"<Explorer of {', '.join(self.models)}: show it in a notebook, or .serve()>"


def explore(
    models: Model | Mapping[Any, Model],
    t: Any = None,
    *,
    data: Any = None,
    observe: Any = None,
    free: Mapping[str, tuple[float, float]] | None = None,
    loss: str | Mapping[Any, str] = "squares",
    start: Any = None,
    weights: Any = None,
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
        weights: As in ``fit``.

    Returns:
        The explorer. As the last line of a notebook's cell it shows the page.

    Raises:
        FracompError: If the extra is not installed, or a model cannot be solved as it is given.
    """
    require_extra()
    return Explorer(first_state(models, t, Measurements(data, observe, loss, start, weights), free))


def require_extra() -> None:
    import_extra("panel", "explore")
