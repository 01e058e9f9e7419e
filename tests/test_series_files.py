"""Values in time, from tables as people save them."""

import pytest
from files import INPUTS, written

from cem_dolfinx import InputError
from cem_dolfinx.readers.time_series import read_series

VALUES = [-50, 37.5, 0]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        series = read_series(written(tmp_path, "q.csv", content), **options)
        return [array.tolist() for array in series]

    return read


def test_sample():
    times, values = read_series(INPUTS / "time_series.csv")
    assert (times.tolist(), values.tolist()) == ([0, 10, 20, 27], [1, 5, 0, 0])


@pytest.mark.parametrize(
    "text",
    [
        "0,-50\n1.5,37.5\n3,0",
        "day,load (W/m)\n0,-50\n1.5,37.5\n3,0\n,\n",
        "Loads;;\nday;load;\nd;W/m;\n0;−50;\n1,5;37,5;\n3;0;",
        "# t q\n0 -50\n1.5 37.5 # peak\n3 0",
        ",t,q\n0,0,-50\n1,1.5,37.5\n2,3,0",
        "t,q,note\n0,-50,start\n1.5,37.5,\n3,0,",
        "Station,42\nt\tq\n0\t-50\n1,5\t37,5\n3\t0",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_as_people_save_them(read, text, encoding):
    assert read(text.replace("\n", "\r\n").encode(encoding)) == [[0, 1.5, 3], VALUES]


def test_one_of_several_columns(read):
    text = "t,head,rate (m3/d)\nTage,Pegel,Menge\n0,NA,1\n1,5,2"
    assert read(text, variable="rate") == read(text, variable=3) == [[0, 1], [1, 2]]
    with pytest.raises(InputError, match="several variables"):
        read(text)
    with pytest.raises(InputError, match="line 3: 'NA' is not a number"):
        read(text, variable="head")


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-02-28", "2024-02-29 12:00", "2024-03-02"),
        ("2024-02-28T01:00+01:00", "2024-02-29T12:00:00.0Z", "2024-03-01T19:00-0500"),
        ("2024/02/28 0:00", "2024/02/29 12:00", "2024/03/01 24:00"),
        ("28.02.2024", "29.02.2024 12:00:00", "02.03.2024"),
        ("2/28/2024 12:00 AM", "2/29/2024 12:00 PM", "3/2/2024 12:00:00 AM"),
        ("28-Feb-24", "29-Feb-24 12:00", "2-Mar-24"),
        ('"Feb 28, 2024"', '"February 29, 2024 12:00"', '"Mar 2, 2024"'),
    ],
)
@pytest.mark.parametrize("header", ["", "Well 7\ndate{0}rate\n"])
@pytest.mark.parametrize("delimiter", ",;\t ")
def test_dates_count_from_the_first(read, dates, header, delimiter):
    rows = (f"{date}{delimiter}{value}" for date, value in zip(dates, VALUES, strict=True))
    text = header.format(delimiter) + "\n".join(rows)
    assert read(text, unit="days") == [[0, 1.5, 3], VALUES]


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("01/02/2024,1\n01/03/2024,2", {"dates": "day-first", "unit": "days"}, [0, 29]),
        ("01/02/2024,1\n01/03/2024,2", {"dates": "month-first", "unit": "h"}, [0, 24]),
        ("date;time;q\n2024-01-01;06:00;1\n2024-01-01;06:30;2", {"unit": "minute"}, [0, 30]),
        ("20240131,1\n20240201,2", {"unit": "seconds"}, [0, 86400]),
        ("month,q\n2020-01,1\n2024-01,2", {"unit": "years"}, [0, 4]),
    ],
)
def test_orders_and_units(read, text, options, times):
    assert read(text, **options) == [times, [1, 2]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("01/02/2024,1\n01/03/2024,2", {"unit": "days"}, "line 1: .*01 February 2024 or 02 Jan"),
        ("01.02.2024;1\n01.03.2024;2", {"unit": "days"}, 'dates = "day-first"'),
        ("13/01/2024,1\n01/14/2024,2", {"unit": "days"}, "line 2: '01/14/2024' is not"),
        ("2024-01-01,1\n2024-02-30,2", {"unit": "days"}, "line 2: '2024-02-30' is not"),
        ("2024-01-01 00:00Z,1\n2024-01-02 00:00,2", {"unit": "days"}, "line 2 has no time zone"),
        ("2024-01-01,1\n2024-01-02,2", {}, "give the `unit`"),
        ("20240131,1\n20240201,2", {}, "give the `unit`"),
        ("0,1\n1,2", {"unit": "days"}, "`unit` is for dates"),
        ("0,1\n1,2", {"unit": "months"}, "`unit`: must be one of"),
        ("0,1\n1,2", {"variable": 1}, "which is the time"),
        ("t,q\n0,1\n2,2\n2,3", {}, "line 4: its time is not after that of line 3"),
        ("t,q\n0,1\n1,\n2,3", {}, "line 3: a value is missing"),
        ("t,q\n0,\n1,2\n2,3", {}, "line 2: a value is missing"),
        ("date,q\n2024-01-01,\n2024-01-02,2", {"unit": "days"}, "line 2: a value is missing"),
        ("date,q\n2024-01-01,NA\n2024-01-02,2", {"unit": "days"}, "line 2: 'NA'"),
        ("2024-01-01,off\n2024-01-02,2\n2024-01-03,2", {"unit": "days"}, "line 1: 'off'"),
        ("t,q\n0,1\n1,nan", {}, "line 3: 'nan' is not a number"),
        ("t,q\n0,1\n1,2\nTotal,3", {}, "line 4: 'Total' is not a number"),
        ("load,day\n0,0\n5,1", {}, "the time must be in the first column"),
        ("1\n2\n3", {}, "a column of times and one of values"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
