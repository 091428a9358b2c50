import pytest

from fracomp.declaration.names import Name, entry_name, level_name


@pytest.mark.parametrize(
    ("text", "base", "label", "time"),
    [
        ("beta", "beta", None, None),
        ("omega[0-4]", "omega", "0-4", None),
        ("omega[a@b[1]]", "omega", "a@b[1]", None),
        ("omega[open", "omega", None, None),
        ("beta@7.5", "beta", None, 7.5),
        ("beta@soon", "beta", None, None),
    ],
)
def test_a_name_is_split_at_its_first_bracket_or_at_sign(text, base, label, time):
    name = Name.parse(text)
    assert (name.base, name.label, name.time, str(name)) == (base, label, time, text)
    assert name.is_whole == (text == base)


def test_names_are_joined_as_users_write_them():
    assert entry_name("omega", "0-4") == "omega[0-4]"
    assert level_name("beta", 7.0) == "beta@7"
