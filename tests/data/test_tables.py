"""Finding the table in a file, and picking its rows."""

import datetime
import gzip
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.data import source
from tests.data.saving import workbook

ROWS = "2020-03-01,1,2\n2020-03-02,3,4\n"
LONG = "date,code,area,n\n" + "".join(
    f"2020-03-0{day},{code},{area},{10 * day + int(code)}\n"
    for day in (1, 2, 3)
    for code, area in (("04", "NA"), ("05", ""))
)
WIDE = "part,land,1/12/20,1/13/20\nNiue,NZ,1,2\n,NZ,3,\n,Fiji,5,x\n"


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (",a,b\n,A,B\n" + ROWS, ["a", "b"]),
        ("date,a,b\n,(people),(people)\n" + ROWS, ["a", "b"]),
        (",Counts,\ndate,a,b\n" + ROWS, ["a", "b"]),
        ("Source,WHO\nRows,2\ndate,a,b\n" + ROWS + "Total,4,6\n", ["a", "b"]),
        ("date,a,b\n" + ROWS.replace("\n", "\ndate,a,b\n", 1), ["a", "b"]),
        ("date,0,5\n" + ROWS, ["0", "5"]),
        ("date,a,a\n" + ROWS, ["a (column 2)", "a (column 3)"]),
        ("date,Cases,\n,new,all\n" + ROWS, ["Cases new", "Cases all"]),
        (",Men,Women\ndate,n,n\n" + ROWS, ["Men n", "Women n"]),
        ("date  a b\n" + ROWS.replace(",", "   "), ["a", "b"]),
        ("Year,Month,Day,a,b\n" + ROWS.replace("-", ","), ["a", "b"]),
        ('date,a,b,note\n2020-03-01,1,2,"two\nlines"\n2020-03-02,3,4,\n', ["a", "b"]),
    ],
)
def test_layouts(read, content, names):
    table = read(content)
    assert table.columns.tolist() == names
    assert table.index.tolist() == [pd.Timestamp("2020-03-01"), pd.Timestamp("2020-03-02")]
    assert table.to_numpy().tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("name", ["day", "t", "Time (days)", "Dia", "days_since_start"])
def test_day_numbers(read, name):
    table = read(f"A title\n{name};data\n2,5;7\n-1;8\n0;9\n")
    assert table.index.dtype == float
    assert table["data"].to_dict() == {-1: 8, 0: 9, 2.5: 7}


def test_date_names_the_column(read):
    assert read("n,step\n5,1\n6,2\n", " STEP")["n"].to_dict() == {1: 5, 2: 6}
    both = "onset,reported on,n\n2020-03-01,2020-03-04,1\n"
    assert read(both, "Reported_On").index[0] == pd.Timestamp("2020-03-04")
    with pytest.raises(fc.DataError, match=r"'onset', 'reported on'. Choose one, as in date="):
        read(both)


@pytest.mark.parametrize(
    ("where", "first"),
    [
        ({"area": "na"}, 14),
        ({"code": 4}, 14),
        ({"code": "4"}, 14),
        ({" CODE": "05"}, 15),
        ({"area": ""}, 15),
        ({"area": None}, 15),
        ({"area": np.nan, "code": 5.0}, 15),
    ],
)
def test_where(read, where, first):
    assert read(LONG, where=where)["n"].tolist() == [first, first + 10, first + 20]


def test_a_wide_table_gives_a_column_named_by_where(read):
    main = read(WIDE, where={"land": "NZ", "part": ""})
    np.testing.assert_equal(main["NZ"].to_numpy(), [3, np.nan])
    assert read(WIDE, where={"land": "NZ", "part": "Niue"})["NZ, Niue"].tolist() == [1, 2]
    assert read("land,1/13/20,1/12/20\nFiji,2,1\n")["Fiji"].tolist() == [1, 2]
    assert read("1/13/20,1/12/20\n2,1\n")["value"].tolist() == [1, 2]


def test_a_bad_cell_in_a_row_not_picked_does_no_harm(read):
    assert len(read(LONG.replace("25", "x"), where={"code": 4})) == 3


def test_a_short_row_gets_a_warning(read):
    with pytest.warns(fc.FracompWarning, match="Row 2 has 2 cells, but the header has 3"):
        table = read("date,a,b\n2020-02-29,5\n" + ROWS)
    np.testing.assert_equal(table.iloc[0].to_numpy(), [5, np.nan])


@pytest.mark.parametrize("last", ["03,5", "03,5\n", '03,512,"60', "03,512,60", "1"])
def test_a_file_that_is_cut_off(read, size, last):
    rows = "date,a,b\n2020-03-01,510,600\n2020-03-02,511,601\n2020-03-"
    assert read(rows + "03,512,602")["b"].tolist() == [600, 601, 602]
    assert len(read(rows)) == 2  # Part of a date is no row.
    with pytest.raises(fc.DataError, match="cut off in its last row, 4"):
        read(rows + last)


def test_r_writes_row_names_with_no_header(sample, read):
    expected = {"cases": {0: 12, 7: 30, 14: 55}}
    assert sample("r-write-table").to_dict() == expected
    assert read("day\tcases\n1\t0\t12\n2\t7\t30\n3\t14\t55\n").to_dict() == expected
    assert read('"day","cases"\n"4",0,12\n"9",7,30\n"2",14,55\n').to_dict() == expected
    dated = read('"a" "b"\n"2020-03-01" 1 2\n"2020-03-02" 3 4\n')
    assert dated.equals(read("date,a,b\n" + ROWS))
    with pytest.raises(fc.DataError, match="Row 2 has 3 cells"):
        read("day,n\n1,2,5\n2,3,5\n")


def test_parquet(read, monkeypatch):
    days = pd.date_range("2020-03-01", periods=2, name="date", unit="us")
    table = pd.DataFrame({"n": [987.0, 1.234], "x": [1 / 3, np.nan]}, days)
    for saved in (table, table.assign(area="a, b").reset_index()):
        pd.testing.assert_frame_equal(read(saved.to_parquet()), table, True, check_freq=False)
    content = table.to_parquet()
    with pytest.raises(fc.DataError, match="damaged"):
        read(content[:-20])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(fc.FracompError, match=r"\[parquet\]"):
        read(content)


IN_TURN = "date,area,n\n" + "".join(
    f"2020-03-0{day} 1{hour}:00,{area},1\n" for day in (1, 2) for hour, area in enumerate("ab")
)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LONG, {}, r"2 rows remain for 2020-03-01 \(rows 2, 3\).* 'area' .*; 'code' [^;]*where="),
        (IN_TURN, {}, "tell them apart: 'area'"),
        ("day,n\n1,5\n1,5\n", {}, r"for day 1 \(rows 2, 3\). No label tells them apart"),
        (WIDE, {"where": {"land": "NZ"}}, r"apart: 'part' \('Niue', ''\).*for the empty cell"),
        (WIDE, {"where": {"land": "Fiji"}}, "Row 4, column '1/13/20': 'x' is not a number"),
        (WIDE, {"where": {"land": "Figi"}}, "No row has 'Figi'.*Did you mean 'Fiji'"),
        (WIDE, {"where": {"land": "Fiji", "part": "Niue"}}, "among those picked by 'land'"),
        (WIDE, {"where": {"lands": "NZ"}}, "no column 'lands'. Did you mean 'land'"),
        (WIDE, {"date": "land"}, "Leave out date="),
        ("a,1/13/20,1/13/20\nb,1,2\n", {}, "have the same date"),
        ("a,1/13/20,1/144/20,1/15/20\nb,1,2,3\n", {}, "Row 1.*'1/144/20' is not a date"),
        ("a,1/2/20,1/3/20\nb,1,2\n", {}, "dayfirst="),
        ("date,a,b\n" + ROWS + "2020-03-03,1,234,5\n", {}, "Row 4 has 4 cells"),
        ("day a b\n1 2 3\n2   4\n", {}, "Row 3 has 2 cells.*Write NA"),
        ('day,n,note\n1,2,"x\n2,3,\n3,4,"\n', {}, "quote in row 2 runs on"),
        ('day,n\n1,"' + "x" * 140_000, {}, "Row 2 has a very long cell"),
        ("day,n" + "," * 60_000 + "\n1,2", {}, "more than 50,000 columns"),
        ("day,n" + "," * 49_000 + "\n1,2" * 11_000, {}, "the limit is 500,000,000"),
        ("week,data\n1,5\n2,6\n", {}, "None of the columns 'week', 'data'.*date="),
        ("month,day,n\n3,31,5\n4,1,6\n", {}, "none of years"),
        ("date,note\n2020-03-01,a\n2020-03-02,b\n", {}, "No column but 'date' holds numbers"),
        (ROWS, {}, "no header above them"),
        ("date,a,b\n" + ROWS + "2020-03-03;5;6", {}, "Row 4.*is not a date"),
        ("date,n\n", {}, "No row has a date or a number"),
        ("\n \n", {}, "nothing in it"),
        (b"day,n\n1,2\x003\n", {}, "not text"),
        (gzip.compress(b"day,n", mtime=0), {}, "compressed"),
        (b"\xd0\xcf\x11\xe0", {}, r"old \.xls"),
        (b"PK\x03\x04", {}, r"not a sound \.xlsx"),
        ("<!DOCTYPE html>", {}, "a web page"),
        ('[{"day": 1}]', {}, "JSON"),
        (b"\xff", {"encoding": "utf-8"}, "cannot be read as 'utf-8'"),
        (LONG, {"encoding": "klingon"}, "cannot be read as 'klingon'"),
        (LONG, {"encoding": 8}, "encoding=8"),
        (LONG, {"sheet": "a"}, "no sheets"),
        (LONG, {"decimal": ";"}, "decimal=';'"),
        (LONG, {"dayfirst": "no"}, "True or False"),
        (LONG, {"date": 0}, "the name of a column"),
        (LONG, {"where": "NA"}, "one value for each column"),
        (LONG, {"where": {"code": [4, 5]}}, "one value for each column"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refusals(read, content, options, message):
    with pytest.raises(fc.DataError, match=message):
        read(content, **options)


@pytest.mark.parametrize("top", ["Details,Values\nperiod,cases", "period,cases\nrange,people"])
def test_of_two_rows_the_header_is_that_which_names_the_periods(read, top):
    table = read(f"{top}\n2024-01-01/2024-01-07,5\n2024-01-08/2024-01-14,9\n")
    assert table.to_dict("list") == {"cases": [5, 9]}


def test_encoding(read):
    assert read("day;Łódź\n1;2\n".encode("cp1250"), encoding="cp1250").columns[0] == "Łódź"


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("日付,感染者数,死亡", "shift_jis"),
        ("日付,東京,北海道", "cp932"),
        ("날짜,확진,사망", "cp949"),
        ("日期,确诊,死亡", "gbk"),
    ],
)
def test_an_east_asian_encoding_has_to_be_named(read, names, encoding):
    content = f"{names}\n{ROWS}".encode(encoding)
    with pytest.raises(fc.DataError, match="encoding="):
        read(content)
    assert list(read(content, encoding=encoding)) == names.split(",")[1:]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_header_that_begins_as_a_bitmap_does(read, encoding):
    assert list(read("BMI,day,Fälle\n21,1,2\n".encode(encoding))) == ["BMI", "Fälle"]


def test_sheets(read):
    day = datetime.date(2020, 3, 1)
    book = workbook(Cases=[["date", "n"], [day, 1.234]], Deaths=[["date", "n"], [day, 2]])
    assert read(book, sheet="cases ", decimal=",")["n"].tolist() == [1.234]
    assert read(book, sheet=1)["n"].tolist() == [2]
    with pytest.raises(fc.DataError, match=r"'Cases', 'Deaths'. Choose one, as in sheet="):
        read(book)
    with pytest.raises(fc.DataError, match=r"no sheet 'Death'. Did you mean 'Deaths'"):
        read(book, sheet="Death")


def test_paths_that_are_no_file(tmp_path):
    for path, message in [
        (tmp_path / "a.csv", r"a\.csv: There is no such file"),
        (tmp_path, "not a file"),
        ("a\0", "cannot be opened"),
        (io.StringIO(), "the path of a file"),
    ]:
        with pytest.raises(fc.DataError, match=message):
            fc.read_series(path)


def test_a_file_over_the_limit_is_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(10**9 + 1)
    monkeypatch.setattr(Path, "open", lambda *_, **__: pytest.fail("the file was opened"))
    with pytest.raises(fc.DataError, match="the limit is 1 GB"):
        fc.read_series(tmp_path / "big.csv")


def test_the_limit_holds_for_a_workbook_unpacked(read, monkeypatch):
    monkeypatch.setattr(source, "LIMIT", 10_000)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 10_001)
    with pytest.raises(fc.DataError, match="Unpacked"):
        read(packed.getvalue())


@pytest.mark.parametrize("end", [b"", b"\x1a"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_a_short_file_with_one_accent(read, encoding, end):
    assert read("day;São\n1;2\n".encode(encoding) + end).to_dict() == {"São": {1: 2}}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-32"])
def test_an_accent_far_into_the_file(read, encoding):
    rows = "day,area,n\n" + "1,a,1\n" * 50_000 + "1,é,7\n"
    assert read(rows.encode(encoding), where={"area": "é"})["n"].tolist() == [7]


def test_zero_bytes_that_pad_a_file(read):
    assert read("day;São\n1;2\n".encode() + bytes(512)).to_dict() == {"São": {1: 2}}


RELEASES = "as_of;date;n\n27/10/2024;20/10/2024;5\n03/11/2024 16:30;20/10/2024;7\n"


@pytest.mark.parametrize("kind", [str, pd.Timestamp, np.datetime64, datetime.date.fromisoformat])
def test_where_matches_a_date_however_the_file_writes_it(read, size, kind):
    for date, value in ("2024-10-27", 5), ("2024-11-03", 7):
        # The first release shows that the day comes first, though "n" has ruled its row out.
        assert len(read(RELEASES, "date", {"as_of": kind(date)})) == 1
        assert read(RELEASES, "date", {"n": value, "as_of": kind(date)})["n"].item() == value
    with pytest.raises(fc.DataError, match="No row has '2024-03-11"):
        read(RELEASES, "date", {"as_of": kind("2024-03-11")})


def test_where_does_not_guess_the_order_of_day_and_month(read):
    text, where = RELEASES.replace("27/10", "02/11"), {"as_of": "2024-11-02"}
    with pytest.raises(fc.DataError, match=r"Row 2, column 'as_of'.*dayfirst=True"):
        read(text, "date", where)
    assert read(text, "date", where, dayfirst=True)["n"].item() == 5
