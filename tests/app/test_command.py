import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.app.command import recipes
from jaxkf.support.cache import cache_folder
from tests.app.samples import FLOW, LEVEL, NILE, PLANT, Q, R, random_walk, table

GOLDEN = (1 + 5**0.5) / 2


@pytest.mark.slow
def test_the_nile_is_fitted_saved_and_drawn(jaxkf):
    line = "fit nile.csv --model local-level --time year --json --out m.toml --plot fit.png"
    found = json.loads(jaxkf(line))
    assert found["log_likelihood"] == pytest.approx(-633.464564, abs=1e-6)
    assert found["estimates"] == pytest.approx({"level_variance": Q, "noise_variance": R}, rel=1e-5)
    errors = {"level_variance": 1280.4, "noise_variance": 3145.5}
    assert found["standard_errors"] == pytest.approx(errors, rel=1e-4)
    assert kf.load("m.toml").Q.item() == found["estimates"]["level_variance"]
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_the_nile_from_a_german_spreadsheet_on_standard_input(jaxkf, monkeypatch):
    rows = "".join(f"{1871 + k};{flow:.0f},0\r\n" for k, flow in enumerate(FLOW))
    content = f"Nil bei Assuan, jährlich;\r\n;\r\nYear ;Abfluß\r\n{rows}".encode("cp1252")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert "Log-likelihood -633.464564" in jaxkf("fit - --model local-level --time year")
    assert "cp1252" in jaxkf.said


def test_filter_smooth_and_forecast(jaxkf):
    mean, deviation = random_walk(FLOW, Q, R)
    smoothed = table(jaxkf("smooth nile.csv --model level.toml --quiet"))
    assert jaxkf.said == ""
    assert list(smoothed) == ["year", "level", "level_sd", "flow_fitted", "flow_fitted_sd"]
    assert_allclose(smoothed.T, [range(1871, 1971), mean, deviation, mean, deviation], rtol=1e-9)

    assert jaxkf("filter nile.csv --model level.toml --out f.csv --plot f.svg") == ""
    ends = pd.read_csv("f.csv").iloc[[0, -1], 1:]
    assert_allclose(ends, [[FLOW[0], R**0.5] * 2, [mean[-1], deviation[-1]] * 2], rtol=1e-9)

    ahead = table(jaxkf("forecast nile.csv --model level.toml --steps 3 --plot f.pdf"))
    assert ahead["year"].tolist() == [1971, 1972, 1973]
    assert_allclose(ahead["flow_forecast"], mean[-1])
    assert_allclose(ahead["flow_forecast_sd"] ** 2, deviation[-1] ** 2 + Q * np.arange(1, 4) + R)


@pytest.mark.slow
def test_many_series_are_fitted_apart_and_matched_by_name(jaxkf):
    parts = {"=1+1": FLOW, "flat": np.ones(50), "süd": 10 * FLOW}
    frames = [pd.DataFrame({"id": k, "t": range(len(y)), "y": y}) for k, y in parts.items()]
    pd.concat(frames).to_csv("all.csv", index=False)
    found = json.loads(jaxkf("fit all.csv --model local-level --by id --json --out m.toml", code=1))
    assert "did not converge: 'flat'" in jaxkf.said
    assert found["series"]["flat"]["log_likelihood"] is None
    assert found["series"]["süd"]["estimates"]["noise_variance"] == pytest.approx(100 * R, rel=1e-5)

    jaxkf("smooth all.csv --model m.toml", code=2)
    assert "no model for 'flat'" in jaxkf.said
    pd.concat([frames[2], frames[0][:60]]).to_csv("two.csv", index=False)
    ahead = table(jaxkf("forecast two.csv --model m.toml --steps 1"))
    assert ahead[["id", "t"]].to_numpy().tolist() == [["süd", 100], ["'=1+1", 60]]
    expected = [10 * random_walk(FLOW, Q, R)[0][-1], random_walk(FLOW[:60], Q, R)[0][-1]]
    assert_allclose(ahead["y_forecast"], expected, rtol=1e-5)
    jaxkf("forecast two.csv --model m.toml --steps 1 --out ahead.xlsx --plot ahead.png")
    cell = openpyxl.load_workbook("ahead.xlsx").active["A3"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


@pytest.mark.slow
def test_a_pooled_model_serves_many_series_or_one(jaxkf):
    nile = pd.read_csv(NILE)
    pd.concat([nile.assign(id=name) for name in "ab"]).to_csv("two.csv", index=False)
    found = json.loads(jaxkf("fit two.csv --model local-level --by id --pool --json --out m.toml"))
    assert found["log_likelihood"] == pytest.approx(2 * -633.464564, abs=2e-6)
    both, one = (table(jaxkf(f"smooth {name}.csv --model m.toml")) for name in ("two", "nile"))
    assert_allclose(both.loc[both["id"] == "b", "level"], one["level"])


@pytest.mark.slow
def test_irregular_dates_go_to_a_continuous_model(jaxkf):
    hours = np.cumsum(np.random.default_rng(0).integers(10, 50, 100))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h")
    pd.DataFrame({"at": dates, "y": FLOW}).to_csv("log.csv", index=False)
    jaxkf("smooth log.csv --model level.toml", code=2)
    assert "irregular" in jaxkf.said
    jaxkf("fit log.csv --model local-level+seasonal:7,harmonics=1", code=2)
    assert "--continuous" in jaxkf.said
    jaxkf("fit log.csv --model local-level --out m.toml")
    assert "continuous time" in jaxkf.said
    model, smoothed = kf.load("m.toml"), table(jaxkf("smooth log.csv --model m.toml"))
    assert smoothed["at"].tolist() == dates.astype(str).tolist()
    expected = random_walk(FLOW, model.Q.item() * np.diff(hours) / 24, model.R.item())
    assert_allclose(smoothed[["level", "level_sd"]].T, expected, rtol=1e-9)


def test_a_forecast_takes_its_inputs_from_rows_without_readings(jaxkf):
    Path("m.toml").write_text(LEVEL + "D = 2\nobs_offset = 7")
    u = np.arange(100.0)
    y = np.where(u < 98, FLOW + 2 * u + 7, np.nan)
    pd.DataFrame({"y": y, "u": u}).to_csv("log.csv", index=False)
    ahead = table(jaxkf("forecast log.csv --model m.toml --inputs u"))
    assert_allclose(ahead["y_forecast"], random_walk(FLOW[:98], Q, R)[0][-1] + 2 * u[98:] + 7)
    jaxkf("forecast log.csv --model m.toml --inputs u --steps 3", code=2)
    assert "inputs of 2 future step(s)" in jaxkf.said


@pytest.mark.slow
def test_a_model_file_is_a_start_for_a_fit(jaxkf):
    Path("m.toml").write_text(LEVEL.replace(str(Q), "1"))
    found = json.loads(jaxkf("fit nile.csv --model m.toml --learn Q=scale --json"))
    assert_allclose(found["estimates"]["Q"], [[Q]], rtol=1e-5)


@pytest.mark.slow
def test_the_car_track_is_fitted_smoothed_and_plotted(jaxkf, reference):
    car = reference / "series" / "gps_car.csv"
    jaxkf("fit --model constant-velocity --time t --columns east,north --out car.toml", str(car))
    smoothed = table(jaxkf("smooth --model car.toml --plot car.png", str(car)))
    both = pd.read_csv(car).merge(smoothed, on="t")
    assert (len(smoothed), len(both)) == (578 + 19, 578)
    # The receiver's own speed is no input to the model.
    speed = np.hypot(both["velocity_east"], both["velocity_north"])
    assert np.sqrt(np.mean((speed - both["speed"]) ** 2)) < 0.2
    assert Path("car.png").stat().st_size > 10_000


def test_lqg_traps_the_particle(jaxkf):
    found = json.loads(jaxkf("lqg plant.toml --json"))
    assert_allclose([found["gain"][0][0], found["expected_cost"]], [1, GOLDEN])
    assert "Expected cost 1.618034" in jaxkf("lqg --model plant.toml")
    # With no terminal cost, the first of two inputs minimizes u^2 + (x + u)^2.
    assert "u = -K x\n  [[0.5]]" in jaxkf("lqg plant.toml --horizon 2 --input-cost 1")


@pytest.mark.slow
def test_monte_carlo_closes_the_loop(jaxkf):
    line = "monte-carlo plant.toml --lqg --steps 40 --json --out s.csv --plot s.png"
    found = json.loads(jaxkf(line))
    assert found["consistent"]
    assert abs(found["cost"] - GOLDEN) < 4 * found["cost_error"]
    assert_allclose(pd.read_csv("s.csv")["x0_sd"].iloc[-1] ** 2, GOLDEN - 1)
    Path("sure.toml").write_text(PLANT.replace("R = 1", "R = 0.1"))
    assert "Overconfident" in jaxkf("monte-carlo plant.toml --lqg --steps 40 --assumed sure.toml")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        ("fit nile.csv", "required: --model"),
        ("fit nil.csv --model local-level", "nil.csv: No such file"),
        ("fit . --model local-level", "directory"),
        ("fit nile.csv --model local-levl", "Did you mean local-level?"),
        ("fit nile.csv --model seasonal", "'period'"),
        ("fit nile.csv --model seasonal:open('x')", "cannot be read"),
        ("fit nile.csv --model armax:p=-1", "In armax: p must be"),
        ("fit nile.csv --model regression", "--inputs"),
        ("fit nile.csv --model nile.csv", "nile.csv: It is not valid TOML"),
        ("fit nile.csv --model local-level --time yaer", "Did you mean 'year'?"),
        ("fit nile.csv --model local-level --time year --columns year", "named twice"),
        ("fit nile.csv --model local-level --step 1day", "plain numbers"),
        ("fit nile.csv --model local-level --step 0", "positive number"),
        ("fit nile.csv --model local-level --encoding klingon", "unknown"),
        ("fit nile.csv --model local-level --header-row 999", "--header-row"),
        ("fit nile.csv --model local-level --out ./nile.csv", "would overwrite an input"),
        ("smooth nile.csv --model level.toml --out level.toml", "would overwrite an input"),
        ("smooth nile.csv --model level.toml --out no/such.csv", "does not exist"),
        ("smooth nile.csv --model level.toml --plot picture", "must end in"),
        ("smooth nile.csv --model plant.toml", "--inputs"),
        ("forecast nile.csv --model level.toml --steps 0", "1 or more"),
        ("forecast nile.csv --model level.toml --steps 999999999", "beyond the limit"),
        ("smooth nile.csv --model level.toml --out level.feather", "must end in one of .csv"),
        ("fit nile.csv --model local-level --out m.parquet", "name it .toml"),
        ("fit nile.csv --model seasonal:1000000000", "limit of 4,096"),
        ("fit nile.csv --model sarimax(0,0,0)(1,0,0,99999)", "limit of 4,096"),
        ("fit nile.csv --model local-level --starts 1000000000", "limit of 1,000"),
        (f"fit nile.csv --model seasonal:{'[' * 40}2{']' * 40}", "limit is 12 levels"),
        ("fit nile.csv --model local-level --time-format iso", "--time-format iso is unknown"),
        ("fit nile.csv --model local-level --timezone Mars/Olympus", "such as Europe/Berlin"),
        ("fit nile.csv --model local-level --timezone UTC", "is for dates"),
        ("fit nile.csv --model local-level --latitude flow", "go together"),
        ("monte-carlo plant.toml --runs 1000000000", "limit of 100,000,000"),
        ("lqg plant.toml --horizon 1e9", "limit of 1,000,000"),
        ("lqg level.toml", "no [cost] table"),
        ("lqg plant.toml --horizon 2.5", "counts steps"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(jaxkf, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert jaxkf(line, *["--quiet"] * bool(line), code=2) == ""
    assert jaxkf.said.count("\n") == 1
    assert message in jaxkf.said
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_input_is_safe_under_any_name(jaxkf, monkeypatch):
    Path("link.csv").hardlink_to("nile.csv")
    jaxkf("smooth nile.csv --model level.toml --out link.csv", code=2)
    with open("nile.csv") as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        jaxkf("smooth - --model level.toml --out nile.csv", code=2)
    assert "would overwrite an input" in jaxkf.said


@pytest.mark.parametrize("verb", ["", "fit", "filter", "smooth", "forecast", "monte-carlo", "lqg"])
def test_help_has_examples(jaxkf, verb):
    assert f"examples:\n  jaxkf {verb}" in jaxkf(f"{verb} --help")


def test_version(jaxkf):
    assert jaxkf("--version") == f"jaxkf {kf.__version__}\n"


@pytest.mark.slow
@pytest.mark.parametrize("is_on", [True, False])
def test_an_empty_variable_switches_the_cache_off_whatever_jax_is_told(tmp_path, is_on):
    (tmp_path / "plant.toml").write_text(PLANT)
    variables = {
        "JAXKF_CACHE_DIR": str(tmp_path) * is_on,
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
    }
    variables["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-m", "jaxkf", "lqg", tmp_path / "plant.toml"]
    subprocess.run(command, env=os.environ | variables, check=True)
    # JAX writes the times of use only if it is to trim the folder.
    for pattern in ("jit_*-cache", "jit_*-atime", "*.kernel"):
        assert bool(list(tmp_path.rglob(pattern))) == is_on


def test_the_cache_is_kept_where_it_can_be(tmp_path, monkeypatch):
    for name in ("JAXKF_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "jaxkf"
    for off in ("", str(NILE / "not a folder")):
        monkeypatch.setenv("JAXKF_CACHE_DIR", off)
        assert cache_folder() is None


@pytest.mark.slow
def test_the_airline_model_is_one_command(jaxkf):
    data = str(NILE.with_name("airline.csv"))
    found = json.loads(jaxkf("fit --model sarimax(0,1,1)(0,1,1,12) --json --out m.toml", data))
    # R's arima gives -507.50, without the constant for the 13 diffuse readings.
    assert found["log_likelihood"] == pytest.approx(-507.50 - 13 * 0.9189385, abs=0.01)
    ahead = table(jaxkf("forecast --model m.toml --steps 2", data))
    assert ahead["month"][0].startswith("1961-01") and "arima_ahead12" in ahead
    assert ahead["passengers_forecast"][0] == pytest.approx(447.05, abs=0.01)


@pytest.mark.slow
def test_drifting_coefficients_through_a_model_file(jaxkf):
    price = np.cos(np.arange(103.0))
    sales = np.r_[FLOW + 500 * price[:100], [np.nan] * 3]
    pd.DataFrame({"t": np.arange(103), "sales": sales, "price": price}).to_csv("s.csv", index=False)
    jaxkf("fit s.csv --model local-level+regression:drifting=true --inputs price --out m.toml")
    ahead = table(jaxkf("forecast s.csv --model m.toml"))
    assert ahead["coefficient_0"][0] == pytest.approx(500, abs=3 * ahead["coefficient_0_sd"][0])
    assert_allclose(ahead["sales_forecast"], ahead["level"] + ahead["coefficient_0"] * price[100:])


@pytest.mark.parametrize(
    "text, free",
    [
        ("sarimax(1,1,0)", ("ar", "innovation_variance")),
        ("sarimax:order=(0,1,0),drift=none", ("drift", "innovation_variance")),
        ("SARIMAX(0,1,0)x(0,0,1,2)", ("seasonal_ma", "innovation_variance")),
        ("cycle:11,damping=0.9", ("cycle_variance", "noise_variance")),
        ("var:1", ("ar", "mean", "innovation_cov")),
    ],
)
def test_names_of_time_series_models(text, free):
    assert recipes.is_recipe(text)
    assert recipes.build(recipes.parse(text), 1 + text.startswith("var"), 0, 1.0).free == free


@pytest.mark.slow
def test_a_first_promotion_is_forecast_with_a_warning(jaxkf):
    sales = 100 + np.random.default_rng(0).normal(size=40).cumsum()
    rows = [f"{week},{value:.1f},0" for week, value in enumerate(sales, 1)]
    Path("sales.csv").write_text("\n".join(["week,sales,promo", *rows, "41,,1", "42,,0"]))
    jaxkf("forecast sales.csv --model local-level --inputs promo")
    assert "warning: The forecast is too sure of itself if the effect of 'promo'" in jaxkf.said
    assert "not identified" in jaxkf("fit sales.csv --model local-level --inputs promo")
    assert "invalid value" not in jaxkf.said
