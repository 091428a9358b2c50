"""What a diagram is made of, and how much room a text takes."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from fracomp.support.arrays import Array

LABEL_SIZE = 11.0


class Box(NamedTuple):
    label: str
    colour: Any
    position: tuple[float, float] | None = None


class Arrow(NamedTuple):
    """From one box to another, by index. None is the outside."""

    source: int | None
    target: int | None
    label: str
    colour: Any = None
    influences: tuple[int, ...] = ()
    """The boxes from which a dashed line points at this arrow."""


def half_size(text: str, size: float) -> Array:
    font, lines = FontProperties(size=size), text.split("\n")
    width = max(text_to_path.get_text_width_height_descent(x, font, False)[0] for x in lines)
    return np.array([width * 1.06, len(lines) * size * 1.25]) / 2
