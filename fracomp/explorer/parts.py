"""Panel's parts, in the page's style."""

import base64
import itertools
import json
from collections.abc import Callable
from typing import Any

import panel as pn

from fracomp.explorer import style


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
    return pn.widgets.Button(
        label=label, on_click=lambda _: action(), margin=0, stylesheets=[style.BUTTON], **options
    )


def field(kind: Any, label: str, sheet: str = style.FIELD, **options: Any) -> Any:
    return kind(label=label, stylesheets=[sheet], **{"margin": 0} | options)


def tick(label: str, sheet: str, is_ticked: bool = False, **options: Any) -> Any:
    """Its value is empty unless it is ticked. A screen reader finds no name on Panel's own."""
    value = [label] * is_ticked
    return field(pn.widgets.CheckBoxGroup, label, sheet, options=[label], value=value, **options)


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


class Slider(pn.widgets.FloatSlider):
    _debounce = 0  # Panel would wait 50 ms for more of a drag, which the session sees to.


class Courier:
    """Makes the browser save a file. Panel's own download button does not answer the keyboard."""

    def __init__(self) -> None:
        self.view = pn.widgets.TextInput(visible=False, max_length=2**30)
        self.view.jscallback(
            value="Object.assign(document.createElement('a'), JSON.parse(cb_obj.value)).click()"
        )
        self._count = itertools.count()

    def send(self, name: str, content: bytes) -> None:
        address = "data:application/octet-stream;base64," + base64.b64encode(content).decode()
        # With the count, the same file twice is still a change.
        self.view.value = json.dumps({"download": name, "href": address, "id": next(self._count)})
