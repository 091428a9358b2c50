import math
from decimal import Decimal
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import fracomp as fc
from fracomp.model import instance_of


def instance(rate, **parameters):
    return instance_of(fc.Model(nx.DiGraph([("A", "B", dict(rate=rate))]), parameters))


def rates(rate, times, **parameters):
    found = instance(rate, **parameters)
    column = np.array(times, dtype=float)[:, None]
    return np.ravel(found.evaluate.at(time=column)(found.system.flows[0].rate)).tolist()


@pytest.mark.parametrize("half", [Fraction(1, 2), Decimal("0.5"), np.float32(0.5), np.array(0.5)])
def test_any_kind_of_real_number(half):
    assert rates("p", [0], p=half) == [0.5]


def test_parameters_use_one_another_in_any_order():
    assert rates("a", [1, 2], a="b * t", b="c + 1", c=2) == [3, 6]


def test_each_level_holds_from_its_time_on():
    schedule = fc.Schedule({90: 2, 0: 3, "start": "low / 2"})
    given = dict(w=schedule, start=40, low=1)
    assert rates("w", [0, 39.99, 40, 89.99, 90, 1e9], **given) == [3, 3, 0.5, 0.5, 2, 2]
    assert instance("w", **given).breaks.tolist() == [40, 90]


def test_a_level_of_one_groups_schedule_is_refused_with_the_way_to_vary_it():
    given = {"N": 1000, "i0": 1, "sigma": [fc.Schedule({0: 0.3, 40: "late"}), 0.2], "late": 0.1}
    model = fc.stratify(fc.models.sir(), ["a", "b"], parameters=given)
    with pytest.raises(fc.ModelError, match="make that level a parameter"):
        model.with_parameters(**{"sigma[a]@40": 0.5})
    assert model.with_parameters(late=0.5).parameters["late"] == 0.5


def test_a_schedule_may_begin_before_zero_and_its_levels_may_vary():
    schedule = fc.Schedule({-9: 7, -1: 1, 2: "t"})
    assert rates(schedule, [0, 2, 5]) == [1, 2, 5]
    assert instance(schedule).breaks.tolist() == [2]


def test_a_schedule_is_a_value_that_does_not_follow_its_dict():
    steps = {0: 1, 2: 3}
    schedule = fc.Schedule(steps)
    steps[2] = 9
    assert {schedule} == {fc.Schedule({2: 3, 0: 1})}
    assert schedule != fc.Pulses({0: 1, 2: 3})


@pytest.mark.parametrize(
    "function",
    [math.sqrt, np.sqrt, np.poly1d([1, 2]), lambda t: 1 if t < 9 else 2, lambda t: 3, np.max],
)
def test_a_function_of_time_need_not_take_arrays(function):
    assert rates(function, range(40)) == pytest.approx([function(t) for t in range(40)])


def test_pulses_are_evaluated_and_sorted():
    graph = nx.DiGraph()
    graph.add_node("A", birth=fc.Pulses({"2 * day": "dose", 1: 5}))
    pulses = instance_of(fc.Model(graph, day=3, dose=7)).pulses
    assert [(pulse.time, *pulse.amounts) for pulse in pulses] == [(1, 5), (6, 7)]
