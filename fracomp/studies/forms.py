"""The forms of a classic model that a command or the explorer chooses by name alone."""

from typing import Any

import attrs

from fracomp.model import Model, ad_hoc
from fracomp.operators import OPERATORS
from fracomp.studies.constructive import constructive
from fracomp.support.errors import ModelError, suggestion

CONSTRUCTIVE = "constructive"
FORMS = (CONSTRUCTIVE, *OPERATORS)
DEFAULTS = {"alpha": 0.8, "rate": 0.01}
"""The numbers that such a form starts with."""


def options_of(form: str) -> dict[str, Any]:
    """The choices that must be made before a form is built, with their defaults."""
    if form not in FORMS:
        raise ModelError(f"There is no operator {form!r}.", suggestion(form, FORMS))
    if form == CONSTRUCTIVE:
        return {"edges": None}
    jump = {"jump": True} if "jump" in attrs.fields_dict(OPERATORS[form]) else {}
    return {"units": "naive", "fractal": None, **jump}


def named_form(model: Model, form: str, **options: Any) -> Model:
    """One of the ``FORMS`` of a model, with the default numbers."""
    if form == CONSTRUCTIVE:
        return constructive(model, DEFAULTS["alpha"], edges=_pairs(options.get("edges")))
    kind, units = OPERATORS[form], options.pop("units", "naive")
    numbers = {name: value for name, value in DEFAULTS.items() if name in attrs.fields_dict(kind)}
    return ad_hoc(model, kind(**numbers, **options), units)


def _pairs(edges: Any) -> list[tuple[str, str]] | None:
    """Edges that are written as ``"I->R"``, alone or in a list."""
    if edges is None:
        return None
    parts = [str(edge).partition("->") for edge in (edges if isinstance(edges, list) else [edges])]
    if not all(arrow for _, arrow, _ in parts):
        raise ModelError(f"edges={edges!r} names no edges.", "Write --set 'edges=I->R,R->S'.")
    return [(source.strip(), target.strip()) for source, _, target in parts]
