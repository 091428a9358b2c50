"""Curves against time and against each other, of one model or of several."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fracomp.plotting.style import axes, by_size, colour, label_curves, panels, plain
from fracomp.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
_MARKERS = ("", "o", "s", "^", "x")
_MOST_COLOURS = 8


class Curve(NamedTuple):
    label: str
    t: Array
    values: Array
    colour: int
    dash: int = 0


def plot_curves(
    curves: Sequence[Curve], ax: "Axes | None", *, ylabel: str, log: bool = False
) -> "Axes":
    ax = axes(ax)
    for curve in curves:
        dash = DASHES[curve.dash % len(DASHES)]
        ax.plot(
            curve.t, curve.values, color=colour(curve.colour), ls=dash, label=plain(curve.label)
        )
    label_curves(ax, ylabel, log)
    if 0 < len(curves) <= 20:
        ax.legend()
    return ax


def plot_phase(
    x_name: str, x: Array, y_name: str, y: Array, index: int, ax: "Axes | None"
) -> "Axes":
    ax = axes(ax)
    ax.plot(x, y, color=colour(index), marker="o", markevery=[0], markersize=4)
    ax.set(xlabel=plain(x_name), ylabel=plain(y_name))
    return ax


def plot_overlay(
    curves: Sequence[Curve],
    models: Sequence[str],
    ax: "Axes | None",
    *,
    ylabel: str,
    log: bool = False,
) -> "Axes":
    """A curve's ``dash`` is its place in ``models``. The curves of a colour share a panel."""
    sizes = {curve.colour: 0.0 for curve in curves}
    for curve in curves:
        sizes[curve.colour] = max(sizes[curve.colour], np.abs(curve.values).max())
    colours = list(sizes)
    groups = [list(range(len(colours)))] if log else by_size(list(sizes.values()))
    made = panels(ax, [1] * len(groups))
    for panel, group in zip(made, groups, strict=True):
        chosen = {colours[index] for index in group}
        _overlay([curve for curve in curves if curve.colour in chosen], models, panel, ylabel, log)
        if len(made) > 1 and len(group) == 1:
            name = next(curve.label for curve in curves if curve.colour in chosen)
            panel.set_ylabel(ylabel)
            panel.set_title(plain(name), fontsize="medium", pad=2)
    return made[0]


def _overlay(
    curves: Sequence[Curve], models: Sequence[str], ax: "Axes", ylabel: str, log: bool
) -> None:
    """Draw one panel. Its legend has a key for each model and one for each colour."""
    from matplotlib.lines import Line2D

    for curve in curves:
        label = plain(f"{models[curve.dash]}: {curve.label}")
        ax.plot(
            curve.t, curve.values, color=colour(curve.colour), label=label, **_pen(curve.dash, 0.1)
        )
    names = {curve.colour: plain(curve.label) for curve in curves}
    alone = len(names) == 1
    ink = colour(curves[0].colour) if alone else "#333333"
    keys = [
        Line2D([], [], color=ink, label=plain(models[dash]), **_pen(dash))
        for dash in sorted({curve.dash for curve in curves})
    ]
    if 1 < len(names) <= _MOST_COLOURS:
        keys += [Line2D([], [], color=colour(k), lw=5, label=name) for k, name in names.items()]
    label_curves(ax, f"{ylabel} in {curves[0].label}" if alone else ylabel, log)
    if keys:
        # In the layout, a long name would squeeze a small panel to nothing.
        ax.legend(handles=keys, handlelength=2.6, fontsize="small").set_in_layout(False)


def _pen(index: int, every: float | None = None) -> dict[str, Any]:
    """The line style of a model. Once the dashes run out, markers tell the models apart."""
    turn, dash = divmod(index, len(DASHES))
    marker = _MARKERS[turn % len(_MARKERS)]
    return {"ls": DASHES[dash], "marker": marker, "markevery": every, "markersize": 4}
