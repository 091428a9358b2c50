"""Importing the packages that only an extra installs."""

from importlib import import_module
from types import ModuleType

from fracomp.support.errors import FracompError
from fracomp.support.garbage import without_collecting


def import_extra(name: str, extra: str, otherwise: str = "") -> ModuleType:
    """Import the package ``name``, which comes with ``extra``.

    Args:
        otherwise: A sentence on how to do without the package, for when it is not installed.

    Raises:
        FracompError: If it is not installed, or if it is installed and its import fails.
    """
    try:
        with without_collecting():
            return import_module(name)
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == name:
            raise FracompError(
                f"This needs {name}, from the extra {extra!r}.",
                f'Run pip install ".[{extra}]" in the clone of fracomp. {otherwise}'.strip(),
            ) from None
        raise FracompError(
            f"{name} is installed, but cannot be imported: {type(error).__name__}: {error}.",
            "'pip check' lists the packages that are missing or do not suit each other.",
        ) from error
