"""The live plots. Each is made once, and then only its numbers travel to the browser."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import panel as pn
from bokeh import models
from bokeh.plotting import figure

from fracomp.explorer import style
from fracomp.explorer.lines import Line

_MOST_AT_ONCE = 8
"""Up to this many curves give their values together, wherever the pointer is."""
_AXIS = dict(
    axis_line_color="#9aa5b1",
    major_tick_line_color="#9aa5b1",
    major_tick_in=0,
    minor_tick_line_color=None,
    major_label_text_color=style.FAINT,
    major_label_text_font=style.FONT,
    axis_label_text_color=style.FAINT,
    axis_label_text_font=style.FONT,
    axis_label_text_font_size="12px",
    axis_label_text_font_style="normal",
    axis_label_standoff=2,
)
_DIGITS = """
const digits = Math.abs(value) < 1000 ? {maximumSignificantDigits: 4} : {maximumFractionDigits: 0}
return value.toLocaleString("en", digits)
"""
_TICK = """
const notation = tick && Math.abs(tick) < 1e-4 ? "scientific" : "compact"
return tick.toLocaleString("en", {notation, maximumSignificantDigits: 6})
"""
# Once the user has panned or zoomed, Bokeh leaves the axes alone, and new curves may miss them.
_FOLLOW = """
if ([plot.x_range, plot.y_range].some(range => range.have_updated_interactively)) plot.reset.emit()
"""


class Chart:
    """Curves, pinned curves and points. The browser knows each source as ``"curves of NAME"``, etc.

    Args:
        heights: The range of the y axis, which charts may share.
    """

    def __init__(
        self,
        name: str,
        labels: tuple[str, str],
        height: int,
        heights: Any,
        dated: bool = False,
        log: bool = False,
    ) -> None:
        plot: Any = figure(
            height=height,
            sizing_mode="stretch_width",
            x_axis_type="datetime" if dated else "linear",
            y_axis_type="log" if log else "linear",
            x_range=models.DataRange1d(range_padding=0.02),
            y_range=heights,
            x_axis_label=labels[0],
            y_axis_label=labels[1],
            tools="box_zoom,pan,reset",
            toolbar_location="right",
            toolbar_inner=True,
            outline_line_color=None,
            min_border_left=56,
            min_border_right=14,
        )
        plot.toolbar.update(logo=None, autohide=True)
        plot.grid.grid_line_color = "#edf0f3"
        for axis in plot.axis:
            axis.update(**_AXIS)
        plot.xaxis.ticker.desired_num_ticks = 4 if dated else 5
        if not log:
            plot.yaxis.formatter = models.CustomJSTickFormatter(code=_TICK)
        self._sources = {
            kind: models.ColumnDataSource(_columns([]), name=f"{kind} of {name}")
            for kind in ("curves", "pins", "points")
        }
        pen = {"xs": "x", "ys": "y", "color": "colour"}
        pins = plot.multi_line(**pen, source=self._sources["pins"], line_dash="dash", alpha=0.7)
        curves = plot.multi_line(**pen, source=self._sources["curves"], line_width=2)
        points = plot.scatter(
            "x", "y", color="colour", source=self._sources["points"], size=5, fill_alpha=0.35
        )
        self._hover = _hover([curves], dated, "$snap_x", "$snap_y")
        plot.add_tools(
            self._hover,
            _hover([pins], dated, "$snap_x", "$snap_y"),
            _hover([points], dated, "@x", "@y"),
        )
        follow = models.CustomJS(args={"plot": plot}, code=_FOLLOW)
        self._sources["curves"].js_on_change("data", follow)
        self.view = pn.pane.Bokeh(plot, sizing_mode="stretch_width", margin=0)

    def show(
        self,
        curves: Sequence[Line],
        pins: Sequence[Line] = (),
        points: Sequence[Line] = (),
        floor: float = -np.inf,
    ) -> None:
        """Values below ``floor`` are left out."""
        self._hover.mode = "vline" if len(curves) <= _MOST_AT_ONCE else "mouse"
        for (kind, source), drawn in zip(
            self._sources.items(), (curves, pins, points), strict=True
        ):
            data = (_rows if kind == "points" else _columns)(drawn, floor)
            if not all(_same(own, source.data[key]) for key, own in data.items()):
                source.data = data


def _same(new: Any, old: Any) -> bool:
    if isinstance(new, np.ndarray):
        return np.array_equal(new, old, equal_nan=True)
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return all(map(_same, new, old))
    return bool(new == old)


def _columns(drawn: Sequence[Line], floor: float = -np.inf) -> dict[str, Any]:
    """A row for each line. Bokeh counts dates in milliseconds."""
    millisecond, epoch = np.timedelta64(1, "ms"), np.datetime64(0, "ms")
    along = (line.x for line in drawn)
    return {
        "label": [line.label for line in drawn],
        "colour": [line.colour for line in drawn],
        "x": [(x - epoch) / millisecond if x.dtype.kind == "M" else x for x in along],
        "dash": [list(line.dash) for line in drawn],
        "y": [np.where(line.y >= floor, line.y, np.nan) for line in drawn],
    }


def _rows(drawn: Sequence[Line], floor: float) -> dict[str, Any]:
    """A row for each point."""
    found, sizes = _columns(drawn, floor), [line.y.size for line in drawn]
    spread = {key: np.repeat(found[key], sizes).tolist() for key in ("label", "colour")}
    return spread | {key: np.concatenate([[], *found[key]]) for key in "xy"}


def _hover(renderers: list[Any], dated: bool, x: str, y: str) -> Any:
    """Bokeh escapes what it puts in place of ``@label``."""
    digits = models.CustomJSHover(code=_DIGITS)
    when = f"on {x}{{%F}}" if dated else f"at {x}{{custom}}"
    return models.HoverTool(
        renderers=renderers,
        tooltips=f"@label: <b>{y}{{custom}}</b> {when}",
        formatters={x: "datetime" if dated else digits, y: digits},
        line_policy="nearest",
        visible=False,
    )
