"""The checks of the plain options of fits, posteriors and back-tests."""

import numbers
from collections.abc import Sequence

from fracomp.declaration.values import is_number
from fracomp.support.errors import ModelError, suggestion


def is_whole(value: object, least: int = 1) -> bool:
    return (
        isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least
    )


def check_whole(name: str, value: object, least: int) -> None:
    if not is_whole(value, least):
        raise ModelError(f"{name}={value!r} is not valid.", f"Give a whole number from {least} up.")


def check_probability(name: str, value: float) -> None:
    if not (is_number(value) and 0 < value < 1):
        raise ModelError(f"{name}={value!r} is not between 0 and 1.", "For 95%, write 0.95.")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"There is no {name}={value!r}.", suggestion(value, choices))
