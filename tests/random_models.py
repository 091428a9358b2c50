"""Random models whose true solutions come from outside fracomp.

``draw(seed, method)`` gives a case that ``method`` can solve. Each case has ``model()``, output
``times`` and ``exact()``, the counts by time, compartment and group. ``measure`` compares them.

| Family | Has | Truth |
|---|---|---|
| ``Chains`` | Any graph, groups, schedules, pulses, switches, profiles | Erlang chains, in scipy |
| ``Outbreak`` | An epidemic with turnover, waning, or a lockdown and a deep trough | The same |
| ``Populations`` | Births in proportion to the living, a cull, a predator | The same |
| ``Linear`` | Heavy-tailed stays, or a Caputo derivative | Laplace inversion, in mpmath |
| ``Delays`` | An epidemic with fixed delays | The method of steps, in scipy |
"""

import functools
import warnings
from itertools import pairwise
from typing import NamedTuple

import mpmath
import networkx as nx
import numpy as np
from scipy.integrate import solve_ivp

import fracomp as fc
from fracomp.plugins import FixedDelay, Gamma

ALWAYS = 1, lambda *_: 1


class Branch(NamedTuple):
    source: int
    target: int
    shape: int
    scale: float
    probability: tuple = ALWAYS


def constant(value):
    return float(value), lambda *_: float(value)


class Chains:
    """A gamma stay of whole shape is a chain of exponential stages.

    An infectivity ``exp(-fade * age)`` is a second copy of that chain, which also loses people at
    the rate ``fade``, and ``age * exp(-fade * age)`` is a third, which the second feeds.
    Each value is a pair: its expression, and a function of the time, counts and level.
    With ``exponential``, every stay is, and there is no profile. With ``autonomous``, nothing
    depends on the time.
    """

    end, atol = 60.0, 1e-11

    def __init__(self, seed, exponential=False, autonomous=False):
        self.rng = rng = np.random.default_rng(seed)
        self.exponential, self.autonomous = exponential, autonomous
        self.branches, self.rates, self.births, self.deaths, self.doses = [], [], {}, {}, {}
        self.levels, self.windows, self.infection = {0: 1.0}, [], None
        self.fade = 0 if exponential else rng.choice([0, rng.uniform(0.05, 0.3)])
        self.rising = bool(self.fade and rng.random() < 0.5)
        self.declare(rng)
        self.times = np.linspace(0, self.end, 61)

    def declare(self, rng):
        self.populate(["S", *"ABCD"[: rng.integers(2, 5)]])
        count = len(self.names)
        self.initial[-1] += rng.choice([0, 100])
        for source in range(count):
            if source == 1 or rng.random() < (0.7 if source else 0.3):
                for share in self.shares():
                    target = rng.choice([source + 1, source + 1, rng.integers(count)]) % count
                    self.add_stay(source, target, 10 ** rng.uniform(-0.5, 1), share)
            if rng.random() < 0.5:
                self.rates.append((source, rng.integers(count), self.value(0.1)))
            if rng.random() < 0.4:
                self.deaths[source] = self.value(0.02)
        born = rng.integers(count)
        self.births[born], self.dosed = self.value(10), (born + 1) % count
        self.infection, self.infectious = self.value(1e-3), {1, rng.integers(1, count)}
        if not self.autonomous:
            self.levels = {time: rng.uniform(0.2, 1.5) for time in (0, rng.integers(20, 160) / 4)}
            for _ in range(rng.integers(3)):
                self.doses[rng.integers(240) / 4] = rng.uniform(1, 200)

    def populate(self, names):
        self.names, groups = names, self.rng.choice([1, 1, 2, 3])
        self.contacts = self.rng.uniform(0, 2 / groups, (groups, groups)) if groups > 1 else None
        self.initial = np.zeros((len(names), groups))
        self.initial[0] = self.rng.uniform(500, 2000, groups)
        self.initial[1] = self.rng.uniform(1, 50, groups)

    def add_stay(self, source, target, scale, share=ALWAYS):
        shape = 1 if self.exponential else self.rng.integers(1, 5)
        self.branches.append(Branch(source, target, shape, scale, share))

    def value(self, size):
        """A value from 0 to twice ``size``."""
        rng = self.rng
        c, other = float(size * rng.uniform(0.2, 1)), rng.integers(len(self.names))
        name, middle, half = self.names[other], rng.uniform(5, 55), 10 ** rng.uniform(-2, 0.5)
        offset = f"(t - {middle}) / {half}"

        def window(t, x, _):
            return c * np.maximum(0.01, x[other] / (1 + x[other]) - ((t - middle) / half) ** 2)

        forms = [
            constant(c),
            (f"{c} / (1 + {name} / 200)", lambda t, x, _: c / (1 + x[other] / 200)),
            (
                f"{c} * min(1, 100 / (1 + {name}))",
                lambda t, x, _: c * np.minimum(1, 100 / (1 + x[other])),
            ),
            (f"{c} * level", lambda t, x, level: c * level),
            (f"{c} * (1 + sin(t / 3))", lambda t, *_: c * (1 + np.sin(t / 3))),
            (f"{c} * abs(cos(t / 7))", lambda t, *_: c * abs(np.cos(t / 7))),
            (
                f"{c} * max(0, 1 - abs({offset}))",
                lambda t, *_: c * max(0, 1 - abs(t - middle) / half),
            ),
            (f"{c} * max(0.01, {name} / (1 + {name}) - ({offset})^2)", window),
        ]
        form = rng.integers(3 if self.autonomous else len(forms))
        if form >= 6:
            self.windows += [middle - half, middle, middle + half]
        return forms[form]

    def shares(self):
        if self.rng.random() < 0.5:
            return [ALWAYS]
        text, share = self.value(0.45)
        return [(text, share), (f"1 - {text}", lambda *given: 1 - share(*given))]

    def model(self):
        names, graph = self.names, nx.MultiDiGraph()
        for name in names:
            graph.add_node(name, initial=f"{name}0")
        for key, values in (("birth", self.births), ("death", self.deaths)):
            nx.set_node_attributes(graph, {names[i]: v[0] for i, v in values.items()}, key)
        if self.doses:
            graph.nodes[names[self.dosed]]["birth"] = fc.Pulses(self.doses)
        for source, target, shape, scale, (share, _) in self.branches:
            stay = Gamma(int(shape), scale) if shape > 1 else fc.Exponential(mean=scale)
            graph.add_edge(names[source], names[target], kernel=stay, probability=share)
        for source, target, (rate, _) in self.rates:
            graph.add_edge(names[source], names[target], rate=rate)
        if self.infection:
            profile = f"{'age * ' * self.rising}exp(-{self.fade} * age)" if self.fade else 1
            infectivity = {names[index]: profile for index in self.infectious}
            graph.add_edge(*names[:2], rate=self.infection[0], infectivity=infectivity)
        initial = {f"{name}0": row for name, row in zip(names, self.initial, strict=True)}
        level = fc.Schedule(self.levels) if len(self.levels) > 1 else self.levels[0]
        model = fc.Model(graph, {"level": level} | {k: row[0] for k, row in initial.items()})
        if self.contacts is None:
            return model
        with warnings.catch_warnings():  # Each group is meant to have all the births.
            warnings.filterwarnings("ignore", "The birth .* was not split")
            return fc.stratify(model, list("xyz"[: len(self.contacts)]), self.contacts, initial)

    def exact(self):
        owner, entry, onward, exits = [], [], [], []
        for compartment in range(len(self.names)):
            own = [branch for branch in self.branches if branch.source == compartment]
            for branch in own or [Branch(compartment, 0, 1, np.inf)]:
                entry.append((len(owner), branch.probability[1]))
                owner += [compartment] * branch.shape
                onward += [1 / branch.scale] * branch.shape
                exits.append((len(owner) - 1, branch.target))
        owner, onward, times = np.array(owner), np.array(onward)[:, None], self.times
        members = owner == np.arange(len(self.names))[:, None]
        infectious = np.isin(owner, list(self.infectious) if self.infection else [])
        shape = (2 + self.rising, owner.size, self.initial.shape[1])

        def entering(people, *given):
            stages = np.zeros(shape)
            for first, share in entry:
                stages[:2, first] = people[owner[first]] * share(*given)
            return stages

        def change(t, flat, level):
            y = flat.reshape(shape)
            x = members @ y[0]
            inflow, hazard = np.zeros_like(x), np.zeros_like(x)
            moves = [(a, b, rate(t, x, level)) for a, b, (_, rate) in self.rates]
            if self.infection:
                pressure = infectious @ y[-1]
                if self.contacts is not None:
                    size = self.initial.sum(axis=0)
                    pressure = size * (self.contacts @ (pressure / size))
                moves.append((0, 1, self.infection[1](t, x, level) * pressure))
            for a, b, rate in moves:
                hazard[a] += rate
                inflow[b] += rate * x[a]
            for total, values in ((hazard, self.deaths), (inflow, self.births)):
                for index, (_, value) in values.items():
                    total[index] += value(t, x, level)
            passing = onward * y
            result = -passing - hazard[owner] * y
            for last, target in exits:
                inflow[target] += passing[0, last]
                passing[:, last] = 0
            result[:, 1:] += passing[:, :-1]
            result[1:] -= self.fade * y[1:]
            result[2:] += y[1]
            return (result + entering(inflow, t, x, level)).ravel()

        y, level = entering(self.initial, 0, self.initial, self.levels[0]), self.levels[0]
        found = np.empty((len(times), *shape))
        for start, stop in pairwise(sorted({self.end, *self.levels, *self.doses, *self.windows})):
            level = self.levels.get(start, level)
            if start in self.doses:
                dose = np.zeros_like(self.initial)
                dose[self.dosed] = self.doses[start]
                y = y + entering(dose, start, members @ y[0], level)
            options = dict(args=(level,), rtol=1e-11, atol=self.atol, dense_output=True)
            # Steps at the edge of stability would spoil the values between them.
            options["max_step"] = 2 / onward.max() if onward.any() else np.inf
            piece = solve_ivp(change, (start, stop), y.ravel(), "DOP853", **options)
            if (inside := (times >= start) & (times <= stop)).any():
                found[inside] = piece.sol(times[inside]).T.reshape(-1, *shape)
            y = piece.y[:, -1].reshape(shape)
        return members @ found[:, 0]


class Outbreak(Chains):
    """S, A (latent, or infectious too), B and R. A lockdown may take it down to 1e-40 or so."""

    end, atol = 600.0, 1e-100

    def declare(self, rng):
        self.populate(["S", "A", "B", "R"])
        if self.contacts is not None and rng.random() < 0.3:
            self.contacts = np.diag(rng.uniform(0.7, 1.3, len(self.contacts)))
        self.add_stay(1, 2, rng.uniform(0.5, 2))
        self.add_stay(2, 3, rng.uniform(1, 3))
        self.infectious = {2, rng.integers(1, 3)}
        if rng.random() < 0.5:
            turnover = 10 ** rng.uniform(-3.5, -2)
            self.deaths = dict.fromkeys(range(4), constant(turnover))
            self.births[0] = constant(turnover * 1000)
        if rng.random() < 0.3:
            self.add_stay(3, 0, rng.uniform(30, 200))
        c = rng.uniform(2, 6) / 1000 / (self.branches[1].shape * self.branches[1].scale)
        self.infection = f"{c} * level", lambda t, x, level: c * level
        if not self.autonomous and rng.random() < 0.7:
            start = rng.uniform(2, 15)
            self.levels = {0: 1.0, start: rng.choice([0, 0.05]), start + rng.uniform(20, 150): 2.0}


class Populations(Chains):
    """The young, Y, mature into adults, A, whom a cull or a predator, P, all but wipes out."""

    end, atol = 200.0, 1e-100

    def declare(self, rng):
        self.names, self.contacts = ["Y", "A", "P"], None
        size, birth, eaten = 10 ** rng.uniform(0, 9), rng.uniform(1, 3), rng.uniform(0.5, 5)
        self.initial = size * np.array([[0], [1], [rng.choice([0, 0.01])]])
        self.add_stay(0, 1, rng.uniform(0.1, 0.5))
        self.levels = {0: 0.0} if self.autonomous else {0: 3 * birth, rng.uniform(10, 40): 0.0}
        self.births[0] = f"{birth} * A", lambda t, x, _: birth * x[1]
        self.births[2] = f"{eaten / size} * A * P", lambda t, x, _: eaten / size * x[1] * x[2]
        self.deaths[1] = (
            f"level + (A + {eaten} * P) / {size}",
            lambda t, x, level: level + (x[1] + eaten * x[2]) / size,
        )
        self.deaths[2] = constant(rng.uniform(0.3, 1))


class Linear:
    """A graph with no cycle, so that every singularity of a transform lies on the real axis."""

    times = np.array([0, 0.1, 1, 3, 10, 30, 100])

    def __init__(self, seed, method="auto"):
        rng = np.random.default_rng(seed)
        self.names = list("ABCD"[: rng.integers(2, 5)])
        count = len(self.names)
        self.order = rng.uniform(0.3, 1) if method != "cohort" and rng.random() < 0.25 else 1
        self.initial = rng.choice([0, 10, 1000], count) + 100.0 * (np.arange(count) == 0)
        self.births = rng.choice([0, 0, 5.0], count)
        self.deaths = 10 ** rng.uniform(-3, 0, count) * (rng.random(count) < 0.5)
        self.rates, self.stays = [], {}
        for source in range(count - 1):
            self.rates.append((rng.integers(source + 1, count), 10 ** rng.uniform(-3, 0)))
            if self.order == 1:
                self.stays[source] = self.stay(rng, 2 if method == "modes" else 3)

    @staticmethod
    def stay(rng, kinds):
        """A kernel, and the transform of its density."""
        alpha, tau, rate = rng.uniform(0.2, 1), 10 ** rng.uniform(-1, 1.5), rng.uniform(0, 0.2)
        heavy, shape = fc.MittagLeffler(alpha, tau), rng.uniform(0.5, 4)
        return [
            (heavy, lambda s: 1 / (1 + (tau * s) ** alpha)),
            (
                fc.Tempered(heavy, rate),
                lambda s: 1 - s / (s + rate) / (1 + (tau * (s + rate)) ** -alpha),
            ),
            (Gamma(shape, tau), lambda s: (1 + tau * s) ** -shape),
        ][rng.integers(kinds)]

    def model(self):
        names, graph = self.names, nx.MultiDiGraph()
        for c, name in enumerate(names):
            graph.add_node(name, initial=self.initial[c], birth=self.births[c])
            graph.nodes[name]["death"] = self.deaths[c]
        for source, (target, rate) in enumerate(self.rates):
            graph.add_edge(names[source], names[target], rate=rate)
        for source, (kernel, _) in self.stays.items():
            graph.add_edge(names[source], names[source + 1], kernel=kernel)
        model = fc.Model(graph)
        return model if self.order == 1 else fc.caputo(model, self.order, units="naive")

    def exact(self):
        @functools.cache
        def transforms(s):
            power, counts = s**self.order, []
            entering = [(x * power + b) / s for x, b in zip(self.initial, self.births, strict=True)]
            for c, (target, rate) in enumerate([*self.rates, (0, 0)]):
                shifted = power + self.deaths[c] + rate
                by_clock = self.stays[c][1](shifted) if c in self.stays else 0
                counts.append(entering[c] * (1 - by_clock) / shifted)
                entering[(c + 1) % len(entering)] += entering[c] * by_clock
                entering[target] += rate * counts[c]
            return counts

        def count(c, t):
            return float(mpmath.invertlaplace(lambda s: transforms(s)[c], t, method="talbot"))

        later = [[count(c, t) for c in range(len(self.names))] for t in self.times[1:].tolist()]
        return np.array([self.initial, *later])[..., None]


class Delays:
    """An SEIRS model. Each count is a difference of the total ever infected, at two lags."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.unit, self.lags = rng.uniform(1, 3), rng.integers([1, 1, 3], [3, 5, 15])
        self.susceptible, self.seeds = rng.uniform(500, 2000), rng.uniform(1, 30)
        self.rate = rng.uniform(1, 4) / (self.susceptible * self.unit * self.lags[1])
        self.swing, self.fade = rng.choice([0, 0.5]), rng.choice([0, 0.1])
        self.times = self.unit * np.append(0, np.arange(0.37, 30))

    def model(self):
        graph = nx.DiGraph()
        graph.add_node("S", initial=self.susceptible)
        graph.add_node("E", initial=self.seeds)
        rate = f"{self.rate} * (1 + {self.swing} * sin(t / 5))"
        profile = f"exp(-{self.fade} * age)" if self.fade else 1
        for (source, target), lag in zip(pairwise("EIRS"), self.lags, strict=True):
            graph.add_edge(source, target, kernel=FixedDelay(lag * self.unit))
        graph.add_edge("S", "E", rate=rate, infectivity={"I": profile})
        return fc.Model(graph)

    def exact(self):
        ends, steps = [0, *np.cumsum(self.lags)], []

        def totals(step, x, lag):
            """The people infected ``lag`` units before, and those faded by the time since."""
            return steps[step - lag](x) if step >= lag else np.zeros(2)

        def change(x, y, step):
            latent, removed, returned = (totals(step, x, lag) for lag in ends[1:])
            pressure = latent[1] - np.exp(-self.fade * self.unit * self.lags[1]) * removed[1]
            rate = self.rate * (1 + self.swing * np.sin((step * self.unit + x) / 5))
            cases = rate * pressure * (self.susceptible + self.seeds - y[0] + returned[0])
            return [cases, cases - self.fade * y[1]]

        y, found = [self.seeds] * 2, []
        for step in range(30):
            options = dict(args=(step,), rtol=1e-12, atol=1e-12, dense_output=True)
            options["max_step"] = self.unit / 8
            piece = solve_ivp(change, (0, self.unit), y, "DOP853", **options)
            steps.append(piece.sol)
            y = piece.y[:, -1]
        for time in self.times:
            step, x = divmod(time, self.unit)
            stages = -np.diff([totals(int(step), x, lag)[0] for lag in ends])
            found.append([self.susceptible + self.seeds - stages.sum(), *stages])
        return np.array(found)[..., None]


def draw(seed, method="auto"):
    """The families take turns. For ``"modes"``, every stay is a sum of exponentials."""
    family = [Chains, Outbreak, Linear, Chains, Populations, Delays][seed % 6]
    if family is Linear:
        return Linear(seed, method)
    if family is Delays:
        return Delays(seed) if method != "modes" else Outbreak(seed, exponential=True)
    return family(seed, exponential=method == "modes" or (method == "auto" and seed % 5 == 0))


class Errors(NamedTuple):
    true: float
    stated: float
    warned: bool


def measure(case, method="auto", **options):
    """Solve a case, and find its error as a share of each compartment's largest value."""
    model, exact = case.model(), case.exact()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fc.FracompWarning)
        solution = fc.solve(model, case.times, method, **options)
    counts = solution.to_frame(by_group=True).to_numpy().reshape(exact.shape)
    peaks = [[solution.peak(c, g)[1] for g in model.groups or [None]] for c in model.compartments]
    size = np.maximum(np.abs(exact).max(axis=0), 1e-4 * np.array(peaks))
    # The truth itself is good only to about this share of the whole population.
    gap = np.abs(counts - exact).max(axis=0) - 1e-12 * exact.max()
    return Errors(max(0, (gap / np.maximum(size, 1e-300)).max()), solution.error, bool(caught))
