import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxkf.app.command.estimates import written_times
from jaxkf.app.command.job import prepare
from jaxkf.app.command.parser import build_parser
from jaxkf.app.tables.clock import parse_step
from jaxkf.app.tables.dialect import Doubt
from jaxkf.app.tables.record import grid_step, why_irregular
from tests.app.samples import LEVEL, lines, log_of, record_of, wavy

HOURS = pd.date_range("2024-02-29 17:00", periods=12, freq="h")
DAYS = pd.date_range("2023-12-25", periods=12)
WEEKS = pd.date_range("2020-11-30", periods=12, freq="7D")  # 2020 has a week 53
MONTHS = pd.date_range("2019-07", periods=12, freq="MS")
QUARTERS = pd.date_range("2019-07", periods=12, freq="QS")
CONTINUOUS = LEVEL + 'kind = "continuous"\nobs_noise = "variance"\n'


def written(content, steps=0, notes=None, **options):
    record = record_of(content, notes, **options).extended(steps)
    return written_times(record, record.present, False).tolist()


def quarters(form):
    return [form.format(day.year, day.quarter) for day in QUARTERS]


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(
    ("dates", "header", "form"),
    [
        (HOURS, "Date,Time", "%Y-%m-%d,%H:%M:%S"),
        (HOURS, "Time,Date", "%I:%M %p,%d %b %Y"),
        (HOURS, "Date,Time", "%d/%m/%Y,%H.%M.%S"),
        (HOURS, "<DATE>,<TIME>", "%Y%m%d,%H%M%S"),
        (HOURS, "date,hour", "%Y-%m-%d,%H"),
        (HOURS, "YY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M"),
        (HOURS, "Year,Day,Time", "%Y,%j,%H%M"),
        (HOURS, "TIMESTAMP", "%Y%m%d%H%M"),
        (HOURS, "MESS_DATUM", "%Y%m%d%H"),
        (HOURS, "anything", "%Y%m%d%H%M%S"),
        (HOURS, "time", "%Y%m%d:%H%M"),
        (HOURS, "time", "%a %b %d %H:%M:%S %Y"),
        (DAYS, "Day,Month,Year", "%d,%b,%Y"),
        (DAYS, "YEAR,DOY", "%Y,%j"),
        (DAYS, "date", "%Y%m%d.0"),
        (DAYS, "date", "%Y-%j"),
        (DAYS, "date,year,month", "%Y-%m-%d,%Y,%m"),
        (DAYS, "date,sunrise", "%Y-%m-%d,07:%d"),
        (DAYS, "last update,date", "2024-03-14 11:00,%Y-%m-%d"),
        (WEEKS, "week", "%G-W%V"),
        (WEEKS, "week", "%G%V"),
        (WEEKS, "period", "%G-%V"),
        (WEEKS, "year,week", "%G,%V"),
        (MONTHS, "Year,Month", "%Y,%m"),
        (MONTHS, "Year,Period", "%Y,M%m"),
        (MONTHS, "month", "%b-%y"),
        (MONTHS, "Date", "%Y.%m"),
        (QUARTERS, "Year,Quarter", "{},Q{}"),
        (QUARTERS, "quarter", "{}{}"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_time_is_made_of_any_spelling(dates, header, form, order):
    cells = quarters(form) if dates is QUARTERS else dates.strftime(form)
    record = record_of(lines(f"{header},v", cells[::order]), notes := [])
    assert_array_equal(record.stamps[0], dates.to_numpy())
    assert_array_equal(record.y.ravel(), wavy(12)[::order])
    assert "taken as the time" in " ".join(notes) and f"The step is {record.step}." in notes


@pytest.mark.parametrize(("name", "scale"), [("ts", 1), ("timestamp", 10**3), ("open_time", 10**9)])
def test_epoch_times_are_dates_in_utc(name, scale):
    content = lines(f"{name},v", [(1_700_000_000 + k) * scale for k in (0, 1, 3)])
    assert written(content, 1) == [f"2023-11-14T22:13:2{k}Z" for k in range(5)]


def test_epoch_times_keep_their_meaning_in_a_model_file_without_dates():
    content = lines("timestamp,v", stamps := [1_700_000_000_000 + 500 * k for k in range(4)])
    assert written(content, model=LEVEL + '[data]\nstep = "500"') == stamps
    assert log_of(content, notes := [], model=CONTINUOUS).stamps.tolist() == stamps
    assert any(isinstance(note, Doubt) and "--time-unit" in note for note in notes)
    assert log_of(content, model=CONTINUOUS, time_unit="seconds").utc


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("millis", [0, 10, 20, 40], [0, 10, 20, 30, 40]),
        ("micros", [1_200_000_000, 1_200_001_000], [1_200_000_000, 1_200_001_000]),
        ("time", [100, 200, 300, 400], [100, 200, 300, 400]),
        ("year", ["1998-99", "1999-00", "2000-01"], [1998, 1999, 2000]),
        ("year", ["2000-01", "2001-02", "2002-03"], [2000, 2001, 2002]),
        ("time", [125958, 125959, 130000], ["12:59:58", "12:59:59", "13:00:00"]),
        ("time", [930, 1000, 1030, 1100], ["09:30:00", "10:00:00", "10:30:00", "11:00:00"]),
        ("time", ["23:59:58", "23:59:59", "0:00:00"], ["23:59:58", "23:59:59", "24:00:00"]),
        ("time", ["0:00:00", "23:59:59", "23:59:58"], ["23:59:58", "23:59:59", "24:00:00"]),
        ("elapsed", ["0 days 23:00:00", "1 days 00:00:00"], ["23:00:00", "24:00:00"]),
        ("year,week", ["2014,53", "2015,1"], ["2014-12-28", "2015-01-04"]),
        ("time", ["00:59.5", "01:00.5"], ["00:00:59.500", "00:01:00.500"]),
        (
            "date",
            ["Dec-30", "Dec-31", "Jan-01", "Jan-02"],
            [*map(str, np.arange("1900-12-30", "1901-01-03", dtype="M8[D]"))],
        ),
    ],
)
def test_counts_and_clocks(name, cells, expected):
    assert written(lines(f"{name},v", cells)) == expected


@pytest.mark.parametrize(
    ("name", "cells", "form", "step"),
    [
        ("time", ["00:50", "00:55", "01:00"], "mm:ss", "5 seconds"),
        ("time", ["00:50", "00:55", "01:00"], "hh:mm", "5 minutes"),
        ("date", ["Mar-01", "Mar-02", "Mar-03"], "month-day", "1 day"),
        ("date", ["Mar-01", "Mar-02", "Mar-03"], "month-year", "12 months"),
        ("week", ["2022-11", "2022-12", "2023-01"], "year-month", "1 month"),
        ("date", [240130, 240131, 240201], "%y%m%d", "1 day"),
    ],
)
def test_a_doubt_names_the_format_that_settles_it(name, cells, form, step):
    with pytest.raises(ValueError, match=f"--time-format {form}"):
        record_of(lines(f"{name},v", cells))
    record = record_of(lines(f"{name},v", cells), time_format=form)
    assert (str(record.step), record.y.shape[1]) == (step, 3)


def test_formats_that_must_be_named():
    content = lines("date,v", ["12/31", "01/01"])
    assert log_of(content, notes := []).layout.time is None
    assert any(isinstance(note, Doubt) and "--time-format" in note for note in notes)
    assert any("No column is taken as the time" in note for note in notes)
    assert written(content, time_format="%m/%d") == ["1900-12-31", "1901-01-01"]
    counted = lines("day,hour,v", ["0,23", "1,0"])
    assert written(counted, time="day,hour") == ["23:00:00", "24:00:00"]
    serial = lines("date,v", [45352, 45353])
    assert written(serial, time_format="spreadsheet") == ["2024-03-01", "2024-03-02"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines("week,v", ["2022-W52", "2022-W53"]), "Row 3.*not a valid date"),
        (lines("year,month,day,v", ["2023,2,28", "2023,2,29"]), "Row 3.*not a valid date"),
        (lines("year,month,v", ["2023,11", "2023,12", "2023,13"]), "Row 4.*no month"),
        (lines("date,time,v", ["2024-01-01,10.30", "2024-01-02,10.45"]), "may be in any of"),
    ],
)
def test_a_time_that_does_not_exist_is_refused(content, message):
    with pytest.raises(ValueError, match=message):
        record_of(content)


@pytest.mark.parametrize("week", ["Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu"])
def test_working_days_go_on_as_working_days(week):
    days = pd.bdate_range("2024-01-01", periods=28, freq="C", weekmask=week).strftime("%Y-%m-%d")
    content = lines("date,v", days[:20].delete(7))
    record = record_of(content)
    assert written(content, 8) == days.tolist()
    assert np.flatnonzero(np.isnan(record.y.ravel())).tolist() == [7]
    assert parse_step(str(record.step)) == record.step
    assert written(content, step="1day") == pd.date_range(days[0], days[19]).astype(str).tolist()


@pytest.mark.parametrize("freq", ["BME", "BMS", "ME"])
def test_months_keep_to_their_first_or_last_working_day(freq):
    days = pd.date_range("2023-01", periods=20, freq=freq).strftime("%Y-%m-%d")
    assert written(lines("date,v", days[:14].delete(3)), 6) == days.tolist()


@pytest.mark.parametrize("freq", ["D", "B", "W", "MS"])
@pytest.mark.parametrize("zone", ["Europe/London", "America/New_York"])
def test_calendar_steps_go_through_a_change_of_clocks(freq, zone):
    dates = pd.date_range("2024-02-01", "2024-09-10", freq=freq, tz=zone)
    seen = dates[dates < "2024-06-15"]
    ahead = len(dates) - len(seen)
    assert written(lines("date,v", seen), ahead) == [date.isoformat() for date in dates]
    in_utc = written(lines("t,v", [int(date.timestamp()) for date in seen]), ahead)
    assert in_utc == dates.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ").tolist()


def test_a_named_zone_tells_the_changes_to_come():
    dates = pd.date_range("2024-10-24", periods=6, tz="Europe/Berlin")
    found = written(lines("date,v", dates[:3]), 3, timezone="Europe/Berlin")
    assert found == [date.isoformat() for date in dates]


@pytest.mark.parametrize("start", ["2024-03-30 23:00", "2024-10-26 23:00"])
def test_local_hours_need_their_zone_when_clocks_change(start):
    dates = pd.date_range(start, periods=7, freq="h", tz="Europe/Berlin")
    content, notes = lines("at,v", dates.tz_localize(None)), []
    if grid_step(log := log_of(content)) is None:
        assert "--timezone" in why_irregular(log)
    else:
        record_of(content, notes)
        assert any(isinstance(note, Doubt) and "--timezone" in note for note in notes)
    assert written(content, timezone="Europe/Berlin") == [date.isoformat() for date in dates]


@pytest.mark.parametrize(("period", "steps"), [(5, 15), (7, 19)])
def test_a_period_of_seven_days_keeps_the_weekends(tmp_path, period, steps):
    (path := tmp_path / "days.csv").write_text(lines("date,v", pd.bdate_range("2024", periods=15)))
    args = build_parser().parse_args(["fit", str(path), "--model", f"seasonal:{period}"])
    assert prepare(args).record.y.shape[1] == steps
