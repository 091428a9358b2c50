import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import fracomp as fc
from fracomp.plotting.style import by_size


def deadly():
    graph = nx.DiGraph([("I", "R", {"rate": "k"}), ("I", "D", {"rate": "k / 1000"})])
    graph.nodes["I"]["initial"] = 1e6
    return fc.Model(graph, k=0.2)


def compared(ax):
    return fc.compare({"a": deadly(), "b": deadly().with_parameters(k=0.1)}, 30).plot(ax=ax)


def fitted(ax):
    t = np.arange(20)
    left = 1 - np.exp(-0.2 * t) * (1 + 0.02 * np.sin(t))
    data = pd.DataFrame({"R": 1e6 * left, "D": 1e3 * left})
    return fc.fit(deadly(), data, free={"k": (0.01, 1)}, starts=1).plot(ax=ax)


@pytest.mark.filterwarnings("ignore::fracomp.FracompWarning")
@pytest.mark.parametrize("plot", [compared, fitted])
def test_deaths_get_a_panel_inside_the_given_axes(plot):
    figure, (other, own) = pyplot.subplots(1, 2)
    place = own.get_position()
    assert plot(own) is own
    made = [ax for ax in figure.axes if ax is not other]
    assert len(made) == 3 and any(900 < ax.get_ylim()[1] < 2500 for ax in made)
    for ax in made:
        assert all(place.padded(1e-9).contains(*corner) for corner in ax.get_position().corners())


def test_only_series_of_different_sizes_are_parted():
    assert by_size([5, 1, 0]) == [[0, 1, 2]]
    assert by_size([100, 90, 1]) == [[0], [1], [2]]
    assert by_size([100, 1, 90, 2, 0, 80]) == [[0, 2, 5], [1, 3, 4]]


def test_a_wide_forecast_shows_its_inner_band_and_says_where_the_outer_one_ends():
    graph = nx.DiGraph()
    graph.add_node("X", initial="x")
    graph.add_edge("X", "Y", rate=1e-9)
    model, priors = fc.Model(graph, x=100), {"x": stats.lognorm(1.6, scale=100)}
    options = dict(loss="poisson", weights=0, draws=250)
    ax = fc.sample(model, pd.Series([50, 50]), "X", priors, **options).plot()
    quartile, highest = priors["x"].ppf([0.75, 0.95])
    assert 0.9 * quartile < ax.get_ylim()[1] < 0.5 * highest
    (mark,) = ax.texts
    assert float(mark.get_text().split()[-1].replace(",", "")) == pytest.approx(highest, rel=0.25)
