"""Names, numbers and tables as plain text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

_PLAIN = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # Full-width forms.
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff")),
    **dict.fromkeys(map(ord, "−–—‐‑"), ord("-")),
    ord("’"): ord("'"),
}


class Printed:
    """A notebook shows this as ``print`` would, and not by its ``repr``."""

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


class Lines(Printed, str):
    """A string that a notebook shows with its newlines."""


def visible(text: str) -> str:
    """``text`` with a newline or any other unprintable character spelt as Python would."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def tidy(text: str) -> str:
    """``text`` without stray spaces, and with one spelling of each accent, digit and dash."""
    if not text.isascii():
        # Not NFKC, which would read a number with a footnote, 12¹, as 121.
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
    return " ".join(text.split())


def key(name: object) -> str:
    """What is left of a name once letter case and stray spaces are put aside."""
    return tidy(str(name)).casefold()


def unaccented(text: str) -> str:
    """The ``key`` of a text, without its accents."""
    text = key(text)
    if text.isascii():
        return text
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))


def first_repeat(items: Iterable[Hashable]) -> Any:
    """The first item that comes more than once, or None."""
    return next((item for item, count in Counter(items).items() if count > 1), None)


def amount(value: float) -> str:
    """Whole people where there are many, and four digits where there are few."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value + 0.0:.4g}"


def table(rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Aligned columns: the first ``left`` of them flush left, and the rest flush right."""
    cells = [[visible(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        padded = []
        for index, (cell, width) in enumerate(zip(row, widths, strict=True)):
            gap = " " * (width - _width(cell))
            padded.append(cell + gap if index < left else gap + cell)
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def _width(text: str) -> int:
    letters = [letter for letter in text if not unicodedata.combining(letter)]
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in letters)


def shown(value: object) -> str:
    """A parameter's value as a legend or a message gives it."""
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(shown, value))})"
    return getattr(value, "__name__", None) or str(value).removesuffix(" 00:00:00")
