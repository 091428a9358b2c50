"""What all plots share: axes, panels, colours and the handling of users' names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
# Yellow comes last because it is faint on white.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
_RATIO = 10
"""Series that differ in size by more than this do not share axes."""
_MOST_PANELS = 5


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
    place = top.get_subplotspec()
    if place is None:
        left, bottom, right, upper = top.get_position().extents
        place = figure.add_gridspec(left=left, bottom=bottom, right=right, top=upper)[0]
    first, *rest = place.subgridspec(len(heights), 1, height_ratios=heights, hspace=0.08)
    top.set_subplotspec(first)
    made = [top, *(figure.add_subplot(cell, sharex=top) for cell in rest)]
    for panel in made[:-1]:
        panel.tick_params(labelbottom=False)
        panel.xaxis.label.set_visible(False)
        panel.xaxis.get_offset_text().set_visible(False)
    return made
