"""attrs classes whose numeric fields may be given as expressions, and resolved later.

An object with an expression in it holds its arguments exactly as given: its converters, validators
and post-init have not run. ``resolve`` calls the class again with numbers, and they run then.
Nothing but the field values marks an object as deferred, so copies and pickles stay deferred.
"""

import functools
import inspect
import math
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import attrs

from fracomp.support.errors import ModelError, raise_as_ours

T = TypeVar("T")


class _Field(NamedTuple):
    attribute: str
    argument: str
    default: Any
    text: bool
    whole: bool


@functools.lru_cache(maxsize=512)
def _init_fields(cls: type) -> tuple[_Field, ...]:
    found = []
    for field in attrs.fields(cls) if attrs.has(cls) else ():
        if not field.init:
            continue
        # Annotations may be strings that cannot be evaluated here, so they are read as words.
        words = set(re.findall(r"\w+", str(field.type)))
        text = bool(words & {"str", "Literal", "Path"}) and not words & {"float", "int"}
        whole = "int" in words and "float" not in words
        # attrs runs a factory when its argument is NOTHING.
        default = attrs.NOTHING if hasattr(field.default, "factory") else field.default
        found.append(_Field(field.name, field.alias, default, text, whole))
    return tuple(found)


def _found_in(value: Any) -> list[str]:
    if isinstance(value, str):
        return [value]
    if isinstance(value, Deferrable):
        return expressions(value)
    # Looking at the types first keeps a long list of observations cheap.
    if type(value) in (list, tuple) and not set(map(type, value)) <= {float, int}:
        return [text for item in value for text in _found_in(item)]
    return []


@functools.lru_cache(maxsize=512)
def _signature(cls: Any) -> inspect.Signature:
    signature = inspect.signature(cls.__init__)
    return signature.replace(parameters=list(signature.parameters.values())[1:])


class _Deferring(type):
    def __call__(cls: Any, *args: Any, **kwargs: Any) -> Any:
        known = _init_fields(cls)
        if not any(map(_found_in, (*args, *kwargs.values(), *(f.default for f in known)))):
            return super().__call__(*args, **kwargs)
        try:
            given = _signature(cls).bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{cls.__name__}() {error}") from None
        values = {field: given.get(field.argument, field.default) for field in known}
        if not any(_found_in(value) for field, value in values.items() if not field.text):
            return super().__call__(*args, **kwargs)
        made = object.__new__(cls)
        for attribute in attrs.fields(cls):
            object.__setattr__(made, attribute.name, None)
        for field, value in values.items():
            object.__setattr__(made, field.attribute, value)
        made._check_structure()
        return made

    @property
    def __signature__(cls) -> inspect.Signature:
        """What ``help`` and editors show, which would otherwise be that of ``__call__``."""
        return _signature(cls)


class Deferrable(metaclass=_Deferring):
    """Base of kernels and infectivity profiles."""

    @functools.cached_property
    def _expressions(self) -> tuple[str, ...]:
        cls: type = type(self)
        values = (getattr(self, f.attribute, None) for f in _init_fields(cls) if not f.text)
        return tuple(text for value in values for text in _found_in(value))

    @functools.cached_property
    def _passes(self) -> Counter[str]:
        """How often each hook was found sound. The copies that ``resolve`` makes share it."""
        return Counter()

    def _check_structure(self) -> None:
        """Do whatever checking is possible while some fields are still expressions."""


def fields(obj: Any) -> dict[str, Any]:
    """The raw value of each argument of ``obj``, leaving out those that are None."""
    cls: type = type(obj)
    values = {field.argument: getattr(obj, field.attribute) for field in _init_fields(cls)}
    return {k: v for k, v in values.items() if v is not None and v is not attrs.NOTHING}


def expressions(obj: Any) -> list[str]:
    """Every expression in ``obj``, those of nested kernels included."""
    return list(obj._expressions) if isinstance(obj, Deferrable) else []


def require_numbers(obj: Any) -> None:
    """Refuse an object that still holds expressions."""
    if pending := expressions(obj):
        raise ModelError(
            f"{describe(obj)} is unresolved: {pending[0]!r} is an expression, "
            "which has a value only inside a model.",
            "To use it on its own, give it numbers.",
        )


def describe(obj: Any) -> str:
    """A short form of ``obj`` for messages and legends."""
    if isinstance(obj, float):
        return f"{obj:.12g}"
    if isinstance(obj, Deferrable) and attrs.has(type(obj)):
        if hasattr(obj, "_describe"):
            return str(obj._describe())
        return _call_text(type(obj), fields(obj))
    text = type(obj).__name__ if isinstance(obj, Deferrable) else " ".join(repr(obj).split())
    return text if len(text) <= 60 else f"{text[:57]}..."


def _call_text(cls: type, arguments: dict[str, Any]) -> str:
    return f"{cls.__name__}({', '.join(f'{k}={describe(v)}' for k, v in arguments.items())})"


def _evaluated(value: Any, evaluate: Callable[[str], float], whole: bool) -> Any:
    if isinstance(value, str):
        number = float(evaluate(value))
        return int(number) if whole and number.is_integer() else number
    if isinstance(value, Deferrable):
        return resolve(value, evaluate)
    if type(value) in (list, tuple):
        return type(value)(_evaluated(item, evaluate, whole) for item in value)
    return value


def resolve(obj: T, evaluate: Callable[[str], float]) -> T:
    """A validated copy of ``obj`` with numbers for its expressions; ``obj`` if it has none."""
    if not (isinstance(obj, Deferrable) and obj._expressions):
        return obj
    cls: type = type(obj)
    arguments = {}
    for field in _init_fields(cls):
        value = getattr(obj, field.attribute)
        if value is not attrs.NOTHING:
            arguments[field.argument] = (
                value if field.text else _evaluated(value, evaluate, field.whole)
            )
    try:
        made: T = type.__call__(cls, **arguments)
    except (ValueError, TypeError, ArithmeticError) as error:
        origin = ", ".join(
            f"{name} = {describe(arguments[name])} from {raw!r}"
            for name, raw in fields(obj).items()
            if isinstance(raw, str) and raw is not arguments[name]
        )
        if isinstance(error, ModelError):
            detail = f" Here {origin}." if origin else ""
            raise ModelError(error.message + detail, error.hint) from None
        shown = {name: value for name, value in arguments.items() if value is not None}
        # attrs' validators pass the whole attribute as a second argument.
        reason = str(error.args[0] if error.args else type(error).__name__).rstrip(".")
        raise ModelError(
            f"{_call_text(cls, shown)} is not valid: {reason}.", f"Here {origin}." if origin else ""
        ) from error
    except Exception as error:
        raise_as_ours(error, f"Making {_call_text(cls, arguments)}", "Mend that class.")
    vars(made).update(_expressions=(), _passes=obj._passes)
    return made


def number(value: float | str) -> float:
    """Convert to float. What cannot be converted is left to the validator, which can name it."""
    unchanged: Any = value
    try:
        return unchanged if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return unchanged


def optional_number(value: float | str | None) -> float | None:
    """Like ``number``, for a field that may be left out."""
    return None if value is None else number(value)


def _validator(holds: Callable[[float], bool], wanted: str) -> Callable[[Any, Any, Any], None]:
    def validate(owner: Any, field: Any, value: Any) -> None:
        if value is None and field.default is None:
            return
        if not (isinstance(value, float) and holds(value)):
            raise ModelError(
                f"{type(owner).__name__} has {field.alias}={value!r}.",
                f"{field.alias} must be {wanted}.",
            )

    return validate


positive = _validator(lambda value: 0 < value < math.inf, "a finite number above 0")
non_negative = _validator(lambda value: 0 <= value < math.inf, "a finite number, 0 or more")
up_to_two = _validator(lambda value: 0 < value <= 2, "a number in (0, 2]")
order = _validator(lambda value: 0 < value <= 1, "a number in (0, 1]")
