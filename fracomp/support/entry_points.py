"""Objects that installed packages announce, each imported on its first lookup."""

import functools
from importlib import metadata
from typing import Any

from fracomp.support.errors import ModelError, suggestion, warn


@functools.cache
def _announced(group: str) -> dict[str, dict[str, metadata.EntryPoint]]:
    """The entries by name, and then by the object that they point to."""
    entries: dict[str, dict[str, metadata.EntryPoint]] = {}
    for entry in metadata.entry_points(group=group):
        entries.setdefault(entry.name, {})[entry.value] = entry
    return entries


def _load(claims: dict[str, metadata.EntryPoint]) -> Any:
    entry, *rivals = claims.values()
    if rivals:
        raise ModelError(
            f"The name {entry.name!r}, in {entry.group}, could mean {' or '.join(sorted(claims))}.",
            "Rename or uninstall one of them.",
        )
    try:
        return entry.load()
    except (Exception, SystemExit) as error:
        raise ModelError(
            f"The plugin {entry.name!r} ({entry.value}, in {entry.group}) failed to import: "
            f"{type(error).__name__}: {error}.",
            "Repair or uninstall its package.",
        ) from error


@functools.cache
def _loaded(group: str) -> dict[str, Any]:
    found = {}
    for name, claims in _announced(group).items():
        try:
            found[name] = _load(claims)
        except ModelError as error:
            warn(str(error))
    return found


def load_group(group: str) -> dict[str, Any]:
    """Every object in ``group``, by name. One that cannot be loaded is left out, with a warning."""
    return dict(_loaded(group))


def load_one(group: str, name: str) -> Any:
    """The object called ``name`` in ``group``. No other is imported."""
    entries = _announced(group)
    if name not in entries:
        raise ModelError(
            f"Nothing called {name!r} is installed in {group}.", suggestion(name, sorted(entries))
        )
    return _load(entries[name])
