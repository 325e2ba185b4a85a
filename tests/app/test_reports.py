import json
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from jaxkf.app.command.parser import build_parser
from tests.app.samples import DATA, FLOW, Q, R, random_walk, table


def test_a_forecast_of_logarithms_is_on_the_original_scale(jaxkf):
    Path("m.toml").write_text(f"format = 1\nA = 1\nC = 1\nQ = {Q / 1e6}\nR = {R / 1e6}\n")
    pd.DataFrame({"t": range(100), "y": np.exp(FLOW / 1000)}).to_csv("grown.csv", index=False)
    ahead = table(jaxkf("forecast grown.csv --model m.toml --log --steps 3"))
    mean, deviation = (each[-1] / 1000 for each in random_walk(FLOW, Q, R))
    law = stats.lognorm(np.sqrt(deviation**2 + (Q * np.arange(1, 4) + R) / 1e6), scale=np.exp(mean))
    assert_allclose(ahead.iloc[:, 1:5].T, [law.median(), law.std(), *law.interval(0.95)])
    assert_allclose(ahead["log_x0"], mean)


def test_logarithms_need_positive_readings_and_a_model_made_for_them(jaxkf):
    Path("zero.csv").write_text("t,y\n1,5\n2,0\n")
    jaxkf("smooth zero.csv --model level.toml --log", code=2)
    assert "Row 3 of the column 'y' has 0" in jaxkf.said
    Path("m.toml").write_text(Path("level.toml").read_text() + '[data]\ncolumns = ["flow"]')
    jaxkf("smooth nile.csv --model m.toml --log", code=2)
    assert "fitted without --log" in jaxkf.said


@pytest.mark.slow
def test_the_airline_fit_remembers_its_logarithms_and_draws_its_components(jaxkf):
    data = str(DATA / "airline.csv")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        jaxkf("fit --model local-linear-trend+seasonal:12 --log --out m.toml --plot fit.svg", data)
        ahead = table(jaxkf("forecast --model m.toml --steps 1 --plot ahead.svg", data))
    # Box and Jenkins' model of the logarithms gives 450 for January 1961.
    assert ahead["passengers_forecast"][0] == pytest.approx(450, rel=0.03)
    picture = Path("fit.svg").read_text()
    for words in ("Components of the logarithm", ">season<", "band for the reading without its"):
        assert words in picture
    assert "95% band for a reading" in Path("ahead.svg").read_text()


@pytest.mark.slow
def test_a_track_with_coloured_noise_has_its_worst_column_named_and_drawn(jaxkf):
    white = np.random.default_rng(0).normal(size=(2, 407))
    east = 20 * np.arange(400) + white[0, 7:]
    north = 30 * np.arange(400) + np.convolve(white[1], np.ones(8), "valid") / 3
    pd.DataFrame({"east": east, "north": north}).to_csv("track.csv", index=False)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        said = jaxkf("fit track.csv --model constant-velocity --plot fit.svg")
    assert "residuals of 'north' are autocorrelated" in said
    assert "probably coloured" in said and "season" not in said
    picture = Path("fit.svg").read_text()
    assert "Checks on north, the worst" in picture and "north less smoothed" in picture


@pytest.mark.slow
def test_the_summary_says_when_residuals_fail_their_checks(jaxkf):
    from statsmodels.stats.diagnostic import acorr_ljungbox

    assert "Check failed" not in jaxkf("fit nile.csv --model local-level")
    wave = np.sin(np.arange(100.0) / 2)
    pd.DataFrame({"y": wave}).to_csv("wave.csv", index=False)
    assert "residuals of 'y' are autocorrelated" in jaxkf("fit wave.csv --model local-level")
    found = json.loads(jaxkf("fit wave.csv --model local-level --json"))
    # Without reading noise, the innovations of a random walk are its differences.
    assert found["estimates"]["noise_variance"] == 0
    expected = acorr_ljungbox(np.diff(wave), [10])["lb_pvalue"].item()
    assert found["ljung_box_p"] == pytest.approx([expected], rel=1e-6, abs=0)


@pytest.mark.slow
def test_gains_need_neither_a_prior_nor_an_interval(jaxkf):
    found = json.loads(jaxkf("lqg --horizon 50 --json", str(DATA / "plant.toml")))
    A, B = np.array([[0, 1], [0, -0.5]]), np.array([[0], [1]])
    steady = B.T @ linalg.solve_continuous_are(A, B, np.diag([1, 0]), 0.1) / 0.1
    assert_allclose(found["gain"][0], steady)
    assert found["filter_gain"] is None and found["expected_cost"] is None
    assert "--dt" in jaxkf.said and "P0" in jaxkf.said


@pytest.mark.slow
def test_a_study_names_its_states(jaxkf):
    rows = jaxkf("monte-carlo --steps 40", str(DATA / "plant.toml")).splitlines()[-2:]
    assert "Set it with --dt" in jaxkf.said
    assert [row.split()[0] for row in rows] == ["position", "velocity"]
    for _, rmse, claimed, _, bound in map(str.split, rows):
        assert bound == claimed
        assert float(rmse) == pytest.approx(float(claimed), rel=0.1)


@pytest.mark.slow
def test_a_gate_makes_a_wild_reading_a_missing_one(jaxkf):
    for name, value in [("wild", 9000), ("gap", np.nan)]:
        flow = np.where(np.arange(100) == 60, value, FLOW)
        pd.DataFrame({"t": range(100), "y": flow}).to_csv(f"{name}.csv", index=False)
    found = table(jaxkf("smooth wild.csv --model level.toml --outliers gate --plot wild.png"))
    assert "1 of 100 readings were rejected" in jaxkf.said
    assert np.flatnonzero(found.pop("outlier_weight") == 0).tolist() == [60]
    assert_allclose(found, table(jaxkf("smooth gap.csv --model level.toml")))
    fits = [
        jaxkf(f"fit --model local-level --json {rest}")
        for rest in ("wild.csv --outliers", "gap.csv")
    ]
    assert_allclose(*(json.loads(fit)["estimates"]["noise_variance"] for fit in fits), rtol=0.1)
    assert (
        table(jaxkf("filter wild.csv --model level.toml --outliers t:4"))["outlier_weight"][60]
        < 0.01
    )


@pytest.mark.parametrize("rule", ["gate:99", "t:0", "huber"])
def test_a_wrong_rule_for_outliers_is_explained(rule, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(["fit", "a.csv", "--model", "m.toml", "--outliers", rule])
    assert "must be gate, gate:P" in capsys.readouterr().err
