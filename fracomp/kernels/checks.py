"""Whether a kernel's survival function is that of a waiting time."""

import numpy as np

from fracomp.kernels.base import Kernel, sorted_breaks
from fracomp.kernels.deferred import describe, require_numbers
from fracomp.kernels.hooks import unchecked
from fracomp.kernels.tempered import untempered
from fracomp.support.errors import ModelError, calling

_AGES = np.concatenate([[0.0], np.geomspace(1e-9, 1e6, 601), np.arange(0.5, 100, 0.5)])
_ROUNDING = 1e-10
_FEW = slice(None, None, -37)


def check_kernel(kernel: Kernel) -> None:
    """Refuse a survival that is not a function of age that starts at 1 and falls to 0 or more."""
    require_numbers(kernel)
    # Tempering could hide a rise of the inner survival.
    kernel, _ = untempered(kernel)
    kernel._prepare()
    if kernel.trusted is True:
        return
    with unchecked(kernel), calling(f"breaks() of {describe(kernel)}", "It must return numbers."):
        breaks = sorted_breaks(kernel)
    ages = np.unique(np.concatenate([_AGES, breaks, np.nextafter(breaks, 0)]))
    values = kernel.survival(ages)
    again = kernel.survival(ages[_FEW])

    def refuse(index: int, problem: str, hint: str) -> ModelError:
        return ModelError(
            f"The survival of {describe(kernel)} is {values[index]:.12g} "
            f"at age {ages[index]:.6g}{problem}.",
            hint,
        )

    if (bad := ~np.isfinite(values) | np.iscomplexobj(values)).any():
        raise refuse(bad.argmax(), "", "It must be a finite real number at every age.")
    if (bad := ~(np.abs(again - values[_FEW]) <= 1e-7)).any():
        raise refuse(
            np.arange(ages.size)[_FEW][bad.argmax()],
            f" in one array of ages, and {again[bad.argmax()]:.12g} in another",
            "Each value must depend on its own age alone: the ages come in any order and spacing.",
        )
    if abs(values[0] - 1) > _ROUNDING:
        raise refuse(0, "", "It must start at 1: it is the share who are still present.")
    if (bad := values < -_ROUNDING).any():
        raise refuse(bad.argmax(), "", "It must not be negative: clip it at 0.")
    if (bad := values > np.minimum.accumulate(values) + _ROUNDING).any():
        low = values[: bad.argmax()].argmin()
        earlier = f", up from {values[low]:.12g} at age {ages[low]:.6g}"
        raise refuse(bad.argmax(), earlier, "It must never rise.")
