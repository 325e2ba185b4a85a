import bz2
import gzip
import io
import json
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxkf.app import disk
from jaxkf.app.tables import packed
from tests.app.samples import FLOW, Q, R, log_of, random_walk, record_of

CLEAN = b"date,v\n2024-01-01,1.125\n2024-01-02,\n2024-01-03,0.30000000000000004\n"
FRAME = pd.DataFrame({"date": pd.date_range("2024", periods=3), "v": [1.125, None, 0.1 + 0.2]})
POINT = '<trkpt lat="1.00{0}" lon="2"><ele>5{0}</ele><time>2024-01-01T10:00:0{0}Z</time></trkpt>'


def zipped(*contents):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for k, content in enumerate(contents):
            archive.writestr(f"{k}.csv", content)
    return stream.getvalue()


def gpx(*tracks):
    parts = (f"<trk><trkseg>{''.join(map(POINT.format, track))}</trkseg></trk>" for track in tracks)
    return f'<?xml version="1.0"?>\n<gpx version="1.1">{"".join(parts)}</gpx>'


PACKERS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zip": zipped}
FILES = {
    **{name: lambda pack=pack: pack(CLEAN) for name, pack in PACKERS.items()},
    "parquet": FRAME.to_parquet,
    "parquet with an index": FRAME.set_index("date").rename_axis(None).to_parquet,
    "parquet of days": FRAME.assign(date=FRAME["date"].dt.date).to_parquet,
    "parquet with lists": FRAME.assign(
        tags=[[1], [2], []], kind=pd.Categorical(list("aab"))
    ).to_parquet,
    "packed parquet": lambda: gzip.compress(FRAME.to_parquet()),
}


@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_clean_result(name):
    record = record_of(FILES[name]())
    assert_array_equal(record.stamps[0], np.arange("2024-01-01", "2024-01-04", dtype="M8[D]"))
    assert_array_equal(record.y.ravel(), [1.125, np.nan, 0.1 + 0.2])


def test_parquet_names_its_zone_and_may_hold_durations():
    days = pd.date_range("2024-03-28", periods=3, tz="Europe/Berlin")
    record = record_of(FRAME.assign(date=days).to_parquet()).extended(2)
    assert (record.offsets[0] / np.timedelta64(1, "h")).tolist() == [1, 1, 1, 1, 2]
    spans = np.array([0, 1500, 3000], "m8[ms]")
    assert_array_equal(record_of(FRAME.assign(date=spans).to_parquet()).stamps[0], spans)


@pytest.mark.parametrize("name", [*PACKERS, "parquet"])
def test_the_size_limit_holds_for_the_unpacked_data(name, monkeypatch):
    for module in (disk, packed):
        monkeypatch.setattr(module, "MOST_BYTES", 2**16)
    frame = pd.DataFrame({"text": ["a" * 1000] * 100})
    content = frame.to_parquet() if name == "parquet" else PACKERS[name](frame.to_csv().encode())
    assert len(content) < 2**13
    with pytest.raises(ValueError, match=r"unpacked .*file is larger than the limit"):
        log_of(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(CLEAN)[:-9], "cut short"),
        (zipped(CLEAN, CLEAN), "archive of '0.csv', '1.csv'"),
        (b"PAR1\x15" + bytes(50), "damaged, or not a Parquet"),
        (gpx([1, 2])[:-9], "damaged, or not a GPX"),
        (gpx(), "without any points"),
        (gpx([1]).replace("<gpx", '<!DOCTYPE gpx [<!ENTITY a "b">]><gpx'), "DOCTYPE"),
        ("<!DOCTYPE html>\n<html><body>404</body></html>", "web page"),
        ('[{"t": 1, "v": 2}]', "JSON"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_damaged_or_foreign_file_is_called_that(content, message):
    with pytest.raises(ValueError, match=message):
        log_of(content)


def test_gpx_tracks():
    record = record_of(gpx([0, 1, 3]), no_projection=True)
    assert record.layout.columns == ("lon", "lat") and record.utc
    assert_array_equal(record.y[0, :, 1], [1, 1.001, np.nan, 1.003])
    assert record.stamps[0, 2] == np.datetime64("2024-01-01T10:00:02")
    two = log_of(gpx([0, 1], [5, 7]), by="track", columns=["ele"])
    assert (two.members.tolist(), two.y.ravel().tolist()) == ([0, 0, 1, 1], [50, 51, 55, 57])


def test_parquet_and_json_out(jaxkf):
    days = pd.date_range("2024-01-01", periods=100, tz="Europe/Berlin")
    pd.DataFrame({"day": days, "flow": FLOW}).to_parquet("in.parquet")
    for name in ("out.parquet", "out.JSON"):
        jaxkf(f"smooth in.parquet --model level.toml --out {name}")
    frame, rows = pd.read_parquet("out.parquet"), json.loads(Path("out.JSON").read_text())
    assert frame["day"].tolist() == days.tolist()
    assert [row["day"] for row in rows] == [day.isoformat() for day in days]
    assert_allclose(frame[["level", "level_sd"]].T, random_walk(FLOW, Q, R), rtol=1e-9)
    assert [row["level"] for row in rows] == frame["level"].tolist()


def test_json_has_null_for_an_unknown_deviation(jaxkf):
    pd.DataFrame({"t": range(100), "flow": [np.nan, *FLOW[1:]]}).to_csv("in.csv", index=False)
    jaxkf("filter in.csv --model level.toml --out out.json")
    first, second, *_ = json.loads(Path("out.json").read_text())
    assert first["level_sd"] is None and second["level_sd"] == pytest.approx(R**0.5)
