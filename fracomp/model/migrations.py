"""What the pickles of earlier versions need in order to open.

Importing any part of fracomp imports this module, so it has run before an old name is looked up.
"""

from fracomp.declaration import schema
from fracomp.kernels import Kernel
from fracomp.operators import Operator

# Version 0.1 had one operator, and named the ad hoc form after it.
vars(schema)["Caputo"] = schema.AdHoc
# ``Empirical`` had no ``censored`` at first. The core imports no plugin, so the default of that
# field stands on the base class, where a kernel that was pickled without it finds it.
Kernel._censored = None  # type: ignore[attr-defined]


def _absent_field(operator: Operator, name: str) -> None:
    """An operator that was pickled with no ``fractal`` leaves that slot empty."""
    if name != "fractal":
        raise AttributeError(f"{type(operator).__name__!r} object has no attribute {name!r}")


Operator.__getattr__ = _absent_field  # type: ignore[attr-defined]
