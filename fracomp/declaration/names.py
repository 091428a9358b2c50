"""The name of a parameter, or of a part of one.

``omega[0-4]`` is the entry of ``omega`` for one label, and ``beta@7`` is the level of the schedule
``beta`` that starts at time 7. No other module splits or joins such names.
"""

import re
from typing import NamedTuple

_BASE = re.compile(r"[^\[@]*")


class Name(NamedTuple):
    """A name in two pieces. ``str`` joins them again.

    Attributes:
        base: The parameter, such as ``"beta"``.
        part: What follows it, such as ``"[0-4]"`` or ``"@7"``. It is empty for a whole parameter.
    """

    base: str
    part: str = ""

    @classmethod
    def parse(cls, text: str) -> "Name":
        """Split at the first ``[`` or ``@``. Whether the model has such a part is not checked."""
        part = _BASE.sub("", text, count=1)
        return cls(text.removesuffix(part), part)

    def __str__(self) -> str:
        return self.base + self.part

    @property
    def is_whole(self) -> bool:
        return not self.part

    @property
    def is_entry(self) -> bool:
        return self.part.startswith("[") and self.part.endswith("]")

    @property
    def is_level(self) -> bool:
        return self.part.startswith("@")

    @property
    def label(self) -> str | None:
        """The label of an entry, or None for any other name."""
        return self.part[1:-1] if self.is_entry else None

    @property
    def time(self) -> float | None:
        """The time at which a level starts, or None if no number follows an ``@``."""
        try:
            return float(self.part[1:]) if self.is_level else None
        except ValueError:
            return None


def base_name(text: str) -> str:
    """The parameter that a name belongs to, such as ``"beta"`` for ``"beta@7"``."""
    return Name.parse(text).base


def entry_name(base: str, label: object) -> str:
    """The name of a parameter's entry for one label."""
    return f"{base}[{label}]"


def level_name(base: str, time: float) -> str:
    """The name of the level of a schedule that starts at ``time``."""
    return f"{base}@{time:.12g}"
