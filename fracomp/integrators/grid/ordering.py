"""Putting a step's instructions in an order in which they can be run.

A step is implicit: the rates read the state, and the state depends on the rates. Each such loop is
cut at a *tear*, where a guess stands for a value. The instructions then fall in three parts: those
before the loop, the loop itself, which is iterated, and those after it.
"""

import math
from collections import defaultdict

import networkx as nx
import numpy as np

from fracomp.assembly.lowering import indices
from fracomp.expressions.machine import CONTACT
from fracomp.integrators.grid.code import BLOCK, SELECT, StepCode

_NUMBERED = BLOCK, CONTACT, SELECT
"""The operations whose ``b`` is a number, and no register."""


def ordered(code: StepCode, defined_as: dict[int, int], first: list[int], size: int) -> StepCode:
    """Keep the instructions that are needed, sort them, and cut their loops.

    Args:
        code: With the instructions as they were written.
        defined_as: For each register that was read before its value was written, that value.
        first: Registers near which the loops are best cut.
        size: The number of registers.
    """
    written = code.instructions.tolist()
    reads = {out: [a] if op in _NUMBERED else [a, b] for op, out, a, b in written}
    results = code.channels, code.instantaneous, code.ports, code.discount_columns, code.watched
    wanted = [*first, *np.concatenate([part.ravel() for part in results]).tolist()]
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

    actual = np.arange(size)
    actual[list(aliases)] = list(aliases.values())
    lines = {
        out: (op, out, actual[a], b if op in _NUMBERED else actual[b]) for op, out, a, b in written
    }
    needed = [register for register in order if register in lines]
    before = [lines[r] for r in needed if r not in after_guess]
    loop = [lines[r] for r in needed if r in after_guess and r in before_value]
    after = [lines[r] for r in needed if r in after_guess and r not in before_value]
    return code._replace(
        instructions=indices(before + loop + after).reshape(-1, 4),
        loop=(len(before), len(before) + len(loop)),
        tears=indices([(value, guess) for guess, value in torn.items()]).reshape(-1, 2),
        channels=actual[code.channels],
        instantaneous=actual[code.instantaneous],
        ports=actual[code.ports],
        discount_columns=actual[code.discount_columns],
        watched=actual[code.watched],
    )


def _needed(reads: dict[int, list[int]], aliases: dict[int, int], wanted: list[int]) -> list[int]:
    """The registers that ``wanted`` rests on, each after those that it reads, loops aside."""
    graph = nx.DiGraph({-1: wanted, **reads, **{key: [value] for key, value in aliases.items()}})
    return list(nx.dfs_postorder_nodes(graph, -1))[:-1]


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
