"""Tables as weather services, statistics offices, markets, loggers and pandas lay them out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxkf.app.tables.dialect import Doubt
from tests.app.samples import lines, log_of, record_of, table, wavy

MONTHS = pd.date_range("2019-07", periods=12, freq="MS")
QUARTERS = pd.date_range("2019-07", periods=12, freq="QS")
WEEKS = pd.date_range("2023-12-04", periods=12, freq="7D")
HOURS = pd.date_range("2023-12-31 17:00", periods=12, freq="h")
GERMAN = "Juli August September Oktober November Dezember Januar Februar März April Mai Juni"
NAMED = [f"{day.year};{name}" for day, name in zip(MONTHS, GERMAN.split(), strict=True)]
DESTATIS = lines("Index;;\n;;v", NAMED, ";") + "______\n© Amt\n"
ENDS = [f"{day:%Y%m%d};{day + pd.offsets.MonthEnd():%Y%m%d}" for day in MONTHS]
Y = pd.Series(wavy(12))


def doubts(content, **options):
    log_of(content, notes := [], **options)
    return " ".join(note for note in notes if isinstance(note, Doubt))


SOURCES = {
    "year and name": (MONTHS, lines("Period,v", MONTHS.strftime("%Y%b"))),
    "month, point, year": (MONTHS, lines("Monat;v", MONTHS.strftime("%m.%Y"), ";")),
    "unnamed months": (MONTHS, lines(",v", MONTHS.strftime("%Y%m"))),
    "japanese": (MONTHS, lines("年月,v", [f"{d.year}年{d.month}月" for d in MONTHS])),
    "german months": (MONTHS, DESTATIS),
    "start and end": (MONTHS, lines("MESS_DATUM_BEGINN;MESS_DATUM_ENDE;v", ENDS, ";")),
    "codes above": (MONTHS, lines("sasdate,v\nTransform:,5", MONTHS.strftime("%Y-%m-%d"))),
    "source below": (MONTHS, lines("date,v", MONTHS.strftime("%Y-%m")) + "Source: ONS\n"),
    "short quarters": (QUARTERS, lines("q,v", [f"{d.quarter}Q{d:%y}" for d in QUARTERS])),
    "spans": (WEEKS, Y.set_axis(WEEKS.to_period("W")).to_csv()),
    "sas": (HOURS, lines("when,v", HOURS.strftime("%d%b%Y:%H:%M:%S"))),
    "hour and minute": (HOURS, lines("MESS_DATUM,v", HOURS.strftime("%Y%m%d%H:%M"))),
    "tags": (HOURS, lines("<DATE>\t<TIME>\t<V>", HOURS.strftime("%Y.%m.%d\t%H:%M"), "\t")),
    "spaces": (HOURS, lines("time v", HOURS.strftime("%Y-%m-%d %H:%M"), " ")),
    "epochs": (HOURS, lines("dt,v", [int(hour.timestamp()) for hour in HOURS])),
    "series": (HOURS, Y.set_axis(HOURS).to_csv()),
    "wide months": (MONTHS, pd.DataFrame([wavy(12)], ["A"], MONTHS.strftime("%Y%m")).to_csv()),
    "periods": (QUARTERS, Y.set_axis(QUARTERS.to_period("Q")).to_frame("v").to_parquet()),
    "range": (np.arange(1980, 1992), pd.DataFrame({"v": wavy(12)}, range(1980, 1992)).to_parquet()),
    "floats": (np.arange(12) / 4, Y.set_axis(np.arange(12) / 4).to_csv()),
    "no names": (np.arange(12), Y.to_csv()),
}


@pytest.mark.parametrize("name", SOURCES)
def test_each_source_gives_the_clean_result(name):
    stamps, content = SOURCES[name]
    record = record_of(content, notes := [])
    assert_array_equal(record.stamps[0], np.asarray(stamps))
    assert_array_equal(record.y.ravel(), wavy(12))
    assert not any(isinstance(note, Doubt) for note in notes)


@pytest.mark.parametrize("name", ["german months", "series"])
@pytest.mark.slow
def test_a_model_file_remembers_a_time_without_a_name(jaxkf, name):
    stamps, content = SOURCES[name]
    Path("a.csv").write_text(content, "utf-8")
    jaxkf("fit a.csv --model level.toml --learn R=scale --out a.toml")
    written = table(jaxkf("filter a.csv --model a.toml"))["time"]
    assert pd.to_datetime(written).tolist() == stamps.tolist()


def test_parquet_keeps_the_levels_of_names_and_a_zone_without_a_region():
    names = pd.MultiIndex.from_product([["Close"], ["A", "B"]])
    days = pd.date_range("2024-03-28", periods=3, tz="CET")
    record = record_of(pd.DataFrame(wavy(6).reshape(3, 2), days, names).to_parquet()).extended(2)
    assert record.layout.columns == ("Close A", "Close B")
    assert (record.offsets[0] / np.timedelta64(1, "h")).tolist() == [1, 1, 1, 1, 2]


def test_years_quarters_and_months_of_one_series_are_not_mixed():
    periods = ["2019", "2020", "2019 Q3", "2019 Q4", *MONTHS.strftime("%Y %b").str.upper()]
    content = lines("Title,v", periods)
    assert "--step 1quarter or --step 1year" in doubts(content)
    assert_array_equal(record_of(content).y.ravel(), wavy(16)[4:])
    record = record_of(content, step="1quarter")
    assert_array_equal(record.stamps[0], QUARTERS[:2].to_numpy())
    assert_array_equal(record.y.ravel(), wavy(4)[2:])
    assert_array_equal(record_of(content, step="1year").y.ravel(), wavy(2))
    assert not doubts(content, step="1month")


def test_days_by_clock_times_are_one_series():
    hours = [f"{hour:02}:00" for hour in range(24)]
    content = pd.DataFrame(wavy(48).reshape(2, 24), ["2024-01-01", "2024-01-02"], hours).to_csv()
    record = record_of(content)
    assert_array_equal(record.stamps[0], pd.date_range("2024", periods=48, freq="h").to_numpy())
    assert_array_equal(record.y.ravel(), wavy(48))
    assert record_of(content, rows="steps").y.shape == (1, 2, 24)


def test_a_last_row_that_may_be_a_reading_is_no_remark():
    for last in ("ERR,ERR", "Grand total,5"):
        with pytest.raises(ValueError, match="--skip-footer"):
            log_of(lines("a,b", wavy(6)) + last)


def test_a_first_row_that_counts_is_a_header_only_above_fractions():
    assert log_of("0,1,2\n0.5,1.5,2.5\n").y.tolist() == [[0.5, 1.5, 2.5]]
    assert log_of(whole := "0,1,2\n5,3,4\n").y.tolist() == [[0, 1, 2], [5, 3, 4]]
    assert "--header-row 1" in doubts(whole)


def test_milliseconds_after_a_colon():
    log = log_of(lines("time,v", ["12:59:59:900", "13:00:00:150"]))
    assert (log.stamps / np.timedelta64(1, "ms")).tolist() == [46_799_900, 46_800_150]


@pytest.mark.parametrize("cells", [["18.1*", "-2", "190#"], ["18.1 °C", "-2 °C", "190 °C"]])
def test_footnotes_and_degree_signs(cells):
    log = log_of("t,v\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells)))
    assert log.y.ravel().tolist() == [18.1, -2, 190]


def test_a_hemisphere_gives_the_sign():
    content = "t,LATITUDE N/S,LONGITUDE E/W\n0,0.5N,094.8W\n1,0.5S,W 94.9\n"
    assert_allclose(log_of(content, no_projection=True).y, [[-94.8, 0.5], [-94.9, -0.5]])
    assert log_of(content).plane is not None


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (Y.to_csv(index=False), "--header-row 1"),
        (lines("", np.arange(12) / 4, " "), "--time 'column1'"),
        (Y.set_axis(np.arange(12) ** 2).to_csv(), "--time ''"),
        (lines("created,v", 1_700_000_000 + np.arange(12) ** 2), "--time 'created'"),
        (lines("okres,v", [f"{k} stycznia 2024" for k in range(12, 0, -1)]), "--time-format"),
        (lines("t,price,v", [f"{k},${k}.5M" for k in range(12)]), "'price' is left out"),
        (lines("t,v", range(12)) + "12,-200\n13,-200\n", "--missing=-200"),
        (lines("t,v", range(12)) + "12,-999\n13,-8888\n14,-9999\n", "--missing=-999."),
    ],
    ids=lambda value: value[:12],
)
def test_a_doubt_names_its_remedy(content, advice):
    assert advice in doubts(content)
