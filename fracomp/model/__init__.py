"""The public face of the declaration and the derivation."""

from fracomp.model import migrations  # noqa: F401
from fracomp.model.caputo import ad_hoc, caputo
from fracomp.model.equations import from_equations
from fracomp.model.file.reading import load
from fracomp.model.model import Model, anchored, calendar_of, instance_of
from fracomp.model.stratify import stratify

__all__ = [
    "Model",
    "ad_hoc",
    "anchored",
    "calendar_of",
    "caputo",
    "from_equations",
    "instance_of",
    "load",
    "stratify",
]
