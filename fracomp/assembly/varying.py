"""Which names a fit or a study may vary.

There are two rules. A number never takes the place of something that says more than a number does:
a schedule, a function, a formula of other parameters, or entries that differ by group. And a name
that nothing uses is a mistake. Only ``with_parameters`` replaces whatever it is told to.
"""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from fracomp.assembly.lowering import slots_of
from fracomp.declaration.names import Name, base_name, entry_name
from fracomp.derivation.binding import Instance
from fracomp.expressions.tree import Expr
from fracomp.support.errors import ModelError, located, suggestion


def used_names(instance: Instance, also: Iterable[Expr] = ()) -> list[str]:
    """The parameters that the model depends on, or that any of the expressions ``also`` does."""
    return instance.evaluate.parameters.used_by([*instance.system.expressions(), *also])


def check_used(instance: Instance, names: Iterable[str], also: Iterable[Expr] = ()) -> None:
    """Refuse a name that neither the model nor any of the expressions ``also`` depends on."""
    used = used_names(instance, also)
    for name in names:
        if base_name(name) not in used:
            raise ModelError(
                f"Nothing uses the parameter {name!r}, so its value changes nothing.",
                suggestion(base_name(name), used),
            )


def check_replaceable(instance: Instance, names: Iterable[str]) -> None:
    """Refuse a name if a number in its place would erase a part of the model."""
    replacements(instance, list(names))


def replacements(
    instance: Instance, names: Collection[str], partial_derivatives: bool = False
) -> dict[str, float]:
    """For each name that is not a plain number yet, the number that it stands for.

    Args:
        instance: The model's system.
        names: Parameters, entries or levels of a schedule.
        partial_derivatives: Take a constant formula too, unless it uses another of the names.
            A derivative stays at the model's own values, so it erases nothing.

    Raises:
        ModelError: If a number cannot stand for one of them.
    """
    plain, found = slots_of(instance).places, {}
    for name in names:
        if name not in plain:
            with located(f"Parameter {name!r}"):
                kept = set(map(base_name, names)) if partial_derivatives else None
                found[name] = _number(instance, name, kept)
    return found


def _number(instance: Instance, name: str, kept: set[str] | None) -> float:
    """The value of a name whose formula uses none of ``kept``. None stands for all parameters."""
    parameters, whole = instance.evaluate.parameters, base_name(name)
    exprs, columns = _definitions(instance, name)
    given = f"{parameters.given[whole]!r:.200}"
    explicitly = "To replace it all the same, give it a number in with_parameters() first."
    if any(map(parameters.needs, exprs)):
        raise ModelError(
            f"It is {given}, which varies, and a number in its place would erase that.",
            "Vary a name inside it: the w of 'w * exp(-t/70)', or a level of a Schedule, as in "
            f"'{whole}@0'. {explicitly}",
        )
    for node in parameters.reached(exprs):
        inner = base_name(node.value) if node.op == "parameter" else whole
        if inner != whole and (kept is None or inner in kept):
            raise ModelError(
                f"It is {given}, and a number in its place would erase the effect of {inner!r}.",
                f"Vary a name inside it, such as the w of 'w * (1 - cut)'. {explicitly}",
            )
    values = np.array([instance.evaluate.by_group(expr)[columns] for expr in exprs])
    if np.ptp(values):
        raise ModelError(
            "Its entries differ, and one number would make them equal.",
            f"Vary entries, as in '{whole}[label]', or a factor of them all. {explicitly}",
        )
    return float(values[0, 0])


def _definitions(instance: Instance, name: str) -> tuple[list[Expr], Any]:
    """The expressions that a parameter, an entry or a level stands for, and in which groups."""
    parameters, parsed = instance.evaluate.parameters, Name.parse(name)
    whole = parsed.base
    if whole not in parameters.given:
        if whole in instance.system.compartments:
            raise ModelError("It is a compartment.", "Give its initial count a name, such as i0.")
        raise ModelError("There is no such parameter.", suggestion(whole, parameters.given))
    parameters.changed({name: 0})  # It refuses an entry or a level that does not exist.
    definitions, everyone = parameters.definitions, slice(None)
    if name in definitions:
        return [definitions[name]], everyone
    if parsed.is_whole:
        return [definitions[entry_name(whole, c)] for c in instance.system.compartments], everyone
    if parsed.is_level:
        return [definitions[whole].args[parameters.levels(whole)[name]]], everyone
    if parsed.label is None:
        raise ModelError("It names no entry.", "Write name[label].")
    members, expr = parameters.groups.members(parsed.label), definitions[whole]
    exprs = [expr.args[group] for group in members] if expr.op == "stack" else [expr]
    return list(dict.fromkeys(exprs)), members
