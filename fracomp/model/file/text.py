"""Between the text of a model file and its tables."""

import json
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fracomp.support.errors import LimitError, ModelError

MAX_BYTES = 5_000_000
MAX_NESTING = 30
_WIDTH = 100
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
# tomllib needs memory as the square of the number of parts in a key.
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])(?:[ \t]*+{_PART}[ \t]*+\.){{{MAX_NESTING}}}", re.MULTILINE)
_TOO_DEEP = f"Tables and lists are nested more than {MAX_NESTING} deep.", "Simplify them."
_SLIPS = {
    r"[“”„‘’]": 'Use straight quotes, ", and an editor for plain text.',
    r"[^\S \t]|[\0\u200b\ufeff]": "It has an invisible character. Type the line again.",
    r"=\s*-?\d+(,\d+)+\s*(#|$)": "Write numbers with a decimal point and no thousands separator.",
    r"[=,\[]\s*(-?\.\d|-?\d+\.(?!\d)|−\d)": "Write numbers as in 0.5, 2.0 and -1.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*[A-Z]\w+\(": "Write a call as a table, as in kernel.Gamma = { mean = 5, sd = 3 }.",
    r"^[^=\"']*[^\0-~]": 'Put a key in quotes unless it is plain ASCII, as in "β" = 0.3.',
    r"^\s*\w+\s*:|\{[^=]*:": "Write = between a key and its value.",
    r"\{[^}]*$": "Close a table in { } on the line on which it opens.",
}
_RULES = 'Each line is a [table] or key = value, and text goes in quotes, as in rate = "1 / tau".'


def read_text(path: str | os.PathLike[str]) -> str:
    try:
        with Path(os.path.expanduser(path)).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"The file cannot be read: {reason}.", "Check the path.") from None
    check_size(len(data))
    try:
        return data.decode(json.detect_encoding(data))  # UTF-8, -16 or -32, with any mark.
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ModelError(
            f"Line {line} is not UTF-8 text.", "A model file is TOML, saved as UTF-8."
        ) from None


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise LimitError(
            f"The file is over the limit of {MAX_BYTES // 10**6} MB.",
            "Round its numbers, or build so large a model in Python.",
        )


def parse(text: str) -> dict[str, Any]:
    text = re.sub(r"\r+\n?", "\n", text)
    if _LONG_KEY.search(text):
        raise ModelError(*_TOO_DEEP)
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise ModelError(*_TOO_DEEP) from None
    except tomllib.TOMLDecodeError as error:
        raise _explained(str(error), text) from None
    except ValueError:
        raise ModelError("A number has thousands of digits.", "Write it as in 1e6.") from None
    _check_nesting(tables, MAX_NESTING)
    return tables


def _explained(complaint: str, text: str) -> ModelError:
    place = re.search(r" \(at line (\d+), column \d+\)$", complaint)
    lines = text.rstrip("\n").split("\n")
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line, reason = lines[number - 1][:200], complaint.rpartition(" (at ")[0]
    hint = next((fix for slip, fix in _SLIPS.items() if re.search(slip, line)), _RULES)
    if _is_toml(line) and _is_toml("\n".join(lines[: number - 1])):  # So the two conflict.
        hint = "Give each table, and each key in it, once."
    above = (other.strip() for other in reversed(lines[: number - 1]) if other.startswith("["))
    table = "" if line.startswith("[") else next(above, "")
    return ModelError(
        f"Line {number}{f', in {table:.80},' if table else ''} is not TOML "
        f"({reason:.200}): {line.strip()!r}.",
        hint,
    )


def _is_toml(text: str) -> bool:
    try:
        tomllib.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _check_nesting(value: Any, room: int) -> None:
    if not room:
        raise ModelError(*_TOO_DEEP)
    for item in value.values() if isinstance(value, dict) else value:
        if isinstance(item, dict | list):
            _check_nesting(item, room - 1)
        elif isinstance(item, int) and item.bit_length() > 1000:
            raise ModelError("A number is too large for a float.", "Use other units.")


def section(heading: str, table: dict[str, Any]) -> str:
    """A table under its heading, in its own order.

    tomli-w spells each key and value. Given the whole, it would move tables behind numbers, which
    reorders the terms of the equations, and give each entry of a matrix a line.
    """
    lines = (line for name, value in table.items() for line in _lines(key(name), value))
    return "\n".join(filter(None, [heading, *lines]))


def key(name: str) -> str:
    """A key, in quotes if it needs them."""
    return _pair(name, 0).removesuffix(" = 0")


def _pair(name: str, value: Any) -> str:
    import tomli_w

    return tomli_w.dumps({name: value}).removesuffix("\n")


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{key(name)} = {_inline(item)}" for name, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return repr(value) if type(value) is float else _pair("x", value).removeprefix("x = ")


def _lines(path: str, value: Any) -> Iterator[str]:
    line = f"{path} = {_inline(value)}"
    inner = list(value.values()) if isinstance(value, dict) else []
    wrapper = len(inner) == 1 and isinstance(inner[0], dict | list)
    if wrapper or (inner and len(line) > _WIDTH):
        for name, item in value.items():
            yield from _lines(f"{path}.{key(name)}", item)
    elif isinstance(value, list) and len(line) > _WIDTH:
        rows, nested = [""], any(isinstance(item, dict | list) for item in value)
        for item in map(_inline, value):
            if rows[-1] and (nested or len(rows[-1] + item) + 5 > _WIDTH):
                rows.append("")
            rows[-1] += f"{item}, "
        yield from (f"{path} = [", *(f"    {row.rstrip()}" for row in rows), "]")
    else:
        yield line
