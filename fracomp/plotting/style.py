"""What all plots share: axes, panels, colours and the handling of users' names."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
# Tol's olive stands in for their yellow, which is too faint on white.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999933")
_RATIO = 10
"""Series that differ in size by more than this do not share axes."""
_MOST_PANELS = 5
COLOURS = len(_PALETTE)


def axes(ax: Any = None) -> Any:
    """``ax``, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def colour(index: int) -> str:
    """The colour of series number ``index``. The palette repeats after eight."""
    return _PALETTE[index % len(_PALETTE)]


def plain(text: object) -> str:
    """Make ``text`` appear literally in a label or a legend."""
    escaped = str(text).replace("$", r"\$")
    # A legend drops any label that begins with an underscore; a zero-width space hides that.
    return f"\N{ZERO WIDTH SPACE}{escaped}" if escaped.startswith("_") else escaped


def label_time(ax: Any, name: str = "time") -> None:
    """Label an x axis that is already drawn on: by ``name``, or as dates if it holds them."""
    from matplotlib import dates

    if isinstance(ax.xaxis.get_major_locator(), dates.DateLocator):
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        name = "date"
    ax.set_xlabel(name)


def label_curves(ax: Any, ylabel: str, log: bool) -> None:
    """Label both axes of curves against time, once they are drawn, and set the scale."""
    label_time(ax)
    ax.set_ylabel(plain(ylabel))
    if log:
        ax.set_yscale("log", nonpositive="mask")


def by_size(sizes: Sequence[float]) -> list[list[int]]:
    """The series that go in each panel, given the largest value of each.

    All share one if they are alike in size. Otherwise each has its own or, if there are too many,
    shares with those of its size.
    """
    present = [size for size in sizes if size > 0]
    if not present or max(present) <= _RATIO * min(present):
        return [list(range(len(sizes)))]
    if len(sizes) <= _MOST_PANELS:
        return [[index] for index in range(len(sizes))]
    groups: list[list[int]] = []
    for index in np.argsort(sizes)[::-1].tolist():
        alike = groups and (sizes[groups[-1][0]] <= _RATIO * sizes[index] or not sizes[index])
        if not alike and len(groups) < _MOST_PANELS:
            groups.append([])
        groups[-1].append(index)
    return [sorted(group) for group in groups]


def panels(ax: Any, heights: Sequence[float]) -> list[Any]:
    """Divide the place of ``ax``, or a new figure, among panels that share their x axis.

    ``ax`` itself becomes the top one. ``heights`` are relative.
    """
    top = axes(ax)
    if len(heights) == 1:
        return [top]
    figure = top.figure
    if ax is None:
        figure.set_figheight(max(figure.get_figheight(), 1.4 * len(heights)))
    first, *rest = _place_of(top).subgridspec(len(heights), 1, height_ratios=heights, hspace=0.08)
    top.set_subplotspec(first)
    made = [top, *(figure.add_subplot(cell, sharex=top) for cell in rest)]
    _hide_times(made[:-1])
    return made


def grid(ax: Any, count: int) -> list[Any]:
    """As ``panels``, but in rows and columns."""
    top, (down, across) = axes(ax), _grid_shape(count)
    if ax is None:
        top.figure.set_size_inches(grid_inches(count))
    first, *rest = _place_of(top).subgridspec(down, across)
    top.set_subplotspec(first)
    made = [top, *(top.figure.add_subplot(cell, sharex=top) for cell in rest[: count - 1])]
    for panel in made:
        panel.tick_params(labelsize="small")
    _hide_times(made[:-across])
    return made


def grid_inches(count: int) -> tuple[float, float]:
    """The width and the height of a figure in which a ``grid`` can be read."""
    down, across = _grid_shape(count)
    return 3.0 * across, 1 + 1.4 * down


def _grid_shape(count: int) -> tuple[int, int]:
    across = math.ceil(math.sqrt(count / 2))
    return math.ceil(count / across), across


def _place_of(ax: Any) -> Any:
    if (place := ax.get_subplotspec()) is not None:
        return place
    left, bottom, right, top = ax.get_position().extents
    return ax.figure.add_gridspec(left=left, bottom=bottom, right=right, top=top)[0]


def _hide_times(upper: Sequence[Any]) -> None:
    for panel in upper:
        panel.tick_params(labelbottom=False)
        panel.xaxis.label.set_visible(False)
        panel.xaxis.get_offset_text().set_visible(False)
