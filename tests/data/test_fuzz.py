"""Any bytes give a sound table or a DataError. FRACOMP_FUZZ multiplies the number of files."""

import io
import os
import random
import zipfile

import numpy as np
import pytest

import fracomp as fc
from fracomp.data import bulk, dates, delimited
from tests.data.saving import WAYS

pytestmark = pytest.mark.filterwarnings("ignore::fracomp.FracompWarning")

TIMES = int(os.environ.get("FRACOMP_FUZZ", "1"))
TABLES = [
    [["date", "area", "n", "x"]] + [[f"2020-03-1{d}", "a", f"{d}007", "0.5"] for d in range(1, 6)],
    [["date", "area", "n"]] + [[f"2020-03-13T0{h}:00", "ab"[h % 2], str(h)] for h in range(6)],
    [["area", "1/12/20", "1/13/20", "1/14/20"], ["a", "1", "2", "3"], ["b", "4", "", "6"]],
    [["date", "n"], ["12/03/2020", "1"], ["13/03/2020", "2"], ["01/04/2020", "3"]],
    [["day", "n", "area"], ["0", "1", "a"], ["1.5", "2", "a"], ["3", "", "a"]],
    [["year", "week", "n"], ["2020", "52", "1"], ["2020", "53", "2%"], ["2021", "2", "3"]],
    [["year", "month", "day", "n"], ["2020", "2", "29", "1"], ["2020", "3", "1", "2"]],
    [["day", "n", "x"], ["1", "987", "0.5"], ["2", "", "1.234"], ["3", "1.000", "2"]],
    [["month", "n"], ["2020-11", "105"], ["2020-12", "110.251"], ["2021-01", "1,234"]],
    [["period", "n"], ["2020-03-01/2020-03-07", "1"], ["2020-03-08/2020-03-14", "2"]],
    [["date", "n"], ["2024-10-26 23:00:00", "1"], ["2024-10-28 00:00:00", "2"]],
]
PIECES = [
    *(bytes([byte]) for byte in b"\n\r\t ,;|.\"'-/:0159eE\0\x01\x1a\xff"),
    *"|NA|nan|inf|1e999|1e300|9**9**9|=1+1|True|Total|date|day|area|1.234|1,234|43900|20200301|٣"
    "|2020-W53|9999-W52|9999-12-31 24:00|0000-00-00|31/12/99|1 Mar 20|2020-03-13|\ufeff|\u2028"
    "|column 2|99999999999999999999999".encode().split(b"|"),
    b"9" * 5000,
]
OPTIONS = [{}] * 4 + [
    {"where": {"area": "a"}},
    {"where": {"n": 1}},
    {"date": "n"},
    {"count": True},
    {"add": True, "absent": 0},
    {"add": True},
    {"weeks": "mmwr"},
    {"dayfirst": False, "decimal": ","},
    {"missing": [1, "a"], "decimal": "."},
]


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(0, 4)):
        at = rng.randrange(len(data) + 1)
        elsewhere = data[rng.randrange(len(data) + 1) :][:30]
        data[at : at + rng.choice([0, 0, 1, 3, 20])] = rng.choice([*PIECES, elsewhere])
    return bytes(data)


def reshuffled(rows, rng):
    return [
        [rng.choice(PIECES).decode("latin-1") if rng.random() < 0.08 else cell for cell in row]
        for row in rows
        for _ in range(rng.choice([0, 1, 1, 1, 1, 1, 1, 2]))
    ] or rows


def outcome(read, data, options):
    try:
        table = read(data, **options)
    except fc.DataError:
        return None
    assert table.index.is_unique and table.index.is_monotonic_increasing and table.size, data
    assert table.columns.is_unique and not table.index.hasnans, data
    assert (table.dtypes == "float64").all() and not np.isinf(table.to_numpy()).any(), data
    return table


@pytest.mark.parametrize("seed", range(4 * TIMES))
@pytest.mark.slow
def test_damaged_text_and_both_parsers_agree(read, monkeypatch, seed):
    rng, tables = random.Random(seed), 0
    ways = [way for name, way in WAYS.items() if "xlsx" not in name]
    for _ in range(250):
        rows = rng.choice(TABLES)
        if rng.random() < 0.5:
            data = damaged(rng.choice(ways)(rows), rng)
        else:
            data = WAYS[rng.choice(["clean", "tabs", "title"])](reshuffled(rows, rng))
        options = rng.choice(OPTIONS)
        small = outcome(read, data, options)
        with monkeypatch.context() as patch:
            patch.setattr(delimited, "_LARGE", 0)
            patch.setattr(bulk, "_BYTES_AT_ONCE", 60)
            patch.setattr(dates, "_MANY", 0)
            large = outcome(read, data, options)
        assert (small is None) == (large is None), (data, options)
        if small is not None:
            tables += 1
            assert small.index.equals(large.index), (data, options)
            np.testing.assert_array_equal(small, large, err_msg=repr(data))
    assert tables > 25


@pytest.mark.parametrize("seed", range(TIMES))
def test_noise(read, seed):
    rng = random.Random(seed)
    for _ in range(500):
        outcome(read, rng.randbytes(rng.randrange(200)), {})
        outcome(read, b"".join(rng.choices(PIECES[:-1] + [b",", b"\n"] * 15, k=30)), {})


@pytest.mark.parametrize("seed", range(TIMES))
def test_damaged_workbooks(read, seed):
    rng = random.Random(seed)
    books = [WAYS["xlsx"](rows) for rows in TABLES]
    for _ in range(60):
        book, out = rng.choice(books), io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(out, "w") as new:
            for name in old.namelist():
                part = old.read(name)
                new.writestr(name, damaged(part, rng) if "sheet1" in name else part)
        outcome(read, out.getvalue(), rng.choice(OPTIONS))
        outcome(read, damaged(book, rng), {})
