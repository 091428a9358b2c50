"""Panel's parts, in the page's style."""

import base64
import html
import itertools
import json
from collections.abc import Callable
from typing import Any

import panel as pn

from fracomp.explorer import style

# After the user does something, the browser asks Python for an echo. Without one, it says so.
_LIFELINE = """
const PAUSE = 1000, PATIENCE = 4000
const doc = Bokeh.documents.findLast(doc => doc.get_model_by_id(ids[0]))
const [line, notice] = ids.map(id => doc.get_model_by_id(id))
let asked = false, timer
const warn = visible => notice.setv({visible}, {sync: false})
doc.on_event("connection_lost", () => warn(true))
doc.on_change(event => {
    if (asked || !event.sync || event.model == line) return
    asked = true
    setTimeout(() => {
        timer = setTimeout(() => warn(true), PATIENCE)
        line.value = String(Math.random())
    }, PAUSE)
})
line.properties.placeholder.change.connect(() => { clearTimeout(timer); warn(asked = false) })
"""
_SAVE = "Object.assign(document.createElement('a'), JSON.parse(cb_obj.value)).click()"
# A new part takes a few frames to get its view, and may grow later. So it is kept in view until the
# user next does something.
_REVEAL = """
const {tag} = JSON.parse(cb_obj.value), FRAMES = 600
const follow = part => {
    const watcher = new ResizeObserver(() => part.scrollIntoView({block: "nearest"}))
    watcher.observe(part)
    for (const kind of ["wheel", "pointerdown", "keydown"])
        addEventListener(kind, () => watcher.disconnect(), {once: true, capture: true})
}
const look = left => requestAnimationFrame(() => {
    const view = [...cb_context.index.all_views()].find(view => view.model.tags?.includes(tag))
    if (view?.has_finished() && view.el.offsetHeight) follow(view.el)
    else if (left) look(left - 1)
})
look(FRAMES)
"""


class _InOrder:
    """Passes on what the user does at once. Panel would let a click overtake a typed value."""

    def _server_change(
        self: Any, doc: Any, ref: str, subpath: Any, attr: str, old: Any, new: Any
    ) -> None:
        self._comm_change(doc, ref, None, subpath, attr, old, new)

    def _comm_event(self, doc: Any, event: Any) -> None:
        if policy := doc.callbacks.hold_value:  # A notebook holds changes back, but not clicks.
            doc.unhold()
            doc.hold(policy)
        super()._comm_event(doc, event)  # type: ignore[misc]


class Button(_InOrder, pn.widgets.Button): ...


class Box(_InOrder, pn.widgets.TextInput):
    def _process_event(self, event: Any) -> None:
        """At Enter, Panel would put back the last typed text, though a slider has since moved."""
        self.enter_pressed = True


class Checks(_InOrder, pn.widgets.CheckBoxGroup): ...


class Select(_InOrder, pn.widgets.Select): ...


class Slider(_InOrder, pn.widgets.FloatSlider): ...


class _Text(pn.pane.HTML):
    def _update(self, ref: str, model: Any) -> None:
        """Panel would send the stylesheets again, which in a notebook are links to the web."""
        model.text = self._get_properties(model.document)["text"]


def text(markup: str = "", **options: Any) -> Any:
    """HTML. With ``disable_math``, a ``$`` in a name stays a ``$``."""
    defaults = {"margin": 0, "sizing_mode": "stretch_width"}
    return _Text(markup, disable_math=True, stylesheets=[style.TEXT], **defaults | options)


def say(pane: Any, markup: str) -> None:
    """Fill a ``text`` that takes no room while it is empty."""
    pane.param.update(object=markup, visible=bool(markup))


def button(label: str, action: Callable[[], object], **options: Any) -> Any:
    return Button(
        label=label, on_click=lambda _: action(), margin=0, stylesheets=[style.BUTTON], **options
    )


def field(kind: Any, label: str, sheet: str = style.FIELD, **options: Any) -> Any:
    return kind(label=label, stylesheets=[sheet], **{"margin": 0} | options)


def tick(label: str, sheet: str, is_ticked: bool = False, **options: Any) -> Any:
    """Its value is empty unless it is ticked. A screen reader finds no name on Panel's own."""
    value = [label] * is_ticked
    return field(Checks, label, sheet, options=[label], value=value, **options)


def row(*parts: Any, styles: dict[str, str] | None = None, **options: Any) -> Any:
    """Parts side by side, with their middles level."""
    for part in parts:
        part.align = "center"
    styles = {"gap": "8px"} | (styles or {})
    return pn.Row(*parts, styles=styles, **{"sizing_mode": "stretch_width"} | options)


def column(*parts: Any, **options: Any) -> Any:
    return pn.Column(*parts, **{"sizing_mode": "stretch_width"} | options)


def grid(*parts: Any, narrowest: int, **options: Any) -> Any:
    """As many equal columns as there is room for."""
    columns = f"repeat(auto-fit, minmax(min({narrowest}px, 100%), 1fr))"
    styles = {"display": "grid", "grid-template-columns": columns, "gap": "10px", "flex": "none"}
    styles |= {"grid-auto-rows": "max-content", "max-height": "none"}
    return pn.Row(*parts, styles=styles, sizing_mode="stretch_width", **options)


def wrapping() -> Any:
    """Parts side by side, which go below each other where they need the room."""
    styles = {"flex-wrap": "wrap", "gap": "10px", "flex": "none", "max-height": "none"}
    return pn.Row(styles=styles, sizing_mode="stretch_width")


class Courier:
    """Makes the browser save a file, or scroll to a part of the page.

    Panel's own download button does not answer the keyboard.
    """

    def __init__(self) -> None:
        self._file, self._tag = (Box(visible=False, max_length=2**30) for _ in range(2))
        self._file.jscallback(value=_SAVE)
        self._tag.jscallback(value=_REVEAL)
        self.view = column(self._file, self._tag, visible=False)
        self._count = itertools.count()
        """With it, the same request twice is still a change."""

    def send(self, name: str, content: bytes) -> None:
        address = "data:application/octet-stream;base64," + base64.b64encode(content).decode()
        self._file.value = json.dumps({"download": name, "href": address, "id": next(self._count)})

    def reveal(self, part: Any) -> None:
        part.tags = [tag := f"revealed {next(self._count)}"]
        self._tag.value = json.dumps({"tag": tag})


class Lifeline(pn.Column):
    """A notice that the browser shows by itself, while Python does not answer."""

    def __init__(self, markup: str) -> None:
        line = Box(visible=False)
        line.param.watch(lambda event: setattr(line, "placeholder", event.new), "value")
        super().__init__(line, text(markup, visible=False), text(), sizing_mode="stretch_width")

    def _get_model(self, *arguments: Any, **options: Any) -> Any:
        """The script is part of the page, so it runs even in a notebook whose kernel is gone."""
        model: Any = super()._get_model(*arguments, **options)
        line, notice, script = model.children
        ids = json.dumps([line.id, notice.id])
        script.text = html.escape(f"<script>{{const ids = {ids}; {_LIFELINE}}}</script>")
        return model
