"""The integrators see the four primitives, and ask for no feature by its name."""

import ast
import re
from pathlib import Path

import pytest

import fracomp

PACKAGE = Path(fracomp.__file__).parent
FILES = [*sorted((PACKAGE / "integrators").rglob("*.py")), PACKAGE / "assembly/program.py"]

# Any name that holds one of these words belongs to a feature.
WORDS = {"operator", "operators", "caputo", "pulse", "pulses", "dose", "doses"}
WORDS |= {"history", "histories", "counted"}
# "Move" is also a plain verb, and "count" a head count, so these must match a whole name.
NAMES = {"move", "moves", "Move", "net_moves", "moving_stays", "has_past"}


def names_in(source):
    """Every name and imported module. Messages and comments may use the user's words."""
    for node in ast.walk(ast.parse(source)):
        for field in ("id", "attr", "name", "arg", "module"):
            if isinstance(name := getattr(node, field, None), str):
                yield from name.split(".")


def features_in(source):
    def words(name):
        return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}

    return {name for name in names_in(source) if name in NAMES or words(name) & WORDS}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.relative_to(PACKAGE).as_posix())
def test_an_integrator_names_no_feature(path):
    assert features_in(path.read_text(encoding="utf-8")) == set()


@pytest.mark.parametrize(
    "source",
    [
        "import fracomp.operators",
        "from fracomp import operators as kinds",
        "from fracomp.operators import each",
        "from fracomp.derivation.history import aged",
        "system.has_operator",
        "instance.pulses",
        "flow.counted",
        "system.moves[0]",
        "class FarHistory: ...",
        "kind == CAPUTO",
    ],
)
def test_each_way_to_name_a_feature_is_seen(source):
    assert features_in(source)
