"""Values in time, from tables as people save them."""

import pytest
from files import INPUTS, written

from cem_dolfinx import AccuracyWarning, InputError
from cem_dolfinx.readers.time_series import read_series

pytestmark = pytest.mark.filterwarnings("error")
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
        ("1\n2\n3", {}, "a column of times and one of values"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


HOURS = {"unit": "hours"}


@pytest.mark.parametrize(
    ("name", "options", "times", "values"),
    [
        ("hhmm.csv", {"variable": "stage", **HOURS}, [0, 36, 54], [1, 2, 3]),
        ("tz_column.tsv", HOURS, [0, 1], [1, 2]),
        ("yyyymmddhh.csv", HOURS, [0, 1, 2], [1, 2, 3]),
        ("counter.csv", {"variable": "Level"}, [0, 60, 600], [1, 2, 3]),
        ("gauge.rdb", HOURS, [0, 24], [1.5, 2.5]),
        ("logger.csv", {"variable": "LEVEL", "unit": "seconds"}, [0, 10], [8.5, 8.6]),
        ("pandas_unnamed.csv", HOURS, [0, 24], [1.5, 2.5]),
        ("nodata_series.csv", {"nodata": -9999, **HOURS}, [0, 48], [1, 3]),
        ("site_first_gap.csv", {"nodata": "", **HOURS}, [0, 48], [1, 3]),
    ],
)
def test_files_of_loggers_and_agencies(name, options, times, values):
    assert [array.tolist() for array in read_series(INPUTS / name, **options)] == [times, values]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("site_first_gap.csv", "line 3: a value is missing"),
        ("short_first_row.csv", "line 2 has 1 cell but line 1 names 2"),
        ("two_digit_year.csv", "years have two digits"),
    ],
)
def test_faulty_files_are_refused_by_the_cause(name, message):
    with pytest.raises(InputError, match=message):
        read_series(INPUTS / name, **HOURS)


@pytest.mark.parametrize(
    ("header", "first", "second", "options"),
    [
        ("date,hour,q", "2024-01-31,22", "2024-02-01,4", {}),
        ("q0,date,hour,minute,q", "7,2024-01-31,22,30", "8,2024-02-01,4,30", {"variable": "q"}),
        ("Date,Time,q", "31/01/2024,2200", "01/02/2024,400", {}),
        ("Date,Time,q", "31/01/2024,220000", "01/02/2024,040000", {}),
        ("Time,Date,q", "10:00 PM,1/31/2024", "4:00 a.m.,2/1/2024", {}),
        ("Date,Time,q", "2024-01-31 00:00:00,22:00", "2024-02-01 00:00:00,04:00", {}),
        ("date,time,ampm,q", "2024-01-31,10:00,PM", "2024-02-01,04:00,AM", {}),
        ("stamp,time,q", "20240131,1200", "20240131,1800", {}),
        ("date,flag,q", "2024-01-31 22:00,est", "2024-02-01 04:00,ok", {}),
        ("Pumping test", "2024-01-31 22:00;x", "2024-02-01 04:00;x", {}),
        ("date,offset,q", "2024-03-10 01:00,-0500", "2024-03-10 08:00,-0400", {}),
        ("date,flag,zone,q", "2024-03-10 01:00,A,EST", "2024-03-10 08:00,A,EDT", {}),
        ("Datum;Uhrzeit;Pegel", "31.01.2024;22:00", "01.02.2024;04:00", {}),
        ("date time q", "2024-01-31 22:00", "2024-02-01 04:00", {}),
        ("date time q", "20240131 2200", "20240201 0400", {}),
        ("Year,Month,Day,Hour,q", "2024,1,31,22", "2024,2,1,4", {}),
        ("day,month,year,hh,mm,ss,q", "31,Jan,2024,22,0,5", "1,Feb,2024,4,0,5", {}),
        ("#YY MM DD hh mm q\n#yr mo dy hr mn m", "2024 01 31 22 50", "2024 02 01 04 50", {}),
        ("year,doy,hhmm,q", "2023,365,2200", "2024,1,400", {}),
        ("# STN,YYYYMMDD,   HH,   RH", "  260,20240131,   24", "  260,20240201,    6", {}),
        ("STATIONS_ID;MESS_DATUM;q", "44;202401312200", "44;202402010400", {}),
        ("stamp,q", "20240131220000", "20240201040000", {}),
        ("stamp,q", "20240131T2200Z", "20240201T0400Z", {}),
        ("date,q", "2024-01-31 2200", "2024-02-01 0400", {}),
        ("date,q", "2024.01.31 22:00", "2024.02.01 04:00", {}),
        ("date,q", "31Jan2024 22:00", "01Feb2024 04:00", {}),
        ("date,q", "2024-03-31 00:00 CET", "2024-03-31 07:00 CEST", {}),
        ("date,time,zone,q", "2024-11-03,00:00,PDT", "2024-11-03,05:00,PST", {}),
        ("time,utc_offset,q", "2024-03-31 00:00,1", "2024-03-31 07:00,2", {}),
        ("time,tz,q", "2024-03-31 00:00,Europe/Berlin", "2024-03-31 07:00,Europe/Berlin", {}),
        ("n,well,when,q", "1,A,2024-01-31 22:00", "2,A,2024-02-01 04:00", {}),
        ("Day,Date,q", "Wed,2024-01-31 22:00", "Thu,2024-02-01 04:00", {}),
        ("Date and Time,Seconds,q", "2024-01-31 22:00,0", "2024-02-01 04:00,21600", {}),
        ("Elapsed,Date,Time,q", "0,2024-01-31,22:00", "360,2024-02-01,04:00", {}),
        ("", "P1 31/01/2024 22:00:00", "P1 01/02/2024 04:00:00", {}),
        ("", "4101 31/01/2024 22:00:00", "4101 01/02/2024 04:00:00", {}),
        ("", "1,2024-01-31,22:00", "2,2024-02-01,04:00", {}),
        ("", "2024 1 31 22", "2024 2 1 4", {"time": [1, 2, 3, 4]}),
        ("", "20240131 2200", "20240201 0400", {"time": [1, 2]}),
        ("a,b,q", "2024-01-31,22.5", "2024-02-01,4.5", {"time": ["a", "b"]}),
        ("from,to,q", "2024-01-01,2024-01-31 22:00", "2024-01-02,2024-02-01 04:00", {"time": "to"}),
        ("when,4101", "2024-01-31 22:00", "2024-02-01 04:00", {}),
        ("2024,1,1\n3,4\nwhen,q", "2024-01-31 22:00", "2024-02-01 04:00", {"skip": 2}),
        ("Nummer\n1001\nOrt,Aue\nWann,Pegel", "2024-01-31 22:00", "2024-02-01 04:00", {}),
        (
            '"TOA5","Aue","CR300","7"\n"TIMESTAMP","RECORD","Lvl"\n"TS","RN","m"\n"","","Avg"',
            '"2024-01-31 22:00:00",5',
            '"2024-02-01 04:00:00",6',
            {},
        ),
        (
            '"Plot Title: 7"\n"#","Date Time, GMT-05:00","Pres, kPa (S/N: 7)"',
            "1,01/31/24 10:00:00 PM",
            "2,02/01/24 04:00:00 AM",
            {},
        ),
    ],
    ids=lambda value: str(value)[:24],
)
def test_the_time_is_found_by_names_and_contents(read, header, first, second, options):
    mark = next(mark for mark in ";, " if mark in first or mark == " ")
    mark = "," if "," in header.rpartition("\n")[2] else mark
    text = f"{header}\n{first}{mark}1.5\n{second}{mark}2.5\n"
    assert read(text, **options, **HOURS) == [[0, 6], [1.5, 2.5]]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("load,day\n5,0\n7,6", {}),
        ("step,time,q\n1,0,5\n2,6,7", {}),
        ("kper,kstp,totim,head\n1,1,0,5\n1,2,6,7", {"variable": "head"}),
        ("site,t,q\nA,0,5\nA,6,7", {}),
        ("x,y\n0,5\n6,7", {}),
        ("t,N\n0,5\n6,7", {}),
        ("Tage,4101,4102\n0,1,5\n6,2,7", {"variable": "4102"}),
        ("time,4101,4102\n0,1,5\n6,2,7", {"variable": 4102}),
        (",0,1\n0,1,5\n6,2,7", {"variable": "1"}),
        ("P1 0 5\nP1 6 7", {}),
        ("Rec #,Time (min),q\n1,0,5\n2,6,7", {}),
        ("t,kind,q\n0,a,1\n0,b,5\n6,b,7", {"site": "b"}),
        ("t,T\n0,5\n6,7", {}),
        ("Stunden,T\n0,5\n6,7", {}),
        ("time,4101,4102\n0,1,5\n6,2,7", {"variable": "4102"}),
        ("time,0.5,1.5\n0,1,5\n6,2,7", {"variable": "1.5"}),
        ("a,b,c\n1,0,5\n2,6,7", {"time": "b", "variable": "c"}),
        (",t,a,b\n0,0,1,5\n1,6,2,7", {"variable": 3}),
        ("t,q,note\n0,5\n6,7,dry", {}),
        ("t\tq\n0\t\t5\n6\t7", {}),
        ("t;q\n0;5\n6;7\nEND OF DATA FILE OF DATALOGGER FOR WINDOWS\n", {}),
        ("t,q\n0,5\n1,Ice\n2,-1\n3,NA\n4,\n6,7", {"nodata": ["ice", -1, ""]}),
        ("t,q\n0,5\n1,1.00000002E+30\n6,7", {"nodata": 1e30}),
        ("well,t,q\nA,0,1\nB,0,5\nA,6,2\nB,6,7", {"site": "B"}),
        ("well,t,q\nA,0,1\nB,0,5\nA,6,2\nB,6,7", {"variable": "B"}),
        ("site_no,t,p,q\n7,0,1,1\n8,0,1,5\n8,6,1,7", {"site": 8, "variable": "q"}),
    ],
    ids=lambda value: str(value)[:24],
)
def test_times_that_are_numbers(read, text, options):
    assert read(text, **options) == [[0, 6], [5, 7]]


def test_fortran_leaves_out_the_letter_of_a_long_exponent(read):
    assert read("time,P1\n1,0.4250-187\n2,-1.5+100", nodata=[])[1] == [4.25e-188, -1.5e100]
    assert read("1 0.4250-187\n2 0.5D-01")[1] == [4.25e-188, 0.05]


def test_other_columns_settle_the_decimal_mark(read):
    assert read("t\tq\n0,5\t1,234\n1\t2,345")[1] == [1.234, 2.345]
    with pytest.raises(InputError, match="thousands"):
        read("t;q\n0,5;1.234\n1;2.345")


def test_a_gap_in_the_first_row_does_not_move_the_origin(read):
    assert read("date,q\n2024-01-01,-9999\n2024-01-02,2", nodata=-9999, **HOURS) == [[24], [2]]


@pytest.mark.parametrize(
    "mark",
    [
        -9999,
        -999.25,
        -9999.999,
        -999.900024,
        -32768,
        -(2**31),
        1e30,
        -2e30,
        9.96921e36,
        -99.9,
        9999,
    ],
)
def test_a_usual_mark_draws_a_warning_unless_it_is_named(read, mark):
    text = f"t,q\n0,1\n1,{mark}\n2,3"
    with pytest.warns(AccuracyWarning, match="line 3: .* `nodata"):
        assert read(text)[1] == [1, mark, 3]
    assert read(text, nodata=mark) == [[0, 2], [1, 3]]
    assert read(text, nodata=[])[1] == [1, mark, 3]


def test_an_ordinary_reading_is_no_mark(read):
    assert read("t,q\n0,1003\n1,999\n2,-99")[1] == [1003, 999, -99]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,0,5\n2,60,7", {"variable": 3}, "'1' and '2' could each be the time"),
        ("Nummer,Dauer,q\n1,0,5\n2,60,7", {"variable": "q"}, "could each be the time"),
        ("date,h,q\n2024-01-01,3,5\n2024-01-02,4,7", {"variable": "q", **HOURS}, "give `time`"),
        ("date,q,clock\n2024-01-01,5,01:00\n2024-01-02,7,03:00", HOURS, "give `time`"),
        ("date,time,q\n2024-01-01,1h30,5\n2024-01-02,2h30,7", {"variable": 3, **HOURS}, "`time`"),
        ("month,q\n202312,5\n202401,7", {}, "'month' holds numbers"),
        ("No,A,B\n1,3,5\n2,4,7", {"variable": "B"}, "'A' and 'No' could each"),
        ("No,level\n1,5\n2,7", {}, "could each be the time"),
        ("20240130 0600 5\n20240131 1200 7", {"variable": 3, **HOURS}, "give `time`"),
        ("date,t,q\n2024-01-01,3,5\n2024-01-02,4,7", {"variable": "q", **HOURS}, "give `time`"),
        ("date,q\n45322,5\n45323,7", {}, "'date' holds numbers"),
        ("t,well,q\n0,A,5\n1,B,7", {}, "several sites"),
    ],
)
def test_a_doubt_about_the_first_column_draws_a_warning(read, text, options, message):
    with pytest.warns(AccuracyWarning, match=message):
        assert read(text, **options)[1] == [5, 7]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,time,q\n2024-01-01,0.25,1\n2024-01-02,0.5,2", HOURS, "give `time`"),
        ("doy,hour,q\n1,6,1\n2,12,2", {}, "give `time`"),
        ("2024 1 31 5\n2024 2 1 7", {"variable": 4}, "give `time`"),
        ("id,start,end,q\nA,2024-01-01,2024-01-02,1", HOURS, "give `time`"),
        ("time,q\n10:00,1\n11:00,2", HOURS, "times of day, but none holds dates"),
        ("P1 14/03/2011 00:00:00 8\nP2 15/03/2011 12:00:00 9", HOURS, "`site` to one of: P1, P2"),
        ("well,t,q\nA,0,1\nB,1,2", {"site": "C"}, "no row has 'C'"),
        ("date,hour,q\n2024-01-01,3,1\n2024-01-02,25,2", HOURS, "line 3: '25' is no hour"),
        ("date,q\n2024013122,1\n2024013123,2\n2024023100,3", HOURS, "line 4: '2024023100'"),
        ("time,tz,q\n2024-01-01 01:00,EST,1\n2024-01-01 02:00,XYZ,2", HOURS, "line 3"),
        ("site,date,q\nA,2024-01-01,1\nA,,2", HOURS, "line 3 has no date"),
        ("A1,2024-01-01,\nA1,2024-01-02,2", HOURS, "line 1: a value is missing"),
        ("2024-01-01\n2024-01-02,2\n2024-01-03,3", HOURS, "line 1 has 1 cell"),
        ("t,q\n0\n1,2\n2,3", {}, "line 2 has 1 cell"),
        ("A,1,5\nsite,t,q\nA,2,6", {}, "line 1 looks like a row of data.*`skip = 1`"),
        ("date,T,rain\n2024-01-01,1,2", HOURS, "several variables"),
        ("t,q\n0 1\n1,2\n2,3", {}, "line 2 has 1 cell"),
        ('t,q\n0,1\n1,",2', {}, "line 3 has 3 cells"),
        ("t,q\n0,1\n1,Ice", {}, "line 3: 'Ice' is not a number; .* `nodata`"),
        ("BEGIN ATTRIBUTES\nNAME q\nSFAC 2\nEND\n0 1\n1 2", {}, "MODFLOW time series"),
        ("t,q\n0,-1", {"nodata": -1}, "leaves none"),
        ("t,q\n0,1", {"time": "day"}, "set `time` to one of: t, q"),
        ("t,u,q\n0,1,2", {"time": ["t", "u"]}, "line 2: .* is not a year-first date"),
        ("t,u,q\n10:00,1,2", {"time": "t"}, "`time`: the columns t do not make a date"),
        ("A1,,1\nA1,2024-01-02,2", HOURS, "line 1 has no date"),
        ("t,q\n0,1", {"time": []}, "`time` must be"),
        ("t,q\n0,1", {"skip": -1}, "`skip` must be"),
        ("t,q\n0,1", {"skip": 5}, "no line is left"),
        ("t,q\n0,1", {"nodata": True}, "`nodata` must be"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_is_ambiguous_or_faulty_is_refused_by_the_cause(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize("name", ["id", "index", "point"])
def test_fractions_are_no_labels(read, name):
    assert read(f"{name},q\n0,5\n0.5,7") == [[0, 0.5], [5, 7]]


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("t,param,value\n0,level,5\n1,temp,6\n2,level,7", "level"),
        ("t,value,was\n0,5,level\n1,6,temp\n2,7,level", "level"),
        ("t,value,unit\n0,5,m\n1,6,ft\n2,7,m", "m"),
        ("t,parameter_cd,value\n0,00060,5\n1,00065,6\n2,00060,7", "00060"),
        ("totim,zone,value\n0,1,5\n1,2,6\n2,1,7", 1),
    ],
)
def test_rows_of_several_kinds_draw_a_warning(read, text, kind):
    with pytest.warns(AccuracyWarning, match="several quantities or sites.*`site`"):
        assert read(text, variable="value") == [[0, 1, 2], [5, 6, 7]]
    assert read(text, variable="value", site=kind) == [[0, 2], [5, 7]]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,q,q_cd\n2024-01-01 00:00,5,A\n2024-01-01 06:00,7,P", {}),
        ("date,q,by\n2024-01-01 00:00,5,\n2024-01-01 06:00,7,Ann", {}),
        ("date,parameter_cd,q\n2024-01-01,00060,5\n2024-01-01 06:00,00060,7", {"variable": 3}),
        ("date,HR_UTC,q\n2024-01-01,22,5\n2024-01-02,4,7", {}),
        ("MeasDate,MeasTime,q\n2024-01-01,2200,5\n2024-01-02,0400,7", {}),
        ("year_nu,month_nu,day_nu,hour_nu,q\n2024,1,1,0,5\n2024,1,1,6,7", {}),
        ("time,gmt_offset,q\n2024-03-10 00:00,-5,5\n2024-03-10 07:00,-4,7", {}),
        (",date,q\n4,2024-01-01 00:00,5\n9,2024-01-01 06:00,7", {}),
        ("Offset: 0.000\ndate,q\n2024-01-01 00:00,5\n2024-01-01 06:00,7", {}),
        ("[Data]\n2\n2024/01/31 06:00:00.0  5\n2024/01/31 12:00:00.0  7", {}),
        (
            "P 13/01/2024 00:00:00 5\nP 13/01/2024 03:00:00 9 x\nP 13/01/2024 06:00:00 7",
            {"nodata": "x"},
        ),
    ],
    ids=lambda value: str(value)[:24],
)
def test_more_forms_of_loggers_and_agencies(read, text, options):
    assert read(text, **options, **HOURS) == [[0, 6], [5, 7]]


def test_a_table_under_that_of_the_site_asks_for_skip(read):
    text = "well,x,y\nB1,5,6\n\nPut,t,Stand\nB1,0,5\nB1,6,7"
    with pytest.raises(InputError, match=r"line 4 starts a second table.*`skip = 3`"):
        read(text)
    assert read(text, skip=3) == [[0, 6], [5, 7]]


@pytest.mark.parametrize("times", ["2023365 2024001", "20240131.5 20240201.5", "0930 1000"])
def test_numbers_that_look_like_dates_draw_a_warning(read, times):
    with pytest.warns(AccuracyWarning, match="holds numbers"):
        read("time,q\n{},5\n{},7".format(*times.split()))
