"""Times that are not one column of plain dates, and dates that their order gives away."""

import pandas as pd
import pytest

import fracomp as fc

SUNDAYS = list(pd.to_datetime(["2020-12-27", "2021-01-03", "2021-01-10"]))


def table(dates):
    return "date,n\n" + "".join(f"{date},{n}\n" for n, date in enumerate(dates))


@pytest.mark.parametrize("date", [None, "ISO week"])
def test_columns_of_year_and_week(read, date):
    found = read("Year,ISO week,n\n2020,52,1\n2020,53,2\n2021,1,3\n", date)
    assert (list(found.index), found.to_dict("list")) == (SUNDAYS, {"n": [1, 2, 3]})
    with pytest.raises(fc.DataError, match=r"Row 3, column 'ISO week': '53' is not a valid week"):
        read("Year,ISO week,n\n2021,52,1\n2021,53,2\n", date)


def test_year_and_week_in_one_number(read):
    rows = "202052,1\n202053,2\n202101,3\n"
    assert list(read("yearweek,n\n" + rows, "yearweek", weeks="iso").index) == SUNDAYS
    with pytest.raises(fc.DataError, match="'202052' is not a date"):
        read("period,n\n" + rows, "period")


def test_seconds_since_1970_are_not_days(read):
    with pytest.raises(fc.DataError, match="'1583020800' is not a date"):
        read("time,n\n1583020800,1\n1583107200,2\n")


@pytest.mark.parametrize(
    ("name", "unit"), [("hour", "hour"), ("week", "week"), ("t", "t"), ("Time (days)", "day")]
)
def test_numbers_keep_their_unit(read, name, unit):
    index = read(f"{name},n\n0,1\n2,5\n", name).index
    assert (index.name, list(index)) == (unit, [0, 2])


def test_a_column_for_the_time_of_day(read):
    found = read("Date,Time,n\n2020-03-01,8:00,1\n2020-03-01,1:30 PM,2\n2020-03-02,08:00:30,3\n")
    expected = ["2020-03-01 08:00", "2020-03-01 13:30", "2020-03-02 08:00:30"]
    assert list(found.index) == list(map(pd.Timestamp, expected))
    daily = read("Date,Time,n\n2020-03-01,17:00,1\n2020-03-02,18:00,2\n")
    assert list(daily.index) == list(pd.date_range("2020-03-01", periods=2))


@pytest.mark.parametrize("days", [20, 366])
def test_day_and_month_exchanged_by_a_spreadsheet(read, days):
    dates = pd.date_range("2020-01-01", periods=days)
    written = [f"{d:%Y-%d-%m}" if d.day <= 12 else f"{d:%d/%m/%Y}" for d in dates]
    with pytest.raises(fc.DataError, match=r"Row 3 has the date 2020-02-01.*shows 2020-01-02"):
        read(table(written))


@pytest.mark.parametrize("way", [1, -1])
def test_a_mistyped_year_is_refused_but_a_late_row_is_not(read, way):
    dates = list(pd.date_range("2020-11-01", "2021-01-10").astype(str))
    assert len(read(table((dates[:3] + dates[4:] + dates[3:4])[::way]))) == 71
    dates[62] = "2020-01-02"
    with pytest.raises(fc.DataError, match=r"2020-01-02.*mistyped"):
        read(table(dates[::way]))


@pytest.mark.parametrize(
    ("name", "dates", "values"),
    [
        ("months", ["2023-01-31", "2023-02-28", "2023-03-31", "2023-04-30"], [5, 9, 20, 31]),
        ("months-slash", ["2020-03-31", "2020-04-30", "2020-05-31"], [12, 80, 33]),
        ("week-ranges", ["2024-01-07", "2024-01-14", "2024-01-21"], [5, 9, 20]),
        ("utc-midnights", pd.date_range("2024-10-20", periods=14), range(10, 24)),
    ],
)
def test_files_of_months_ranges_and_midnights(sample, name, dates, values):
    found = sample(name).iloc[:, 0].to_dict()
    assert found == dict(zip(pd.to_datetime(dates), values, strict=True))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("date", "%Y-%m"),
        ("", "%Y-%m"),
        ("period", "%b %Y"),
        ("Month", "%B %Y"),
        ("month", "%b-%y"),
        ("Monat", "%m/%Y"),
        ("TIME_PERIOD", "%YM%m"),
        ("yearmonth", "%Y%m"),
        ("year,month", "%Y,%m"),
        ("Month,Year", "%B,%Y"),
        ("report_year,report_month", "%Y,%b"),
    ],
)
def test_a_month_is_dated_by_its_last_day(read, header, form):
    ends = pd.to_datetime(["2023-11-30", "2023-12-31", "2024-01-31", "2024-02-29"])
    text = f"{header},n\n" + "".join(f"{end:{form}},{n}\n" for n, end in enumerate(ends))
    assert read(text).to_dict() == {"n": dict(zip(ends, range(4), strict=True))}


def test_months_in_a_wide_table_and_in_a_list_of_cases(read):
    assert list(read("area,Jan 2024,Feb 2024\nN,1,2\n").index.day) == [31, 29]
    cases = read("id,month\n1,2024-01\n2,2024-03\n3,2024-03\n", count=True)["count"]
    assert (list(cases.index.day), list(cases)) == ([31, 29, 31], [1, 0, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("season,n 2009-10,1 2010-11,2 2011-12,3", "is not a date"),
        ("date,n Nov-21,1 Nov-22,2", "is not a date"),
        ("date,n 2020-11,1 2020-12,2 2020-13,3", "If it is a week, pass weeks="),
        ("year,month,n 2020,11,1 2020,12,2 2020,13,3", "Row 4.*not a valid month"),
    ],
)
def test_what_only_looks_like_months(read, text, message):
    with pytest.raises(fc.DataError, match=message):
        read(text.replace(" ", "\n"))


def test_beside_weeks_a_season_or_a_month_is_a_label(read):
    text = "season,year,month,ISO week,n\n2011-12,2011,12,51,1\n2011-12,2011,12,52,2\n"
    assert read(text).index[0] == pd.Timestamp("2011-12-25")


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-08 to 2024-01-14",
        "08/01/2024 - 14/01/2024",
        "1/8/2024-1/14/2024",
        "08.01.–14.01.2024",
        "8-14 Jan 2024",
        "Jan 8 - Jan 14, 2024",
    ],
)
@pytest.mark.parametrize("header", ["week", "date", "period"])
def test_a_range_is_dated_by_its_end(read, header, cell):
    assert list(read(f"{header};n\n{cell};5\n").index) == [pd.Timestamp("2024-01-14")]


@pytest.mark.parametrize(
    ("zone", "first", "form"),
    [
        ("Europe/Berlin", "2024-03-25", "%FT%TZ"),
        ("Europe/London", "2024-07-01", "%FT%T.000Z"),
        ("Europe/London", "2024-10-20", "%F %T"),
        ("Australia/Sydney", "2024-04-01", "%F %T+00:00"),
        ("America/New_York", "2024-03-05", "%FT%TZ"),
    ],
)
def test_midnights_that_were_converted_to_utc(read, zone, first, form):
    stamps = pd.date_range(first, periods=14, tz=zone).tz_convert("UTC")
    found = read(table(stamps.strftime(form.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S"))))
    assert list(found.index) == list(pd.date_range(first, periods=14))


def test_evening_reports_in_utc_keep_their_day(read):
    stamps = pd.date_range("2024-10-20 18:00", periods=14, tz="Europe/Rome").tz_convert("UTC")
    assert list(read(table(stamps)).index) == list(pd.date_range("2024-10-20", periods=14))


@pytest.mark.parametrize(
    "numbers",
    ["29 30 31 1 2", "2 1 31 30", "5 12 19 26 2 9 16 23", "48 50 3 5", "22 23 0 1", "12 13 1 2"],
)
def test_numbers_that_wrap_are_never_sorted(read, numbers):
    with pytest.raises(fc.DataError, match="seems to begin again"):
        read("step,n\n" + "".join(f"{number},1\n" for number in numbers.split()), "step")


def test_weeks_that_wrap_under_a_name_that_is_not_known(sample):
    for options in ({}, {"add": True}, {"count": True}):
        with pytest.raises(fc.DataError, match="Row 4 has 1 after 52"):
            sample("weeks-in-estonian", "nadal", **options)


def test_numbers_that_are_merely_out_of_order_are_sorted(read):
    assert read("day,n\n1,1\n2,2\n4,4\n5,5\n3,3\n")["n"].tolist() == [1, 2, 3, 4, 5]
