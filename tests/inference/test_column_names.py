import pandas as pd
import pytest

import fracomp as fc
from tests.inference.cases import LINE, line, noisy_line


def fit(data, observe, **options):
    return fc.fit(line(), data, observe, LINE, starts=2, **options)


def test_case_and_spacing_do_not_matter():
    data = noisy_line().to_frame("In Bed")
    found = fit(data, {"in_bed": "X"}, weights={"IN BED": 2})
    assert found.loss == pytest.approx(2 * fit(data, {"In Bed": "X"}).loss)
    assert found.plot(column="In Bed").get_ylabel() == "in_bed"


def test_the_very_name_wins_and_a_tie_is_refused():
    data = pd.DataFrame({"ab": noisy_line(), "AB": noisy_line() + 500})
    assert fit(data, {"AB": "X"}).parameters["a"] == pytest.approx(600, abs=5)
    with pytest.raises(fc.DataError, match="no column 'Ab'"):
        fit(data, {"Ab": "X"})


def test_a_column_is_not_counted_twice():
    with pytest.raises(fc.ModelError, match="observe= names the column 'X' twice"):
        fit(noisy_line(), {"X": "X", "x": "X"})
    with pytest.raises(fc.ModelError, match="weights= names the column 'X' twice"):
        fit(noisy_line(), {"X": "X"}, weights={"X": 1, "x": 2})
