"""The groups of a model, and the labels by which users pick them or give them values.

Each stratification adds a *factor*, which is a list of labels. A group has one label of each
factor, and the last factor varies fastest. Fewer labels pick all the groups that have them.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, suggestion
from fracomp.support.text import first_repeat

Label = str | tuple[str, ...]
"""One label, or several in the order of their factors."""
_Pick = tuple[int | None, ...]
"""By factor, the place of one label, or None for all of them."""


class UnknownName(ModelError, KeyError):
    """Also a ``KeyError``, as a failed ``solution[name]`` is expected to be."""


def spelled(label: Label) -> str:
    """As it stands between the brackets of ``"omega[0-4, north]"``."""
    return label if isinstance(label, str) else ", ".join(label)


class Groups(tuple[str, ...]):
    """The names of the groups, in order. ``kind`` is the word for one in a message."""

    factors: tuple[tuple[str, ...], ...]
    kind: str

    def __new__(cls, factors: Sequence[Sequence[str]] = (), kind: str = "group") -> "Groups":
        names = map(spelled, itertools.product(*factors)) if factors else ()
        self = super().__new__(cls, names)
        self.factors, self.kind = tuple(map(tuple, factors)), kind
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.factors, self.kind

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.factors))

    @cached_property
    def labels(self) -> tuple[Label, ...]:
        """The groups as users see them: tuples if there are several factors."""
        return tuple(itertools.product(*self.factors)) if self.factors[1:] else tuple(self)

    @cached_property
    def _places(self) -> dict[str, tuple[int, int]]:
        return {
            label: (axis, index)
            for axis, factor in enumerate(self.factors)
            for index, label in enumerate(factor)
        }

    @cached_property
    def _numbers(self) -> Array:
        return np.arange(len(self)).reshape(self.shape)

    def members(self, label: Any) -> Array:
        """The indices of the groups that a label picks, or several labels in any order."""
        return self._members(self._pick(label))

    def _members(self, pick: _Pick) -> Array:
        return self._numbers[tuple(slice(None) if i is None else i for i in pick)].ravel()

    @cached_property
    def _sums(self) -> dict[_Pick, int]:
        picks = itertools.product(*([*range(size), None] for size in self.shape))
        return {pick: i for i, pick in enumerate(sorted(picks, key=lambda own: own.count(None)))}

    @cached_property
    def sums(self) -> tuple[Array, Array]:
        """The members of all that labels can pick, end to end, and where each pick starts.

        The single groups come first, and the whole last. A model with no groups counts as one.
        """
        picked = [self._members(pick) for pick in self._sums] if self else [np.zeros(1, int)] * 2
        return np.concatenate(picked), np.cumsum([0, *map(len, picked)])

    def place_in_sums(self, label: Any) -> int:
        return -1 if label is None else self._sums[self._pick(label)]

    def label(self, given: Any) -> Label:
        """The usual form of whatever ``members`` takes."""
        return self._label(self._pick(given))

    def _label(self, pick: _Pick) -> Label:
        own = [factor[i] for factor, i in zip(self.factors, pick, strict=True) if i is not None]
        return own[0] if len(own) == 1 else tuple(own)

    def _pick(self, label: Any, within: _Pick = ()) -> _Pick:
        pick = list(within or [None] * len(self.factors))
        several = isinstance(label, tuple) and label and str(label) not in self._places
        for part in label if several and self.factors[1:] else [label]:
            if (own := self._split(str(part))) is None:
                unknown = self._unknown(str(part))
                raise UnknownName(
                    f"There is no {self.kind} {unknown!r}.", suggestion(unknown, self._places)
                )
            for axis, index in map(self._places.__getitem__, own):
                if (other := pick[axis]) is not None:
                    raise UnknownName(
                        f"No {self.kind} is both {self.factors[axis][other]!r} and "
                        f"{self.factors[axis][index]!r}.",
                        "Give at most one label of each stratification.",
                    )
                pick[axis] = index
        return tuple(pick)

    def _split(self, text: str, most: int | None = None) -> list[str] | None:
        """The labels in a text. Each may have commas of its own, as ``"(0, 5]"`` does."""
        if text in self._places:
            return [text]
        most = len(self.factors) if most is None else most
        for at in (at for at, letter in enumerate(text) if letter == "," and most > 1):
            if text[:at] in self._places:
                rest = self._split(text[at + 1 :].removeprefix(" "), most - 1)
                if rest is not None:
                    return [text[:at], *rest]
        return None

    def _unknown(self, text: str) -> str:
        parts = [part.strip() for part in text.split(",")]
        wrong = [part for part in parts if part not in self._places]
        return wrong[0] if len(wrong) == 1 and self.factors[1:] else text

    def entries(self, value: Any, changes: Mapping[Any, Any] = {}) -> dict[Label, Any]:
        """A value with an entry for each label of one factor, or each combination of several.

        It may be a list, a dict, a Series, or any of those inside another. ``changes`` replace
        some entries, and those with more labels come last.
        """
        given = list(self._flattened(value, (None,) * len(self.factors)))
        changed = [(self._pick(label), entry) for label, entry in changes.items()]
        changed.sort(key=lambda item: -item[0].count(None))
        axes = {a for pick, _ in given + changed for a, i in enumerate(pick) if i is not None}
        ranges = [
            range(size) if a in (axes or {0}) else [None] for a, size in enumerate(self.shape)
        ]

        def spread(items: list[tuple[_Pick, Any]]) -> Iterator[tuple[_Pick, Any]]:
            for pick, entry in items:
                own = (whole if i is None else [i] for whole, i in zip(ranges, pick, strict=True))
                yield from zip(itertools.product(*own), itertools.repeat(entry))

        found = dict(listed := list(spread(given)))
        for pick in itertools.product(*ranges):
            if pick not in found:
                raise ModelError(
                    f"It has no entry for the {self.kind} {self._label(pick)!r}.", "Add one."
                )
        if len(listed) > len(found):
            raise ModelError(
                f"It names a {self.kind} twice.", f"Give one entry for each {self.kind}."
            )
        found.update(spread(changed))
        return {self._label(pick): found[pick] for pick in itertools.product(*ranges)}

    def _flattened(self, value: Any, pick: _Pick) -> Iterator[tuple[_Pick, Any]]:
        free = [axis for axis, index in enumerate(pick) if index is None]
        if not free or not has_entries(value):
            yield pick, value
            return
        listed = not hasattr(value, "keys")
        if getattr(value, "ndim", 0) == 1 and not listed:  # A Series may have no labels.
            labels = set(map(str, value.index))
            plain = list(value.index) == list(range(len(value)))
            listed = plain and all(labels != set(self.factors[axis]) for axis in free)
        if not listed:
            for label, entry in value.items():
                yield from self._flattened(entry, self._pick(label, pick))
            return
        value = list(value)
        axes = self._axes_of_list(value, free)
        places = itertools.product(*(range(self.shape[axis]) for axis in axes))
        for place, entry in zip(places, value, strict=True):
            chosen = dict(zip(axes, place, strict=True))
            yield from self._flattened(entry, tuple(chosen.get(a, i) for a, i in enumerate(pick)))

    def _axes_of_list(self, value: list[Any], free: list[int]) -> list[int]:
        """The factors that a list runs over, which its length must make plain."""
        sizes = [self.shape[axis] for axis in free]
        fitting = [axis for axis in free if self.shape[axis] == len(value)]
        depth, inner = 1, value
        while len(inner) and has_entries(inner[0]) and not hasattr(inner[0], "keys"):
            depth, inner = depth + 1, inner[0]
        if len(fitting) == 1 or (fitting and depth == len(free)):
            return fitting[:1]
        if fitting:
            raise ModelError(
                f"It is a list of {len(value)}, and {len(fitting)} stratifications have that many "
                "labels.",
                "Give a dict by label.",
            )
        if len(value) == math.prod(sizes):
            return free
        each = f"each {self.kind}" + " or each label of one stratification" * (len(free) > 1)
        raise ModelError(
            f"It has {len(value)} entries, but the model has {' × '.join(map(str, sizes))} "
            f"{self.kind}s.",
            f"Give one value, or one for {each}.",
        )

    def owners(self, entries: Mapping[Label, Any]) -> Array:
        """For each group, the place of its entry among these, which ``entries`` returned."""
        pick = self._pick(next(iter(entries)))
        shape = [1 if i is None else size for i, size in zip(pick, self.shape, strict=True)]
        return np.broadcast_to(np.arange(len(entries)).reshape(shape), self.shape).ravel()

    def refuse_shared_labels(self) -> None:
        if (label := first_repeat(itertools.chain(*self.factors))) is not None:
            raise ModelError(
                f"Two stratifications have the label {label!r}, so it would not say which groups "
                "it picks.",
                f"Rename one, as in 'region {label}'.",
            )
        if self.factors[1:] and (name := first_repeat((*self, *self._places))) is not None:
            raise ModelError(f"{name!r} could name two groups.", "Take out a label's comma.")


def has_entries(value: Any) -> bool:
    """Whether a value is a collection of others, by position or by label."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple | range) or hasattr(value, "keys")
