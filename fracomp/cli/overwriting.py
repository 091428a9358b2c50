"""The rule that no command writes over a file that it reads, or writes one file twice."""

import functools
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from fracomp.support.errors import FracompError

_INPUTS = {"data": "the data", "parameters": "the file of --parameters"}
"""The arguments of commands that are paths to read. Every other path is an output."""

_outputs: ContextVar[Mapping[str, Path]] = ContextVar("outputs")
_opened: ContextVar[list[str] | None] = ContextVar("opened", default=None)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """``command``, which first compares its outputs with its inputs and with each other."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        paths = {name: value for name, value in arguments.items() if isinstance(value, Path)}
        outputs: dict[str, Path] = {}
        token = _outputs.set(outputs)
        try:
            for name, path in paths.items():
                if name not in _INPUTS:
                    check_not_written(path, f"the file of --{name}")
                    outputs[name] = path
            for name, what in _INPUTS.items():
                if name in paths:
                    check_not_written(paths[name], what)
            command(**arguments)
        finally:
            _outputs.reset(token)

    return run


def check_not_written(path: str | Path, what: str) -> None:
    """Refuse the running command if one of its outputs is ``path``, which is ``what``."""
    for name, output in _outputs.get({}).items():
        if _is_same_file(path, output):
            raise FracompError(
                f"--{name} {output} is also {what}, {path}, and one would overwrite the other.",
                f"Give --{name} another name.",
            )


@contextmanager
def reading_no_output(what: str) -> Iterator[None]:
    """Surround a user's code, which may read any file, such as a table of contacts."""
    # The hook slows Python a little, and only an output that exists can be read.
    if any(os.path.exists(os.path.expanduser(path)) for path in _outputs.get({}).values()):
        _watch_opening()
    opened: list[str] = []
    token = _opened.set(opened)
    try:
        yield
    finally:
        _opened.reset(token)
    for path in opened:
        check_not_written(path, f"a file that {what} reads")


@functools.cache  # Python keeps a hook for good, so it is added once.
def _watch_opening() -> None:
    def hook(event: str, details: tuple[Any, ...]) -> None:
        if event == "open" and (opened := _opened.get()) is not None:
            path, _, flags = details
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_TRUNC):
                # The code may go on to change the working folder.
                opened.append(os.path.join(os.getcwd(), os.fsdecode(path)))

    sys.addaudithook(hook)


def _is_same_file(*paths: str | Path) -> bool:
    first, second = (os.path.realpath(os.path.expanduser(path)) for path in paths)
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    if sys.platform in ("darwin", "win32"):  # Their disks usually ignore case.
        return first.casefold() == second.casefold()
    return first == second
