"""Putting a step's instructions in an order in which they can be run.

A step is implicit: the rates read the state, and the state depends on the rates. Each such loop is
cut at a *tear*, where a guess stands for a value. The instructions then fall in three parts: those
before the loop, the loop itself, which is iterated, and those after it.
"""

import math
from collections import defaultdict

import numpy as np

from fracomp.assembly.lowering import indices
from fracomp.expressions.machine import ADD, CONTACT, MUL, SUB, TOTAL
from fracomp.integrators.grid.code import BLOCK, RESOLVE, SELECT, VARIATION, StepCode
from fracomp.support.arrays import Array

_NUMBERED = BLOCK, CONTACT, SELECT
"""The operations whose ``b`` is a number, and no register."""
_RESULTS = "channels", "instantaneous", "ports", "discount_columns", "watched"
"""The fields of a ``StepCode`` whose registers the sweeps read."""
_LINEAR = *_NUMBERED, ADD, SUB, TOTAL, VARIATION
"""The operations whose derivative needs no value."""


def ordered(code: StepCode, defined_as: dict[int, int], first: list[int]) -> tuple[StepCode, Array]:
    """Keep the instructions that are needed, sort them, cut their loops, and pack their registers.

    Args:
        code: With the instructions as they were written.
        defined_as: For each register that was read before its value was written, that value.
        first: Further registers that are needed. The loops are cut near the earliest of them.

    Returns:
        The code, and for each of the old registers its new number. Those that nothing reads share
        the last one.
    """
    written = code.instructions.tolist()
    reads = {out: [a] if op in _NUMBERED else [a, b] for op, out, a, b in written}
    wanted = [*first, *np.concatenate([getattr(code, name).ravel() for name in _RESULTS]).tolist()]
    torn = _torn(reads, defined_as, wanted)
    aliases = {register: value for register, value in defined_as.items() if register not in torn}
    order = _needed(reads, aliases, [*torn.values(), *wanted])

    sources = {register: [value] for register, value in aliases.items()} | reads
    after_guess, before_value = set(torn), set(torn.values())
    for register in order:
        if after_guess.intersection(sources.get(register, ())):
            after_guess.add(register)
    for register in reversed(order):
        if register in before_value:
            before_value.update(sources.get(register, ()))

    actual = np.arange(code.size)
    actual[list(aliases)] = list(aliases.values())
    lines = {out: (op, out, a, b) for op, out, a, b in written}
    needed = [register for register in order if register in lines]
    before = [lines[r] for r in needed if r not in after_guess]
    loop = [lines[r] for r in needed if r in after_guess and r in before_value]
    after = [lines[r] for r in needed if r in after_guess and r not in before_value]

    taped = actual[_read_by_derivatives(code, before + loop + after)].tolist()
    used = list(dict.fromkeys([*taped, *actual[order].tolist(), *torn]))
    place = np.full(code.size, len(used))
    place[used] = range(len(used))
    place = place[actual]
    instructions = [
        (op, place[out], place[a], b if op in _NUMBERED else place[b])
        for op, out, a, b in before + loop + after
    ]
    packed = code._replace(
        instructions=indices(instructions).reshape(-1, 4),
        loop=(len(before), len(before) + len(loop)),
        tears=place[indices([(value, guess) for guess, value in torn.items()]).reshape(-1, 2)],
        taped=len(set(taped)),
        size=len(used) + 1,
    )
    renumbered = *_RESULTS, "signals", "arrivals"
    return packed._replace(**{name: place[getattr(code, name)] for name in renumbered}), place


def _read_by_derivatives(code: StepCode, lines: list[tuple[int, int, int, int]]) -> list[int]:
    """The registers that a taped solve keeps: for derivatives, and to check its head counts."""
    found = code.channels[: code.first_stay[-1], 1].tolist()
    found += [*code.ports[:, :2].flat, *code.discount_columns.flat]
    for op, out, a, b in lines:
        if op not in _LINEAR:
            found += {MUL: [a, b], RESOLVE: [b, out]}.get(op, [a, b, out])
    return found


def _needed(reads: dict[int, list[int]], aliases: dict[int, int], wanted: list[int]) -> list[int]:
    """The registers that ``wanted`` rests on, each after those that it reads, loops aside."""
    sources = reads | {key: [value] for key, value in aliases.items()}
    order, seen, path = [], set(), [(-1, iter(wanted))]
    while path:
        for register in path[-1][1]:
            if register not in seen:
                seen.add(register)
                path.append((register, iter(sources.get(register, ()))))
                break
        else:
            order.append(path.pop()[0])
    return order[:-1]


def _torn(
    reads: dict[int, list[int]], defined_as: dict[int, int], wanted: list[int]
) -> dict[int, int]:
    """The defined registers that are read before their turn, and so must be guessed."""
    order = _needed(reads, defined_as, wanted)
    turn = {register: place for place, register in enumerate(order) if register in defined_as}
    first_read: dict[int, float] = defaultdict(lambda: math.inf)
    for register, place in turn.items():
        first_read[defined_as[register]] = min(first_read[defined_as[register]], place)
    for register in reversed(reads):
        for operand in reads[register]:
            first_read[operand] = min(first_read[operand], first_read[register])
    return {r: defined_as[r] for r, place in turn.items() if first_read[r] <= place}
