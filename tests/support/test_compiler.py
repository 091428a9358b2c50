"""Compiled indexing agrees with numpy's, and a part compiles only when a loop reaches it."""

import ctypes
import itertools
import signal

import numpy as np
import pytest
from llvmlite.binding import ExecutionEngine
from numba import types
from numba.core.bytecode import FunctionIdentity

from fracomp.support import compile_cache
from fracomp.support.jit import called_by_address, compiled_in_place, internal
from fracomp.support.on_demand import on_demand


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch):
    monkeypatch.setattr(compile_cache._Entries, "load", lambda *_: None)
    monkeypatch.setattr(compile_cache._Entries, "save", lambda *_: None)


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


def test_closures_that_were_each_the_first_of_their_process_keep_their_own_code(monkeypatch):
    def entry_for(number):
        monkeypatch.setattr(FunctionIdentity, "_unique_ids", itertools.count(1))
        entry = called_by_address(lambda: number)
        entry.compile(())
        return entry.overloads[()]

    entries = [entry_for(1), entry_for(2)]
    addresses = [
        e.library.get_pointer_to_function(e.fndesc.llvm_cfunc_wrapper_name) for e in entries
    ]
    assert [ctypes.CFUNCTYPE(ctypes.c_int64)(address)() for address in addresses] == [1, 2]


def test_ctrl_c_is_not_lost_while_machine_code_is_written(monkeypatch):
    find = ExecutionEngine._find_module_ptr

    def interrupted(engine, pointer):  # LLVM calls this back.
        signal.raise_signal(signal.SIGINT)
        return find(engine, pointer)

    entry = compiled_in_place(lambda x: 2 * x)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ExecutionEngine, "_find_module_ptr", interrupted)
        entry(1.0)
    assert entry(1.0) == 2


@pytest.fixture
def with_part(monkeypatch):
    """A function that reaches a part for a negative number, and the lines that compiling prints."""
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
