"""Data with a model's curves and bands, and below them the residuals or R(t)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fracomp.plotting.curves import DASHES
from fracomp.plotting.style import COLOURS, by_size, colour, grid, label_time, panels, plain
from fracomp.support.arrays import Array
from fracomp.support.text import amount

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVELS = 0.5, 0.05, 0.95, 0.25, 0.75
"""The quantiles of a forecast that make up its ``Fan.curves``."""
TITLE = "data, median, 50% and 90% bands"
_HEADROOM, _MOST_HEADROOM = 2, 6
"""An axis shows the bands up to this multiple of the data and the central curves, or up to the
second multiple if the 50% band needs it."""
_LOG_MARGIN = 3
"""A logarithmic axis reaches this factor beyond the values that it must show."""
_DEEPEST_FORECAST = 100
"""It follows a forecast down to this factor below the least of the data."""


class Fan(NamedTuple):
    """One column of data, and what a model says of it."""

    label: Any
    colour: int
    along: Array
    """The dates, or the numbers, of the curves."""
    curves: Array
    """The central curve, and then the low and the high edge of each band."""
    when: Array = np.empty(0)
    """The dates, or the numbers, of the data."""
    values: Array = np.empty(0)
    residuals: Array | None = None
    known: tuple[Array, Array] | None = None
    """The dates and the values of the last reports that a back-test's forecasts knew."""


def plot_fans(
    fans: Sequence[Fan],
    title: str,
    unit: str,
    ax: "Axes | None",
    *,
    below: Fan | None = None,
    end_of_data: Any = None,
    origins: Sequence[Any] = (),
    log: bool = False,
) -> "Axes":
    """Draw the fans, in panels if they differ tenfold in size, and return the top axes.

    If there are more fans than colours, each has its own place in a grid.

    Args:
        fans: If they have residuals, those get a panel at the foot.
        title: That of the legend.
        unit: The label of times that are not dates.
        ax: The axes whose place the panels take, or None for a new figure.
        below: The reproduction number, for a panel of its own.
        end_of_data: The time after this is shaded, as a forecast.
        origins: The times at which to draw dotted lines.
        log: Give the data's panels a logarithmic scale.
    """
    has_residuals = fans[0].residuals is not None
    has_foot = has_residuals or below is not None
    if len(fans) > COLOURS:
        fans = [fan._replace(colour=0) for fan in fans]
        groups, made = [[index] for index in range(len(fans))], grid(ax, len(fans) + has_foot)
        made[1].set_title(title, size="small")
    else:
        groups = by_size([np.abs(fan.values).max() for fan in fans])
        made = panels(ax, [3 if len(groups) == 1 else 1.8] * len(groups) + [1.2] * has_foot)
        if ax is None:
            made[0].figure.set_size_inches(8, max(4.8, 1 + 1.7 * len(made)))
    for panel, group in zip(made, groups, strict=False):
        shown = [fans[index] for index in group]
        _draw_data(panel, shown)
        _scale(panel, shown, log)
        _mark_cut(panel, shown)
        for origin in origins:
            panel.axvline(origin, color="0.5", lw=0.8, ls=":", zorder=0)
        if len(shown) > 1:
            panel.legend(title=title if panel is made[0] else None)
        elif panel is made[0] and len(fans) <= COLOURS:  # The axis names a lone column.
            panel.legend(handles=[], title=title, title_fontsize="small", frameon=False)
    if has_residuals:
        for fan in fans:
            _draw_points(made[-1], fan, fan.residuals)
        made[-1].axhline(0, color="0.5", lw=0.8, zorder=0)
        made[-1].set_ylabel("residual / sd")
    elif below is not None:
        _draw_curves(made[-1], below)
        made[-1].axhline(1, color="0.3", lw=0.8, ls=":")
        made[-1].set_ylabel(below.label)
    if end_of_data is not None:
        _shade_forecast(made, end_of_data, max(fan.along[-1] for fan in fans))
    label_time(made[-1], plain(unit))
    return made[0]


def plot_rivals(
    columns: Sequence[Sequence[Fan]],
    models: Sequence[str],
    unit: str,
    ax: "Axes | None",
    *,
    end_of_data: Any = None,
    log: bool = False,
) -> "Axes":
    """Draw a panel for each column, with its data and the central curve of each of the ``models``.

    ``columns`` has a fan by column and model. The other arguments are those of ``plot_fans``.
    """
    made = panels(ax, [1] * len(columns))
    if ax is None:
        made[0].figure.set_size_inches(8, max(4.8, 1 + 1.7 * len(made)))
    for panel, fans in zip(made, columns, strict=True):
        _draw_points(panel, fans[0]._replace(label="data"), fans[0].values, "0.15")
        for index, (name, fan) in enumerate(zip(models, fans, strict=True)):
            dash = DASHES[index % len(DASHES)]
            _draw_curves(panel, fan._replace(colour=index), ls=dash, label=plain(name))
        panel.set_ylabel(plain(fans[0].label))
        _scale(panel, fans, log)
    # In the layout, a long name would squeeze a small panel to nothing.
    made[0].legend(handlelength=2.6).set_in_layout(False)
    if end_of_data is not None:
        _shade_forecast(made, end_of_data, max(fan.along[-1] for fans in columns for fan in fans))
    label_time(made[-1], plain(unit))
    return made[0]


def _draw_data(panel: "Axes", fans: Sequence[Fan]) -> None:
    for fan in fans:
        _draw_curves(panel, fan)
        # Alone in its panel, a column's data shows best in a colour other than its bands'.
        shade = "0.15" if len(fans) == 1 else colour(fan.colour)
        _draw_points(panel, fan, fan.values, shade)
        if fan.known is not None:
            panel.plot(*fan.known, "o", ms=7, mfc="none", color=shade)
    panel.set_ylabel(plain(fans[0].label) if len(fans) == 1 else "observed")


def _scale(panel: "Axes", fans: Sequence[Fan], log: bool) -> None:
    """Fit the y axis to the data and the central curves. A wide band would flatten them."""
    shown = np.hstack([np.append(fan.values, fan.curves[0]) for fan in fans])
    if log:
        data = np.hstack([fan.values for fan in fans])
        # A curve that starts from nobody, or dies out, would take up many decades.
        least = data[data > 0].min() if np.any(data > 0) else 1.0
        ahead = np.hstack([fan.curves[0][fan.along > fan.when[-1]] for fan in fans])
        least = max(ahead[ahead > 0].min(initial=least), least / _DEEPEST_FORECAST)
        panel.set_ylim(least / _LOG_MARGIN, _LOG_MARGIN * max(np.nanmax(shown), least))
        panel.set_yscale("log")
        return
    low, high = panel.get_ylim()
    if (size := np.nanmax(np.abs(shown))) > 0:
        # Only a fan with all the LEVELS has a 50% band, whose top comes last.
        inner = np.nanmax(np.hstack([0, *(fan.curves[len(LEVELS) - 1 :].ravel() for fan in fans)]))
        top = np.clip(1.2 * inner, _HEADROOM * size, _MOST_HEADROOM * size)
        floor = -0.015 * top if np.nanmin(shown) >= 0 else -_HEADROOM * size
        panel.set_ylim(max(low, floor), min(high, top))
    if 1e3 <= size < 1e12 and high - low > 10:
        panel.yaxis.set_major_formatter("{x:,.0f}")


def _mark_cut(panel: "Axes", fans: Sequence[Fan]) -> None:
    """Say how high the bands go, if they leave the panel."""
    highest = np.nanmax(np.hstack([fan.curves.ravel() for fan in fans]))
    if highest > panel.get_ylim()[1]:
        words, box = f"↑ band to {amount(float(f'{highest:.2g}'))}", dict(fc="white", lw=0, pad=1.5)
        within = panel.transAxes
        panel.text(0.99, 0.97, words, transform=within, ha="right", va="top", size=8, bbox=box)


def _draw_curves(panel: "Axes", fan: Fan, **pen: Any) -> None:
    shade = colour(fan.colour)
    for low, high in zip(fan.curves[1::2], fan.curves[2::2], strict=True):
        panel.fill_between(fan.along, low, high, color=shade, alpha=0.22, lw=0)
    panel.plot(fan.along, fan.curves[0], color=shade, lw=1.3, **pen)
    panel.margins(x=0.01)
    panel.grid(axis="y", color="0.92")
    panel.set_axisbelow(True)


def _draw_points(panel: "Axes", fan: Fan, values: Any, shade: str | None = None) -> None:
    size = 3.5 if fan.when.size < 60 else 2
    shade = shade or colour(fan.colour)
    panel.plot(fan.when, values, "o", ms=size, color=shade, label=plain(fan.label))


def _shade_forecast(made: Sequence["Axes"], start: Any, end: Any) -> None:
    for panel in made:
        panel.axvspan(start, end, color="0.95", lw=0, zorder=-1)
    across = made[0].get_xaxis_transform()
    made[0].text(end, 1.01, "forecast", transform=across, ha="right", color="0.4", size="small")
