from pathlib import Path

import pytest

import fracomp as fc
from fracomp.data import delimited


@pytest.fixture
def read(tmp_path):
    """``read_series`` on a file with this text, or these bytes."""

    def run(content, *arguments, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return fc.read_series(path, *arguments, **options)

    return run


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    """Runs a test with each of the two parsers."""
    if request.param == "large":
        monkeypatch.setattr(delimited, "_LARGE", 0)


@pytest.fixture
def sample(size):
    """``read_series`` on one of the files beside the tests."""

    def run(name, *arguments, **options):
        return fc.read_series(Path(__file__).parent / f"files/{name}.csv", *arguments, **options)

    return run
