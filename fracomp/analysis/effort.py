"""A limit on the work of SymPy, which is counted and not timed, so that load has no bearing on it.

A step is one call of a Python function. Two kinds of work make few calls, and are counted besides:
the operations on a large polynomial or integer, and the loops that list the terms of a power.
"""

import inspect
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

from fracomp.support.errors import LimitError

Result = TypeVar("Result")

MOST_STEPS = 30_000_000
"""Several seconds of work. The formulas of a textbook take a hundredth of that."""
# Looking at the arguments costs more than a call does, so one call stands for this many.
_SAMPLED = 101
# So many terms of a polynomial or a monomial, or bits of an integer, take as long as one call.
_TERMS_IN_A_STEP, _BITS_IN_A_STEP = 8, 200


class _Spent(BaseException):
    """No ``Exception``, so that SymPy does not catch it."""


def limited(algebra: Callable[[], Result]) -> Result:
    """What ``algebra`` returns, if it ends within ``MOST_STEPS``."""
    events, steps = 0, 0

    def count(frame: FrameType, event: str, _: object) -> Any:
        nonlocal events, steps
        events += 1
        if events % _SAMPLED == 0:
            steps += _SAMPLED * (1 + (_weight(frame) if event == "call" else 0))
        if steps > MOST_STEPS and _can_stop(frame):
            raise _Spent
        return count if frame.f_code.co_name == "multinomial_coefficients" else None

    before = sys.gettrace()
    sys.settrace(count)
    try:
        return algebra()
    except _Spent:
        raise LimitError(
            f"The algebra did not end within {MOST_STEPS:,} steps, so there is no formula to give.",
            "r0(), equilibria() and elasticities() give numbers.",
        ) from None
    finally:
        sys.settrace(before)


def _weight(frame: FrameType) -> int:
    """The steps for the size of a call's arguments. A polynomial is a dict, a monomial a tuple."""
    arguments = frame.f_locals.values()
    terms = sum(len(value) for value in arguments if isinstance(value, dict | tuple))
    bits = sum(value.bit_length() for value in arguments if isinstance(value, int))
    return terms // _TERMS_IN_A_STEP + bits // _BITS_IN_A_STEP


def _can_stop(frame: FrameType) -> bool:
    """What a finaliser or a discarded generator raises would be printed, and then lost."""
    # The functions that SymPy generates for monomials belong to no module.
    in_sympy = frame.f_globals.get("__name__", "sympy").startswith("sympy")
    return in_sympy and not frame.f_code.co_flags & inspect.CO_GENERATOR
