"""Dates and numbers: what is read, and what is refused as ambiguous or bad."""

import numpy as np
import pandas as pd
import pytest

import fracomp as fc

nan = np.nan


@pytest.fixture
def dates(read):
    def run(*cells, **options):
        rows = "".join(f"{cell};{n}\n" for n, cell in enumerate(cells))
        return read("date;n\n" + rows, **options).sort_values("n").index.tolist()

    return run


@pytest.fixture
def numbers(read):
    def run(*cells, separator=";", beside="1", **options):
        rows = [f'{day}{separator}"{cell}"{separator}{beside}\n' for day, cell in enumerate(cells)]
        return read(separator.join(["day", "n", "x\n"]) + "".join(rows), **options)["n"].tolist()

    return run


@pytest.mark.parametrize(
    "cell",
    [
        "2020-03-29",
        "2020/3/29",
        "29.03.2020",
        "29-3-20",
        "3/29/20",
        "29 Mar 2020",
        "29-MAR-20",
        "29mar2020",
        "20200329",
        "43919",
        "Sunday, March 29th, 2020",
        "29 de março de 2020",
        "29. März 2020",
        "2020年3月29日",
        "2020-W13",
        "2020w13",
        "2020-03-29T23:30:00-05:00",
        "2020-03-29 00:10Z",
        "3/29/2020 12:05 AM",
        "2020-03-29 24:00",
    ],
)
def test_forms_of_a_date(dates, cell):
    assert dates(cell) == [pd.Timestamp("2020-03-29")]


def test_weeks_end_on_sunday_across_the_year(dates):
    expected = pd.to_datetime(["2020-12-27", "2021-01-03", "2021-01-10"]).tolist()
    assert dates("2020-W52", "2020-W53", "2021-W01") == expected


def test_the_last_row_can_settle_the_order(dates):
    assert dates("01/02/2020", "13/02/2020")[0] == pd.Timestamp("2020-02-01")
    assert dates("01/02/2020", "01/13/2020")[0] == pd.Timestamp("2020-01-02")


def test_rows_that_are_not_picked_settle_the_order_too(read):
    table = read("date,area,n\n1/2/2020,a,1\n13/2/2020,b,2\n", where={"area": "a"})
    assert table.index[0] == pd.Timestamp("2020-02-01")


@pytest.mark.parametrize(("dayfirst", "date"), [(True, "2020-02-01"), (False, "2020-01-02")])
def test_dayfirst_settles_it(dates, dayfirst, date):
    assert dates("01/02/2020", "02/02/2020", dayfirst=dayfirst)[0] == pd.Timestamp(date)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ("01/02/2020 02/02/2020", {}, "Row 2.*2020-02-01 or 2020-01-02.*dayfirst=True"),
        ("13/2/20 14/2/20 2/15/20", {}, "Row 4.*different orders"),
        ("20-03-01 20-03-02", {}, "may begin or end with its year"),
        ("2/1/2020 2/13/2020", {"dayfirst": True}, "Row 3.*not a valid date.*dayfirst="),
        ("2021-02-28 2021-02-29", {}, "Row 3, column 'date': '2021-02-29' is not a valid date"),
        ("2021-W52 2021-W53", {}, "Row 3.*not a valid date"),
        ("2020-03-01 today", {}, "Row 3.*'today' is not a date"),
        ("2020-03-01 0202-03-02", {}, "Row 3.*not a valid date"),
        ("soon 2020-03-01 2020-03-02", {}, "Row 2.*'soon' is not a date"),
        ("2020-03-01  2020-03-03", {}, "Row 3.*the date is missing"),
        ("2020-12 2020-13", {}, "'2020-13' is not a date"),
        ("202011 202012", {}, "'202011' is not a date"),
    ],
)
def test_dates_that_are_refused(dates, cells, options, message):
    with pytest.raises(fc.DataError, match=message):
        dates(*cells.split(" "), **options)


def test_the_time_of_day_stays_only_in_sub_daily_data(dates):
    hours = ["2020-03-01 08:00", "2020-03-01 20:00", "2020-03-02 08:00", "2020-03-04 08:00"]
    assert dates(*hours) == pd.to_datetime(hours).tolist()
    assert dates(*hours[1:]) == pd.to_datetime([hour[:10] for hour in hours[1:]]).tolist()


def test_a_correction_does_not_make_a_series_sub_daily(dates):
    with pytest.raises(fc.DataError, match="2 rows remain for 2020-03-05"):
        dates(*(f"2020-03-{day:02} 18:00" for day in range(1, 20)), "2020-03-05 21:00")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1.234", "1234.567"], [1.234, 1234.567]),
        (["1.234", "2,5"], [1234, 2.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1,234", "1,234.5", "12,34,567"], [1234, 1234.5, 1234567]),
        (["1 234,5", "−3", "+4", "1,5E3", "１２"], [1234.5, -3, 4, 1500, 12]),
        (["0", "", " ", "NA", "n/a", "-", "1"], [0, nan, nan, nan, nan, nan, 1]),
        (
            ["800", "900", *(f"{n}.100" for n in range(1, 11))],
            [800, 900, *range(1100, 10101, 1000)],
        ),
    ],
)
def test_a_column_shows_how_it_is_written(numbers, cells, values):
    np.testing.assert_equal(numbers(*cells), values)


def test_another_column_shows_it(numbers):
    assert numbers("1.234", beside="0,5") == [1234]
    assert numbers("1.234", beside="0.5") == [1.234]


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["5", "1.234"], {}),
        (["5", "1,234"], {"separator": "\t"}),
        (["987", "1.234"], {"separator": ","}),
        (["2", "1,234"], {"separator": ","}),
        (["987", "1.234"], {"beside": "45.4668"}),
    ],
)
def test_an_ambiguous_number_needs_decimal(numbers, cells, options):
    with pytest.raises(fc.DataError, match=r"Row 3, column 'n': '1.234' may be .*decimal='\.'"):
        numbers(*cells, **options)
    mark = cells[1][1]
    assert numbers(*cells, **options | {"beside": "1"}, decimal=mark)[1] == 1.234
    assert numbers(*cells, **options | {"beside": "1"}, decimal=".,".replace(mark, ""))[1] == 1234


@pytest.mark.parametrize(
    ("cells", "values"),
    [(["1.234"], [1.234]), (["5", "1.234"], [5, 1.234]), (["987", "1,234"], [987, 1234])],
)
def test_between_commas_the_mark_is_a_point(numbers, size, cells, values):
    assert numbers(*cells, separator=",") == values


def test_a_lone_quoted_comma_is_taken_for_thousands_with_a_warning(numbers):
    with pytest.warns(fc.FracompWarning, match="decimal="):
        assert numbers("1,234", separator=",") == [1234]


def test_three_decimals_after_whole_numbers_are_no_thousands(sample, numbers):
    index = sample("three-decimals")["index"].tolist()
    assert index[:3] + index[-1:] == [100, 105, 110.251, 171.034]
    with pytest.raises(fc.DataError, match=r"'110\.251' may be"):
        numbers(*(f"{value:g}" for value in index), separator=";")


@pytest.mark.parametrize("bad", ["12a", "<5", "#DIV/0!", "inf", "12¹", "1 23", "1_000", "(3)"])
def test_a_bad_cell_is_named(numbers, bad):
    with pytest.raises(fc.DataError, match=r"Row 3, column 'n': .* is not a number.*missing="):
        numbers("1", bad, "3")
    np.testing.assert_equal(numbers("1", bad, "3", missing=[bad]), [1, nan, 3])


def test_a_column_of_mostly_withheld_counts_is_not_taken_for_text(numbers):
    with pytest.raises(fc.DataError, match="'<5' is not a number"):
        numbers("<5", "<5", "<5", "7")


def test_a_column_has_one_decimal_mark(numbers):
    with pytest.raises(fc.DataError, match=r"Row 4.*'2,5' is not a number where the decimal mark"):
        numbers("0.5", "1.5", "2,5")
