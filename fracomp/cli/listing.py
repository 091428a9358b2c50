"""``fracomp list``."""

import inspect
import textwrap
from collections.abc import Mapping
from typing import Any

from fracomp.cli.loading import MODELS
from fracomp.kernels import available_kernels
from fracomp.model import Model
from fracomp.operators import OPERATORS
from fracomp.studies.constructive import constructive
from fracomp.studies.forms import DEFAULTS
from fracomp.support.entry_points import load_group


def listing() -> None:
    """Show the installed models, kernels and operators, with their arguments."""
    print(_section("Models", load_group(MODELS)))
    print()
    print(_section("Kernels", available_kernels()))
    print()
    print(_section("Operators, as in sir+Caputo", OPERATORS, DEFAULTS))
    print("  Each also takes fractal, as in --set fractal=0.9.")
    print()
    print(_section("Or, as in sir+constructive", {"constructive": constructive}, DEFAULTS))


def _section(title: str, found: Mapping[str, Any], defaults: Mapping[str, Any] = {}) -> str:
    lines = [title]
    for name, thing in sorted(found.items()):
        shown = (_shown(a, defaults[a]) if a in defaults else a for a in _arguments(thing))
        lines.append(f"  {name}({', '.join(shown)})")
        if callable(thing) and thing.__doc__:
            summary = inspect.cleandoc(thing.__doc__).split("\n\n")[0].replace("``", "")
            lines.append(textwrap.indent(textwrap.fill(summary, 92), " " * 6))
    return "\n".join(lines)


def _arguments(thing: Any) -> list[str]:
    if isinstance(thing, Model):
        return [_shown(name, value) for name, value in thing.parameters.items()]
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return ["..."]
    return [
        p.name if p.default is p.empty or p.default is None else _shown(p.name, p.default)
        for p in parameters
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) and p.name != "fractal"
    ]


def _shown(name: str, value: Any) -> str:
    return f"{name}={value:.10g}" if isinstance(value, float) else f"{name}={value!r}"
