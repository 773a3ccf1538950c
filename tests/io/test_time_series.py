"""Time series as agencies, loggers and libraries write them, against sums done by hand."""

import datetime as dt

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rod import rod, stored, table

import hsfem_mpi as hs
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.time.calendar import as_date
from hsfem_mpi.config.time.series import read_series
from hsfem_mpi.config.time.span import Span
from hsfem_mpi.formats.dates import date_texts


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def total(text, last=3, time=None, **keys):
    return stored({"point": [0.5], "rate": table(text, **keys)}, last, **(time or {}))


def about(value):
    return pytest.approx(value, rel=1e-5)


# Each holds 2 on 13 June and 5 from noon on the 14th: 10.5 in three days.
LAYOUTS = {
    "pandas": ",rain\n2025-06-13 00:00:00,2\n2025-06-14 12:00:00,5\n",
    "pandas without a name": ",0\n2025-06-13 00:00:00,2\n2025-06-14 12:00:00,5\n",
    "pandas with an index": ",When,Q\n0,2025-06-13,2\n1,2025-06-14 12:00,5\n",
    "R": '"","day","Q"\n"1",2025-06-13,2\n"2",2025-06-14,NA\n"3",2025-06-14 12:00,5\n',
    "no header": "2025-06-13,2\n2025-06-14 12:00,5\n",
    "no header, numbers": "0\t2\n1.5\t5\n",
    "no header, a note": "Test of 2025\n0 2\n1.5 5\n",
    "decimal commas between spaces": "t Q\n0,0 2,0\n1,5 5,0\n",
    "a header in a comment": "# time (d), head (m)\n0 2\n1.5 5\n",
    "a title that is a unit": "time,m\n0,2\n1.5,5\n",
    "a unit as the title": "days,Q\n0,2\n1.5,5\n",
    "days since": "days since 2025-06-03,Q\n10,2\n11.5,5\n",
    "the value first": "Q;Zeitpunkt\n2,0;13.06.2025\n5,0;14.06.2025 12.00\n",
    "date and clock": "Date,Time,Level\n2025-06-13,00:00:00,2\n2025-06-14,12:00:00,5\n",
    "clock and date": "Uhrzeit;Datum;W\n0:00;13.6.2025;2\n12:00;14.6.2025;5\n",
    "an hour column": "date,Hour,Q\n2025-06-13,0,2\n2025-06-14,12,5\n",
    "parts of a date": "Year,Month,Day,Hour,Minute,Q\n2025,6,13,0,0,2\n2025,6,14,12,0,5\n",
    "spaces, one title": "date stage\n2025-06-13 00:00 2\n2025-06-14 12:00 5\n",
    "spaces, two titles": "date time stage\n2025-06-13 00:00 2\n2025-06-14 12:00 5\n",
    "day first": "date,Q\n01/06/2025,9\n13/06/2025,2\n14/06/2025 12:00,5\n",
    "month first": "date,Q\n6/1/2025 12:00 AM,9\n6/13/2025 12:00 AM,2\n6/14/2025 12:00 PM,5\n",
    "month names": 'date,Q\n13-Jun-25,2\n"June 14, 2025 12:00",5\n',
    "the end of a day": "date,Q\n12JUN2025 24:00,2\n14JUN2025 12:00,5\n",
    "compact": "time,Q\n202506130000,2\n202506141200,5\n",
    "newest first": "date,Q\n2025-06-14 12:00,5\n2025-06-14,NaN\n2025-06-13,2\n",
    "repeats": "date,Q\n2025-06-13,2\n2025-06-14 12:00,5\ndate,Q\n2025-06-13,2.0\n",
    "dashes": "date        Q\n----------  ---\n2025-06-13  2\n2025-06-14  --\n2025-06-14T12  5\n",
    "a row of units": "time,Q\nd,m3/d\n0,2\n1.5,5\n",
    "rdb": "# a gauge\n#\nagency_cd\tsite_no\tdatetime\t1_00060\t1_00060_cd\n"
    "5s\t15s\t20d\t14n\t10s\n"
    "XX\t20250101\t2025-06-13 00:00\t2\tA\nXX\t20250101\t2025-06-14 12:00\t5\tP\n",
    "keys and values above": "Station:\tMill\nDatum:\t-1.5\nDate\tTime\tValue[m]\tState of value\n"
    "13-06-2025\t00:00:00\t2\t40\n14-06-2025\t12:00:00\t5\t40\n",
    "another table above": "Asked:,01-01-1900,to:,30-06-2025,\n\nLocatie,X,Y,Start,End\n"
    "B1,10,20,01-01-2020,30-06-2025\n\nLocatie,Filternummer,Peildatum,Stand,Opmerking,,\n"
    "B1,001,13-06-2025,2,,,\nB1,001,14-06-2025 12:00,5,,,\n",
    "a legend above": "Free, if cited, by all, always\nHH = hour\n# STN,YYYYMMDD,   HH,   RH\n"
    "#\n  999,20250612,   24,    2\n  999,20250613,    1,     \n  999,20250614,   12,    5\n",
    "a logger": '"TOA5","mill","CR0"\n"TIMESTAMP","RECORD","Q"\n"TS","RN","m3"\n"","","Avg"\n'
    '"2025-06-13 00:00:00",0,2\n"2025-06-14 00:00:00",1,"NAN"\n"2025-06-14 12:00:00",2,5\n',
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_a_series_loads_as_it_was_published(text, warned):
    assert total(text, time={"start": "2025-06-13"}) == about(10.5)
    assert not warned()


@pytest.mark.parametrize(
    ("text", "shown", "keys", "wanted"),
    [
        ("date,Q\n01/06/2025,2\n02/06/2025,5\n", "%d/%m/%Y", {"date_format": "%d/%m/%Y"}, 12),
        ("date,Q\n6/1/25 0:00,2\n6/2/25 12:00,5\n", "%m/%d/%y", {"date_format": "%m/%d/%y"}, 10.5),
        ("date,Q\n45809,2\n45810.5,5\n", '"excel"', {"date_format": "excel"}, 10.5),
        ("time,a,b\n0,1,2\n", 'column = "a"', {"column": "b"}, 6),
        ("0,1,2\n1,1,3\n", "column = ", {"column": 3}, 8),
        ("from,to,Q\n2025-06-02,2025-06-09,2\n", 'time_column = "from"', {"time_column": 1}, 4),
        (
            "Date,Time,Q\n2025-06-01,0000,2\n2025-06-02,1200,5\n",
            r'time_column = \["Date", "Time"\]',
            {"time_column": ["Date", "Time"]},
            10.5,
        ),
        ('"","Q"\n"1",1\n"2",2\n"3",4\n', "step = ", {"step": 1}, 7),
        (
            "Year,DOY,Q\n2025,152,2\n2025,153,5\n",
            "time_column = ",
            {"time_column": ["Year", "DOY"], "date_format": "%Y-%j"},
            12,
        ),
        ("power\n1\n2\n4\n", "step = ", {"step": 1}, 7),
        ("a\tb\n1\t3\n2\tNaN\n4\t5\n", "step = ", {"step": 1, "column": "b"}, 11),
        (",Q\n0,2\n1,5\n", "time_column = ", {"time_column": 1}, 12),
        ("time (ms),Q\n0,2\n43200000,0\n", 'time_unit = "millisecond"', {"time_unit": "ms"}, 1),
        ("time_min,Q\n0,2\n720,0\n", 'time_unit = "minute"', {"time_unit": "minute"}, 1),
        ("Elapsed hours,Q\n0,2\n12,0\n", 'time_unit = "hour"', {"time_unit": "hour"}, 1),
        ("time,Q\nmin,m\n0,2\n720,0\n", 'time_unit = "minute"', {"time_unit": "minute"}, 1),
        ("time,Q\n0,2\n1,Ice\n2,5\n", 'missing = "Ice"', {"missing": "Ice"}, 9),
        ("STN,time,Q\n7,0,1\n8,0,2\n", 'rows = { "STN" = "7" }', {"rows": {"STN": 8}}, 6),
    ],
)
def test_a_refusal_shows_the_key_that_settles_it(text, shown, keys, wanted):
    with pytest.raises(hs.InputError, match=f"t.csv, line .*{shown}"):
        total(text)
    assert total(text, **keys) == about(wanted)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,Q\n2025-06-01,2\n2025-06-02,3\n2025-06-01,4\n", "line 4: .*line 2 has 2"),
        ("date,Q\n13/06/2025,2\n06/14/2025,3\n", "line 3: .*other dates have the day first"),
        ("date,Q\n2025-O6-01,1\n2025-06-02,2\n2025-06-03,3\n", "line 2: .*no date"),
        ("2025-06-0l,1\n2025-06-02,2\n2025-06-03,3\n", "line 1: .*no"),
        ("date,Q\n2025-06-01,1\npump changed,\n2025-06-02,2\n2025-06-03,3\n", "line 3"),
        ("date,Q\n2025-06-01,1,5\n2025-06-02,2,5\n", "line 2: has 3 cells"),
        ("Jnue 1 2025,1\nJune 2 2025,2\nJune 3 2025,3\n", "line 1: .*no date"),
        ("date,Q\n2025-06-01,inf\n", "not a finite"),
        ("date,Q\n2025-06-01,NA\n", "is empty"),
        ("date,Hour,Q\n2025-06-01,,1\n", "line 2: .*'Hour' is empty"),
    ],
)
def test_a_bad_row_is_never_skipped(text, cause):
    with pytest.raises(hs.InputError, match=cause):
        total(text)


@pytest.mark.parametrize("mark", ["-9999", "-999999", "1e30", "-999.0", "9.96921e36"])
def test_a_mark_is_a_gap(mark, warned):
    text = f"date,stage\n2025-06-01,3\n2025-06-02,{mark}\n2025-06-03,5\n"
    assert total(text) == about(11)
    assert "line 3: left out 1 row" in warned()
    assert total(text, missing=float(mark)) == about(11)
    assert total(text, missing=[]) == about(8 + float(mark))
    assert not warned()


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("time,Q (m3/h)\n0,1\n", {}, "per hour, but time.unit is 'day'"),
        ("time,q_m3_s\n0,1\n", {}, "per second"),
        ("time,Stand (cm)\n0,1\n", {}, "is in 'cm'"),
        ("time (0.1 d),Q\n0,1\n", {}, "taken as they stand"),
        ("time,Q\n45809,1\n45810,2\n", {}, "after the last time"),
        ("date,Q\n2015-06-01,1\n2015-06-02,2\n", {}, "before time 0"),
        ("date,hours,Q\n2025-06-01,6,1\n2025-06-02,8,1\n", {"column": "Q"}, "'hours' is ignored"),
        ("well,time,Q\na,0,1\nb,1,2\n", {}, "several names"),
        ("power\n1\n2\n", {"step": 1}, "period = 2"),
        ('power\n1\n""\n2\n3\n', {"step": 1}, "take no `step`"),
    ],
)
def test_a_likely_mistake_draws_a_warning(text, keys, said, warned):
    total(text, **keys)
    assert said in warned()


def test_scale_and_offset_convert_the_values(warned):
    assert total("time,Stand (cm)\n0,150\n", scale=0.01, offset=2) == about(10.5)
    assert not warned()


@pytest.mark.parametrize("order", [1, -1])
def test_a_jump_in_a_ramp_follows_the_direction_of_the_file(order):
    rows = ["0,0", "1,2", "1,6", "3,6"][::order]
    assert total("\n".join(["time,Q", *rows]), ramp=True) == about(13)


def test_a_workbook_with_a_date_and_a_clock():
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (
        ["Gauge at the mill"],
        [None, None, "Q"],
        [dt.date(2025, 6, 1), dt.time(0), 2],
        [dt.date(2025, 6, 2), dt.time(12), 5],
    ):
        book.active.append(row)
    book.save("q.xlsx")
    assert stored({"point": [0.5], "rate": {"table": "q.xlsx"}}) == about(10.5)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("date,Q\n2025-06-02T00:00+10:00,24\n", {}),
        ("date,Q\n2025-06-02+10:00,24\n", {}),
        ("date,Q\n2025-06-01 14:00Z,24\n", {}),
        ("date,hour_utc,Q\n2025-06-01,14,24\n", {}),
        ("date (UTC),Q\n2025-06-01 14:00,24\n", {}),
        ('"Date Time, GMT-05:00",Q\n2025-06-01 09:00,24\n', {}),
        ("datetime,tz_cd,Q\n2025-06-01 10:00,EDT,24\n", {}),
        ("date,Q\n2025-06-02,24\n", {"zone": "+10:00"}),
        ("date,Q\n2025-06-01 16:00,24\n", {"zone": "Europe/Amsterdam"}),
        ("date,Q\n1748786400,24\n", {"date_format": "unix"}),
    ],
)
def test_time_zones(text, keys, warned):
    assert total(text, 2, {"start": "2025-06-01 00:00+10:00"}, **keys) == about(24)
    assert not warned()


def test_dates_with_and_without_a_zone_do_not_mix_in_silence(warned):
    with pytest.raises(hs.InputError, match=r'line 2: .*zone = "\+10:00"'):
        total("date,Q\n2025-06-02,24\n", time={"start": "2025-06-01 00:00+10:00"})
    total("date,Q\n2025-06-02T00:00+10:00,24\n")
    assert 'start = "2025-06-01 00:00+10:00"' in warned()


def test_summer_time():
    autumn = "date,Q\n2025-10-26 02:00,24\n2025-10-26 02:00,48\n2025-10-26 03:00,0\n"
    start = {"start": "2025-10-25 00:00Z"}
    assert total(autumn, time=start, zone="Europe/Berlin") == about(3)
    with pytest.raises(hs.InputError, match=r'skip .*zone = "\+01:00"'):
        total("date,Q\n2025-03-30 02:30,1\n", time=start, zone="Europe/Berlin")


def test_results_keep_the_zone_of_the_start():
    result = hs.direct(rod({"f": 1}, times=["2025-06-02"], start="2025-06-01 00:00+10:00"))
    assert result.times.tolist() == [1]
    assert date_texts(result.times, result.problem) == ["2025-06-02T00:00:00+10:00"]


def test_a_compact_date_is_no_number():
    assert hs.direct(rod({"f": 1}, times=[20250603])).times.tolist() == [2]
    assert total("time,Q\n20250601,2\n20250602,3\n", 86400, {"unit": "second"}) == about(172800)
    # Within a run of a year in seconds, the same digits count seconds.
    assert total("time,Q\n20250601,1\n", 3e7, {"unit": "second"}) == about(3e7 - 20250601)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("2027-03-31+01:00", "2027-03-31T00:00:00+01:00"),
        ("31.03.2027 14.45", "2027-03-31T14:45:00"),
        ("31.03.2027, 8:30", "2027-03-31T08:30:00"),
        ("31.03.2027 0830", "2027-03-31T08:30:00"),
        ("2027-03-31 24:00", "2027-04-01T00:00:00"),
        ("2027-03-31 8:00 PM", "2027-03-31T20:00:00"),
        ("2027/03/31 08:00:00.25-05", "2027-03-31T08:00:00.250000-05:00"),
        ("Wed, 31 Mar 2027 08:00:00 GMT", "2027-03-31T08:00:00+00:00"),
        ("31. März 2027", "2027-03-31T00:00:00"),
        ("20270331T0800Z", "2027-03-31T08:00:00+00:00"),
        ("2027-03", "2027-03-01T00:00:00"),
    ],
)
def test_spellings_of_a_date(text, wanted):
    assert as_date(text).isoformat() == wanted


@pytest.mark.parametrize(
    "text",
    [
        *("2027-03-31-08:30", "2027-03-31 08:30.5", "2027-03-31 25:00", "2027-02-30", "03/04/2027"),
        *("2027-03-31x08:00", "2027-03-31 08:00 IST", "2027-03-31 8:61", "13/06/25", "soon"),
    ],
)
def test_a_doubtful_date_is_refused(text):
    with pytest.raises(hs.InputError):
        as_date(text)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder, span = tmp_path_factory.mktemp("series"), Span.of(hs.load_problem(rod({})).equation)

    def read(text, **keys):
        (folder / "t.csv").write_text(text, encoding="utf-8")
        return read_series(Keys({"table": "t.csv"} | keys, "problem", folder), span)

    return read


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    st.dictionaries(
        st.sampled_from(range(0, 5000, 25)), st.integers(-90, 90), min_size=2, max_size=6
    ),
    st.sampled_from(["%Y-%m-%d|%H:%M", "%d.%m.%Y|%H:%M:%S", "%d-%b-%Y|%H:%M", "%Y%m%d|%H:%M"]),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from([None, "date", "When"]),
    st.booleans(),
    st.sampled_from(["", "# a note\n", "Exported on 2026-01-01\n\n"]),
)
def test_any_mixture_of_forms_gives_the_same_series(read, values, form, mark, title, split, note):
    form = form.replace("|", mark if split else " ")
    header = mark.join([title, *(["Clock"] if split else []), "Q"]) + "\n" if title else ""
    rows = [
        f"{dt.datetime(2025, 6, 1) + dt.timedelta(hours=hour):{form}}{mark}{value / 4}\n"
        for hour, value in values.items()
    ]
    times, found = read(note + header + "".join(rows))
    assert (24 * times).tolist() == pytest.approx(sorted(values))
    assert (4 * found).tolist() == [values[hour] for hour in sorted(values)]


CELLS = (
    "date time Hour Year Month tz 2025-06-01 13/6/2025 20250601 2025 1 2,5 -3 12:00 NaN 5s # ---"
)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    st.lists(st.lists(st.sampled_from(["", '"', *CELLS.split()]), max_size=4), max_size=5),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from([{}, {"step": 1}, {"column": 2}, {"time_column": [1, 2]}, {"zone": "CET"}]),
)
def test_any_text_gives_a_series_or_a_message(read, rows, mark, keys):
    try:
        times, values = read("\n".join(map(mark.join, rows)), **keys)
    except hs.InputError as error:
        assert "t.csv" in str(error)
    else:
        assert len(times) == len(values) and sorted(set(times)) == times.tolist()


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("rows", "wanted"),
    [
        ("01:00,0 02:00,24 02:00,240 03:00,0", 11),
        ("01:00,0 02:00,NA 02:00,240 03:00,0", 10),
        ("01:00,0 01:30,0 02:00,24 02:30,48 02:15,240 03:00,0", 0.5 + 1.5 + 7.5),
    ],
)
def test_the_repeated_hour_follows_the_direction_of_the_file(rows, wanted, step):
    text = "date,Q\n" + "".join(f"2025-10-26 {row}\n" for row in rows.split()[::step])
    start = {"start": "2025-10-25 00:00Z"}
    assert total(text, time=start, zone="Europe/Berlin") == about(wanted)


# Each starts a rate of 24 at 18:30 UTC on the first day, which stores 5.5 by midnight.
@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,AM/PM,q\n2025-06-01,6:30,PM,24",
        "Date,HH,MM,q\n2025-06-01,18,30,24",
        "Datum;Uhrzeit;q\n01.06.2025;06.00;0\n01.06.2025;18.30;24",
        "Date,HrMn,q\n20250601,0015,0\n20250601,1830,24",
        "datetime,zone,q\n2025-06-01 14:30,EDT,24",
        "datetime,zone,q\n2025-06-01 18:30,WEST,24",
        "Time (Europe/Amsterdam),q\n2025-06-01 20:30,24",
        "Time (UTC−05:00),q\n2025-06-01 13:30,24",
        "Time (CET/CEST),q\n2025-06-01 20:30+02:00,24",
    ],
)
def test_clocks_and_zones_in_columns_and_titles(text, warned):
    assert total(text + "\n", 1, {"start": "2025-06-01 00:00Z"}, column="q") == about(5.5)
    assert not warned()


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("Date,HE,q\n2025-06-01,6,1", {}, 'time_column = ["Date", "HE"]'),
        ("Date,Time,q\n2025-06-01,06:00,1", {"time_column": "Date"}, '["Date", "Time"]'),
        ("Date,Hour,MM,q\n2025-06-01,6,30,1", {}, '["Date", "Hour", "MM"]'),
        ("Time (IST),q\n2025-06-01 06:00,1", {}, "add `zone`"),
        ("date,zone,q\n2025-06-01 06:00,Asia/Tokyo,1", {}, "add `zone`"),
        ("# Time zone: UTC+10\ndate,q\n2025-06-01 06:00,1", {}, "add `zone`"),
    ],
)
def test_an_unread_clock_or_zone_draws_a_warning(text, keys, said, warned):
    total(text + "\n", 1, {"start": "2025-06-01 00:00Z"}, column="q", **keys)
    assert said in warned()


@pytest.mark.parametrize("note", ["CET/CEST", "UTC+1/+2", "UTC+5.5", "Europe/Atlantis"])
def test_a_title_that_leaves_the_zone_open_asks_for_it(note):
    text, start = f"Time ({note}),q\n2025-06-01 20:30,24\n", {"start": "2025-06-01 00:00Z"}
    with pytest.raises(hs.InputError, match="add `zone`"):
        total(text, 1, start)
    assert total(text, 1, start, zone="Europe/Paris") == about(5.5)
