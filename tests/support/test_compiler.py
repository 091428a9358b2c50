"""Compiled indexing agrees with numpy's, and a part compiles only when a loop reaches it."""

import numpy as np
import pytest
from numba import types

from fracomp.support import compile_cache
from fracomp.support.jit import called_by_address, compiled_in_place, internal
from fracomp.support.on_demand import on_demand


def move(values, i, j):
    values[j, i] = values[i, j] + values[-1, 0] + values[i][j]


@pytest.mark.parametrize("view", [np.s_[:], np.s_[::2, ::-2]])
@pytest.mark.parametrize("order", ["C", "F"])
def test_elements_are_those_of_numpy_in_any_layout_and_from_either_end(view, order):
    mine, expected = (np.arange(48.0).reshape(6, 8).copy(order) for _ in range(2))
    compiled_move = compiled_in_place(move)
    for i, j in [(0, 1), (-1, 2), (1, -3), (-2, -1)]:
        compiled_move(mine[view], i, j)
        move(expected[view], i, j)
    np.testing.assert_array_equal(mine, expected)


@pytest.fixture
def with_part(monkeypatch):
    """A function that reaches a part for a negative number, and the lines that compiling prints."""
    monkeypatch.setattr(compile_cache._Entries, "load", lambda *_: None)
    monkeypatch.setattr(compile_cache._Entries, "save", lambda *_: None)
    said = []
    monkeypatch.setattr(compile_cache, "_say_once", said.append)

    @on_demand("the rare case")
    def rare(x, factor) -> float:
        return factor * x

    @internal
    def either(x):
        return rare(x, 3) if x < 0 else x

    return lambda x: either(x), said


def test_a_part_compiles_once_and_only_when_it_is_reached(with_part):
    function, said = with_part
    entry = compiled_in_place(function)
    assert entry(2.0) == 2
    assert "Compiling the rare case." not in said
    assert (entry(-2.0), entry(-5.0)) == (-6, -15)
    assert said.count("Compiling the rare case.") == 1


def test_ctrl_c_while_a_part_compiles_reaches_the_caller_and_spoils_nothing(with_part, monkeypatch):
    def interrupt(line):
        raise KeyboardInterrupt

    entry = compiled_in_place(with_part[0])
    entry(2.0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(compile_cache, "_say_once", interrupt)
        entry(-2.0)
    assert entry(-2.0) == -6


def test_an_entry_that_could_not_pass_on_ctrl_c_may_have_no_part(with_part):
    with pytest.raises(TypeError, match="compiled_in_place"):
        called_by_address(with_part[0]).compile((types.float64,))
