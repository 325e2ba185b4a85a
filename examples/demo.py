"""A tour: learn noise, smooth through gaps, differentiate thousands of systems, study a GNSS/INS.

The Nile and CO2 records are credited in data/README.md.
"""

import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)
DATA = Path(__file__).parent / "data"


def learn_the_nile():
    flow = pd.read_csv(DATA / "nile.csv")["flow"]
    fit = kf.fit(kf.LinearGaussian(A=1, C=1, Q=1, R=1), flow)
    print(f"R = {fit.model.R.item():.1f} (known: 15098.5)")
    print(f"Q = {fit.model.Q.item():.1f} (known: 1469.2)")


def smooth_co2():
    co2 = pd.read_csv(DATA / "co2_weekly.csv", index_col="date", parse_dates=True)["co2"]
    model = kf.models.local_linear_trend() + kf.models.seasonal(365.25 / 7, harmonics=2)
    model = kf.fit(model, co2).model
    smoothed, row = kf.smooth(model, co2), np.asarray(model.C[0])
    mean = pd.Series(np.asarray(smoothed.means) @ row, co2.index)
    deviation = pd.Series(np.sqrt(row @ np.asarray(smoothed.covs) @ row), co2.index)
    worst = deviation.idxmax()
    print(f"{len(co2):,} weeks, of which {co2.isna().sum()} are missing")
    print(f"Least certain: {worst:%Y-%m-%d}, {mean[worst]:.2f} +/- {deviation[worst]:.2f} ppmv")

    figure, (whole, gap) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    whole.plot(co2, linewidth=0.6, color="0.4", label="readings")
    whole.plot(co2.index, smoothed.means[:, 0], label="smoothed trend")
    whole.set(title="CO$_2$ at Mauna Loa", ylabel="ppmv")
    co2, mean, reach = (series["1963-07":"1964-12"] for series in (co2, mean, 1.96 * deviation))
    gap.plot(co2, ".", color="0.4", label="readings")
    gap.plot(mean, label="smoothed")
    gap.fill_between(mean.index, mean - reach, mean + reach, alpha=0.25, label="95% band")
    gap.set(title="The longest gap, 18 weeks")
    gap.tick_params(axis="x", labelrotation=30)
    whole.legend()
    gap.legend(loc="upper left")
    save(figure, "co2")


def differentiate_many_systems(systems=4096, steps=200):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(systems, 4, 4))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max(axis=1)[:, None, None]
    Q = rng.uniform(0.5, 2, size=(systems, 1, 1)) * np.eye(4)
    model = kf.LinearGaussian(A=A, C=rng.normal(size=(systems, 2, 4)), Q=Q, R=1, P0=1)
    y = kf.simulate(jax.random.key(0), model, steps).observations
    gradient = jax.jit(jax.grad(lambda Q, model, y: kf.log_likelihood(model.replace(Q=Q), y).sum()))
    print(f"Device: {jax.devices()[0].device_kind}")
    for name, call in [
        ("filtered means", lambda: kf.filter(model, y, covariances=False).means),
        ("log-likelihoods", lambda: kf.log_likelihood(model, y)),
        ("gradients in Q", lambda: gradient(model.Q, model, y)),
    ]:
        call().block_until_ready()  # compiles
        start = time.perf_counter()
        shape = call().block_until_ready().shape
        rate = systems * steps / (time.perf_counter() - start)
        print(f"{name:16}{shape!s:16}{rate / 1e6:6.1f} million filter steps a second")


def figure_of_eight():
    """A minute of a car with an IMU at 100 Hz and fixes at 1 Hz."""
    t = np.arange(6000) / 100
    path = np.c_[150 * np.sin(t / 12), 60 * np.sin(t / 6), 0 * t]
    north, east, _ = np.gradient(path, axis=0).T
    car = kf.models.inertial(
        position_noise=0.5,
        accel_noise=0.02,
        every={"position": 100},
        dt=0.01,
        P0=dict(position=4, velocity=0.04, attitude=1e-4, accel_bias=1e-4, gyro_bias=1e-7),
    )
    return t, kf.Scenario.along(car, path, np.c_[0 * t, 0 * t, np.arctan2(east, north)])


def study_an_outage():
    t, drive = figure_of_eight()
    has_sky = (t < 30) | (t >= 50)
    study = kf.monte_carlo(jax.random.key(0), drive, len(t), 128, observed=has_sky, paths=True)
    print(study.summary())
    figure, ax = plt.subplots(figsize=(7, 2.8))
    kf.plot.errors(study, state="position_0", times=t, ax=ax)
    ax.set(xlabel="time (s)", ylabel="error to the north (m)")
    save(figure, "outage")


def learn_inertial_noise():
    t, drive = figure_of_eight()
    logs = kf.simulate(jax.random.key(0), drive.model, len(t), drive.u, runs=8).observations
    guess = drive.model.with_parameters(position_noise=2, accel_noise=0.2)
    print("The truth has position_noise = 0.5 and accel_noise = 0.02; the guess has 2 and 0.2.")
    print(kf.fit(guess, logs, drive.u, learn=["position_noise", "accel_noise"]).summary())


for title, part in [
    ("The noise of the Nile's flow, learned from Q = R = 1", learn_the_nile),
    ("Weekly CO2, smoothed through its gaps", smooth_co2),
    ("4,096 different systems in one call", differentiate_many_systems),
    ("A 15-state inertial filter through an outage, 128 times", study_an_outage),
    ("Its noise, learned by gradient from eight logs", learn_inertial_noise),
]:
    print(f"\n{title}\n{'-' * len(title)}", flush=True)
    part()
