"""Inputs that can share one pass for tangents, because no block of the results depends on two.

Each block, such as a column of data, gets a code: half of a few passes for adjoints, in which it
has random weights. An input's adjoint is exactly 0 in a pass that weights no block that it reaches.
So it can reach only those blocks whose whole code gave it an adjoint. No code holds another, so an
input that reaches one block is traced to that block, and one that reaches several to some more.

Nothing is assumed of the function, and the pattern is found anew at each point. The inputs are then
coloured greedily (Curtis, Powell and Reid, 1974).
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracomp.support.arrays import Array


class Colouring(NamedTuple):
    colours: Array
    """By input, the pass for tangents that it takes part in."""
    reach: Array
    """By input and block, whether the one may change the other."""


def probes_for(blocks: Array) -> int:
    """Return how many passes for adjoints give each block a code of its own."""
    return next(n for n in itertools.count(2) if math.comb(n, n // 2) > blocks.max(initial=0))


def colouring_of(gradient: Callable[[Array], Array], blocks: Array) -> Colouring:
    """``gradient`` takes a weight for each result, and ``blocks`` has the number of its block."""
    probes = probes_for(blocks)
    halves = itertools.combinations(range(probes), probes // 2)
    codes = np.zeros((blocks.max(initial=0) + 1, probes), bool)
    for code, half in zip(codes, halves, strict=False):
        code[list(half)] = True
    weights = np.random.default_rng(0).uniform(1, 2, blocks.size)
    is_silent = np.array([gradient(weights * chosen[blocks]) == 0 for chosen in codes.T])
    reach = ~(codes @ is_silent).T

    taken: list[int] = []  # By colour, a bit for each block that one of its inputs reaches.
    colours = np.empty(len(reach), np.int64)
    for place, packed in enumerate(np.packbits(reach, axis=1)):
        bits = int.from_bytes(packed.tobytes())
        colour = next((c for c, others in enumerate(taken) if not bits & others), len(taken))
        if colour == len(taken):
            taken.append(0)
        taken[colour] |= bits
        colours[place] = colour
    return Colouring(colours, reach)
