"""Long and wide tables of known values, saved in each way, both small and large."""

import csv

import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.data import bulk, delimited, tables
from tests.data.saving import WAYS, text

DAYS = pd.date_range("2020-02-20", periods=30, name="date", unit="us")
CASES = np.arange(30.0) ** 5
MARKS = {"thousands commas": ".", "thousands points": ","}
SHARE = np.where(np.arange(30) == 4, np.nan, np.arange(30) / 8 - 1)


def cell(value):
    return "" if np.isnan(value) else f"{value:.12g}"


LONG = [["date", "região", "cases", "share", "note"]] + [
    [f"{day.date()}T18:00:00", region, cell(cases + more), cell(share), "late; see p. 2"]
    for day, cases, share in zip(DAYS, CASES, SHARE, strict=True)
    for region, more in (("São Paulo", 0), ("Rio, RJ", 1))
]
WIDE = [["região", "lat", *(str(day.date()) for day in DAYS)]] + [
    [region, "-23.55", *map(cell, CASES + more)] for region, more in (("São Paulo", 0), ("Rio", 1))
]


@pytest.mark.parametrize("way", WAYS)
def test_long_table(read, way, size):
    table = read(WAYS[way](LONG), where={"Região": "são  paulo "})
    names = ["CASES", "SHARE"] if way == "capitals" else ["cases", "share"]
    expected = pd.DataFrame(np.c_[CASES, SHARE], DAYS, names)
    pd.testing.assert_frame_equal(table, expected, check_exact=True, check_freq=False)


@pytest.mark.parametrize("way", WAYS)
def test_wide_table(read, way, size):
    # These few words are sound Shift-JIS as well, so the encoding has to be named.
    encoding = "cp1252" if way == "Windows-1252" else None
    table = read(WAYS[way](WIDE), where={"região": "São Paulo"}, encoding=encoding)
    expected = pd.DataFrame({"São Paulo": CASES}, DAYS)
    pd.testing.assert_frame_equal(table, expected, check_exact=True, check_freq=False)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["brazil.csv", "italy.csv", "boarding_school_1978.csv"])
def test_a_tidy_file_reads_as_pandas_reads_it(data, read, name, way):
    expected = pd.read_csv(data / name, index_col="date", parse_dates=True).astype(float)
    table = read(WAYS[way](list(csv.reader((data / name).read_text().splitlines()))))
    pd.testing.assert_frame_equal(table.rename(columns=str.lower), expected, check_index_type=False)


@pytest.mark.parametrize("way", WAYS)
def test_two_header_rows_and_no_name_for_the_dates(read, way):
    rows = [["", "País", "Pará"], ["", "BR", "PA"]]
    rows += [[f"{day:%d/%m/%Y}", cell(n), "0"] for day, n in zip(DAYS, CASES, strict=True)]
    assert read(WAYS[way](rows)).rename(columns=str.lower)["país"].to_dict() == dict(
        zip(DAYS, CASES, strict=True)
    )


@pytest.mark.parametrize("way", WAYS)
def test_weeks_by_region(read, way):
    rows = [["Datum", "Land", "Id", "Fälle"]] + [
        [week, land, code, str(1500 * n + int(code))]
        for n, week in enumerate(["2020-W52", "2020-W53", "2021-W01", "2021-W02"])
        for land, code in (("Süd", "01"), ("Nord", "02"))
    ]
    table = read(WAYS[way](rows), where={"Land": "Süd"}, decimal=MARKS.get(way))
    sundays = pd.date_range("2020-12-27", periods=4, freq="7D")
    assert table.iloc[:, -1].to_dict() == dict(zip(sundays, [1, 1501, 3001, 4501], strict=True))


@pytest.fixture
def late(read, monkeypatch):
    """Read a large table with other cells in its last rows, which no sample reaches."""
    monkeypatch.setattr(delimited, "_LARGE", 0)
    monkeypatch.setattr(bulk, "_BYTES_AT_ONCE", 5000)

    def run(*cells, **options):
        rows = [[day, day % 1000, "0.25"] for day in range(1500)]
        rows += [[1500 + day, cell, "0.5"] for day, cell in enumerate(cells)]
        return read(text([["day", "n", "x"], [], *rows], ";"), **options)["n"].iloc[1500:].tolist()

    return run


def test_late_thousands_in_a_large_file(late):
    assert late("1.234", "1.234.567") == [1234, 1234567]
    for cell in ("1.234", "1.000"):
        with pytest.raises(fc.DataError, match=f"Row 1503, column 'n': '{cell}' may be"):
            late(cell)


def test_no_digit_is_lost(read, size):
    cells = ["0.000000000123456789012", "0.1234567890123456789", "123456789.123456789"]
    found = read("day,x\n" + "".join(f"{day},{cell}\n" for day, cell in enumerate(cells)))
    assert found["x"].tolist() == list(map(float, cells))


@pytest.mark.parametrize(
    ("gap", "mark"), [(".", ","), (",", "."), (" ", ","), ("'", "."), ("\u202f", ",")]
)
def test_thousands_throughout_a_large_file(read, monkeypatch, gap, mark):
    monkeypatch.setattr(delimited, "_LARGE", 0)
    monkeypatch.setattr(bulk, "_BYTES_AT_ONCE", 5000)
    counts = np.arange(1500) ** 2
    rows = [[d, f"{n:_}".replace("_", gap), f"{d}{mark}5"] for d, n in enumerate(counts)]

    def run(*more):
        return read(text([["day", "n", "x"], *rows, *more], ";"))

    for bad in ("12_5", "0_125", "1234_567", "1_1_234", "1_2345"):
        with pytest.raises(fc.DataError, match=r"Row 1502, column 'n': .* is not a number"):
            run([1500, bad.replace("_", gap), 1])
    monkeypatch.setattr(tables, "Numbers", None)  # No column is left to be read cell by cell.
    assert run().to_numpy().T.tolist() == [counts.tolist(), (np.arange(1500) + 0.5).tolist()]


def test_quotes_in_a_large_file(read, monkeypatch):
    monkeypatch.setattr(delimited, "_LARGE", 0)
    rows = "day,n,note\n" + "".join(f'{day},{day},"late, ""they"" say"\n' for day in range(1500))
    assert read(rows + '1500,7,"on two\nlines"\n')["n"].tolist() == [*range(1500), 7]
    with pytest.raises(fc.DataError, match="quote in row 1502 runs on"):
        read(rows + '1500,7,"open\n1501,8,\n1502,9,"\n')
    monkeypatch.setattr(delimited, "body_of", None)  # No row is left to be split one by one.
    assert read(rows)["n"].tolist() == list(range(1500))


@pytest.mark.parametrize("bad", ["12x", "inf", "TRUE", "1e999"])
def test_a_late_bad_cell_in_a_large_file(late, bad):
    with pytest.raises(fc.DataError, match=f"Row 1504, column 'n': '{bad}' is not a number"):
        late("5", bad)


def test_late_missing_values_in_a_large_file(late):
    np.testing.assert_equal(late("", "n/a", "7"), [np.nan, np.nan, 7])
    np.testing.assert_equal(late("-999", "7", missing=-999), [np.nan, 7])


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_many_timestamps(read, monkeypatch, form):
    monkeypatch.setattr(delimited, "_LARGE", 0)
    monkeypatch.setattr(bulk, "_BYTES_AT_ONCE", 5000)
    times = pd.date_range("2020-02-01", periods=1500, freq="15min")
    rows = [["date", "n"], *([time, 1] for time in times.strftime(form))]
    assert read(text([*rows, ["Source: made up"]])).index.tolist() == times.tolist()
    for bad in ("2020-03", "now"):
        with pytest.raises(fc.DataError, match=f"Row 1502, column 'date': '{bad}' is not a date"):
            read(text([*rows, [bad, 1]]))
    if "/" in form:
        with pytest.raises(fc.DataError, match="dayfirst="):
            read(text(rows[:1100]))
