"""Keeping compiled code on disk.

numba's own cache runs a damaged file as it finds it, shares one index between processes, and
misses a change to a callee in another file. Here each entry is one file with a checksum, named
by the sources that went into it, and any failure is a miss.
"""

import functools
import hashlib
import pickle
import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache, NullCache

from fracomp.support.files import replacing
from fracomp.support.interrupts import interrupted_afterwards
from fracomp.support.progress import watched

_ROOT = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from fracomp\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_IMPORTED = time.time()


class Cache(FunctionCache):
    label = ""
    """What a user would call the function, if it takes long to compile."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Entries(Path(self._cache_path), function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with interrupted_afterwards(), suppress(Exception):
            if (found := super().load_overload(sig, target_context)) is not None:
                return found
        _announce(self.label)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class NoCache(NullCache):
    label = ""

    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce(self.label)


class _Entries:
    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename)
        self.folder = folder
        self.name = f"{source.stem}.{function.__name__}.{sys.implementation.cache_tag}"
        # Taken at import: by the first call, an upgrade may have changed the files.
        self.fingerprint = _fingerprint(source)

    def path(self, key: Any) -> Path:
        variant = _digest(f"{numba.__version__} {key}".encode())[:16]
        return self.folder / f"{self.name}.{self.fingerprint}.{variant}.nbc"

    def load(self, key: Any) -> Any:
        checksum, _, content = self.path(key).read_bytes().partition(b"\n")
        return pickle.loads(content) if checksum.decode() == _digest(content) else None

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps(data)
        with replacing(self.path(key)) as scratch:
            scratch.write_bytes(_digest(content).encode() + b"\n" + content)
        for entry in self.folder.glob(f"{self.name}.*.nbc"):
            if self.fingerprint not in entry.name:
                entry.unlink()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@functools.cache
def _fingerprint(source: Path) -> str:
    """Covers the file, and whatever the compiled code in it can reach through imports."""
    files = [source]
    for file in files:
        files += [other for other in _read(file)[1] if other not in files]
    return _digest("".join(_read(file)[0] for file in files).encode())[:16]


@functools.cache
def _read(file: Path) -> tuple[str, list[Path]]:
    """A file's text, and the files that its compiled code imports."""
    text = file.read_text(encoding="utf-8")
    if _IMPORTED < file.stat().st_mtime <= time.time():
        # This process may hold either version of the file, so it shares its code with no other.
        text += str(_IMPORTED)
    imported = []
    if ("support.jit" in text or "numba" in text) and file != Path(__file__):
        for module, names in _IMPORT.findall(text):
            path = _ROOT.joinpath(*module.split("."))
            named = [path, *(path / name for name in re.findall(r"\w+", names))]
            imported += [candidate.with_suffix(".py") for candidate in named]
    return text, [other for other in dict.fromkeys(imported) if other.is_file()]


def _announce(label: str) -> None:
    _say_once("fracomp is compiling for this machine. Each part takes some seconds.")
    if label:
        _say_once(f"Compiling {label}.")


@functools.cache
def _say_once(line: str) -> None:
    if watched():
        print(line, file=sys.stderr)
