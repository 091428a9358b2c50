"""The algebra behind formulas, in SymPy, which is imported on first use. It knows of no model.

All that is not rational, such as (τγ)^α, stands as one symbol while equations and matrices are
worked. ``values`` are always the model's own, by symbol.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from fracomp.analysis import matrices
from fracomp.support.errors import ModelError

USE_NUMBERS = "r0(), equilibria() and elasticities() give numbers for any model."
_NOT_FINITE = sympy.oo, -sympy.oo, sympy.zoo, sympy.nan


def exact(value: Any) -> Any:
    """The fraction or the decimal that was written."""
    if not math.isfinite(value):
        return sympy.Float(value)
    short = Fraction(value).limit_denominator(1000)
    exact = short if float(short) == value else Fraction(f"{value:.15g}")
    return sympy.Rational(exact.numerator, exact.denominator)


def jacobian(
    changes: dict[Any, Any],
    symbols: dict[Any, Any],
    state: dict[Any, Any],
    values: dict[Any, float],
) -> Any:
    """The Jacobian at ``state``. The parameters' ``values`` give the sign of what is infinite."""
    if unknown := [key for key in state if key not in symbols]:
        raise ModelError(
            f"There is no compartment {unknown[0]!r}.", f"The keys are {list(symbols)}."
        )
    point = {symbols[k]: v if isinstance(v, sympy.Expr) else exact(v) for k, v in state.items()}
    rows = [
        [slope_at(change, symbol, point, values) for symbol in symbols.values()]
        for change in changes.values()
    ]
    if (matrix := sympy.Matrix(rows)).has(*_NOT_FINITE):
        raise ModelError(
            "No finite slope of a rate is found in this state, so there is no Jacobian to give.",
            "Look for floor, mod or a division by a count that is 0, or use equilibria().",
        )
    return matrix.applyfunc(tidy)


def applied(function: Any, args: list[Any], values: dict[Any, float]) -> Any:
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
    """Substitute, by the rules of ``applied``."""
    if not expr.has(*point):
        return expr
    if expr in point:
        return point[expr]
    return applied(expr.func, [_at_point(arg, point, values) for arg in expr.args], values)


def slope_at(expr: Any, symbol: Any, point: dict[Any, Any], values: dict[Any, float]) -> Any:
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


def solutions(equations: list[Any], unknowns: list[Any]) -> list[dict[Any, Any]] | None:
    """The roots of the expressions, or None if SymPy has no method for them."""
    if not unknowns:
        return [{}]
    equations, parts = _rational(equations, unknowns)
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
        return None
    return [{key: value.xreplace(parts) for key, value in one.items()} for one in found]


def spectral_radius(new: Any, onward: Any) -> Any:
    """The spectral radius of ``new (Id − onward)⁻¹``, as the largest of its irreducible blocks'.

    The characteristic polynomial of each must have degree 1 or 2 in some power of its variable.
    """
    size = new.rows
    entries, parts = _rational([*new, *(sympy.eye(size) - onward)])
    if any(part in _NOT_FINITE for part in parts.values()):
        return sympy.oo
    both = DomainMatrix.from_Matrix(sympy.Matrix(2 * size, size, entries)).to_field()
    # Only the states at which people are infected have a row, and so an eigenvalue that is not 0.
    first = sorted(both[:size, :].to_dod())
    whole = both.extract(first, range(size)) * both[size:, :].inv().extract(range(size), first)
    pattern = np.array([entry != 0 for entry in whole.to_Matrix()]).reshape(whole.shape)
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
                USE_NUMBERS,
            )
        trace, product = (
            tidy(sign * whole.domain.to_sympy(coefficients[power]).xreplace(parts))
            if power in powers
            else 0
            for sign, power in ((-1, period), (1, 2 * period))
        )
        root = (trace + sympy.sqrt(trace**2 - 4 * product)) / 2 if product != 0 else trace
        radii.append(root ** sympy.Rational(1, period))
    radii = list(dict.fromkeys(radii)) or [sympy.S.Zero]
    return sympy.Max(*radii, evaluate=False) if len(radii) > 1 else radii[0]


def tidy(expr: Any) -> Any:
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
