"""Reading the ``NAME=VALUE`` options of the commands that take data."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs

from fracomp.cli.settings import read_value, split_list
from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.parameters import Parameters
from fracomp.expressions.parser import Scope, parse
from fracomp.expressions.tree import walk
from fracomp.inference.bayes.priors import Pooled, RandomWalk
from fracomp.inference.frames import column_of, matching
from fracomp.inference.observations import Flow, Proportion, flows_of
from fracomp.kernels import available_kernels
from fracomp.support.errors import DataError, ModelError, suggestion

if TYPE_CHECKING:
    from pandas import DataFrame

# A name keeps an = that leads it or lies in backticks or brackets, as in omega[>=65]=1:2.
_PAIR = re.compile(r"(=?(?:`[^`]*`|\[[^]]*]|[^=])++)(=)(.*)", re.DOTALL)
_FLOW = re.compile(r"\s*Flow\((.*)\)\s*", re.DOTALL)
_CALL = re.compile(r"\s*(\w+)\((.*)\)\s*", re.DOTALL)
_FLOW_FORM = "Write Flow(S, I), Flow(S, I, scale=share, period=7) or Flow(I, R) + Flow(I, D)."
_PROPORTION_FORM = "Write Proportion(R / N, of=tested), or divide one Flow by another."
_PRIOR_FORM = "Write 0.5:20, lognorm(1, scale=100) or RandomWalk(lognorm(0.3), every=7, sd=0.1)."


def read_pairs(
    option: str, texts: Iterable[str] | None, example: str, empty: bool = False
) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts or ():
        match = _PAIR.fullmatch(text)
        name, equals, value = (part.strip() for part in (match.groups() if match else [""] * 3))
        if not (name and equals and (value or empty)):
            raise ModelError(f"{option} {text!r} is not name=value.", f"Write {option} {example}.")
        if name in pairs:
            raise ModelError(f"{option} names {name} twice.", "Keep one.")
        pairs[name] = value
    return pairs


def read_bounds(texts: Iterable[str]) -> dict[str, tuple[float, float]]:
    bounds = {}
    for name, text in read_pairs("--free", texts, "omega=0.5:20").items():
        try:
            low, high = map(float, re.split("[:,]", text.strip("()[]")))
        except ValueError:
            low = high = math.nan
        if not math.isfinite(high - low):
            raise ModelError(f"--free {name}={text} is not LOW:HIGH.", f"Write {name}=0.5:20.")
        bounds[name] = low, high
    return bounds


def read_observed(text: str) -> Any:
    """An expression, left as text, or flows written as in Python, with or without quotes."""
    if (match := _CALL.fullmatch(text)) and match[1] == "Proportion":
        return _proportion(split_list(match[2]))
    if not re.search(r"\bFlow\(|->", text):
        return text
    return sum(map(_flow, re.split(r"(?<=\))\s*\+\s*(?=Flow\()", text)))


def for_each_group(observed: Any, groups: Sequence[Any]) -> dict[str, Any]:
    """What ``*=VALUE`` stands for: a column for each group, which measures that group alone."""
    flows, is_named = flows_of(observed), bool(groups) and not isinstance(groups[0], tuple)
    if not is_named or isinstance(observed, Proportion) or any(f.group for f in flows):
        raise ModelError(
            "--observe '*=...' needs a model with one stratification, and an expression or flows "
            "with no group=.",
            "Give each column its own --observe.",
        )
    if not flows:
        return {str(group): (observed, group) for group in groups}
    return {str(group): sum(attrs.evolve(f, group=group) for f in flows) for group in groups}


def _proportion(parts: list[str]) -> Proportion:
    value, *others = parts
    named = [_bare(re.sub(r"^\s*of\s*=", "", other)) for other in others]
    sides = re.split(r"(?<=\))\s*/\s*(?=\(?\s*Flow\()", value.strip())
    if len(named) > 1 or len(sides) > 2:
        raise ModelError(f"--observe has Proportion({','.join(parts)}).", _PROPORTION_FORM)
    if len(sides) == 1:
        return Proportion(read_observed(_bare(value)), *named)
    above, below = (read_observed(side[1:-1] if side[0] == "(" else side) for side in sides)
    return Proportion(above / below, *named)


def _flow(text: str) -> Flow:
    match = _FLOW.fullmatch(text)
    parts = split_list(match[1]) if match else []
    if len(parts) < 2 or "=" in parts[0] + parts[1]:
        raise ModelError(f"--observe has {text!r}, which is not a flow.", _FLOW_FORM)
    source, target = (None if part.strip() == "None" else _bare(part) for part in parts[:2])
    options: dict[str, Any] = {}
    known = [field.name for field in attrs.fields(Flow) if field.kw_only]
    for name, value in read_pairs("Flow's option", parts[2:], "scale=share").items():
        if name not in known:
            raise ModelError(f"A Flow has no option {name!r}.", suggestion(name, known))
        options[name] = _bare(value) if name == "group" else _value(value)
    return Flow(source, target, **options)


def _value(text: str) -> Any:
    """As for ``--set``, or an installed kernel, such as ``Gamma(mean=lag, sd=2)``."""
    match = _CALL.fullmatch(text)
    if match is None or not match[1][0].isupper():
        return read_value(_bare(text))
    return _called(match, available_kernels(), "kernel", _value, "'fracomp list' shows them.")


def read_prior(text: str) -> Any:
    """``LOW:HIGH``, a number, a scipy distribution, a ``RandomWalk`` or a ``Pooled``."""
    from scipy import stats

    if match := _CALL.fullmatch(text.strip().removeprefix("scipy.").removeprefix("stats.")):
        kinds = {k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous)}
        kinds |= {"RandomWalk": RandomWalk, "Pooled": Pooled}
        return _called(match, kinds, "prior", read_prior, _PRIOR_FORM)
    try:
        numbers = tuple(map(float, re.split("[:,]", text.strip().strip("()[]"))))
    except ValueError:
        raise ModelError(f"{text.strip()!r} is no prior.", _PRIOR_FORM) from None
    return numbers if numbers[1:] else numbers[0]


def _called(
    match: re.Match[str], kinds: Mapping[str, Any], what: str, read: Callable[[str], Any], hint: str
) -> Any:
    """What a call stands for. ``read`` gives the value of each of its arguments."""
    name, parts = match[1], [part for part in split_list(match[2]) if part.strip()]
    if name not in kinds:
        raise ModelError(f"There is no {what} {name!r}.", suggestion(name, kinds))
    keyed = [part for part in parts if re.match(r"\s*\w+\s*=", part)]
    named = {k: read(v) for k, v in read_pairs(name, keyed, "scale=3").items()}
    try:
        return kinds[name](*(read(part) for part in parts if part not in keyed), **named)
    except TypeError as error:
        reason = str(error).removeprefix("_parse_args() ")
        raise ModelError(f"{match[0].strip()}: {reason}.", hint) from None


def _bare(text: str) -> str:
    text = text.strip()
    return text[1:-1] if text[:1] in "'\"" and text[:1] == text[-1:] else text


def derived_column(table: "DataFrame", text: str) -> Any:
    """The column ``text``, or else an expression of columns such as ``confirmed - deaths``."""
    if (name := matching(text, table.columns)) in table.columns:
        return table[name]
    names = [str(name) for name in table.columns]
    words = {word.strip("`") for word in re.findall(r"`[^`]*`|\w+", text)} - set(names)
    try:
        expr = parse(text, Scope((), names + [w for w in words if matching(w, names) in names]))
    except ModelError:
        expr = None
    kinds = set() if expr is None else {node.op for node in walk(expr)}
    if expr is None or "count" not in kinds or kinds & {"time", "total"}:
        raise DataError(
            f"{text!r} is neither a column of the data nor an expression of columns.",
            suggestion(text, names),
        )
    used = {n.value: column_of(table, n.value) for n in walk(expr) if n.op == "count"}
    return Evaluator(Parameters({}, ())).at(count=used)(expr)
