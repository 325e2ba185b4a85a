from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf

NILE = pd.read_csv(Path(__file__).parents[2] / "examples" / "data" / "nile.csv", index_col="year")
MODEL = kf.LinearGaussian(A=1.0, C=1.0, Q=np.float64(1469), R=15099.0, state_names=["level"])
Y = pd.Series(
    [1.0, 2.0, 3.0], pd.date_range("2024-01-31", periods=3, freq="ME", name="on"), name="p"
)
MEANS = np.arange(12.0).reshape(2, 3, 2)
COVS = np.broadcast_to([[4.0, 0.0], [0.0, 9.0]], (2, 3, 2, 2))
BATCH = kf.Smoothed(MEANS, COVS, None, np.zeros(2), np.ones(2, bool))
AHEAD = kf.Forecast(MEANS[0], COVS[0], MEANS[1, :, :1], COVS[0, :, :1, :1], np.True_)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def filtered():
    return kf.filter(MODEL, NILE)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_filter_on_the_index_of_its_data(filtered):
    frame = kf.to_frame(filtered, NILE, model=MODEL)
    assert list(frame) == ["level", "level_sd", "flow_innovation", "flow_innovation_sd"]
    assert frame.index.equals(NILE.index)
    assert_allclose(frame.loc[1871].iloc[:2], [1120, 15099**0.5])
    assert_allclose(frame.loc[1872].iloc[2:], [40, (2 * 15099 + 1469) ** 0.5])
    with pytest.raises(ValueError, match="y has 3 rows, but the result has 100"):
        kf.to_frame(filtered, Y)


def test_a_batch_adds_a_level():
    frame = kf.to_frame(BATCH, Y)
    assert frame.index.names == ["member", "on"]
    assert frame.loc[(1, "2024-02-29")].to_dict() == {"x0": 8, "x0_sd": 2, "x1": 9, "x1_sd": 3}
    bare = kf.Smoothed(MEANS[0], None, None, np.zeros(()), np.True_)
    assert kf.to_frame(bare).to_dict("list") == {"x0": [0, 2, 4], "x1": [1, 3, 5]}


def test_a_forecast_continues_the_index():
    frame = kf.to_frame(AHEAD, Y)
    assert frame.index.strftime("%m-%d").tolist() == ["04-30", "05-31", "06-30"]
    assert frame["p_forecast"].tolist() == [6, 8, 10]
    assert kf.to_frame(AHEAD, NILE).index.tolist() == [1971, 1972, 1973]
    assert str(kf.to_frame(AHEAD, Y.to_period("M")).index[0]) == "2024-04"
    with pytest.raises(ValueError, match="not evenly spaced"):
        kf.to_frame(AHEAD, Y.set_axis([0, 1, 5]))
    assert kf.to_frame(AHEAD, Y.set_axis([0, 1, 5]), times=[6, 7, 9]).index.tolist() == [6, 7, 9]


def test_a_fit_as_a_table_and_as_a_curve(ax):
    fit = kf.fit(kf.models.local_level(), NILE)
    row = kf.to_frame(fit).loc["noise_variance"]
    assert_allclose([row["estimate"], row["standard_error"]], [15098.52, 3145.5], rtol=1e-4)
    assert kf.plot.history(fit, ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata()[-1], -633.464564)


def test_an_estimate_lies_in_its_band(ax):
    assert kf.plot.estimates(BATCH, Y, member=1, level=0.6826894921, ax=ax) is ax
    assert [line.get_ydata().tolist() for line in ax.lines] == [[1, 2, 3], [6, 8, 10]]
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], [6 - 2, 10 + 2])
    assert (ax.get_xlabel(), ax.get_ylabel(), legend(ax)[:2]) == ("on", "x0", ["p", "smoothed"])


def test_readings_are_drawn_only_beside_the_state_that_they_read():
    linear = kf.LinearGaussian(A=np.eye(2), C=[[0, 1]], Q=1, R=1)
    bent = kf.NonlinearGaussian(
        f=lambda x, u, t: x, h=lambda x, u, t: x[:1] ** 2, Q=1.0, R=1.0, m0=np.ones(2), P0=1.0
    )
    for model, state, drawn in ((linear, 0, False), (linear, 1, True), (bent, 0, False)):
        ax = kf.plot.estimates(BATCH, Y, state=state, model=model, member=0, ax=Figure().subplots())
        assert ("p" in legend(ax)) == drawn


def test_a_forecast_follows_the_readings():
    plt.switch_backend("agg")
    ax = kf.plot.forecast(AHEAD, NILE.rename(columns={"flow": r"$\nope$"}))
    ax.figure.canvas.draw()
    plt.close(ax.figure)
    assert ax.lines[1].get_xydata().tolist() == [[1971, 6], [1972, 8], [1973, 10]]


def test_an_ellipse_holds_its_probability(ax):
    cov = np.array([[2.0, 1.5], [1.5, 3.0]])
    result = kf.Smoothed(1000 * MEANS[0], np.stack([cov] * 3), None, np.zeros(()), np.True_)
    kf.plot.track(result, magnify=1, level=0.9, ax=ax)
    rim = ax.patches[0].get_patch_transform().transform([[1, 0], [0, 1], [0.6, 0.8]]) - [0, 1000]
    assert_allclose(np.sum(rim @ np.linalg.inv(cov) * rim, axis=1), 4.605170186)  # chi-square, 2
    assert legend(kf.plot.track(result, ax=Figure().subplots()))[-1] == "95% ellipses \u00d710"


def test_innovation_checks(filtered):
    axes = Figure().subplots(3)
    z = filtered.innovations[1:, 0] / np.sqrt(filtered.innovation_covs[1:, 0, 0])
    kf.plot.innovations(filtered, NILE, ax=axes[0])
    assert np.isfinite(axes[0].lines[-1].get_ydata()).sum() == np.sum(np.abs(z) > 1.96)
    kf.plot.autocorrelation(filtered, ax=axes[1])
    centred = np.asarray(z - z.mean())
    assert_allclose(
        axes[1].patches[1].get_height(), centred[1:] @ centred[:-1] / (centred @ centred)
    )
    assert_allclose(kf.plot.qq(filtered, ax=axes[2]).lines[-1].get_ydata(), np.sort(z))


@pytest.mark.slow
def test_a_study_and_its_bounds():
    study = kf.monte_carlo(jax.random.key(0), MODEL, 20, 500, assumed=MODEL.replace(R=1000.0))
    frame = kf.to_frame(study, model=MODEL)
    assert_array_equal(frame[["nis_low", "nis_high"]], study.nis_bounds)
    assert_array_equal(frame["level_rmse"], study.rmse[:, 0])
    for draw, name in ((kf.plot.nees, "nees"), (kf.plot.nis, "nis")):
        ax = draw(study, ax=Figure().subplots())
        assert_array_equal(ax.lines[1].get_ydata()[1:], frame[name][1:])
        assert (ax.get_ylabel(), legend(ax)[-1]) == (name.upper(), "outside")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.plot.estimates(BATCH), r"member must pick one result of the batch \(2,\)"),
        (lambda: kf.plot.estimates(BATCH, member=0, state="level"), "one of x0, x1"),
        (lambda: kf.plot.track(BATCH, member=0, states=(0, 0)), "two different"),
        (lambda: kf.plot.nees(BATCH), "result of monte_carlo"),
        (lambda: kf.to_frame(MODEL), "not a LinearGaussian"),
    ],
)
def test_a_wrong_call_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_the_rmse_of_a_named_state():
    model = kf.LinearGaussian(
        A=[[1, 1], [0, 1]], C=[[1, 0]], Q=0.1, R=1, P0=1, state_names=["pos", "vel"]
    )
    study = kf.monte_carlo(jax.random.key(0), model, 10, 50)
    np.testing.assert_allclose(
        kf.plot.rmse(study, state="vel").lines[0].get_ydata(), study.rmse[:, 1]
    )
    both = kf.plot.rmse(study, state=["pos", 1]).lines[0].get_ydata()
    np.testing.assert_allclose(both, np.hypot(*study.rmse.T))
