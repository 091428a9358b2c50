"""A model, data and priors, read into a likelihood and a joint prior."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fracomp.declaration.names import base_name
from fracomp.inference.bayes import hierarchy
from fracomp.inference.bayes.joint import JointPrior
from fracomp.inference.bayes.priors import Pooled, Prior, RandomWalk, positive
from fracomp.inference.chance import Chance
from fracomp.inference.columns import DISPERSED, LOGNORMAL, SQUARES, Column
from fracomp.inference.frames import align_start
from fracomp.inference.likelihood import DefaultRtol, Likelihood
from fracomp.inference.space import space_of
from fracomp.model.model import Model
from fracomp.support.errors import LimitError, ModelError, held_warnings, located, suggestion

MOST_LEVELS = 1000
_DEFAULT_RTOL = DefaultRtol(1e-5)
"""It is looser than a fit's, since a sampler solves very often and its draws are random anyway."""


class Target:
    """A likelihood together with its priors: the density that the sampler draws from.

    The arguments are those of ``sample``.

    Attributes:
        likelihood: Its names are the constant parameters, the entries of the pooled ones, each
            walk's levels, the weekdays' factors and the noise's parameters.
        prior: Its values are those, and then the pools' and the walks' own, such as an ``sd``.
        chosen: The names whose priors the user gave.
        walks: Those of them that have a random walk.
        chance: The chance in transmission, if it is counted. Each of its latent parameters is a
            further walk, whose levels are independent.
        latent: The places of those levels among the prior's values.
    """

    chance: Chance | None = None
    latent: frozenset[int] = frozenset()

    def __init__(
        self,
        model: Model,
        data: Any,
        observe: Any,
        priors: Any,
        loss: Any,
        start: Any,
        weights: Any,
        rtol: float | None,
    ) -> None:
        model, start = align_start(model, data, start)
        self._model, self._arguments = model, (data.copy(), copy.copy(observe))
        self._options = dict(loss=loss, start=start, weights=copy.copy(weights))
        self._options["rtol"] = _DEFAULT_RTOL if rtol is None else rtol
        self._constant, self._pooled, self._walks, of_noise = _sorted(model, priors, loss)
        # A likelihood with one level of each walk tells how far the data reaches.
        probe = self.with_levels([1] * len(self._walks))
        self.counts = [
            self.levels_to(walk, *_reach(probe, name)) for name, walk in self._walks.items()
        ]
        with held_warnings():  # The probe has given them.
            self.likelihood = self.with_levels(self.counts) if self._walks else probe
        self.prior, self.chosen = self._joint(of_noise), set(priors)
        self.chosen |= {f"{name}.{field}" for name in self._pooled for field in ("centre", "sd")}
        self.walks, self._of_noise = list(self._walks), of_noise

    def with_chance(self, chance: Chance) -> "Target":
        """The same target, with the latent parameters of chance in transmission."""
        from scipy import stats

        other, predictor = copy.copy(self), self.likelihood.unrefined
        luck = RandomWalk(stats.lognorm(1), chance.period, sd=1, persistence=0, level=1)
        count = chance.levels_to(float(predictor.solver.times[-1]))
        other.chance, other._walks = chance, self._walks | dict.fromkeys(chance.latent, luck)
        other.counts = self.counts + [count] * len(chance.latent)
        with held_warnings():  # The target without chance has given them.
            other.likelihood = other.with_levels(other.counts)
        other.prior = other._joint(self._of_noise)
        names = enumerate(other.prior.names)
        other.latent = frozenset(i for i, name in names if base_name(name) in chance.latent)
        return other

    def levels_to(self, walk: RandomWalk, end: float, inclusive: bool) -> int:
        """How many levels begin before ``end``, or at it if ``inclusive``."""
        if self.chance and walk is self._walks[self.chance.latent[0]]:
            return self.chance.levels_to(end)
        count = max(math.ceil(end / walk.every + (1e-9 if inclusive else -1e-9)), 1)
        if count > MOST_LEVELS:
            raise LimitError(
                f"A RandomWalk with every={walk.every:g} has {count:,} levels by t = {end:g}, and "
                f"the limit is {MOST_LEVELS:,}.",
                "Raise every, or take a shorter span.",
            )
        return count

    def with_levels(self, counts: Sequence[int]) -> Likelihood:
        """The likelihood, with so many levels of each walk."""
        model, free = self._model, {name: own.median for name, own in self._constant.items()}
        if self.chance:
            model = self.chance.added_to(model, counts[-1])
        for name, rule in self._pooled.items():
            model, entries = hierarchy.with_entries(model, name, rule)
            free |= entries
        for (name, walk), count in zip(self._walks.items(), counts, strict=True):
            model, levels = hierarchy.with_levels(model, name, walk, count)
            free |= levels
        return Likelihood(model, *self._arguments, free, **self._options)

    def _joint(self, of_noise: Mapping[str, Any]) -> JointPrior:
        likelihood, predictor = self.likelihood, self.likelihood.unrefined
        names, free = list(likelihood.names), int(predictor.owners.max()) + 1
        bounds = dict.fromkeys(names[:free], (0.0, math.inf))
        bounds |= {name: (own.low, own.high) for name, own in self._constant.items()}
        with np.errstate(invalid="ignore"):
            space = space_of(predictor, bounds)
        priors: dict[int, Prior | float] = {}
        for place, (name, own) in enumerate(self._constant.items()):
            with located(f"The prior of {name!r}"):
                priors[place] = Prior(own.given, space.low[place], space.high[place])
        parts = hierarchy.Hierarchy(self._model, names, priors)
        for name, pooled in self._pooled.items():
            parts.add_pooled(name, pooled)
        for (name, rule), count in zip(self._walks.items(), self.counts, strict=True):
            parts.add_walk(name, rule, count)
        others = likelihood.names[free:]
        if "sd" in self._model.parameters and "sd" in others:  # A draw must not pass for that one.
            names[free + others.index("sd")] = "noise_sd"
            others = tuple(names[free : len(likelihood.names)])
        if unknown := sorted(of_noise.keys() - {*others, *map(base_name, others)}):
            name = unknown[0]
            raise ModelError(
                f"priors= names {name!r}, which this noise does not have.", suggestion(name, others)
            )
        defaults = _defaults(likelihood.noise.columns, predictor.size - free)
        for place, (name, default) in enumerate(zip(others, defaults, strict=True), free):
            with located(f"The prior of {name!r}"):
                priors[place] = positive(of_noise.get(name, of_noise.get(base_name(name), default)))
        hyper = [*parts.sds, *range(predictor.size, len(likelihood.names))]
        return JointPrior(names, priors, parts.walks, hyper, space.ordered, parts.pools)


def _sorted(
    model: Model, priors: Any, loss: Any
) -> tuple[dict[str, Prior], dict[str, Pooled], dict[str, RandomWalk], dict[str, Any]]:
    """The priors of constant parameters, the pooled ones, the walks, and those of the noise."""
    if not isinstance(priors, Mapping) or not priors:
        raise ModelError(
            "priors= must give a prior for at least one parameter.",
            "Write priors={'omega': stats.lognorm(0.5, scale=3), 'share': (0, 1)}.",
        )
    constant, pooled, walks, of_noise = {}, {}, {}, {}
    for name, given in priors.items():
        if not isinstance(name, str):
            raise ModelError(f"priors= has the key {name!r}.", "Give the name of a parameter.")
        if is_of_noise(model, name, loss):
            of_noise[name] = given
        elif isinstance(given, Pooled):
            hierarchy.check_rule(model, name, priors)
            pooled[name] = given
        elif isinstance(given, RandomWalk):
            hierarchy.check_rule(model, name, priors)
            walks[name] = given
        else:
            with located(f"The prior of {name!r}"):
                constant[name] = Prior(given)
    if not (constant or pooled or walks):
        raise ModelError("priors= names only the noise.", "Add a parameter of the model.")
    return constant, pooled, walks, of_noise


def is_of_noise(model: Model, name: str, loss: Any) -> bool:
    """Whether a prior is that of the noise or of a weekday. The model's own names come first."""
    whole = base_name(name)
    if whole != "sd":
        return whole in {"dispersion", "weekday", "noise_sd"} - model.parameters.keys()
    if isinstance(loss, str) and loss not in (SQUARES, LOGNORMAL):
        return False
    return "sd" not in model.parameters or (name != "sd" and loss == LOGNORMAL)


def _reach(probe: Likelihood, name: str) -> tuple[float, bool]:
    """The end of the last row, and whether a level that begins there is seen in that row."""
    predictor = probe.unrefined
    parts = [part for column in predictor.columns for part in column.parts]
    parameters = predictor.assembly.instance.evaluate.parameters
    seen = parameters.used_by([part.value for part in parts if part.flows is None])
    end = max(float(column.ends(column.times)[-1]) for column in predictor.columns)
    return end, name in seen


def _defaults(columns: Sequence[Column], weekdays: int) -> list[Any]:
    """Weak priors for the weekdays' factors, and then for the noise in the order of its names."""
    from scipy import stats

    found = {}
    squares = [c.values * np.sqrt(c.weights) for c in columns if c.loss == SQUARES]
    for index, column in enumerate(columns):
        if column.loss == SQUARES:
            found[-1] = stats.halfnorm(scale=np.sqrt(np.mean(np.hstack(squares) ** 2)) or 1)
        elif column.loss == LOGNORMAL:
            found[index] = stats.halfnorm(scale=np.sqrt(column.weights.mean()))
        elif column.loss in DISPERSED:
            found[index] = stats.levy()  # So that 1/√k is half-normal, and may be all but 0.
    return [stats.lognorm(1)] * weekdays + list(found.values())
