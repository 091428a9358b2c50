import math

import pytest

from fracomp.support.entry_points import load_group, load_one
from fracomp.support.errors import FracompWarning, ModelError


@pytest.fixture
def announce(tmp_path, monkeypatch):
    """Install a package with the given entry points, in a group that no other test uses."""

    def install(package, *lines):
        folder = tmp_path / f"{package}-1.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text(f"Name: {package}\nVersion: 1\n")
        (folder / "entry_points.txt").write_text("\n".join([f"[{tmp_path.name}]", *lines]))
        monkeypatch.syspath_prepend(tmp_path)
        return tmp_path.name

    return install


def test_a_broken_plugin_is_named_once_and_the_rest_load(announce):
    group = announce("one", "broken = no_such_module:thing", "root = math:sqrt")
    with pytest.warns(FracompWarning, match="'broken'.*ModuleNotFoundError"):
        load_group(group).clear()
    assert load_group(group) == {"root": math.sqrt}


def test_one_lookup_imports_nothing_else(announce):
    group = announce("one", "broken = no_such_module:thing", "root = math:sqrt")
    assert load_one(group, "root") is math.sqrt
    with pytest.raises(ModelError, match="Did you mean 'root'"):
        load_one(group, "rot")
    with pytest.raises(ModelError, match=r"'broken'.*failed to import"):
        load_one(group, "broken")


def test_a_name_claimed_twice_means_neither(announce):
    announce("one", "root = math:sqrt", "sine = math:sin")
    group = announce("two", "root = cmath:sqrt", "sine = math:sin")
    with pytest.raises(ModelError, match="could mean cmath:sqrt or math:sqrt"):
        load_one(group, "root")
    with pytest.warns(FracompWarning, match="'root'.*could mean"):
        assert load_group(group) == {"sine": math.sin}
