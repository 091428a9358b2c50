"""Equilibria on a phase plane and against a parameter, and reproduction numbers against time."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fracomp.plotting.curves import DASHES
from fracomp.plotting.style import axes, colour, label_curves, plain
from fracomp.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = {"fold": "o", "transcritical": "s", "pitchfork": "P", "hopf": "D", "boundary": "^"}


def mark_equilibrium(
    names: tuple[str, str],
    point: tuple[float, float],
    label: str,
    stable: bool,
    endemic: bool,
    ax: "Axes | None",
) -> "Axes":
    ax = axes(ax)
    face = "black" if stable else "white"
    if label in ax.get_legend_handles_labels()[1]:
        label = ""
    ax.plot(*point, "D" if endemic else "s", color="black", mfc=face, label=label, zorder=3)
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
    ax.legend()
    return ax


def plot_numbers(t: Array, numbers: Mapping[str, tuple[int, Array]], ax: "Axes | None") -> "Axes":
    """Each kind comes with the index of its style."""
    ax = axes(ax)
    ax.axhline(1, color="grey", linewidth=0.8)
    for kind, (index, values) in numbers.items():
        label = f"{kind} (infinite where not drawn)" if np.isinf(values).any() else kind
        # The first colours belong to compartments, which often share the figure.
        ax.plot(t, values, color=colour(6 - index), ls=DASHES[index], label=label)
    label_curves(ax, "reproduction number", log=False)
    ax.legend()
    return ax


def plot_branches(
    branches: Sequence[Sequence[tuple[float, float, bool]]],
    points: Sequence[tuple[str, float, float]],
    names: tuple[str, str],
    log: bool,
    ax: "Axes | None",
) -> "Axes":
    """A bifurcation diagram, from rows of ``(x, y, stable)`` and points of ``(kind, x, y)``."""
    ax, lines = axes(ax), {}
    for rows in branches:
        # A bifurcation is itself not stable, but ends the stable piece beside it.
        for stable, piece in itertools.groupby(
            itertools.pairwise(rows), lambda p: p[0][2] or p[1][2]
        ):
            x, y, _ = np.array([row for pair in piece for row in pair]).T
            style = dict(color=colour(0), ls="-") if stable else dict(color=colour(1), ls="--")
            (lines["stable" if stable else "unstable"],) = ax.plot(x, y, **style)
    for kind, x, y in points:
        marker = _MARKERS[kind]
        (lines[kind.replace("hopf", "Hopf")],) = ax.plot(x, y, marker, color="black", mfc="white")
    for label, line in lines.items():
        line.set_label(label)
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]), xscale="log" if log else "linear")
    ax.legend()
    return ax
