"""Values, kernels and operators as TOML's types, and back.

What Python writes as a call, ``Gamma(mean=5, sd=3)``, is a table with one key:
``Gamma = { mean = 5, sd = 3 }``. A name is only ever looked up among what is installed.
"""

import datetime
import inspect
import math
import numbers
import reprlib
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

from fracomp.declaration.groups import spelled
from fracomp.declaration.schema import Strata
from fracomp.declaration.timing import Pulses, Schedule
from fracomp.declaration.values import is_number
from fracomp.kernels import (
    AgeFunction,
    Distribution,
    Infectivity,
    Kernel,
    MittagLefflerInfectivity,
    as_kernel,
    available_kernels,
    expressions,
    fields,
)
from fracomp.kernels.distributions import RandomVariable, parameters_of
from fracomp.support.calendar import as_datetime, is_date
from fracomp.support.errors import ModelError, located, suggestion

MAX_FACTORS, MAX_LAYERS = 8, 1000
MAX_SHAPE = 10_000
"""Some of scipy's families need time and memory in proportion to a shape."""
_TIMED = {"Schedule": Schedule, "Pulses": Pulses}
_PROFILES = {"MittagLefflerInfectivity": MittagLefflerInfectivity}
_FROM_DATA = {"rv_histogram": ("histogram", "density"), "rv_discrete": ("values",)}
_KERNEL = "Write kernel.Gamma = { mean = 5, sd = 3 } or kernel.scipy.gamma = { a = 2, scale = 3 }."
_NOT_INSTALLED = (
    "Use one of fracomp.available_kernels(), a frozen distribution of scipy.stats, or a kernel of "
    "your own that a package announces in the entry point group fracomp.kernels."
)


def written(value: Any) -> Any:
    """Anything that a model holds, in the types that TOML has."""
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if is_number(value):
        whole = isinstance(value, numbers.Integral) and abs(int(value)) < 2**63
        return int(value) if whole else float(value)
    if is_date(value):
        moment = as_datetime(value)
        return moment if moment.time() != datetime.time() else moment.date()
    if isinstance(value, Schedule | Pulses):
        name = "Schedule" if isinstance(value, Schedule) else "Pulses"
        _steps(name, steps := written(value.items()))
        return {name: steps}
    if isinstance(value, Kernel | Infectivity) and not isinstance(value, AgeFunction):
        return written_kernel(value)
    if isinstance(value, Mapping):
        return {spelled(label): written(entry) for label, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(written, value))
    if callable(value) or isinstance(value, AgeFunction):
        raise ModelError(
            "A Python function cannot be saved.",
            "Write it as an expression, such as '3 * exp(-t / 70)' or, for an infectivity, "
            "'exp(-age / 5)'. For values that change in steps, use a Schedule.",
        )
    if hasattr(value, "__array__"):
        return written(np.asarray(value).tolist())
    raise ModelError(f"{reprlib.repr(value)} cannot be saved.", "Give numbers, text or lists.")


def written_kernel(kernel: Kernel | Infectivity) -> dict[str, Any]:
    if isinstance(kernel, Distribution):
        return {"scipy": _written_distribution(kernel)}
    kind = type(kernel)
    names = {cls: name for name, cls in reversed((available_kernels() | _PROFILES).items())}
    if kind not in names:
        hint = _NOT_INSTALLED if isinstance(kernel, Kernel) else "Write it as an expression of age."
        raise ModelError(f"{kind.__name__} is not installed, so a file cannot name it.", hint)
    given = fields(kernel)
    if "__attrs_attrs__" not in vars(kind):
        named = inspect.signature(kind).parameters
        given |= {k: v for k in named if (v := getattr(kernel, k, None)) is not None}
    table = {names[kind]: written(given)}
    foreign = not kind.__module__.startswith("fracomp.")
    if foreign and isinstance(kernel, Kernel) and not expressions(kernel):
        ages = np.geomspace(1e-6, 1e6, 200)
        with warnings.catch_warnings(action="ignore"):
            again = read_kernel(table).survival(ages)
        if not np.allclose(again, kernel.survival(ages), rtol=1e-12, atol=0):
            raise ModelError(
                f"{kind.__name__} is another kernel when it is made again from its fields.",
                "Let it keep each argument as it was given, in an attrs field of that name.",
            )
    return table


def _written_distribution(kernel: Distribution) -> dict[str, Any]:
    from scipy import stats

    frozen = kernel.distribution
    family, given = frozen.dist, parameters_of(frozen)
    if type(family) is stats.rv_histogram:
        name, given = "rv_histogram", {"histogram": family._histogram} | given
        given["density"] = family._density is not False
    elif type(family).__name__ == "rv_sample":
        name, given = "rv_discrete", {"values": (family.xk, family.pk)} | given
    else:
        name = "" if isinstance(frozen, RandomVariable) else family.name
        usual = vars(stats).get(name)
        if type(usual) is not type(family) or usual(**given).support() != frozen.support():
            raise ModelError(
                f"{kernel!r} is none of scipy's named families, so a file cannot name it.",
                "Use a frozen one, such as stats.uniform(2, 6), stats.truncnorm(...) or "
                "stats.rv_histogram(...). For a mixture, give each part an edge and a probability.",
            )
    _check_arguments(table := written(given))
    return {name: table}


def read_value(value: Any) -> Any:
    """A value in which schedules and pulses have become objects. The model checks the rest."""
    if isinstance(value, list):
        return list(map(read_value, value))
    if isinstance(value, datetime.time):
        raise ModelError(f"{value} is a time of day.", "Give a number, or a date with its time.")
    if not isinstance(value, dict):
        return value
    for name, kind in _TIMED.items():
        # A group may be labelled "Schedule" too, but its entry is no list of pairs.
        if list(value) == [name] and isinstance(value[name], list):
            return kind(_steps(name, value[name]))
    for name, entry in value.items():
        timed = name.capitalize() in _TIMED and len(value) == 1
        if timed and isinstance(entry, list | dict):
            _steps(name.capitalize(), None)
    return {label: read_value(entry) for label, entry in value.items()}


def _steps(name: str, pairs: Any) -> dict[Any, Any]:
    hint = f"Write {name} = [[0, 3.0], [40, 1.5]]: a time or a date, and then its value."
    if not pairs:
        raise ModelError(f"The {name} is no list of pairs under that key.", hint)
    steps = {}
    for pair in pairs:
        if not isinstance(pair, list) or len(pair) != 2 or isinstance(pair[0], list | dict):
            raise ModelError(f"The {name} has {reprlib.repr(pair)}, which is no pair.", hint)
        if pair[0] in steps:
            raise ModelError(f"The {name} has the time {pair[0]} twice.", "Keep one.")
        steps[pair[0]] = read_value(pair[1])
    return steps


def read_infectivity(value: Any) -> Any:
    if not isinstance(value, dict):
        raise ModelError("It names no compartment.", "Write infectivity = { I = 1 }.")
    return {name: _read_source(name, given) for name, given in value.items()}


def _read_source(name: str, given: Any) -> Any:
    """One compartment's infectivity: a value, a profile, or a profile and its scale."""
    if isinstance(given, list) and len(given) == 2 and isinstance(given[0], dict):
        return _read_source(name, given[0]), read_value(given[1])
    if isinstance(given, dict) and not any(key.capitalize() in _TIMED for key in given):
        hint = f"Write infectivity.{name}.MittagLefflerInfectivity = {{ beta = 0.9 }}."
        return made(*call_in(given, _PROFILES, "profile", hint))
    return read_value(given)


def read_kernel(value: Any) -> Kernel:
    kinds = {**available_kernels(), "scipy": None}
    kind, arguments = call_in(value, kinds, "installed kernel", _KERNEL)
    if kind is None:
        return as_kernel(_read_distribution(arguments))
    inner = {name: read_kernel(item) for name, item in arguments.items() if isinstance(item, dict)}
    return as_kernel(made(kind, arguments | inner))


def _read_distribution(value: dict[str, Any]) -> Any:
    from scipy import stats

    families: dict[str, Any] = {
        name: family
        for name, family in vars(stats).items()
        if isinstance(family, stats.rv_continuous | stats.rv_discrete) or name in _FROM_DATA
    }
    family, given = call_in(value, families, "scipy distribution", _KERNEL)
    (name,) = value
    data = _FROM_DATA.get(name, ())
    shapes = data[:1] or (family.shapes or "").replace(",", " ").split()
    discrete = name == "rv_discrete" or isinstance(family, stats.rv_discrete)
    with located(name):
        check_keys(given, [*shapes, *data[1:], "loc", *["scale"] * (not discrete)], shapes)
        _check_arguments(given)
    try:
        with np.errstate(all="ignore"):
            if data:
                family = family(**{key: given[key] for key in data if key in given})
            return family(**{key: item for key, item in given.items() if key not in data})
    except Exception as error:
        raise ModelError(f"scipy refuses this {name}: {error}.", "See its manual.") from None


def _check_arguments(arguments: dict[str, Any]) -> None:
    for name, value in arguments.items():
        if any(name in data for data in _FROM_DATA.values()):
            continue
        if not is_number(value):
            raise ModelError(
                f"{name} = {reprlib.repr(value)} is no number.",
                "scipy takes no expressions. fracomp's own kernels, such as Gamma, do.",
            )
        if name in ("loc", "scale") and not math.isfinite(value):
            raise ModelError(f"{name} = {value}.", "Give a finite number.")
        size = {"scale": 0, "loc": -value}.get(name, abs(value))
        if MAX_SHAPE < size < math.inf:
            raise ModelError(
                f"{name} = {value:g} is beyond ±{MAX_SHAPE:,}, the limit in a file.",
                "Use a larger unit of time, or FixedDelay for a stay that hardly varies.",
            )


def call_in(value: Any, kinds: Mapping[str, Any], what: str, hint: str) -> tuple[Any, dict]:
    """The one of ``kinds`` that a table names, and its arguments."""
    if not isinstance(value, dict) or [type(item) for item in value.values()] != [dict]:
        raise ModelError(f"{reprlib.repr(value)} is not one name with its arguments.", hint)
    ((name, arguments),) = value.items()
    if name not in kinds:
        raise ModelError(f"There is no {what} {name!r}.", suggestion(name, kinds))
    return kinds[name], arguments


def made(kind: Any, arguments: dict[str, Any]) -> Any:
    """``kind(**arguments)``. A plugin's validators may raise anything."""
    named = inspect.signature(kind).parameters
    with located(kind.__name__):
        check_keys(arguments, named, [name for name, p in named.items() if p.default is p.empty])
    try:
        return kind(**arguments)
    except ModelError:
        raise
    except Exception as error:
        # attrs' validators pass the whole attribute as a second argument.
        reason = error.args[0] if error.args and attrs.has(kind) else error
        raise ModelError(f"{kind.__name__} refuses this: {reason}.", "Change the value.") from None


def check_keys(table: Any, known: Collection[str], needed: Collection[str] = ()) -> None:
    if not isinstance(table, dict):
        raise ModelError(
            f"{reprlib.repr(table)} is no table.",
            f"Give a table with keys among {', '.join(known)}.",
        )
    if unknown := [name for name in table if name not in known]:
        raise ModelError(f"There is no key {unknown[0]!r}.", suggestion(unknown[0], known))
    if missing := [name for name in needed if name not in table]:
        raise ModelError(f"The key {missing[0]!r} is missing.", "Add it.")


def check_factors(strata: Strata) -> None:
    """Every product of layers, and every sum over factors, is listed when a model is made."""
    factors = strata.factors
    if len(factors) > MAX_FACTORS or math.prod(len(f.layers) for f in factors) > MAX_LAYERS:
        raise ModelError(
            f"A file holds at most {MAX_FACTORS} stratifications, and {MAX_LAYERS:,} combinations "
            "of their layers.",
            "Add up the layers that share a scale.",
        )
