"""The explorer draws a running total as a total, whatever its loss."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.explorer.measurements import Measurements


@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_a_running_total_is_drawn_as_one(loss):
    graph = nx.DiGraph()
    graph.add_node("X", birth=10)
    table = pd.DataFrame({"n": [9, 21, 30]}, [1, 2, 3])
    data = Measurements(table, {"n": fc.Flow(None, "X", cumulative=True)}, loss, 0)
    _, (series,) = data.beside(fc.Model(graph), np.linspace(0, 4, 9))
    assert list(series.values) == [9, 21, 30]
    assert series.curve == pytest.approx(10 * series.curve_times)
