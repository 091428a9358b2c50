"""Bands of many curves: simulated runs over the deterministic curve, or a scenario's draws."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fracomp.plotting.style import axes, colour, label_time, plain
from fracomp.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GREY = "0.35"


class Spread(NamedTuple):
    label: str
    t: Array
    runs: Array
    curve: Array | None
    colour: int


def plot_spreads(
    spreads: Sequence[Spread], ax: "Axes | None", *, log: bool, each: str = "run"
) -> "Axes":
    """``each`` is the word for one of the curves that make a band."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    ax = axes(ax)
    several = any(len(spread.runs) > 1 for spread in spreads)
    for label, t, runs, curve, index in spreads:
        lowest, low, median, high, highest = np.quantile(runs, [0.05, 0.25, 0.5, 0.75, 0.95], 0)
        for band in ((lowest, highest), (low, high)) if several else ():
            ax.fill_between(t, *band, color=colour(index), alpha=0.18, linewidth=0)
        if curve is not None:
            ax.plot(t, curve, color=colour(index), ls="--", linewidth=1.2)
        ax.plot(t, median, color=colour(index), label=plain(label))
    label_time(ax)
    ax.set(ylabel="individuals")
    if log:
        # A band that reaches 0 must run off the bottom, where a mask would remove it.
        ax.set_yscale("log", nonpositive="clip")
        if any(spread.runs.max() > 1 for spread in spreads):  # Shares would all be cut off.
            ax.set_ylim(bottom=0.7)
    key: list[Line2D | Patch] = []
    has_curve = any(spread.curve is not None for spread in spreads)
    if several or has_curve:
        key.append(Line2D([], [], color=_GREY, label="median" if several else each))
    if several:
        key.append(Patch(color=_GREY, alpha=0.3, linewidth=0, label=f"50% and 90% of {each}s"))
    if has_curve:
        key.append(Line2D([], [], color=_GREY, ls="--", linewidth=1.2, label="deterministic"))
    named = ax.get_legend_handles_labels()[0]
    ax.legend(handles=[*(named if len(named) <= 20 else []), *key])
    return ax
