"""Results against one or two parameters, and indices of sensitivity."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib import cm, colormaps, colors

from fracomp.plotting.style import axes, colour, label_curves, plain
from fracomp.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 10
_MOST_TICKS = 8


class Scale(NamedTuple):
    """The values of a parameter. They are drawn evenly spaced, so that any spacing can be read."""

    name: str
    labels: list[str]
    numbers: Array | None

    @property
    def order(self) -> Any:
        """The indices from left to right: numbers rise, and anything else stays as given."""
        if self.numbers is None:
            return np.arange(len(self.labels))
        return np.argsort(self.numbers, kind="stable")

    def mark(self, axis: Any) -> None:
        order = self.order
        step = 1 if self.numbers is None and len(order) <= 20 else -(-len(order) // _MOST_TICKS)
        places = range(0, len(order), step)
        texts = self.texts()
        axis.set_ticks(places, [texts[order[place]] for place in places])
        axis.set_label_text(plain(self.name))
        if axis.axis_name == "x" and len(places) * max(map(len, texts)) > 45:
            for label in axis.get_ticklabels():
                label.set(rotation=30, ha="right")

    def texts(self) -> list[str]:
        """Numbers get the fewest digits, from four, that tell them apart."""
        if self.numbers is None:
            return [plain(text if len(text) <= 50 else f"{text[:49]}…") for text in self.labels]
        for digits in range(4, 18):
            texts = [f"{number:.{digits}g}" for number in self.numbers]
            if len(set(texts)) == len(set(self.numbers)):
                break
        return texts


def plot_family(
    scale: Scale,
    family: Sequence[tuple[Array, Array] | None],
    title: str,
    ax: "Axes | None",
    log: bool,
) -> "Axes":
    """A curve for each value, from dark to light. None stands for a point that failed."""
    ax, count, texts = axes(ax), len(family), scale.texts()
    # The last of viridis is faint on white.
    shades = colormaps["viridis"](np.linspace(0, 0.88, count))
    for shade, index in zip(shades, scale.order, strict=True):
        if (line := family[index]) is not None:
            ax.plot(*line, color=shade, label=texts[index])
    label_curves(ax, title, log)
    if count <= _MOST_IN_LEGEND:
        ax.legend(title=plain(scale.name), fontsize="small", labelspacing=0.2, handlelength=1.2)
    else:
        key = cm.ScalarMappable(colors.Normalize(-0.5, count - 0.5), colors.ListedColormap(shades))
        scale.mark(ax.figure.colorbar(key, ax=ax).ax.yaxis)
    return ax


def plot_response(
    scale: Scale, heights: Array, title: str, index: int, ax: "Axes | None", log: bool
) -> "Axes":
    """One number for each value, with a gap at a point that failed."""
    ax, order = axes(ax), scale.order
    if scale.numbers is None:
        ax.plot(order, heights, "o", color=colour(index))
        scale.mark(ax.xaxis)
    else:
        ax.plot(scale.numbers[order], heights[order], ".-", color=colour(index))
    ax.set(xlabel=plain(scale.name), ylabel=plain(title))
    if log:
        ax.set_yscale("log", nonpositive="mask")
    return ax


def plot_heat_map(
    x: Scale, y: Scale, heights: Array, title: str, ax: "Axes | None", log: bool
) -> "Axes":
    """``heights`` is by ``x`` and then ``y``. A cell with no value is grey."""
    ax = axes(ax)
    image = ax.imshow(
        heights[np.ix_(x.order, y.order)].T,
        cmap=colormaps["viridis"].with_extremes(bad="0.85"),
        norm="log" if log and np.any(heights > 0) else None,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    x.mark(ax.xaxis)
    y.mark(ax.yaxis)
    ax.figure.colorbar(image, ax=ax, label=plain(title))
    return ax


def plot_indices(
    names: Sequence[str], bars: Mapping[str, Array], title: str, ax: "Axes | None"
) -> "Axes":
    """Each set of bars has a row for each name: its value, and the two ends of its interval."""
    ax, height = axes(ax), 0.8 / len(bars)
    order = np.argsort(-np.abs(list(bars.values())[-1][:, 0]), kind="stable")
    for index, (label, rows) in enumerate(bars.items()):
        value, low, high = rows[order].T
        places = np.arange(order.size) + height * (index + 0.5) - 0.4
        ax.barh(places, value, height, color=colour(index), label=label)
        ax.hlines(places, low, high, color="black")
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set_yticks(range(order.size), [plain(names[index]) for index in order])
    ax.set(xlabel=plain(title), ylim=(order.size - 0.5, -0.5))
    if len(bars) > 1:
        ax.legend(loc="lower right")
    return ax
