import pytest

from fracomp.support.errors import FracompError
from fracomp.support.extras import import_extra


def test_a_missing_package_is_installed_from_the_clone():
    with pytest.raises(FracompError, match=r'pip install "\.\[bayes\]" in the clone'):
        import_extra("no_such_package", "bayes")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("raise ImportError('It requires NumPy 9')", "It requires NumPy 9"),
        ("import its_own_dependency", "No module named 'its_own_dependency'"),
    ],
)
def test_a_broken_import_is_shown_as_it_is(tmp_path, monkeypatch, source, cause):
    (tmp_path / "broken_package.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(FracompError, match=f"is installed, but.*{cause}") as raised:
        import_extra("broken_package", "bayes")
    assert "pip install" not in str(raised.value)
