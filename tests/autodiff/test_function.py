import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fracomp.autodiff import Function
from fracomp.autodiff.in_python import rerecorded, with_slopes
from fracomp.autodiff.variable import concatenate

MATRIX = np.random.default_rng(0).normal(size=(4, 6))
X = np.array([0.3, 1.2, 0.7, 2.0, 0.9, 1.5])

FORMULAS = {
    "arithmetic": lambda x: (2 - x) * x / (x + 1) - (-x),
    "functions": lambda x: np.exp(x) * np.log(x) + np.sqrt(x),
    "indexing": lambda x: x[np.array([0, 0, 5])] * x[1:4] * x[-1],
    "broadcasting": lambda x: (x.reshape(6, 1) * x[:2] + MATRIX.T[:, :2]).sum(0),
    "a matrix": lambda x: MATRIX @ (x * x),
}


def by_complex_step(formula, x):
    return np.array([formula(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(x.size)])


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_a_recording_gives_what_numpy_does_with_its_derivatives(formula):
    function = Function(formula, X.size)
    for x in X, X[::-1] + 0.1, X:
        expected = by_complex_step(formula, x)
        weights = np.cos(np.arange(expected.shape[1]))
        assert function(x) == pytest.approx(formula(x), rel=1e-14)
        assert function.gradient(x, weights) == pytest.approx(expected @ weights, rel=1e-12)
        assert function.jacobian(x) == pytest.approx(expected, rel=1e-12)


def test_a_running_sum_is_a_geometric_convolution():
    lags = np.subtract.outer(np.arange(6), np.arange(6))
    matrix = np.tril(0.8 ** np.abs(lags))
    function = Function(lambda x: x.running_sum(0.8), 6)
    assert function(X) == pytest.approx(matrix @ X)
    assert function.jacobian(X) == pytest.approx(matrix.T)
    assert function.gradient(X, X) == pytest.approx(X @ matrix)


def test_a_derivative_is_taken_at_its_own_point_whatever_came_between():
    function = Function(lambda x: (x * x * x).sum(), 6)
    function(X)
    assert function.value_and_gradient(2 * X)[1] == pytest.approx(12 * X**2)
    assert function.jacobian(X) == pytest.approx(3 * X**2)


def test_operations_in_python_are_differentiated_with_the_rest():
    def record(x):
        sine = with_slopes(x, (1,), lambda: np.sin(x.value[1]), [1], lambda _: np.cos(x.value[1:2]))
        largest = rerecorded(x.new(1), lambda: x.value.argmax(), lambda at: x[at : at + 1] * 3)
        return concatenate([sine * largest, x[:1]]).sum()

    function = Function(record, 3)
    for x, largest in ([1.0, 0.5, 2.0], 2), ([4.0, 0.5, 2.0], 0):
        expected = np.array([1, 3 * x[largest] * np.cos(0.5), 0])
        expected[largest] += 3 * np.sin(0.5)
        assert function.value_and_gradient(np.array(x))[1] == pytest.approx(expected)
        assert function.jacobian(np.array(x)) == pytest.approx(expected)


def test_a_failed_check_leads_to_the_second_way_and_spoils_no_later_call():
    def refuse():
        raise ArithmeticError

    def record(x):
        if x.recorder.is_second_way:
            return -x
        x.recorder.retry_on = (ArithmeticError,)
        x.require(0, np.inf, refuse)
        return 2 * x

    function = Function(record, 1)
    assert [function.value_and_gradient(np.array([x]))[0] for x in (1, -3, 2)] == [2, 3, 4]
    assert function.takes_second_way(np.array([-1.0]))


def test_threads_may_share_a_function_and_it_pickles():
    function = pickle.loads(pickle.dumps(Function(np.exp, 2000)))
    points = np.random.default_rng(1).normal(size=(200, 2000))
    with ThreadPoolExecutor(4) as threads:
        np.testing.assert_allclose(list(threads.map(function, points)), np.exp(points), 1e-14)


def test_the_arrays_are_freed_with_the_function():
    kept = []

    def record(x):
        kept.append(weakref.ref((found := np.exp(x)).value))
        return found

    gc.disable()
    try:
        Function(record, 3).jacobian(np.zeros(3))
        assert kept[0]() is None
    finally:
        gc.enable()


def test_a_replay_that_was_interrupted_is_not_used_again():
    recorded = []

    def interrupt():
        raise KeyboardInterrupt

    def record(x):
        recorded.append(x)
        x.require(0, 1, interrupt)
        return x * x

    function = Function(record, 1)
    with pytest.raises(KeyboardInterrupt):
        function(np.array([2.0]))
    assert [function(np.array([x])) for x in (0.5, 0.25)] == [0.25, 0.0625]
    assert len(recorded) == 2
