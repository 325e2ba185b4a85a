"""Logs of vehicles and devices, typed files, and downloads with rows or columns of metadata."""

import functools
import io
import operator
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxkf.app.tables.dialect import Doubt
from tests.app.samples import lines, log_of, record_of, table, wavy
from tests.app.test_positions import LEGS, fixes


def doubts(content, **options):
    log_of(content, notes := [], **options)
    return " ".join(note for note in notes if isinstance(note, Doubt))


def parquet(columns, names):
    pq.write_table(pa.table(columns, names=names), sink := io.BytesIO())
    return sink.getvalue()


@pytest.mark.parametrize("start", [12_000_000, 540_000_000, 1_200_000_000])
def test_microseconds_since_boot(start):
    content = lines("timestamp,x", start + 100_003 * np.arange(20))
    assert "--time-format boot-us" in doubts(content)
    assert not doubts(content, time_format="boot-us")
    assert_allclose(np.diff(log_of(content, time_format="boot-us").stamps), 0.100003)


@pytest.mark.parametrize("step", [1, 60, 3600, 86400])
def test_seconds_since_1970_draw_no_doubt(step):
    assert not doubts(lines("timestamp,x", 1_700_000_000 + step * np.arange(20)))


@pytest.mark.parametrize(
    ("unit", "written"),
    [
        (None, lambda degrees: (degrees * 1e7).round().astype(int)),
        ("e6", lambda degrees: degrees * 1e6),
        ("semicircles", lambda degrees: (degrees * 2**31 / 180).round()),
        ("ddmm", lambda degrees: 100 * np.trunc(degrees) + 60 * np.fmod(degrees, 1)),
    ],
)
def test_scaled_degrees(unit, written):
    content = written(fixes(LEGS, -7.3, 45.6)).to_csv()
    assert_allclose(log_of(content, degrees=unit).y, LEGS, atol=0.02)
    assert ("--degrees" in doubts(content, degrees=unit)) == (unit is None)


@pytest.mark.parametrize(
    ("form", "is_doubtful"),
    [("{lat},{lon}", True), ("({lat}; {lon})", True), ("POINT ({lon} {lat})", False)],
)
def test_a_position_in_one_cell(form, is_doubtful):
    cells = [form.format(**row) for _, row in fixes(LEGS, 7, 45).map("{:.9f}".format).iterrows()]
    content = pd.DataFrame({"Position": cells, "Speed": wavy(5)}).rename_axis("t").to_csv()
    assert_allclose(log_of(content).y, LEGS, atol=1e-3)
    assert ("--latitude lon" in doubts(content)) == is_doubtful


def test_held_readings_count_once():
    frame = pd.DataFrame({"t": np.arange(80) / 10, "x": np.repeat(wavy(8), 10), "a": wavy(80)})
    content = frame.to_csv(index=False)
    assert "'x'" in (said := doubts(content))
    assert "--held drop" in said
    assert "'a'" not in said
    assert not doubts(content, held="keep")
    y = log_of(content, held="drop").y
    assert_array_equal(y[::10, 0], wavy(8))
    assert np.isnan(y[:, 0]).sum() == 72


def test_rounded_readings_are_not_taken_as_held():
    y = np.random.default_rng(0).normal(0, 0.3, 200).cumsum().round()
    assert not doubts(pd.DataFrame({"y": y}).rename_axis("t").to_csv())


def test_frames_and_tracks_without_a_header():
    rows = [(f, k, 100.5 * k + (5 - 4 * k) * f) for f in range(1, 13) for k in (1, 2)]
    content = pd.DataFrame(rows).to_csv(index=False, header=False)
    assert doubts(content).endswith("pass --time 'column1' --by 'column2'.")
    record = record_of(content, time="column1", by="column2")
    assert_allclose(np.diff(record.y[..., 0]), [[1] * 11, [-3] * 11])


def test_nmea_past_midnight_with_a_void_and_a_damaged_sentence():
    def sentence(body):
        return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"

    times = [("235958", "311224"), ("235959", "311224"), ("000000", "010125"), ("000001", "010125")]
    text = ""
    for k, (clock, day) in enumerate(times):
        place = f"{4500 + k / 100:.4f},S,00730.0000,W"
        text += sentence(f"GPGGA,{clock}.00,{place},{int(k != 2)},08,0.9,545.4,M,46.9,M,,")
        text += sentence(f"GPRMC,{clock}.00,{'AV'[k == 2]},{place},0.5,0.0,{day},,,A")
    text += sentence(f"GPGGA,000002.00,{place},1,08,0.9,545.4,M,46.9,M,,").replace("45", "46", 1)
    log = log_of(text, columns=["lat", "lon"], no_projection=True)
    assert_array_equal(log.stamps, np.datetime64("2024-12-31T23:59:58") + np.arange(4))
    assert_allclose(log.y[:, 0], -45 - np.array([0, 1, np.nan, 3]) / 6000)
    assert_allclose(log.y[0, 1], -7.5)
    assert "1 NMEA sentence(s) are damaged" in doubts(text)


@pytest.mark.parametrize("header_row", [None, 1])
@pytest.mark.parametrize("mark", ["ND", "."])
def test_rows_of_metadata_under_the_header(header_row, mark):
    top = '"";RATE;RATE_FLAGS\n"";Daily rate;\nDecimals;4;\nUnit;ABC;\nSource;Own figures.;\n'
    rows = f"2021-03-01;1,25;\n2021-03-02;{mark};No value\n2021-03-03;1,5;\n2021-03-04;1,1;\n"
    record = record_of(top + rows, header_row=header_row)
    assert record.layout.columns == ("RATE",)
    assert_array_equal(record.y.ravel(), [1.25, np.nan, 1.5, 1.1])


def test_a_wide_table_with_columns_of_attributes():
    content = "Series,N,NF,Category,1,2,3,4,5\nA,4,6,MICRO,1.5,2,3,4,\nB,5,6,MACRO,5,6,7.5,8,9\n"
    record = record_of(content, rows="series")
    assert record.layout.series == ("A", "B")
    assert_array_equal(record.y[..., 0], [[1.5, 2, 3, 4, np.nan], [5, 6, 7.5, 8, 9]])


def test_a_row_counter_is_not_advised_as_the_name_of_series(jaxkf):
    frame = pd.DataFrame({"year": [2000, 2001, 2001, 2002, 2003], "y": wavy(5)})
    frame.rename_axis("rownames").to_csv("t.csv")
    jaxkf("fit t.csv --model local-level", code=2)
    assert "--repeats" in jaxkf.said
    assert "--by" not in jaxkf.said.splitlines()[-1]


def test_typed_columns_keep_their_places_and_values():
    ids = pa.array([uuid.UUID(int=k << 120 | 255).bytes for k in range(5)], pa.binary(16))
    columns = [np.arange(5), wavy(5) + 5000, wavy(5) + 9000, ids, wavy(5) / 3]
    content = parquet(columns, ["t", "a", "a", "key", "b"])
    assert_array_equal(log_of(content, columns=["b"]).y[:, 0], wavy(5) / 3)
    with pytest.raises(ValueError, match="2 columns are named 'a'"):
        log_of(content, columns=["a"])


def test_negative_durations_come_back_as_they_were(jaxkf):
    times = pd.to_timedelta(np.arange(-3, 3) * 1500, "ms")
    Path("t.parquet").write_bytes(parquet([pa.array(times), wavy(6)], ["t", "flow"]))
    found = table(jaxkf("filter t.parquet --model level.toml"))
    assert_array_equal(pd.to_timedelta(found["t"]), times)


def test_times_in_gpx_are_read_or_refused():
    def gpx(times):
        point = '<trkpt lat="45.00{0}" lon="7.00{0}"><time>{1}</time></trkpt>'
        points = "".join(point.format(*each) for each in enumerate(times))
        return f'<gpx version="1.1"><trk><trkseg>{points}</trkseg></trk></gpx>'

    times = [f"\n  2024-01-01T00:00:{second:02}Z\n" for second in (0, 1, 5)]
    assert_array_equal(
        log_of(gpx(times)).stamps, np.datetime64("2024-01-01T00:00:00") + np.r_[0, 1, 5]
    )
    with pytest.raises(ValueError, match="noon"):
        log_of(gpx(["noon"] * 3))


@pytest.mark.parametrize("name", ["result.txt", "result.dat", "result.2024", "result"])
def test_any_ending_that_names_no_format_gets_csv(jaxkf, name):
    expected = jaxkf("filter nile.csv --model level.toml")
    jaxkf(f"filter nile.csv --model level.toml --out {name}")
    assert Path(name).read_text() == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("fit nile.csv --model local-level --time year --out nile.txt", "-633.46"),
        ("forecast nile.csv --model level.toml --steps 10", "\n1980,"),
        ("fit log.csv --model armax:p=2,q=1,mean=none", "Converged"),
        ("smooth gps.csv --model constant-velocity:noise_variance=4 --columns east north", "_sd"),
        ("fit nile.csv --model level.toml --learn Q=diagonal R=scale", "Converged"),
        ("monte-carlo plant.toml --assumed plant.toml --runs 100 --steps 20", "NEES"),
        ("lqg plant.toml --state-cost 1 --input-cost 0.1 --horizon 50 --json", "gain"),
        ("monte-carlo plant.toml --lqg --seed 1", "Cost"),
    ],
)
def test_the_commands_of_release_0_1(jaxkf, line, shown):
    noise = np.random.default_rng(0).normal(size=(200, 2))
    pd.DataFrame({"y": np.convolve(noise[:, 0], 0.7 ** np.arange(9))}).to_csv("log.csv")
    pd.DataFrame(noise.cumsum(0).cumsum(0), columns=["east", "north"]).rename_axis("t").to_csv(
        "gps.csv"
    )
    assert shown in jaxkf(line)
