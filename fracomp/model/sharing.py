"""Models of one form share what later stages work out from it, though each was built afresh.

A script that builds a model for each value of a rate then lowers it only once. The form is all
that ``once_per_system`` may read: the expressions, with the named numbers and the kernels left out.
"""

import functools
from collections.abc import Hashable
from typing import Any

import attrs

from fracomp.declaration.parameters import Parameters
from fracomp.derivation.integral_form import integral_form
from fracomp.derivation.system import System
from fracomp.expressions.tree import Expr

_MOST_FORMS = 8
_MOST_STATES = 100
"""A larger model shares nothing, since what it keeps would outlive it."""


def shared(system: System, parameters: Parameters) -> System:
    """Return the system, with the ``kept`` of any recent one of the same form."""
    if len(system.compartments) * (len(parameters.groups) or 1) > _MOST_STATES:
        return system
    form = _form_of(system), parameters.groups.shape, _without_numbers(parameters)
    return attrs.evolve(system, kept=_kept_for(form))


@functools.lru_cache(_MOST_FORMS)
def _kept_for(form: Hashable) -> dict[Any, Any]:
    return {}


def _form_of(system: System) -> Hashable:
    declaration = system.declaration
    return (
        (declaration.nodes, tuple(declaration.fields.items()), declaration.signed),
        (declaration.ad_hoc is None, integral_form(system)),
        (declaration.scales, declaration.size, declaration.layers),
        tuple((matrix.values.tobytes(), matrix.stride) for matrix in declaration.matrices),
        tuple(stay._replace(kernel=None) for stay in system.stays),
        tuple(term.profile if isinstance(term.profile, Expr) else None for term in system.terms),
        (system.flows, system.guards, system.moves, system.change),
    )


def _without_numbers(parameters: Parameters) -> Hashable:
    places = parameters.named_numbers()
    parts = {name: list(expr.args) or [expr] for name, expr in parameters.definitions.items()}
    for name, own in places.values():
        for index in own or [0]:
            parts[name][index] = Expr("slot")
    operations = [expr.op for expr in parameters.definitions.values()]
    return tuple(places.items()), *zip(parts, operations, map(tuple, parts.values()), strict=True)
