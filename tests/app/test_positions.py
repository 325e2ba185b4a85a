from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxkf.app.tables.dialect import Doubt
from tests.app.samples import log_of, random_walk, table

WALK = "format = 1\nA.diagonal = [1, 1]\nC.diagonal = [1, 1]\nQ = 9\nR = 4\n"


def metres_in_a_degree(latitude):
    """East and north, from the radii of curvature of the WGS 84 ellipsoid."""
    e2, angle = 0.00669437999014, np.radians(latitude)
    normal = 6378137 / np.sqrt(w := 1 - e2 * np.sin(angle) ** 2)
    return np.radians([normal * np.cos(angle), normal * (1 - e2) / w])


def fixes(metres, lon, lat, names=("lon", "lat")):
    """Good to a millimetre within some 50 m of the start."""
    degrees = np.add([[lon, lat]], metres / metres_in_a_degree(lat)[None])
    degrees[:, 0] = (degrees[:, 0] + 180) % 360 - 180
    return pd.DataFrame(degrees, columns=names).rename_axis("t")


LEGS = np.array([[0, 0], [10, 0], [20, 0], [20, 10], [20, 20.0]])


@pytest.mark.parametrize(("lon", "lat"), [(10, 60), (179.9999, -17), (-0.0001, 0)])
@pytest.mark.parametrize(
    "names", [("lon", "lat"), ("Longitude (°)", "Latitude (°)"), ("location-long", "gpsLat")]
)
def test_degrees_become_metres(lon, lat, names):
    frame = fixes(LEGS, lon, lat, names).iloc[:, ::-1].assign(speed=[3, 1, 4, 1, 5])
    log = log_of(frame.to_csv())
    assert log.layout.columns == names
    assert_allclose(log.y, LEGS, atol=1e-3)


def test_each_series_has_its_own_plane_and_half_a_fix_is_none():
    frame = pd.concat([fixes(LEGS, 10, 60).assign(id="a"), fixes(-LEGS, -70, -33).assign(id="b")])
    frame.iloc[1, 0] = np.nan
    expected = np.r_[LEGS, -LEGS]
    expected[1] = np.nan
    assert_allclose(log_of(frame.to_csv(), by="id").y, expected, atol=1e-3)


def test_repeated_fixes_are_averaged_across_the_date_line():
    frame = fixes(LEGS[:3], 179.9999, -17).set_axis([0, 1, 1]).rename_axis("t")
    assert_allclose(log_of(frame.to_csv(), repeats="mean").y, [[0, 0], [15, 0]], atol=1e-3)


def test_other_columns_and_older_model_files_keep_their_numbers():
    frame = fixes(LEGS, 10, 60)
    assert log_of(frame.set_axis(["long_accel", "lat_accel"], axis=1).to_csv()).plane is None
    assert_allclose(log_of(frame.to_csv(), no_projection=True).y, frame)
    assert_allclose(log_of(frame.to_csv(), notes := [], model=WALK).y, frame)
    assert any(isinstance(note, Doubt) and "--latitude" in note for note in notes)
    named = log_of(frame.set_axis(["x", "y"], axis=1).to_csv(), longitude="x", latitude="y")
    assert_allclose(named.y, LEGS, atol=1e-3)


def test_what_is_no_position_is_named():
    with pytest.raises(ValueError, match=r"Row 2 .*4807.038.*--no-projection"):
        log_of("t,lat,lon\n0,4807.038,1131.5\n1,4807.039,1131.6\n")
    log_of("t,lat,lon\n0,48.1,11.5\n1,0,0\n2,48.2,11.6\n", notes := [])
    assert any(isinstance(note, Doubt) and "--missing=0" in note for note in notes)


@pytest.mark.slow
@pytest.mark.parametrize("is_eastward", [False, True])
def test_estimates_come_back_in_degrees_across_the_date_line(jaxkf, is_eastward):
    metres = np.r_[[[0, 0]], np.random.default_rng(0).normal(1, 3, (29, 2)).cumsum(axis=0)]

    def in_degrees(metres):
        frame = fixes(metres, 179.9999, -17)
        return frame.assign(lon=frame["lon"] % 360) if is_eastward else frame

    in_degrees(metres).to_csv("track.csv")
    Path("m.toml").write_text(WALK + '[data]\nlongitude = "lon"\nlatitude = "lat"\n')
    found = table(jaxkf("smooth track.csv --model m.toml --plot track.png"))
    means, deviations = np.transpose([random_walk(axis, 9, 4) for axis in metres.T], (1, 2, 0))
    assert np.ptp(found["lon_fitted"]) > 359 or is_eastward
    assert_allclose(found[["x0", "x1"]], means, atol=1e-3)
    assert_allclose(found[["lon_fitted", "lat_fitted"]], in_degrees(means), rtol=0, atol=1e-8)
    in_metres = found[["lon_fitted_sd", "lat_fitted_sd"]] * metres_in_a_degree(-17)
    assert_allclose(in_metres, deviations, rtol=1e-5)


@pytest.mark.slow
def test_a_fit_in_metres_is_remembered_and_takes_a_readings_variance(jaxkf):
    times = np.random.default_rng(1).uniform(0.5, 2, 30).cumsum()
    metres = np.c_[times, np.sin(times / 5) * 9] + np.random.default_rng(2).normal(0, 2, (30, 2))
    fixes(metres - metres[:1], 10, 60).set_axis(times).rename_axis("t").to_csv("track.csv")
    line = "track.csv --model constant-velocity:noise_variance=4"
    jaxkf(f"fit {line} --out m.toml")
    saved, direct = table(jaxkf("smooth track.csv --model m.toml")), table(jaxkf(f"smooth {line}"))
    assert_allclose(saved, direct, rtol=1e-6)
    assert saved["velocity_east"].mean() == pytest.approx(1, abs=0.15)
