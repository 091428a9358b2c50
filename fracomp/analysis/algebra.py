"""The next-generation matrix and the disease-free state in SymPy. It is imported on first use.

Expressions are built from the tree, node by node, so a user's text is never parsed by SymPy. All
that is not rational, such as (τγ)^α, stands as one symbol while the matrices are worked.
"""

import functools
import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from fracomp.analysis import matrices
from fracomp.analysis.laplace import scipy_gamma
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import NextGeneration, forces_of_infection, transitions
from fracomp.analysis.state import read_state
from fracomp.analysis.supports import balanced
from fracomp.analysis.threshold import disease_free_counts
from fracomp.declaration.groups import spelled
from fracomp.expressions.operations import OPERATIONS
from fracomp.expressions.tree import ZERO, Expr, walk
from fracomp.kernels import Exponential, MittagLeffler, behaves_as, fields
from fracomp.kernels.deferred import describe
from fracomp.kernels.tempered import untempered
from fracomp.kernels.weights import memory_form
from fracomp.printing.latex import Latex, for_pdflatex
from fracomp.printing.symbols import Symbols
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError

Leaves = Callable[[str, Any, int], Any]
"""The value of a ``count``, ``head``, ``term`` or ``age``, given its key and the group."""

_NUMBERS = "r0(), equilibria() and elasticities() give numbers for any model."
_MOST_STAYS = 60
_NOT_FINITE = sympy.oo, -sympy.oo, sympy.zoo, sympy.nan


def derive(network: Network, time: float) -> tuple[Any, ...]:
    """The fields of ``ClosedForms``."""
    if network.stays * network.width > _MOST_STAYS:
        raise LimitError(
            f"The model has over {_MOST_STAYS} stays, too many for formulas.", _NUMBERS
        )
    initial = read_state(network, None)
    counts, number = disease_free_counts(network, time, initial), None
    if network.infections:
        number = NextGeneration(network, [time], counts[None]).spectral_radii()[0]
    general_algebra = _Algebra(network, time, True)
    # A parameter that is 0 is kept as a symbol, unless that changes the disease-free state.
    for general, settle in ((True, True), (False, True), (False, False)):
        algebra = general_algebra if general else _Algebra(network, time, False)
        state = algebra.disease_free(counts, settle, required=number is not None)
        if number is None and not (settle and network.born_into):
            state = None  # With no infection, the initial people are of no interest.
        if state is None:
            continue
        r0 = None if number is None else algebra.r0(state)
        if number is None or np.isinf(number) or algebra.agrees(r0, number):
            break
    else:
        if number is not None:
            raise ModelError("No formula was found that agrees with the model's R0.", _NUMBERS)
        algebra = general_algebra
    keys = algebra.keys
    return (
        r0 if state else None,
        state and {key: _tidy(state[place]) for place, key in keys.items()},
        None if network.system.terms else {keys[p]: algebra.change(*p) for p in keys},
        {key: algebra.states[place] for place, key in keys.items()},
        algebra.notation(),
        algebra.values,
    )


def jacobian(
    changes: dict[Any, Any],
    symbols: dict[Any, Any],
    state: dict[Any, Any],
    values: dict[Any, float],
) -> Any:
    """The Jacobian at ``state``. The parameters' ``values`` give the sign of what is infinite."""
    for key in state.keys() - symbols.keys():
        raise ModelError(f"There is no compartment {key!r}.", f"The keys are {list(symbols)}.")
    point = {symbols[k]: v if isinstance(v, sympy.Expr) else _number(v) for k, v in state.items()}
    rows = [
        [_slope(change, symbol, point, values) for symbol in symbols.values()]
        for change in changes.values()
    ]
    if (matrix := sympy.Matrix(rows)).has(*_NOT_FINITE):
        raise ModelError(
            "No finite slope of a rate is found in this state, so there is no Jacobian to give.",
            "Look for floor, mod or a division by a count that is 0, or use equilibria().",
        )
    return matrix.applyfunc(_tidy)


def _applied(function: Any, args: list[Any], values: dict[Any, float]) -> Any:
    """``function(*args)``, in which a division by a count of 0 is its limit from above.

    So ``min(r, c / I)`` is ``r`` where nobody is in ``I``, as it is in a solve. SymPy leaves a
    product such as c·∞ open, and the sign that it has at the model's ``values`` closes it.
    """
    if sympy.nan in args:
        return sympy.nan
    result = function(*args)
    if result is sympy.zoo:
        return sympy.oo
    if not result.has(*_NOT_FINITE):
        return result
    # Any other symbol is a count, which is positive.
    signs = {symbol: sympy.Float(values.get(symbol, 1.0)) for symbol in result.free_symbols}
    value = result.xreplace(signs)
    return value if value in (sympy.oo, -sympy.oo) else sympy.nan


def _at_point(expr: Any, point: dict[Any, Any], values: dict[Any, float]) -> Any:
    if not expr.has(*point):
        return expr
    if expr in point:
        return point[expr]
    return _applied(expr.func, [_at_point(arg, point, values) for arg in expr.args], values)


def _slope(expr: Any, symbol: Any, point: dict[Any, Any], values: dict[Any, float]) -> Any:
    """The derivative at a point, which is nan or infinite if there is none."""

    def near_point(switch: Any) -> Any:
        never = sympy.oo if isinstance(switch, sympy.Min) else -sympy.oo
        kept = [arg for arg in switch.args if _at_point(arg, point, values) != never]
        return switch.func(*kept)

    smooth = expr.replace(lambda part: isinstance(part, sympy.Min | sympy.Max), near_point)
    derivative = smooth.diff(symbol)
    if derivative.has(sympy.Derivative):  # SymPy has no rule for floor and mod.
        return sympy.nan
    slope = _at_point(derivative, point, values)
    # Over one denominator, a count such as that of I / (1 + c / I) no longer divides.
    return _at_point(sympy.together(derivative), point, values) if slope is sympy.nan else slope


class _Algebra:
    """A network in symbols. Unless ``general``, a parameter whose value is 0 is replaced by 0."""

    def __init__(self, network: Network, time: float, general: bool) -> None:
        self.network = network = Network(network.instance)
        self.system, self.time, self.general = network.system, time, general
        if general:
            network.live = [flow for flow in self.system.flows if flow.rate != ZERO]
            network.born_into = [
                f.target for f in network.live if f.source is None and f.target is not None
            ]
        self.parameters = network.instance.evaluate.parameters
        self.values: dict[Any, float] = {}
        """The model's own value of each symbol."""
        self.groups, names = range(network.width), self.system.compartments
        labels = self.parameters.groups
        self.keys = {
            (c, g): (name, labels[g]) if labels else name
            for (c, name), g in itertools.product(enumerate(names), self.groups)
        }
        self.states = {
            (c, g): sympy.Symbol(f"{names[c]}[{labels[g]}]" if labels else names[c])
            for c, g in self.keys
        }

    def convert(self, expr: Expr, group: int, leaves: Leaves | None = None) -> Any:
        op, evaluate = expr.op, self.network.at(self.time, self.network.instance.initial)
        if op == "parameter":
            return self._parameter(expr, group, leaves)
        if op in ("number", "time", "function"):
            return _number(evaluate.by_group(expr)[group])
        if leaves is not None and not expr.args:
            return (
                sympy.S.One if (op, expr.value) == ("count", "") else leaves(op, expr.value, group)
            )
        if op == "schedule":
            starts = [evaluate.by_group(time)[group] for time in expr.args[::2]]
            last = max((start, i) for i, start in enumerate(starts) if start <= self.time)[1]
            return self.convert(expr.args[2 * last + 1], group, leaves)
        if op in ("stack", "unless_empty"):
            return self.convert(expr.args[group if op == "stack" else 1], group, leaves)
        if op in ("total", "contact"):
            mixed = evaluate.at(head=np.eye(len(self.groups)))(expr._replace(args=(Expr("head"),)))
            row = mixed[:, group if op == "contact" else 0]
            parts = (_number(row[g]) * self.convert(expr.args[0], g, leaves) for g in self.groups)
            return sympy.Add(*parts)
        args = [self.convert(arg, group, leaves) for arg in expr.args]
        if op in ("neg", "inv"):
            return -args[0] if op == "neg" else _applied(sympy.Pow, [args[0], -1], self.values)
        if not OPERATIONS[op].sympy:
            return functools.reduce(
                lambda *pair: _applied(OPERATIONS[op].value, list(pair), self.values), args
            )
        # An exact power or factorial of large whole numbers is one step that may never end.
        args = [a.evalf() if a.is_Rational and max(abs(a.p), a.q) > 1000 else a for a in args]
        return _applied(getattr(sympy, OPERATIONS[op].sympy), args, self.values)

    def _parameter(self, expr: Expr, group: int, leaves: Leaves | None) -> Any:
        name, definition = expr.value, self.parameters.definitions[expr.value]
        if definition.op == "stack":
            entries = self.parameters.given[name]
            label = list(entries)[self.parameters.groups.owners(entries)[group]]
            name, definition = f"{name}[{spelled(label)}]", definition.args[group]
        derived = any(node.op == "parameter" for node in walk(definition))
        if (derived and definition.op != "schedule") or "state" in self.parameters.needs(
            definition
        ):
            return self.convert(definition, group, leaves)
        value = self.network.at(self.time, self.network.instance.initial).by_group(expr)[group]
        self.values[sympy.Symbol(name)] = float(value)
        return sympy.Symbol(name) if value or self.general else sympy.S.Zero

    def _field(self, value: Any, group: int) -> Any:
        if isinstance(value, str):
            return self.convert(self.system.declaration.fields[value], group)
        return _number(value)

    def _counted(self, counts: dict[Any, Any], more: Leaves | None = None) -> Leaves:
        def leaves(op: str, key: Any, group: int) -> Any:
            if op == "count":
                return counts[self.system.compartments.index(key), group]
            return sympy.S.Zero if more is None else more(op, key, group)

        return leaves

    def _flows(self, network: Network, end: str, c: int, group: int, leaves: Leaves) -> Any:
        """A compartment's inflow if ``end`` is ``"target"``, or its hazard for ``"source"``."""
        exprs = network.gains if end == "target" else network.hazards
        own = (e for e, f in zip(exprs, self.system.flows, strict=True) if getattr(f, end) == c)
        return sympy.Add(*(self.convert(expr, group, leaves) for expr in own))

    def change(self, c: int, group: int) -> Any:
        return self.convert(
            self.network.smooth(self.system.change[c]), group, self._counted(self.states)
        )

    def survival(self, stay: int, group: int, s: Any) -> Any:
        """φ̂(s)."""
        kernel, rates = untempered(self.system.stays[stay].kernel)
        s += sum(self._field(rate, group) for rate in rates)
        if kernel is None:
            return 1 / s
        if (gamma := scipy_gamma(kernel)) is not None:
            shape, scale = map(_number, gamma)
            return shape * scale if s == 0 else (1 - (1 + scale * s) ** -shape) / s
        owner = next((c for c in type(kernel).__mro__ if "laplace_formula" in vars(c)), None)
        known = any(behaves_as(kernel, c) for c in (Exponential, MittagLeffler, owner) if c)
        if not known and s == 0 and "mean" in fields(kernel):
            return self._field(fields(kernel)["mean"], group)
        if not known:
            raise ModelError(
                f"{self.system.stays[stay].place}: {describe(kernel)} has no Laplace transform in "
                "closed form, so the model has no formula.",
                _NUMBERS,
            )
        given = {name: self._field(value, group) for name, value in fields(kernel).items()}
        if owner is not None:
            return kernel.laplace_formula(s, **given)
        if isinstance(kernel, Exponential):
            return 1 / (s + (given["rate"] if "rate" in given else 1 / given["mean"]))
        return 1 / (s + s ** (1 - given["alpha"]) / given["tau"] ** given["alpha"])

    def term(self, index: int, group: int, s: Any) -> Any:
        """ĝ(s) of a memory term."""
        stay, profile, place = self.system.terms[index]
        if profile is None:
            return sympy.S.One if s == 0 else 1 - s * self.survival(stay, group, s)
        if isinstance(profile, Expr):
            return self._profiled(stay, profile, group, s, place)
        kernel = self.system.stays[stay].kernel
        own, pressure = memory_form(kernel), memory_form(kernel, profile)
        if own is None or pressure is None:
            raise ModelError(f"{place} is {describe(profile)}, which has no formula.", _NUMBERS)
        alpha, beta = self._field(own.order, group), self._field(pressure.order, group)
        tau = (
            1 / self._field(own.rate, group) if own.scale is None else self._field(own.scale, group)
        )
        x = tau * (s + sum(self._field(rate, group) for rate in own.tempering))
        return 1 / (x ** (beta - alpha) + (x**beta if x else 0))

    def _profiled(self, stay: int, profile: Expr, group: int, s: Any, place: str) -> Any:
        """Each part c·ageⁿ·exp(−k·age) of a profile gives c·(−d/ds)ⁿ φ̂(s + k)."""
        age, z, total = sympy.Dummy("age"), sympy.Dummy("z"), sympy.S.Zero
        for part in sympy.Add.make_args(sympy.expand(self.convert(profile, group, lambda *_: age))):
            slope = sympy.expand(sympy.cancel(part.diff(age) / part))
            power, fading = slope.coeff(age, -1), -slope.coeff(age, 0)
            if not (
                power.is_Integer and power >= 0 and (slope - power / age + fading).expand() == 0
            ):
                raise ModelError(f"{place} has no Laplace transform in closed form.", _NUMBERS)
            height = sympy.cancel(part / age**power).xreplace({age: sympy.S.Zero})
            if power:
                height *= (-1) ** power * self.survival(stay, group, z).diff(z, power).subs(
                    z, s + fading
                )
            total += height if power else height * self.survival(stay, group, s + fading)
        return total

    def _initial(self) -> dict[Any, Any]:
        """The initial people, with the infected returned to the susceptibles."""
        network, nodes = self.network, self.system.declaration.nodes
        counts = dict.fromkeys(self.keys, sympy.S.Zero)
        for c, node in enumerate(nodes):
            healthy = np.where(network.infected[:, None], 0.0, network.instance.initial)
            marked = healthy + (np.arange(len(nodes)) == c)[:, None] * (1 + healthy.max())
            for place in map(
                tuple, np.argwhere(network.without_infected(marked) > healthy).tolist()
            ):
                counts[place] += self.convert(node.initial, place[1])
        return counts

    def disease_free(self, expected: Array, settle: bool, required: bool) -> dict[Any, Any] | None:
        """The counts that are ``expected`` at the model's values, if the equations give them."""
        network, counts = self.network, self._initial()
        born = {c for c in network.born_into if settle and not network.infected[c]}
        leaving = {flow.source for flow in network.live if not flow.infectious}
        kept = balanced(network, np.array([self.time]), np.ones(network.shape))
        unknowns: dict[Any, Any] = {}
        totals = []
        for members, keeps in zip(network.populations, kept, strict=True):
            if born.intersection(members):
                own = [
                    (c, g)
                    for c, g in counts
                    if c in members and c in leaving and not network.infected[c]
                ]
                unknowns |= {place: sympy.Dummy() for place in own}
                for g in self.groups if keeps.all() and network.density_dependent else ():
                    totals.append(sum(unknowns[p] - counts[p] for p in own if p[1] == g))
        counts |= unknowns
        terms = {
            (term, g): sympy.Dummy()
            for c, g in unknowns
            for stay in self.system.stays_of[c]
            for term in self.system.stays[stay].terms[: self.system.stays[stay].kernel is not None]
        }
        leaves = self._counted(counts, lambda _, key, g: terms.get((key, g), sympy.S.Zero))
        free, equations = network.without_imports(), []
        for (c, g), count in unknowns.items():
            inflow, hazard = (self._flows(free, end, c, g, leaves) for end in ("target", "source"))
            heads = sympy.S.Zero
            for stay in self.system.stays_of[c]:
                entering = inflow * self.convert(network.shares[stay], g, leaves)
                if self.system.stays[stay].kernel is None:
                    heads, count = inflow, count * hazard
                elif entering != 0:
                    heads += entering * self.survival(stay, g, hazard)
                for term in set(self.system.stays[stay].terms) & {key for key, _ in terms}:
                    equations.append(
                        terms[term, g] - (entering and entering * self.term(term, g, hazard))
                    )
            equations.append(count - heads)
        for solution in _solutions(
            equations, totals, [*unknowns.values(), *terms.values()], required
        ):
            state = {place: count.xreplace(solution) for place, count in counts.items()}
            if all(self.agrees(state[place], expected[place], expected.max()) for place in state):
                return state
        return None

    def r0(self, state: dict[Any, Any]) -> Any:
        network, system, held = self.network, self.system, self._counted(state)
        stays = [
            (s, g)
            for s in range(network.stays)
            if network.infected[network.home[s]]
            for g in self.groups
        ]
        shares = [self.convert(network.shares[s], g, held) for s, g in stays]
        forces, moves = forces_of_infection(network), transitions(network)
        births = {
            f.target: gain
            for f, gain in zip(system.flows, network.gains, strict=True)
            if f.source is None
        }
        new, onward = sympy.zeros(len(stays)), sympy.zeros(len(stays))
        for column, (stay, group) in enumerate(stays):
            home = system.stays[stay].compartment
            hazard = self._flows(network, "source", home, group, held)
            # Only the transforms that something reads need a closed form.
            sums: dict[tuple[str, Any, int], Any]
            sums = {("head", system.compartments[home], group): sympy.Dummy()}
            sums |= {("term", term, group): sympy.Dummy() for term in system.stays[stay].terms}
            leaves = self._counted(state, lambda *key, sums=sums: sums.get(key, sympy.S.Zero))
            head = next(iter(sums.values()))
            nudged = self._counted(state | {(home, group): head})
            for row, (target, g) in enumerate(stays):
                c = system.stays[target].compartment
                for force, source, into in zip(
                    forces, network.sources, network.targets, strict=True
                ):
                    if into == c:
                        new[row, column] += (
                            shares[row] * state[source, g] * self.convert(force, g, leaves)
                        )
                birth = self.convert(births.get(c, ZERO), g, nudged)
                shed = _slope(birth, head, {head: sympy.S.Zero}, self.values)
                onward[row, column] = shares[row] * (
                    self.convert(moves[c], g, leaves) + head * shed
                )
            for (op, key, _), symbol in sums.items():
                if new.has(symbol) or onward.has(symbol):
                    value = (
                        self.survival(stay, group, hazard)
                        if op == "head"
                        else self.term(key, group, hazard)
                    )
                    new, onward = new.xreplace({symbol: value}), onward.xreplace({symbol: value})
        return _spectral_radius(new, onward)

    def agrees(self, formula: Any, number: float, scale: float = 0.0) -> bool:
        value = formula.xreplace(
            {s: sympy.Float(v) if v else sympy.S.Zero for s, v in self.values.items()}
        ).evalf()
        return (
            bool(value.is_real) and abs(float(value) - number) <= 1e-7 * abs(number) + 1e-12 * scale
        )

    def notation(self) -> dict[Any, str]:
        """The LaTeX of each symbol, as the printed equations have it."""
        known, found = Symbols(self.system.compartments, self.parameters.given), {}
        tables = (self.values, known.parameters), (self.states.values(), known.compartments)
        for symbols, table in tables:
            for symbol in symbols:
                name = max((n for n in table if f"{symbol.name}[".startswith(f"{n}[")), key=len)
                labels = [] if name == symbol.name else [symbol.name[len(name) + 1 : -1]]
                found[symbol] = for_pdflatex(Latex().symbol(table[name], labels).text)
        return found


def _number(value: Any) -> Any:
    """The fraction or the decimal that was written."""
    if not math.isfinite(value):
        return sympy.Float(value)
    short = Fraction(value).limit_denominator(1000)
    exact = short if float(short) == value else Fraction(f"{value:.15g}")
    return sympy.Rational(exact.numerator, exact.denominator)


def _rational(exprs: list[Any], unknowns: Any = ()) -> tuple[list[Any], dict[Any, Any]]:
    """The expressions with a symbol for each part that is not rational, and those parts."""
    parts: dict[Any, Any] = {}

    def visit(expr: Any) -> Any:
        if expr.is_Symbol or expr.is_Rational:
            return expr
        if (
            expr.is_Add
            or expr.is_Mul
            or (expr.is_Pow and expr.exp.is_Integer)
            or expr.has(*unknowns)
        ):
            return expr.func(*map(visit, expr.args))
        base, power = expr.as_base_exp()
        times = abs(power.as_coeff_Mul()[0])
        times = times if times in (2, 3, 4) else 1  # So that x^(2α) is the square of x^α.
        return parts.setdefault(base ** (power / times), sympy.Dummy()) ** times

    return list(map(visit, exprs)), {symbol: part for part, symbol in parts.items()}


def _solutions(
    equations: list[Any], totals: list[Any], unknowns: list[Any], required: bool
) -> list[dict[Any, Any]]:
    if not unknowns:
        return [{}]
    equations, parts = _rational(equations + totals, unknowns)
    try:
        found = sympy.solve(
            equations,
            unknowns,
            dict=True,
            simplify=False,
            check=False,
            cubics=False,
            quartics=False,
        )
    except NotImplementedError:
        if not required:
            return []
        raise ModelError("The disease-free state has no closed form.", _NUMBERS) from None
    return [{key: value.xreplace(parts) for key, value in one.items()} for one in found]


def _spectral_radius(new: Any, onward: Any) -> Any:
    """Of F (Id − V)⁻¹: the largest over irreducible blocks, each of degree 1 or 2 in a power."""
    size = new.rows
    entries, parts = _rational([*new, *(sympy.eye(size) - onward)])
    if any(part in (sympy.zoo, sympy.oo, sympy.nan) for part in parts.values()):
        return sympy.oo
    both = DomainMatrix.from_Matrix(sympy.Matrix(2 * size, size, entries)).to_field()
    whole = both[:size, :] * both[size:, :].inv()
    pattern = np.array([entry != 0 for entry in whole.to_Matrix()]).reshape(size, size)
    radii = []
    for members in map(np.ndarray.tolist, matrices.strong_components(pattern)):
        coefficients = whole.extract(members, members).charpoly()
        powers = [power for power, value in enumerate(coefficients) if power and value]
        if not powers:
            continue
        period = math.gcd(*powers)
        if powers[-1] > 2 * period:
            raise ModelError(
                f"R0 is the root of a polynomial of degree {powers[-1] // period}, which has no "
                "useful closed form.",
                _NUMBERS,
            )
        trace, product = (
            _tidy(sign * whole.domain.to_sympy(coefficients[power]).xreplace(parts))
            if power in powers
            else 0
            for sign, power in ((-1, period), (1, 2 * period))
        )
        root = (trace + sympy.sqrt(trace**2 - 4 * product)) / 2 if product != 0 else trace
        radii.append(root ** sympy.Rational(1, period))
    radii = list(dict.fromkeys(radii)) or [sympy.S.Zero]
    return sympy.Max(*radii, evaluate=False) if len(radii) > 1 else radii[0]


def _tidy(expr: Any) -> Any:
    """In factors, with 1 − p in place of −(p − 1), unless it was shorter before."""
    (plain,), parts = _rational([expr])
    sign, factors = sympy.factor(plain).as_coeff_mul()
    factors = list(factors)
    for index, (base, power) in enumerate(factor.as_base_exp() for factor in factors):
        signs = [-1 if term.could_extract_minus_sign() else 1 for term in sympy.Add.make_args(base)]
        # An even split is turned if that makes a constant positive, or else the whole product.
        if (sum(signs), base.as_coeff_Add()[0], sign) < (0, 0, 0):
            sign, factors[index] = sign * (-1) ** power, (-base) ** power
    return min(sympy.Mul(sign, *factors).xreplace(parts), expr, key=sympy.count_ops)
