import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxkf.app.tables.clock import Step, parse_step
from jaxkf.app.tables.record import as_stamped, grid_step, why_irregular
from tests.app.samples import log_of, record_of, timed

NAN = np.nan
CLEAN = "year,höhe\n1990,1120.5\n1991,-0.25\n1992,\n1993,963\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


ROWS = [["year", "höhe"], [1990, 1120.5], [1991, "-0.25"], [1992, None], [1993, 963]]
SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "cp1252": ("Pegel Süd; Stand: 2024\n\n" + GERMAN).encode("cp1252"),
    "decomposed": CLEAN.replace("ö", "o\u0308"),
    **{f"ends {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ")},
    "spaces": CLEAN.replace(",\n", ",nan\n").replace(",", "   "),
    "tabs and commas": GERMAN.replace(";", "\t"),
    "quoted commas": 'year,höhe\n1990,"1120,5"\n1991,"-0,25"\n1992,""\n1993,963',
    "thousands points": GERMAN.replace("1120", "1.120"),
    "thousands spaces": GERMAN.replace("1120", "1\xa0120"),
    "thousands commas": CLEAN.replace("1120.5", '"1,120.5"'),
    "typography": CLEAN.replace("-", "\u2212").replace("963", "\uff19\uff16\uff13"),
    "sep line": "sep=;\n" + GERMAN,
    "metadata": "Station,12\nExported,2024-01-31\nOwner,Someone\n,\n" + CLEAN,
    "units": CLEAN.replace("höhe\n", "höhe\n[a],[m]\n"),
    "dashes for units": CLEAN.replace("höhe\n", "höhe\n,-\n"),
    "comments": "# " + CLEAN.replace("1992", "# sensor cleaned, twice\n1992"),
    "empty rows and columns": "".join(f",{line},,\n,,,\n" for line in CLEAN.split()),
    "case and spaces": CLEAN.replace("year,höhe", " YEAR\xa0, Höhe "),
    "years as floats": CLEAN.replace(",", ".0,").replace("year.0", "year"),
    "index column": pd.read_csv(io.StringIO(CLEAN)).to_csv(),
    "skipped step": CLEAN.replace("1992,\n", ""),
    "unsorted": "year,höhe\n1993,963\n1990,1120.5\n1991,-0.25\n",
    **{f"missing {w}": CLEAN.replace(",\n", f",{w}\n") for w in ("NA", "#N/A", "null", "-", "NaN")},
    "xlsx with #N/A": workbook(data=[*ROWS[:3], [1992, "#N/A"], ROWS[4]]),
    "three decimals": GERMAN.replace(",5", ",500").replace(",25", ",250"),
    "xlsx": workbook(about=[["Read me"]], data=[["A title"], [], *ROWS]),
}


@pytest.mark.parametrize("time", ["Year", None])
@pytest.mark.parametrize("name", SAVED)
def test_each_way_of_saving_gives_the_clean_result(name, time):
    record = record_of(SAVED[name], time=time)
    assert record.layout.columns[0].lower() == "höhe"
    assert record.stamps.tolist() == [[1990, 1991, 1992, 1993]]
    assert_array_equal(record.y, [[[1120.5], [-0.25], [NAN], [963]]])


@pytest.mark.parametrize("time", [None, "Year"])
def test_a_stray_byte_in_utf_8_keeps_the_numbers_and_names_the_encoding(time):
    record = record_of(b"M\xe4rz\n" + CLEAN.encode(), notes := [], time=time)
    assert record.stamps.tolist() == [[1990, 1991, 1992, 1993]]
    assert_array_equal(record.y, [[[1120.5], [-0.25], [NAN], [963]]])
    assert any("--encoding" in note for note in notes)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (SAVED["cp1252"], "read as cp1252"),
        (SAVED["metadata"], "3 row(s) of text above it"),
        (SAVED["units"], "units or comments"),
        (SAVED["index column"], "Left out"),
        (SAVED["skipped step"], "1 skipped step(s)"),
        (SAVED["unsorted"], "sorted by time"),
        (CLEAN, "1 missing value(s)"),
        (CLEAN.replace("963", "-999"), "--missing=-999"),
        ("1,2\n3,4\n", "no header"),
    ],
)
def test_what_is_assumed_is_said(content, said):
    record_of(content, notes := [])
    assert said in " ".join(notes)


@pytest.mark.parametrize(
    ("content", "message", "options", "y"),
    [
        ("t;y\n1;1.120\n2;963\n", "'1.120'.*--decimal", {"decimal": ","}, [1120, 963]),
        ('t,y\n1,"1,120"\n2,963\n', "'1,120'.*--decimal", {"decimal": "."}, [1120, 963]),
        ("y\n1,5\n2,25\n", "--decimal comma", {"decimal": ","}, [1.5, 2.25]),
        ("t,y\n1,5\n2,6\n3,ERR\n", "Row 4.*--missing", {"missing": ["err"]}, [5, 6, NAN]),
        ("t,y\n1,5\n2,6\nTotal,11\n", "Row 4.*--skip-footer", {"skip_footer": 1}, [5, 6]),
        ("y\n5\n\n6\n", "Row 3 is empty.*--empty-rows", {"empty_rows": "gap"}, [5, NAN, 6]),
        ("y\n5\n\n6\n", "Row 3 is empty.*--empty-rows", {"empty_rows": "skip"}, [5, 6]),
        (timed(["01/02/2024", "01/04/2024"]), "--date-order mdy", {"date_order": "dmy"}, [0, 1]),
        (workbook(a=ROWS, b=[["y"], [1], [2]]), "--sheet", {"sheet": "B"}, [1, 2]),
        ("t,day,y\n1,7,5\n2,8,6\n", "--time", {"time": "t", "columns": ["y"]}, [5, 6]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubt_is_named_with_the_flag_that_settles_it(content, message, options, y):
    with pytest.raises(ValueError, match=message):
        record_of(content)
    assert_array_equal(record_of(content, **options).y[0, :, 0], y)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,y\n", "no rows of data"),
        (b"\x1f\x8b\x08\x00\x00\x01\x02\x03\x04\x05", "packed, but damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "NUL byte"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted"),
        (workbook(a=ROWS)[:200], "damaged"),
        (workbook(a=[*ROWS, [1994, "#DIV/0!"]]), "Row 6.*not a number"),
        ("t,y\n1,about 5\n2,6\n3,7\n4,8\n", "Row 2.*'about 5'"),
        ("t,y\n1,5\n2,inf\n3,7\n", "Row 3.*'inf'"),
        ("t,y\n1,5\n2,1e999\n3,7\n", "Row 3.*too large"),
        ("t,y\n1,5\n2,6,5\n3,7\n", "Row 3 has more cells"),
        ("t,y\n" + "1,5\n" * 600 + "2,6,5,4\n", "Row 602 has 4 cells"),
        ("t;y\n1;5,5\n2;6.5\n3;7,5\n", "Row 3.*decimal mark is ','"),
        ('t,y\n1,5\n2,"6\n3,7\n', "Row 3 opens a quotation"),
        ("t,y\n1,5\n,6\n3,7\n", "Row 3.*needs a time"),
        ("t,y,y\n1,5,6\n2,7,8\n", "2 columns are named 'y'"),
        ("t,y\n1,5\n2,6\n3,7\n999999999999,8\n", "beyond the limit.*row 5"),
        (timed(["2024-02-28", "2024-02-30"]), "Row 3.*not a valid date"),
        (timed(["2024-01-01 10:00Z", "2024-01-01 11:00"]), "all times or none"),
        (timed(["2024-01-01 10:00 EST", "2024-01-01 11:00 EST"]), "time zone is written"),
        (timed(["23:59", "00:00"]), "midnight"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_faulty_table_is_refused_with_its_row(content, message):
    with pytest.raises(ValueError, match=message):
        record_of(content)


def test_options_for_other_code_pages_and_sentinels():
    content = "год;сток\n1;5,5\n2;-999,0\n".encode("cp1251")
    record = record_of(content, time="ГОД", encoding="cp1251", missing=["-999"])
    assert_array_equal(record.y.ravel(), [5.5, NAN])


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y"),
        *("%m/%d/%y", "%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %B %Y", "%Y-%m-%dT%H:%M:%SZ"),
        *("%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M:%S,000", "%Y-%m-%d 01:00 UTC+01:00"),
    ],
)
def test_spellings_of_dates(form):
    dates = pd.to_datetime(["1999-12-24", "1999-12-31", "2000-01-07", "2000-01-14"])
    record = record_of(timed(dates.delete(2).strftime(form)), time="when")
    utc = record.stamps if record.offsets is None else record.stamps - record.offsets
    assert_array_equal(utc[0], dates.to_numpy())
    assert_array_equal(record.y.ravel(), [0, 1, NAN, 2])


@pytest.mark.parametrize(
    ("times", "step", "gap", "following"),
    [
        (["2023-12-31", "2024-01-31", "2024-03-31"], "1 month", "2024-02-29", "2024-04-30"),
        (["Nov 2023", "Dec 2023", "Feb 2024"], "1 month", "2024-01-01", "2024-03-01"),
        (["202311", "202312", "202402"], "1 month", "2024-01-01", "2024-03-01"),
        (["2023Q3", "2023Q4", "2024Q2"], "3 months", "2024-01-01", "2024-07-01"),
        (["2001-07-01", "2002-07-01", "2004-07-01"], "12 months", "2003-07-01", "2005-07-01"),
        (["0.1", "0.2", "0.4"], "0.1", 0.3, 0.5),
        ([2**60, 2**60 + 3, 2**60 + 9], "3", 2**60 + 6, 2**60 + 12),
        (["0:00:01", "0:00:01.5", "0:00:02.5"], "0.5 seconds", 2000, 3000),
    ],
)
def test_gaps_and_forecasts_keep_to_the_calendar(times, step, gap, following):
    record = record_of(timed(times), time="when").extended(1)
    assert str(record.step) == step
    assert parse_step(step) == record.step
    unit = {"M": "M8[D]", "m": "m8[ms]"}.get(record.stamps.dtype.kind)
    assert_array_equal(record.stamps[0, [2, 4]], np.array([gap, following], unit))


def test_dates_in_a_workbook_and_across_summer_time():
    rows = [["at", "y"], *([datetime.datetime(2024, 1, 2, hour), 1.125] for hour in (1, 2))]
    record = record_of(workbook(a=rows))
    assert (record.step, record.y.ravel().tolist()) == (Step(3600, "seconds"), [1.125, 1.125])
    times = ["2024-03-31T00:00+01:00", "2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"]
    assert record_of(timed(times)).y.shape == (1, 3, 1)


def test_irregular_and_repeated_times():
    log = log_of(timed([0, 1, 2, 3.4, 4.4]), time="when")
    assert grid_step(log) is None
    assert "row 5 comes 1.4 after row 4" in why_irregular(log)
    assert_array_equal(as_stamped(log, False).times, [[0, 1, 2, 3.4, 4.4]])
    assert record_of(timed([0, 1, 2, 3.4, 4.4]), time="when", step="0.2").y.shape == (1, 23, 1)
    assert "Rows 3 and 4 have the same time" in why_irregular(log_of(timed("0112"), time="when"))
    for rule, value in (("mean", 1.5), ("first", 1), ("last", 2)):
        assert record_of(timed("0112"), time="when", repeats=rule).y.ravel().tolist() == [
            0,
            value,
            3,
        ]


def test_series_keep_their_names_and_their_own_times():
    content = "id,t,y,u\n007,5,1,10\nNA,1,2,20\n007,6,3,\nNA,3,4,40\n"
    with pytest.raises(ValueError, match=r"Row 4 has no value for the input 'u'.*--hold-inputs"):
        record_of(content, by="id", inputs=["u"])
    with pytest.raises(ValueError, match=r"skipped after row 3.*--hold-inputs"):
        record_of(content.replace(",\n", ",30\n"), by="id", inputs=["u"])
    record = record_of(content, by="id", inputs=["u"], hold_inputs=True)
    assert record.layout.series == ("007", "NA")
    assert record.stamps[record.present].tolist() == [5, 6, 1, 2, 3]
    assert_array_equal(record.y[..., 0], [[1, 3, NAN], [2, NAN, 4]])
    assert_array_equal(record.u[..., 0], [[10, 10, 0], [20, 20, 40]])
