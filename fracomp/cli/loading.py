"""From a model's name or file, and settings on the command line, to a ``Model``."""

import inspect
import os
import re
import runpy
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import networkx as nx

from fracomp.cli.overwriting import check_not_written, reading_no_output
from fracomp.cli.settings import read_settings
from fracomp.declaration.names import Name, base_name
from fracomp.model import Model, instance_of, load
from fracomp.studies.forms import named_form, options_of
from fracomp.support.entry_points import load_one
from fracomp.support.errors import (
    CodeError,
    FracompError,
    ModelError,
    Trial,
    held_warnings,
    located,
    suggestion,
)

MODELS = "fracomp.models"
# Not "__main__", so that a script's own solving and plotting can stay behind the usual guard.
_MODULE = "fracomp_model_file"


def load_model(name: str, settings: Iterable[str] | None = None, start: str | None = None) -> Model:
    """The installed model ``name``, a model file or ``file.py:attribute``, with its settings."""
    changes = read_settings(settings or ())
    return started(_built(name, _find(name), changes), start)


def started(model: Model, start: str | None) -> Model:
    """The model with ``--start`` applied, if that was given."""
    with located("--start"):
        return model if start is None else model.with_start(start)


def load_varied(
    name: str, settings: Iterable[str] | None, varied: Mapping[str, list[Any]]
) -> tuple[Model, dict[str, Any]]:
    """As ``load_model``, for a sweep or a fit that will try the values in ``varied``.

    A new name that a setting uses gets the first of its values. Those are returned too.
    """
    return _varied(name, _find(name), read_settings(settings or ()), varied)


def _varied(
    name: str, found: Any, changes: dict[str, Any], varied: Mapping[str, list[Any]]
) -> tuple[Model, dict[str, Any]]:
    used = (_words(changes.values()) & varied.keys()) - changes.keys()
    added = _new_names(name, found, changes, {key: varied[key][0] for key in sorted(used)})
    model = _built(name, found, changes | added)
    _check_arguments(name, found, changes | added, model, varied)
    return model, added


def _new_names(
    name: str, found: Any, changes: dict[str, Any], offered: dict[str, Any]
) -> dict[str, Any]:
    """Those of the ``offered`` values without which the model cannot be built."""

    def builds(values: dict[str, Any]) -> bool:
        with Trial() as trial, held_warnings():
            _built(name, found, changes | values)
        return trial.failure is None

    if not offered or builds({}):
        return {}
    needed = offered
    for key in offered:
        fewer = {other: value for other, value in needed.items() if other != key}
        if builds(fewer):
            needed = fewer
    return needed


def _check_arguments(
    name: str, found: Any, changes: dict[str, Any], model: Model, varied: Mapping[str, list[Any]]
) -> None:
    """Refuse to vary a parameter if the model's function uses that argument in other ways too."""
    arguments = inspect.signature(found).parameters if callable(found) else ()
    for key in (key for key in varied if key in arguments and key in model.parameters):
        for value in (varied[key][0], varied[key][-1]):
            same = True  # A bad value is reported where it is tried.
            with Trial(), held_warnings():
                rebuilt = _built(name, found, {**changes, key: value})
                same = _content(rebuilt) == _content(model.with_parameters(**{key: value}))
            if not same:
                raise ModelError(
                    f"{name} does more with its argument {key} than set the parameter {key}, "
                    "and only the parameter would be varied.",
                    f"Let the graph use it by name, as in '2 * {key}', or rename one of the two.",
                )


def _content(model: Model) -> tuple[Any, ...]:
    """Equal for two models that are alike, though each has its own copy of a Python function."""
    from fracomp.printing.equations import equations

    values = re.sub(r" at 0x\w+", "", repr(sorted(model.parameters.items())))
    values = re.sub(r"\.0\b", "", values)
    instance = instance_of(model, provisional=True)
    contacts = [matrix.values.tolist() for matrix in instance.evaluate.contacts]
    return sorted(equations(instance, "text").splitlines()), values, contacts


def load_models(
    names: Sequence[str],
    settings: Iterable[str] | None = None,
    varied: Mapping[str, list[Any]] | None = None,
) -> dict[str, Model]:
    """Several models by short name. Each setting goes to every one of them that has its name.

    ``varied`` is that of ``load_varied``.
    """
    changes, varied = read_settings(settings or ()), varied or {}
    models: dict[str, Model] = {}
    known: set[str] = set()
    used: set[str] = set()
    for name in names:
        if name in models:
            raise ModelError(f"{name} is named twice.", "To vary one model, use fracomp sweep.")
        found = _find(name)
        arguments = set(inspect.signature(found).parameters) if callable(found) else set()
        own = _reaching(arguments, changes)
        model = _varied(name, found, own, varied)[0]
        # A function's model may have parameters that are not among the function's arguments.
        every = _reaching(arguments | model.parameters.keys(), changes)
        if every.keys() != own.keys():
            model = _varied(name, found, every, varied)[0]
        models[name] = model
        known |= arguments | model.parameters.keys()
        used |= every.keys()
    if unused := changes.keys() - used:
        key = min(unused)
        raise ModelError(f"None of the models has {key!r}.", suggestion(key, sorted(known)))
    return {_short_name(name, names): model for name, model in models.items()}


def _short_name(name: str, names: Sequence[str]) -> str:
    """A model's name, with only the folders that set it apart."""

    def tail(text: str, depth: int) -> str:
        return "/".join(Path(text).parts[-depth:])

    others = [other for other in names if other != name]
    for depth in range(1, len(Path(name).parts) + 1):
        if tail(name, depth) not in {*others, *(tail(other, depth) for other in others)}:
            return tail(name, depth)
    return name


def _reaching(names: set[str], changes: dict[str, Any]) -> dict[str, Any]:
    """The changes to ``names``, and to any new name that their values use."""
    own = {key: value for key, value in changes.items() if base_name(key) in names}
    more = _words(own.values()) - names
    return _reaching(names | more, changes) if more else own


def _built(name: str, found: Any, changes: dict[str, Any]) -> Model:
    """The model, from what ``_find`` gave and the user's settings."""
    if callable(found):
        with user_code(name):
            arguments = _arguments(name, found, changes)
            found = found(**arguments)
        changes = {key: value for key, value in changes.items() if key not in arguments}
    if not isinstance(found, Model):
        hint = "Name a Model, or a function that returns one."
        raise ModelError(
            f"{name} gives {type(found).__name__}, not a Model.",
            "Wrap it: fracomp.Model(graph, parameters)." if isinstance(found, nx.Graph) else hint,
        )
    return found.with_parameters(**changes) if changes else found


def _find(name: str) -> Any:
    """What a name on the command line stands for: a model, or a function that makes one."""
    classic, plus, form = name.rpartition("+")
    if plus and form.isidentifier():
        return _other_form(classic, form)
    if name.endswith(".py"):
        return attribute_of(name, "model")
    if name.lower().endswith(".toml"):
        return _load_file(name)
    file, _, attribute = name.rpartition(":")
    if file.lower().endswith(".toml"):  # It must never be run as Python.
        raise ModelError(f"{file} holds one model, which has no name.", f"Leave out :{attribute}.")
    if file:
        return attribute_of(file, attribute)
    try:
        return load_one(MODELS, name)
    except ModelError as error:
        if os.path.isfile(f"{name}.py"):
            raise ModelError(error.message, f"For the file, write {name}.py:model.") from None
        if os.path.isfile(f"{name}.toml"):
            raise ModelError(error.message, f"For the file, write {name}.toml.") from None
        if not os.path.isfile(name):
            raise
    return _load_file(name)


def _load_file(file: str) -> Model:
    check_not_written(file, "the model's file")
    return load(file)


def _other_form(classic: str, name: str) -> Callable[..., Model]:
    """``classic+name``, as a function of the model's arguments and of the form's options."""
    options, found = options_of(name), _find(classic)
    own = inspect.signature(found).parameters.values() if callable(found) else ()
    arguments = {
        p.name: p.replace(kind=p.KEYWORD_ONLY)
        for p in own
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }

    def form(**given: Any) -> Model:
        chosen = {key: given.pop(key) for key in options if key in given}
        return named_form(_built(classic, found, given), name, **chosen)

    for key, default in options.items():
        arguments[key] = inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default)
    form.__signature__ = inspect.Signature(list(arguments.values()))  # type: ignore[attr-defined]
    return form


def _arguments(name: str, function: Callable[..., Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The changes to pass to ``function``. The rest are made to the model that it returns."""
    signature = inspect.signature(function).parameters.values()
    named = {p.name: p for p in signature if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in changes:
            raise ModelError(f"{name} needs a value for {key!r}.", f"Add --set {key}=VALUE.")
    # A new name and the expression that uses it are only valid together, so they stay together.
    if any(p.kind is p.VAR_KEYWORD for p in signature):
        entries = {key for key in changes if Name.parse(key).is_entry}
        others = _words(changes[key] for key in changes.keys() - entries)
        late = entries | (_words(changes[key] for key in entries) - others - named.keys())
    else:
        new = changes.keys() - named.keys()
        late = new | {key for key, value in changes.items() if _words([value]) & new}
    return {key: value for key, value in changes.items() if key not in late}


def _words(values: Iterable[Any]) -> set[str]:
    return {word for value in values for word in re.findall(r"\w+", str(value))}


def attribute_of(file: str, attribute: str) -> Any:
    """Run ``file``, which may import its neighbours, and return one of its names."""
    path = Path(file).expanduser()
    try:
        path.open("rb").close()
    except OSError as error:
        raise ModelError(f"Cannot read {file}: {error.strerror}.", "Check the path.") from None
    check_not_written(file, "the model's file")
    sys.path.insert(0, str(path.resolve().parent))
    with user_code(file):
        names = runpy.run_path(str(path), run_name=_MODULE)
    if attribute not in names:
        offered = [name for name, value in names.items() if _may_be_model(value)]
        hint = suggestion(attribute, offered) if offered else "Add model = fracomp.Model(graph)."
        raise ModelError(f"{file} defines nothing called {attribute!r}.", hint)
    return names[attribute]


def _may_be_model(value: Any) -> bool:
    return isinstance(value, Model) or (
        callable(value) and getattr(value, "__module__", None) == _MODULE
    )


@contextmanager
def user_code(name: str) -> Iterator[None]:
    """Turn any failure inside into a ``ModelError``. ``name`` says whose code it is."""
    try:
        with reading_no_output(name):
            yield
    except SystemExit:
        raise ModelError(
            f"{name} exited before it gave a model.",
            "Put its script part under if __name__ == '__main__'.",
        ) from None
    except Exception as error:
        if isinstance(error, SyntaxError) and error.lineno:
            where = f"{error.filename}, line {error.lineno}"
            raise ModelError(f"{where}: {type(error).__name__}: {error.msg}") from None
        if isinstance(error, FracompError) or blame(error):
            raise
        raise CodeError(f"{name}: {_describe(error)}") from error


def blame(error: Exception) -> str | None:
    """``error`` with the last line of a model file that it passed through, if there is one."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__") == _MODULE:
            return f"{frame.f_code.co_filename}, line {line}: {_describe(error)}"
    return None


def _describe(error: Exception) -> str:
    if isinstance(error, FracompError):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")
