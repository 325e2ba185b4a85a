import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxkf.app.tables.dialect import Doubt
from jaxkf.app.tables.record import why_irregular
from tests.app.samples import lines, log_of, record_of, wavy

NAN = np.nan
MONTHS = pd.date_range("2000-08", periods=8, freq="MS")
DATES, PARTS = MONTHS.strftime("%Y-%m-%d"), MONTHS.strftime("%Y %m")
DECIMAL = [f"{d:%Y %m} {d.year + (d.month - 0.5) / 12:.3f}" for d in MONTHS]
TWO = "format = 1\nA = 1\nC = [[1], [1]]\nQ = 1\nR = 1\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("column4", lines("# A record\n# these were never measured\n#", DECIMAL, "  ")),
        ("column4", lines("# (-99.99 missing)\n#   decimal  average\n#   date", DECIMAL, " ")),
        ("column3", lines("# Mauna Loa record", PARTS, " ")),
        ("column3", lines("Values of a far away station\nNo warranty", PARTS, " ")),
        ("column2", lines("# Station Alpha, northern field", DATES)),
        ("v", lines('# a "quote, and, commas\n' * 600 + "date,v", DATES)),
        ("v", lines("// logger\n% rate: 1\ndate,v", DATES)),
        ("v", lines("% A title\n% Year, Month, v\n", PARTS, " ")),
        ("WVHT", lines("#YY MM WVHT\n#yr mo m", PARTS, " ")),
        ("Close", lines("Price,Close\nTicker,XYZ\nDate,", DATES)),
        ("AirT", lines("TOA5,CR1000\nTIMESTAMP,AirT\nTS,Deg C\n,Avg", DATES)),
        ("X", lines("Title,GDP\nCDID,X\nRelease date,14-03-2024\nNotes,", DATES)),
        ("flow", lines("datetime\tflow\n20d\t14n", DATES, "\t")),
        ("v", lines("Unnamed: 0,id,date,v", [f"{k},17,{d}" for k, d in enumerate(DATES)])),
        ("v", lines("#,date,v", [f"{k + 1},{d}" for k, d in enumerate(DATES)])),
        ("v", lines("index,date,v", [f"{k * k},{d}" for k, d in enumerate(DATES)])),
        ("v", lines("date,lat,lon,v", [f"{d},50.1,8.2" for d in DATES])),
        (
            "OBS_VALUE",
            lines(
                "LAST UPDATE,geo,TIME_PERIOD,OBS_VALUE",
                MONTHS.strftime("14/03/24 11:00:00,AT,%Y-%m"),
            ),
        ),
    ],
    ids=lambda value: value[:12],
)
def test_what_surrounds_the_readings_is_left_out(name, content):
    record = record_of(content, notes := [])
    assert record.layout.columns == (name,)
    assert_array_equal(record.stamps[0], MONTHS.to_numpy())
    assert_array_equal(record.y.ravel(), wavy(8))
    assert any("Left out" in note or "skipped" in note for note in notes)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,", "Close A,Close B,Open A,Open B"),
        ("Ticker,A,A,B,B\nPrice,Close,Open,Close,Open\nDate,,,,", "A Close,A Open,B Close,B Open"),
        (",N,,S,\ndate,low,high,low,high", "N low,N high,S low,S high"),
        ("date,N,,S,\n,low,high,low,high", "N low,N high,S low,S high"),
    ],
)
def test_the_rows_of_a_header_make_one_name(header, names):
    log = log_of(lines(header, [f"{d},{k**2}.5,{k**3}.5,-{k}.5" for k, d in enumerate(DATES)]))
    assert log.layout.columns == tuple(names.split(","))
    assert log.y[2].tolist() == [4.5, 8.5, -2.5, wavy(3)[2]]


def test_a_large_steady_reading_is_no_epoch_time():
    people = [f"{d},{1_300_000_000 + 500_000 * k}" for k, d in enumerate(DATES)]
    assert log_of(lines("date,people,v", people)).layout.columns == ("people", "v")
    again = [f"{d:%Y-%m-%d},{d.timestamp() * 1000:.0f}" for d in MONTHS]
    assert log_of(lines("date,close,v", again)).layout.columns == ("v",)


def test_a_constant_is_a_reading_only_where_one_is_asked_for():
    content = lines("t,a,b", [f"{k},0" for k in range(6)])
    assert log_of(content).layout.columns == ("b",)
    assert log_of(content, model=TWO).layout.columns == ("a", "b")
    assert log_of(content, columns=["a"]).layout.columns == ("a",)
    with pytest.raises(ValueError, match=r"'id' is left out \(constant\).*--columns"):
        log_of("t,id,v\n" + "".join(f"{k},17,high\n" for k in range(6)))


@pytest.mark.parametrize(
    ("header", "first"),
    [
        ('"Source","X",\n\n"Updated","2024-06-28",\n\nCountry,2010,2011,2012,2013', 2010),
        ("Country," + ",".join(f"{y} [YR{y}]" for y in range(2010, 2014)), 2010),
        ("V1,V2,V3,V4,V5", 1),
        ("id,1,2,3,4", 1),
        ("", 1),
        ("Region,1/30/20,1/31/20,2/1/20,2/2/20", np.datetime64("2020-01-30")),
    ],
)
def test_a_wide_panel_has_a_series_in_each_row(header, first):
    record = record_of(f"{header}\nA,1.5,..,3,4\nB,5,6,7,\nC,,,,\nD,,1998,2008,2019\n")
    assert record.layout.series == ("A", "B", "D")
    assert record.stamps[0, 0] == first and record.stamps[2, 0] == record.stamps[0, 1]
    assert_array_equal(
        record.y[..., 0], [[1.5, NAN, 3, 4], [5, 6, 7, NAN], [1998, 2008, 2019, NAN]]
    )


def test_flags_settle_what_a_row_is():
    content = "V1,V2,V3,V4,V5\na,1,5,2,8\nb,3,9,4,1\n"
    assert record_of(content, rows="steps").y.shape == (1, 2, 4)
    assert record_of(content, columns=["V2"]).y.ravel().tolist() == [1, 3]
    bare = "1,5,2,8,6,3,7\n3,9,4,1,2,2,5\n"
    record_of(bare, notes := [])
    assert any(isinstance(note, Doubt) and "--rows series" in note for note in notes)
    assert record_of(bare, rows="series").y[1].ravel().tolist() == [3, 9, 4, 1, 2, 2, 5]


def test_two_years_are_enough_for_a_header():
    assert record_of("Country,2019,2020\nA,1.5,2\nB,3,4\n").y[..., 0].tolist() == [[1.5, 2], [3, 4]]


def test_eurostat_flags_its_readings():
    record = record_of("freq,geo\\TIME_PERIOD\t2019 \t2020 \t2021 \nA,AT\t4.8 p\t: \t6.1 e\n")
    assert_array_equal(record.y.ravel(), [4.8, NAN, 6.1])


@pytest.mark.parametrize("is_turned", [False, True])
def test_years_by_months_are_one_series(is_turned):
    months = pd.date_range("2020-01", periods=36, freq="MS")
    grid = pd.DataFrame(wavy(36).reshape(3, 12), [2020, 2021, 2022], months[:12].strftime("%b"))
    grid.iloc[-1, -2:] = NAN
    record = record_of(
        grid.T.to_csv(index_label="month") if is_turned else grid.to_csv(index_label="Year")
    )
    assert_array_equal(record.stamps[0], months[:34].to_numpy())
    assert_array_equal(record.y.ravel(), wavy(34))


def test_the_column_that_tells_rows_apart_is_named():
    content = lines("geo,sex,year,v", [f"{g},{s},{y}" for g in "AB" for s in "FM" for y in (1, 2)])
    assert "pass --by 'geo,sex'" in why_irregular(log_of(content, by="geo"))
    assert log_of(content, by="geo,sex").layout.series == ("A / F", "A / M", "B / F", "B / M")
    content = lines("Date,Time,v", ["2024-01-01,10:00", "2024-01-01,11:00"])
    assert "pass --time 'Date,Time'" in why_irregular(log_of(content, time="Date"))


@pytest.mark.parametrize(
    "cells",
    [
        ["$1,050.15", "-$3", "($0.50)"],
        ["1.050,15 €", "-3 €", "-0,5\xa0€"],
        ["₹1,050.15", "-₹3", "₹-0.5"],
        ["USD 1050.15", "USD -3", "-0.5"],
        ["1050.15%", "-3 %", "-.5%"],
    ],
)
def test_currency_and_percent_signs(cells):
    log = log_of("t|price|volume\n" + "".join(f"{k}|{c}|7{k}\n" for k, c in enumerate(cells)))
    assert log.y[:, 0].tolist() == [1050.15, -3, -0.5]


@pytest.mark.parametrize("cells", [["$5", "€6"], ["5%", "0.06"], ["(5)", "(6)"]])
def test_mixed_or_unknown_signs_are_refused(cells):
    with pytest.raises(ValueError, match=r"Row \d of the column 'p'"):
        log_of("t,p,v\n" + "".join(f"{k},{c},7{k}\n" for k, c in enumerate(cells)))


@pytest.mark.parametrize("code", ["9999.9", "-99.99", "99.00", "-9", "-32768", "99999.99", "1e20"])
def test_a_sentinel_is_named_with_its_flag(code):
    content = lines("t,v", range(6)) + f"6,{code}\n"
    log_of(content, notes := [])
    (doubt,) = (note for note in notes if isinstance(note, Doubt))
    declared = doubt.removesuffix(".").partition("--missing=")[2]
    assert_array_equal(log_of(content, missing=[declared]).y.ravel(), [*wavy(6), NAN])


def test_nines_among_their_like_are_readings_and_a_total_is_doubted():
    log_of("t,v\n1,97\n2,99\n3,92\n4,98\n", notes := [])
    assert not any(isinstance(note, Doubt) for note in notes)
    log_of("shop,v\nAl,5\nBo,3\nCy,9\nTotal,17\n", notes)
    assert any(isinstance(note, Doubt) and "--skip-footer 1" in note for note in notes)
