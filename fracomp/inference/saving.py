"""The JSON file in which ``fracomp fit`` keeps its result.

Users keep these files. A change that an older reader would misread needs a new ``VERSION``, and
every earlier version must stay readable.
"""

import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fracomp.inference.fit import Fit
from fracomp.support.errors import DataError
from fracomp.support.files import replacing

FORMAT, VERSION = "fracomp fit", 1
_ORIGIN = "Give a file that 'fracomp fit --out' wrote."
_LARGEST = 10_000_000


class Saved(NamedTuple):
    """What it takes to run the fitted model again."""

    model: str
    settings: list[str]
    parameters: dict[str, float]
    method: str
    dt: float | None
    start: str | float | None


def write_fit(
    path: str | os.PathLike[str], fit: Fit, model: str, settings: Sequence[str], level: float | None
) -> None:
    """``model`` and ``settings`` are as on the command line."""
    content = {"format": FORMAT, "version": VERSION, "model": model, "settings": list(settings)}
    content |= _results(fit, level)
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _results(fit: Fit, level: float | None) -> dict[str, Any]:
    findings = fit.findings(level)
    calendar, own = findings.objective.predictor.calendar, findings.of_model
    return {
        "parameters": own,
        "observation_parameters": {n: v for n, v in fit.parameters.items() if n not in own},
        "method": findings.method,
        "dt": findings.dt,
        "start": calendar.row(0) if calendar.dated else calendar.offset,
        "level": level,
        "intervals": findings.intervals,
        "dispersion": fit.dispersion,
        "loss": fit.loss,
        "aic": fit.aic,
        "warnings": findings.doubts,
    }


def read_fit(path: str | os.PathLike[str]) -> Saved:
    content = _content(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise DataError(f"{path} is JSON, but not a fit's parameters.", _ORIGIN)
    version = content.get("version")
    if type(version) is int and version > VERSION:
        raise DataError(
            f"{path} has format version {version}, and this fracomp reads up to {VERSION}.",
            "Upgrade fracomp, from wherever you installed it.",
        )
    settings, parameters, dt = (content.get(key) for key in ("settings", "parameters", "dt"))
    valid = {
        "version": type(version) is int and version >= 1,
        "model": isinstance(content.get("model"), str),
        "settings": isinstance(settings, list) and all(isinstance(s, str) for s in settings),
        "parameters": isinstance(parameters, dict) and all(map(_finite, parameters.values())),
        "method": isinstance(content.get("method"), str),
        "dt": "dt" in content and (dt is None or _finite(dt)),
    }
    if damaged := [key for key, holds in valid.items() if not holds]:
        raise DataError(f"{path} is damaged: its {damaged[0]!r} is missing or not valid.", _ORIGIN)
    return Saved._make(content.get(key) for key in Saved._fields)


def _content(path: str | os.PathLike[str]) -> Any:
    try:
        with Path(os.path.expanduser(path)).open("rb") as file:
            return json.loads(file.read(_LARGEST))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.", _ORIGIN) from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not JSON, or is cut short: {error}.", _ORIGIN) from None


def _finite(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < math.inf
