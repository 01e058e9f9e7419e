"""Observations are read from tables as people have them, or refused with the cause."""

import re
from datetime import UTC, date, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cem_dolfinx.errors import AccuracyWarning, InputError
from cem_dolfinx.readers.observations import SiteSeries, read_observations

pytestmark = pytest.mark.filterwarnings("error")
DAYS = {"unit": "days", "start": "2024-01-01"}


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text, name="heads.csv"):
        (tmp_path / name).write_text(text)
        return name

    return write


def readings(found):
    times = [None] * len(found.values) if found.times is None else found.times
    return list(zip([found.names[i] for i in found.site], times, found.values, strict=True))


def test_a_long_table_mixes_points_names_and_fluxes(write):
    text = "name,x,y,t,value,sigma\n,0.5,2,3,1.5,0.1\nA,1,1,2,2.5,\nriver,,,2,-4,1\nA,,,2,3,\n"
    found = read_observations(write(text))
    assert readings(found) == [("u(0.5, 2)", 3, 1.5), ("A", 2, 2.5), ("river", 2, -4), ("A", 2, 3)]
    assert found.points == ((0.5, 2), (1, 1), None)
    assert_array_equal(found.sigmas, [0.1, np.nan, 1, np.nan])
    assert found.origins[2] == "heads.csv, line 4"
    assert found.notes == (
        "heads.csv: 4 rows, 3 sites, 0 gaps skipped; t from 2 to 3; values from -4 to 3",
    )
    assert read_observations(found) is found


@pytest.mark.parametrize(
    "text",
    [
        "Head (m);SD;Northing [m];Easting [m];Time (d);Comment\n1,5;0,1;2;1;3;50 % sure\n",
        "Observed head at each well in time\n\nx y t obs std\nm m d m m\n1 2 3 1.5 0.1\n",
        "# x y t value sigma\n1 2 3 1.5 0.1  # checked\n",
        'note,X,Y,T,Observed,weight,stdev,elevation\n"a, b # c",1,2,3,1.5,10,0.1,80\n',
        "Station,42\nDate,2024-01-01\n,x,y,z,t,value,sigma\n0,1,2,,3,1.5,0.1\n",
    ],
)
def test_columns_under_their_other_names(write, text):
    found = read_observations(write(text), unit="hours")
    assert (readings(found), list(found.sigmas)) == ([("u(1, 2)", 3, 1.5)], [0.1])


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("well,t,head\n007,1,5\n12,1,6\n", 1),
        ("id\thead\n007\t5\n12\t6\n", None),
        ("time,007,12\n1,5,6\n", 1),
        ("007 (m),12 (m),time\n5,6,1\n", 1),
        ("007,12\n5,6\n", None),
    ],
)
def test_names_that_look_like_numbers(write, text, time):
    sites = write("id,x,y,z\n7,9,9,9\n007,0,1,2\n12,3,4,5\n", "sites.csv")
    found = read_observations(write(text), sites=sites)
    assert readings(found) == [("007", time, 5), ("12", time, 6)]
    assert found.points == ((0, 1, 2), (3, 4, 5))


def test_a_wide_table_with_gaps(write):
    text = "t,Well #1,B,north,remark\n2,NA,,#N/A,dry\n1,5,NaN,-9999,\n1,6,,7,\n"
    found = read_observations(write(text), sites={"Well #1": (0, 1), "B": (1, 1)}, nodata=-9999)
    assert readings(found) == [("Well #1", 1, 5), ("Well #1", 1, 6), ("north", 1, 7)]
    assert found.points == ((0, 1), None)
    assert "6 gaps" in found.notes[0]
    assert "no reading is left: B" in found.notes[0]
    with pytest.warns(AccuracyWarning, match="line 3: -9999 .*`nodata = -9999`"):
        read_observations("heads.csv")


class Frame:
    columns = ("site", "date", "value")

    def __getitem__(self, name):
        return COLUMNS[name]


COLUMNS = {
    "site": [12, 12, 12],
    "date": [datetime(2024, 1, 2, 12), None, date(2024, 1, 4)],
    "value": [0.1 + 0.2, None, np.nan],
}
ROWS = list(zip(*COLUMNS.values(), strict=True))
ARRAY = np.array(ROWS, [("site", float), ("date", "datetime64[h]"), ("value", float)])
DICTS = [dict(zip(COLUMNS, row, strict=True)) for row in ROWS]


@pytest.mark.parametrize("table", [COLUMNS, Frame(), ARRAY, DICTS])
def test_columns_in_memory(table):
    found = read_observations(table, sites={"12": [1, 2]}, **DAYS)
    assert (readings(found), found.points) == ([("12", 1.5, 0.1 + 0.2)], ((1, 2),))
    assert found.origins == ("the observations, row 1",)


def test_a_file_for_each_site(write):
    wide, own = write("t,A,B\n1,2,3\n"), write("1,\n2,-1\n3,40\n", "own.csv")
    long = write("well,t,head,sd\nD,1,5,2\nE,1,6,2\nD,2,7,\n", "long.csv")
    series = [
        SiteSeries("B", wide, at=(0, 1), sigma=0.5),
        SiteSeries("river", wide, variable="A"),
        SiteSeries("C", own, scale=0.1, nodata=-1),
        SiteSeries("D", long, scale=-2, sigma=1),
    ]
    found = read_observations(series=series, sites={"C": (2, 2), "D": (3, 3)}, unit="d")
    expected = [("B", 1, 3), ("river", 1, 2), ("C", 3, 4), ("D", 1, -10), ("D", 2, -14)]
    assert (readings(found), found.points) == (expected, ((0, 1), None, (2, 2), (3, 3)))
    assert_array_equal(found.sigmas, [0.5, np.nan, np.nan, 4, 1])
    with pytest.raises(InputError, match="set `variable` to one of: A, B"):
        read_observations(series=[SiteSeries("F", wide)])


@pytest.mark.parametrize("title", ["# well W1", "# W1 drawdown", "# Observed head", "elapsed W1"])
def test_a_title_does_not_hide_the_times(write, title):
    found = read_observations(series=[SiteSeries("W1", write(f"{title}\n1 5\n2 6\n"))])
    assert readings(found) == [("W1", 1, 5), ("W1", 2, 6)]


def test_the_pumping_tests_read_unchanged(data):
    paths = sorted((data / "pumping_tests").glob("*_*.txt"))
    assert paths
    for path in paths:
        found = read_observations(series=[SiteSeries("P", path, at=(30, 0))], unit="days")
        assert_array_equal(np.column_stack([found.times, found.values]), np.loadtxt(path))


@pytest.mark.parametrize("start", ["1 Jan 2024", date(2024, 1, 1), datetime(2024, 1, 1)])
@pytest.mark.parametrize(
    "text",
    [
        "site,date,time,head\nA,13/01/2024,06:00,1\n",
        "time,site,date,head\n06:00,A,20240113,1\n",
        "datetime A\n2024-01-13 06:00 1\n",
        ",A\n2024-01-13T06:00,1\n",
    ],
)
def test_dates_count_from_the_start(write, text, start):
    assert readings(read_observations(write(text), unit="days", start=start)) == [("A", 12.25, 1)]


def test_observations_are_read_as_series_are(write):
    samples = write("P1 14/01/2024 12:00:00 8.4\nP2 15/01/2024 06:00:00 8.3\n", "heads.smp")
    assert readings(read_observations(samples, **DAYS)) == [("P1", 13.5, 8.4), ("P2", 14.25, 8.3)]
    one = read_observations(series=[SiteSeries("B", samples, site="P2")], **DAYS)
    assert readings(one) == [("B", 14.25, 8.3)]
    wide = write("No,year,month,day,hour,A\n1,2024,1,2,6,dry\n2,2024,1,3,12,5\n")
    assert readings(read_observations(wide, nodata="dry", **DAYS)) == [("A", 2.5, 5)]
    series = [SiteSeries("A", write("1,1\nb,c\n5,2\n"), time="c", skip=1)]
    assert readings(read_observations(series=series)) == [("A", 2, 5)]
    found = read_observations(series=[SiteSeries("A", "heads.csv")], time="c", skip=1)
    assert readings(found) == [("A", 2, 5)]


def test_a_datum_is_no_date(write):
    assert readings(read_observations(write("name,datum,head\nA,12.5,3\n"))) == [("A", None, 3)]


def test_all_files_count_from_the_earliest_date(write):
    series = [SiteSeries("B", write("2024-01-03,2\n2024-01-02,3\n", "b.csv"))]
    with pytest.warns(AccuracyWarning, match=r"2024-01-02 in b\.csv; give `start`"):
        found = read_observations(write("date,A\n2024-01-05,1\n"), series, unit="days")
    assert_allclose(found.times, [3, 1, 0])


def test_zones_count(write):
    path, start = write("date,A\n2024-01-01 03:00+01:00,1\n"), datetime(2024, 1, 1, tzinfo=UTC)
    assert list(read_observations(path, unit="hours", start=start).times) == [2]


def test_doubtful_numbers_of_time_draw_a_warning(write):
    with pytest.warns(AccuracyWarning, match="'date' holds numbers"):
        read_observations(write("date,A\n45322,1\n"), **DAYS)
    series = [SiteSeries("B", write("time (d),head\n1,2\n", "b.csv"))]
    with pytest.warns(AccuracyWarning, match="in minutes in heads.csv and in days in b.csv"):
        read_observations(write("time (min),A\n1,1\n"), series)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y,value,sigma\n1,2,3,1\n1,2,3,0\n", {}, "heads.csv: line 3: sigma must be above 0"),
        ("x,y,value,weight\n1,2,3,4\n", {}, "sigma = 1/weight"),
        ("x,y,result\n1,2,3\n", {}, "no column holds the values"),
        ("x,y,head,obs\n1,2,3,4\n", {}, "'head' and 'obs' could each be the value"),
        ("name,value\nA,dry\nB,1\n", {}, "line 2: 'dry' is not a number"),
        ("name,value\nA,1\nB,inf\n", {}, "line 3: 'inf' is not a number"),
        ("name,value\nA,1\n,2\n", {}, "line 3: its value has neither"),
        ("x,y,value\n1,2\n1,2,3\n1,2,3\n", {}, "line 2 has 2 cells but line 1 names 3"),
        ("x,y,value\n1,2,3\n1,,3\n", {}, "line 3: its point has no y"),
        ("name,x,y,value\nA,1,2,3\nA,1,3,3\n", {}, "(1, 3) in heads.csv, line 3, but at (1, 2)"),
        ("name,t,value\nA,1,2\nA,,2\n", {}, "line 3 has a value but no time"),
        ("name,value\nA,NA\n", {}, "there is no reading"),
        ("t,head\n1,2\n", {}, "no column holds the site"),
        ("A,B\n1,2\n3,4\n", {}, "no column holds the times"),
        ("t,A,A\n1,2,3\n", {}, "could each be the values of 'A'"),
        ("t,A,river\n1,2,(30.5)\n", {}, "line 2: '(30.5)' is not a number"),
        ("date,time,A\n2024-01-01,06:00,1\n2024-01-02,,1\n", DAYS, "line 3 has no time of day"),
        ("1,2,3\n", {}, "it has no header"),
        ("date,t,A\n2024-01-01,0,1\n", DAYS, "could each be the time"),
        ("date,A\n2024-01-01,1\n", {}, "give the `unit`"),
        ("date,A\n01/02/2024,1\n", DAYS, "line 2: '01/02/2024' may be"),
        ("date,A\n2024-01-01 00:00Z,1\n", DAYS, "`start` has no time zone"),
        ("date,A\n2024-01-01,1\n", {"unit": "d", "start": "soon"}, "`start`: 'soon' is not a date"),
        ("A,B\n1,2\n", {"sites": {"A": (1,)}}, "`sites`: A: must be a point"),
    ],
)
def test_bad_tables_are_refused(write, text, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_observations(write(text), **options)


def test_faults_beyond_one_file_are_refused(write):
    steady, sites = write("A,B\n1,2\n"), write("name,x,y\nA,1,2\nA,1,2\n", "sites.csv")
    with pytest.raises(InputError, match=r"sites\.csv: line 3: 'A' is already in line 2"):
        read_observations(steady, sites=sites)
    with pytest.raises(InputError, match=r"heads\.csv, line 2 has no time, but c\.csv, line 1"):
        read_observations(steady, [SiteSeries("C", write("1 2\n", "c.csv"))])
    with pytest.raises(InputError, match="the observations: row 2: 'dry' is not a number"):
        read_observations({"name": ["A", "B"], "value": [1, "dry"]})
    with pytest.raises(InputError, match="value has 1 rows but name has 2"):
        read_observations({"name": ["A", "B"], "value": [1]})


def test_several_quantities_at_one_site_draw_a_warning():
    table = {"name": ["A", "B", "A"], "t": [0, 0, 1], "value": [1, 2, 3]}
    assert read_observations(table | {"unit": ["m", "m3/d", "m"]}).names == ("A", "B")
    with pytest.warns(AccuracyWarning, match="'param' holds head, temp"):
        read_observations(table | {"param": ["head", "head", "temp"]})


def test_a_row_of_totals_draws_a_warning(write):
    text = "name,x,y,value\nA,1,1,2\nB,2,1,3\n"
    with pytest.warns(AccuracyWarning, match="heads.csv: the row 'Total' is taken for a site"):
        read_observations(write(text + "Total,3,2,5\n"))
    read_observations(write(text + "Total,3,2,5\n"), sites={"Total": (3, 2)})
    read_observations(write(text + "total,,,5\n"))  # without a point it must name a flux
