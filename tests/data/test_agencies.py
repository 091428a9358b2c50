"""Weekly files, line lists and tables of parts, as agencies publish them and people save them."""

import csv
import datetime
import io
import json
from contextlib import nullcontext
from pathlib import Path

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from epiweeks import Year
from openpyxl.utils.datetime import MAC_EPOCH

import fracomp as fc
from fracomp.data import delimited
from tests.data.saving import WAYS

nan = np.nan
NEW_YEAR = "2020,52,40 2020,53,35 2021,1,30"
ISO = {"weeks": "iso"}
# The rows, the options, the first date, the days between rows, the last column, and any warning.
FILES = {
    "MMWR": (f"MMWR_Year,MMWR_Week,n {NEW_YEAR}", {}, "2020-12-26", 7, [40, 35, 30], None),
    "MMWR, named": (
        f"MMWR_Year,MMWR_Week,n {NEW_YEAR}",
        {"date": "MMWR Week"},
        "2020-12-26",
        7,
        [40, 35, 30],
        None,
    ),
    "week 53": (
        "YEAR,WEEK,n 2025,52,48 2025,53,55 2026,1,50",
        {},
        "2025-12-27",
        7,
        [48, 55, 50],
        None,
    ),
    "label 53": (
        "epi_week,n 2014-W52,40 2014-W53,48 2015-W01,55",
        {},
        "2014-12-27",
        7,
        [40, 48, 55],
        None,
    ),
    "ECDC": ("land,year_week,n A,2020-11,5 A,2020-12,90", ISO, "2020-03-15", 7, [5, 90], None),
    "ECDC, named": (
        "land,year_week,n A,2020-11,5 A,2020-12,90",
        {"date": "year_week", "weeks": "iso"},
        "2020-03-15",
        7,
        [5, 90],
        None,
    ),
    "start and end": (
        "week_start,week_end,n 2024-01-07,2024-01-13,94 2024-01-14,2024-01-20,494",
        {},
        "2024-01-13",
        7,
        [94, 494],
        None,
    ),
    "total": (
        "YEAR,WEEK,n 2024,52,38 2025,1,30 2025,2,24 Total,55,92",
        ISO,
        "2024-12-29",
        7,
        [38, 30, 24],
        None,
    ),
    "undated": (
        "date,n 2020-03-13,1 2020-03-14,0 Unknown,38",
        {"missing": "Unknown"},
        "2020-03-13",
        1,
        [1, 0],
        "left out.*38",
    ),
    "percent": (
        "date,n,share 2024-10-06,5,1.9% 2024-10-13,6,2.1%",
        {},
        "2024-10-06",
        7,
        [1.9, 2.1],
        None,
    ),
    "parts": (
        "date,area,n 2020-03-15,N,7 2020-03-15,S,2 2020-03-16,N,9 2020-03-16,S,5",
        {"add": True},
        "2020-03-15",
        1,
        [9, 14],
        None,
    ),
    "wide parts": (
        "area,2020-03-15,2020-03-16 N,7,9 S,2,5",
        {"add": True},
        "2020-03-15",
        1,
        [9, 14],
        None,
    ),
    "line list": (
        "id,onset,age 1,2020-02-13,40s 2,2020-02-14,50s 3,2020-02-14,70s 4,2020-02-16,30s",
        {"count": True},
        "2020-02-13",
        1,
        [1, 2, 0, 1],
        None,
    ),
    "line list with no numbers": (
        "sex,onset,age f,2020-02-15,old m,,old f,2020-02-13,young m,NA,",
        {"count": True},
        "2020-02-13",
        1,
        [1, 0, 1],
        "2 row.s. with no date",
    ),
    "weekly line list": (
        "id,Meldejahr,Meldewoche 1,2020,52 2,2021,1 3,2021,1",
        {"count": True},
        "2020-12-27",
        7,
        [1, 0, 2],
        None,
    ),
    "absent days": (
        "date,n 2024-01-13,1 2024-01-15,2 2024-01-17,1",
        {"absent": 0},
        "2024-01-13",
        1,
        [1, 0, 2, 0, 1],
        None,
    ),
    "absent weeks": ("KW,n 2024-W01,1 2024-W03,2", {"absent": 0}, "2024-01-07", 7, [1, 0, 2], None),
}


def lines(text):
    return text.replace(" ", "\n")


@pytest.mark.parametrize("name", FILES)
def test_a_file_and_its_copies(read, name, monkeypatch):
    text, options, first, step, values, warning = FILES[name]
    dates = pd.date_range(first, periods=len(values), freq=f"{step}D")
    for large in (10**6, 0):
        monkeypatch.setattr(delimited, "_LARGE", large)
        for way, save in WAYS.items():
            with pytest.warns(fc.FracompWarning, match=warning) if warning else nullcontext():
                table = read(save(list(csv.reader(text.split()))), **options)
            assert table.iloc[:, -1].to_dict() == dict(zip(dates, values, strict=True)), way


@pytest.mark.parametrize(
    ("header", "first"),
    [
        ("ISO_YEAR,ISO_WEEK", "2020-12-27"),
        ("Meldejahr,Meldewoche", "2020-12-27"),
        ("Sterbejahr,KW", "2020-12-27"),
        ("epiyear,epiweek", "2020-12-26"),
        ("Current MMWR Year,MMWRWeek", "2020-12-26"),
        ("Año,Semana epidemiológica", "2020-12-26"),
        ("ano_epi,SE", "2020-12-26"),
        ("Année,Semaine", None),
        ("År,Vecka", None),
        ("ReportingYear,Week of the year", None),
    ],
)
def test_the_header_names_the_system(read, header, first):
    text = f"{header},n\n{lines(NEW_YEAR)}"
    if first is None:
        with pytest.raises(fc.DataError, match="Pass weeks="):
            read(text)
    table = read(text, weeks=None if first else "iso")
    assert list(table.index) == list(pd.date_range(first or "2020-12-27", periods=3, freq="7D"))
    assert table.to_dict("list") == {"n": [40, 35, 30]}


def test_each_week_goes_with_its_own_year(read):
    text = lines("MMWR_YEAR,ISO_YEAR,ISO_WEEK,MMWR_WEEK,n 2025,2026,1,53,5 2026,2026,2,1,6")
    assert read(text).index[0] == pd.Timestamp("2026-01-04")
    assert read(text, weeks="mmwr").index[0] == pd.Timestamp("2026-01-03")


@pytest.mark.parametrize(
    "label", ["2020-11", "2020/11", "202011", "2020-S11", "11/2020", "KW 11/2020", "2020 Week 11"]
)
def test_labels_of_a_week(read, label):
    assert read(f"period;n\n{label};5\n", "period", weeks="iso").index[0] == pd.Timestamp(
        "2020-03-15"
    )


@pytest.mark.parametrize(("weeks", "system"), [("iso", "iso"), ("mmwr", "cdc")])
@pytest.mark.parametrize("form", ["{},{}", "{}-W{:02}", "{}-{:02}", "{}{:02}"])
def test_every_week_is_dated_as_epiweeks_dates_it(read, weeks, system, form):
    every = [week for year in range(1997, 2031) for week in Year(year, system).iterweeks()]
    rows = "".join(form.format(week.year, week.week) + ",1\n" for week in every)
    text = ("year,week,n\n" if "," in form else "week,n\n") + rows
    for stated in (weeks, None):  # A week 53 shows the system.
        assert list(read(text, weeks=stated).index.date) == [week.enddate() for week in every]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("week,n 51,4 52,3 1,2 2,1", {"date": "week"}, "week 1 follows week 52"),
        ("week,n 2,1 1,2 52,3 51,4", {"date": "week"}, "week 52 follows week 1"),
        ("year,week,n 2019,51,4 2019,52,3 2019,1,2", {}, "not that of its season"),
        ("year,week,n 2014,53,1 2015,53,1", {}, "2014 has 52 ISO weeks"),
        ("year,week,n 2014,52,1 2014,53,1", {"weeks": "iso"}, "Row 3.*weeks="),
        ("YEAR,WEEK,n 2026,9,1 2026,10,1", {}, "Pass weeks="),
        ("epi_week,n 2026-W09,1 2026-W10,1", {}, "Pass weeks="),
        ("year_week,n 2020-11,1 2020-12,1", {}, "Pass weeks="),
        ("day,n 1,1% 1,2%", {"add": True}, "numbers that can be added"),
        ("day,n 1,1 1,1 2,1 2,1 3,1", {"add": True}, "for 3 is of 1.*absent=0"),
        ("day,n 0,1", {"add": "some"}, "True, False or 'all'"),
        ("date,n 18322,1 18323,2", {}, "1950-02-28 to a spreadsheet, but 2020-03-01 to R"),
        ("date,n 2020-03-01,1 2020-03-02,1 Unknown,38", {}, r"missing=\['Unknown'\]"),
        ("date,p 2020-03-01,1% 2020-03-02,0.02", {}, "has no %"),
        ("date,a,n 2020-03-01,N,1 2020-03-01,S,2", {}, "where=.*add=True.*count=True"),
        ("date,a,n 2020-03-01,N,1 2020-03-01,Total,1", {}, r"'N'\}\.$"),
        ("date,a,n 2020-03-01,N,1 2020-03-01,Total,1", {"add": True}, "counted twice"),
        ("start,reported,n 2020-03-01,2020-03-09,1", {}, "date='reported'"),
        ("id,onset 1,2020-02-28 2,2020-02-30", {"count": True}, "Row 3.*not a valid date"),
        ("day,n 0,1 1,1 2.5,1", {"absent": 0}, "out of step"),
        ("day,n 0,1 90000000,1", {"absent": 0}, "90,000,001 periods"),
        ("day,n 0,1", {"add": True, "count": True}, "not both"),
        ("day,n 0,1", {"weeks": "cdc"}, "'iso' or 'mmwr'"),
        ("day,n 0,1", {"absent": "0"}, "a number"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(fc.DataError, match=message):
        read(lines(text), **options)


@pytest.mark.parametrize(
    ("text", "options", "message", "values"),
    [
        ("day,dose,n 1,5mg,1 2,7mg,2", {}, "'dose' was left out.*'5mg'", [1, 2]),
        ("day,m,n 1,low,1 2,low,2 3,7,3", {}, "'m' was left out", [1, 2, 3]),
        ("day,a,n 1,N,1 1,S, 2,N,2 2,S,3", {"add": True}, "a part is missing", [nan, 5]),
        ("day,p,n 1,1%,1 1,2%,2", {"add": True}, "'p' was left out: percentages", [3]),
    ],
)
def test_warnings(read, text, options, message, values):
    with pytest.warns(fc.FracompWarning, match=message):
        np.testing.assert_equal(read(lines(text), **options)["n"].tolist(), values)


def test_a_total_that_is_off_by_one(sample):
    with pytest.raises(fc.DataError, match=r"'England' in column 'area' \(row 4\).*add='all'"):
        sample("total-off-by-one", add=True)
    assert sample("total-off-by-one", add="all")["cases"].tolist() == [60, 75, 80]


@pytest.mark.parametrize(
    ("text", "who"),
    [
        ("day,area,n 1,N,10 1,S,20 1,UK,30", "'UK'"),
        ("day,n 1,1 1,2 1,3 2,5 2,4 2,1 3,2 3,4 3,2", "Row 5"),
        ("area,2020-03-15,2020-03-16 UK,90,141 N,70,90 S,20,50", "'UK'"),
        ("day,area,sex,n 1,N,f,1 1,N,m,2 1,S,f,4 1,S,m,3 1,UK,f,5 1,UK,m,5", "'UK'"),
        ("day,area,n 1,UK,1 1,GB,1 2,UK,5 2,GB,5 3,UK,9 3,GB,9", "'GB'"),
        ("day,area,n 1,N,1 1,Total,1", "'Total'"),
    ],
)
def test_a_total_is_not_added_to_its_parts_unless_all_is_said(read, text, who):
    with pytest.raises(fc.DataError, match=f"{who}.*counted twice.*add='all'"):
        read(lines(text), add=True)
    assert len(read(lines(text), add="all"))


@pytest.mark.parametrize(
    ("text", "sums"),
    [
        ("day,sex,n 1,f,100 1,m,101 2,f,150 2,m,150", [201, 300]),
        ("day,code,n 1,1,5 1,2,6 1,3,7 2,1,8 2,2,9 2,3,9", [18, 26]),
        ("day,a,n 1,N,1 1,S,1 1,W,2 2,N,3 2,S,0 2,W,0 3,N,2 3,S,2 3,W,1", [4, 3, 5]),
    ],
)
def test_parts_that_only_resemble_a_total(read, text, sums):
    assert read(lines(text), add=True)["n"].tolist() == sums


@pytest.mark.parametrize(("absent", "last"), [(0, 5), (nan, nan)])
def test_a_part_with_no_row(read, absent, last):
    table = read(lines("day,a,n 1,N,1 1,S,2 2,N,3 2,S,4 3,N,5"), add=True, absent=absent)
    np.testing.assert_equal(table["n"].tolist(), [3, 7, last])


def test_a_sparse_column_of_dates_is_one_too(sample, read):
    with pytest.warns(fc.FracompWarning, match="3 row.s. with no date"):
        assert sample("linelist-sparse-dates", count=True)["count"].tolist() == [1, 0, 0, 1]
    with pytest.raises(fc.DataError, match=r"Several columns.*'onset_date', 'death_date'"):
        sample("linelist-wrong-column", count=True)
    late = "id,onset_date,death_date\n" + "1,,2024-03-11\n" * 400 + "2,2024-03-01,\n"
    with pytest.raises(fc.DataError, match="Several columns"):
        read(late, count=True)


def test_a_long_line_list(read):
    rng = np.random.default_rng(1)
    days = pd.date_range("2020-01-01", periods=40).strftime("%d/%m/%Y")
    cases = pd.DataFrame(
        {"onset": rng.choice([*days, ""], 30_000), "sex": rng.choice([*"fm"], 30_000)}
    )
    women = cases["onset"][cases["sex"] == "f"].value_counts()
    with pytest.warns(fc.FracompWarning, match=f"^{women['']} row.s. with no date"):
        table = read(cases.to_csv() + ",,\n", where={"sex": "f"}, count=True)
    assert table["count"].tolist() == women[days].tolist()


def test_a_total_whose_day_is_a_sum_too(read):
    assert read(lines("area,day,n N,1,5 N,2,6 N,3,7 Total,6,18"))["n"].tolist() == [5, 6, 7]


def test_weeks_saved_as_other_numbers(read):
    sunday = pd.Timestamp("2020-03-15")
    for text in ("ISO_year,ISO_week,n 2020.0,11.0,5", "KW,n 202011.0,5", "KW,n 2020-11, 2020-12,5"):
        assert read(lines(text)).index[0] == sunday
    assert read("Jahr;MW;n\n2020;KW 11;5\n").index[0] == sunday
    assert len(read(lines("Wochenbeginn;Wochenende;n 09.03.2020;15.03.2020;5"))) == 1
    assert read(lines("week_end,n 43905,5"), "week_end").index[0] == sunday


def test_absent_months(read):
    table = read(lines("date,n 2020-01-31,1 2020-04-30,2"), absent=0)["n"]
    assert (list(table.index.day), list(table)) == ([31, 29, 31, 30], [1, 0, 0, 2])


def test_a_lone_column_of_timestamps(read):
    text = "onset\n2020-02-13 10:00\n2020-02-13 11:00\n2020-02-15 09:00\n"
    assert read(text, count=True)["count"].tolist() == [2, 0, 1]


def test_serial_numbers_in_a_1904_workbook(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.epoch = MAC_EPOCH
    book.active.append(["date", "n"])
    book.active.append([(datetime.date(2020, 3, 1) - datetime.date(1904, 1, 1)).days, 1])
    book.save(file)
    assert read(file.getvalue()).index[0] == pd.Timestamp("2020-03-01")


@pytest.mark.parametrize("zone", ["Europe/Rome", "Europe/London", "America/New_York"])
@pytest.mark.parametrize("first", ["2020-10-24", "2020-03-07"])
def test_hours_stay_an_hour_apart_when_the_clocks_change(read, zone, first):
    hours = pd.date_range(first, periods=600, freq="h", tz=zone)
    table = read("time,n\n" + "".join(f"{hour.isoformat()},{n}\n" for n, hour in enumerate(hours)))
    assert list(table.index) == list(pd.date_range(first, periods=600, freq="h"))
    assert table["n"].tolist() == list(range(600))


def arrivals(data, **options):
    graph = nx.DiGraph()
    graph.add_node("A", birth="rate")
    fit = fc.fit(
        fc.Model(graph, rate=1), data, fc.Flow(None, "A"), {"rate": (0.1, 9)}, "poisson", **options
    )
    return fit.model.parameters["rate"]


def test_weeks_that_wrap_in_a_data_frame():
    with pytest.raises(fc.DataError, match="week 1 follows week 52"):
        arrivals(pd.Series([3, 4, 5, 6], pd.Index([51, 52, 1, 2], name="week")))


def test_a_command_adds_all(command):
    Path("parts.csv").write_text(lines("day,a,n 0,N,1 0,S,2 0,W,3 1,N,1 1,S,2 1,W,3"))
    fit = "fit sir parts.csv --set N=1000 --observe n=I --free i0=1:50 --out fit.json"
    fit += " --set sigma=0 --set gamma=0 --set tau=1e9"  # So that I stays at i0.
    status, _, error = command(f"{fit} --add")
    assert status and "--add-all" in error
    status, _, error = command(f"{fit} --add-all")
    assert (status, error) == (0, "")
    assert json.loads(Path("fit.json").read_text())["parameters"]["i0"] == pytest.approx(6, 1e-4)
