"""Warnings that a number of people was not split by group, so that every group gets all of it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fracomp.declaration.values import is_number
from fracomp.derivation.binding import Instance
from fracomp.support.errors import warn


def warn_of_repeated_people(plain: Instance, split: Instance, changed: set[str]) -> None:
    """Each group gets the whole of an initial count that nobody split, which is seldom meant."""
    parameters, repeated, lost = split.evaluate.parameters, [], set()
    count, before = split.width // plain.width, plain.evaluate.parameters.given
    new = set(parameters.groups.factors[-1])
    # With N - i0 and i0, splitting only i0 still leaves N people in every group.
    totals = split.initial.sum(axis=0).reshape(plain.width, count)
    whole = np.allclose(totals, plain.initial.sum(axis=0)[:, None], rtol=1e-12, atol=0)
    for node, people in zip(split.system.declaration.nodes, split.initial, strict=True):
        used = {part.value for part in parameters.reached([node.initial]) if part.op == "parameter"}
        left = sorted(name for name in used - changed if _is_plain(parameters.given.get(name)))
        copied = (people.reshape(plain.width, count) > 0).all(axis=1).any()
        if count > 1 and copied and (not used & changed or (whole and left)):
            repeated.append(f"{node.name!r} ({', '.join(left) or 'a number'})")
        for name in used & changed:
            now = parameters.given[name]
            if isinstance(before.get(name), dict) and isinstance(now, dict) and now.keys() == new:
                lost.add(name)
    if repeated:
        warn(
            f"The initial count of {' and '.join(repeated)} was not split, so each of the "
            f"{count} groups starts with all of it. Give a list in parameters=."
        )
    if count > 1 and (flows := _repeated_flows(split, changed.isdisjoint)):
        warn(
            f"The {' and the '.join(flows)} was not split, so each of the {count} groups gets all "
            "of it. Give a list in parameters=."
        )
    if lost and plain.width > 1:
        warn(
            f"{' and '.join(sorted(lost))} went by the earlier groups, and now by the new ones "
            f"alone, so each of the {plain.width} earlier groups starts with all of a new group's "
            "people. Give an entry for each pair, or write a product such as 'share * population'."
        )


def could_repeat(before: Mapping[str, Any], changes: Mapping[str, Any]) -> set[str]:
    """Return the changed parameters that were 0 or went by group, so that no warning was due."""
    old = {name: before.get(name) for name in changes}
    return {name for name, v in old.items() if isinstance(v, dict) or (is_number(v) and v == 0)}


def warn_of_repeated_change(after: Instance, suspects: set[str]) -> None:
    """Warn if one of these parameters now gives all the groups one number of people."""
    given = after.evaluate.parameters.given
    by_group = {name for name, value in given.items() if isinstance(value, dict)}
    if flows := _repeated_flows(after, lambda names: names & suspects and not names & by_group):
        warn(
            f"The {' and the '.join(flows)} is not split, so each of the {after.width} groups gets "
            "all of it. Give a value for each group, as a list or a dict."
        )


def _repeated_flows(split: Instance, is_unsplit: Callable[[set[str]], object]) -> list[str]:
    """The births, counts and pulses that are a set number of people, the same in every group.

    ``is_unsplit`` judges one of them by the names of the parameters that it uses.
    """
    parameters, found = split.evaluate.parameters, []
    declaration = split.system.declaration
    entries = [("birth", node.place, node.birth, node.pulses) for node in declaration.nodes]
    entries += [("count", e.place, e.count, e.pulses) for e in declaration.edges if e.count]
    for what, place, steady, pulses in entries:
        for amount in [people for _, people in pulses] or [steady]:
            names = {part.value for part in parameters.reached([amount]) if part.op == "parameter"}
            needs = parameters.needs(amount)
            anyone = bool(needs) or np.any(split.evaluate(amount))
            if anyone and "state" not in needs and is_unsplit(names):
                found.append(f"{what} of {place} ({', '.join(sorted(names)) or 'a number'})")
                break
    return found


def _is_plain(value: Any) -> bool:
    return all(map(is_number, value.values() if isinstance(value, dict) else [value]))
