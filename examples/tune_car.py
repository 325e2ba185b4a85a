"""Tune a car's GNSS/INS from its data sheet on some outages, and report on others.

The drive is Tim Everett's. It has no truth, so fixes are withheld, and serve as one.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _figures import save
from _recordings import tables

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

imu, gnss = tables("drive", "github.com/rtklibexplorer/GNSS_IMU", "imu.csv", "gnss.csv")
AXES = np.array([-1, 1, -1])  # this IMU has x backward and z up
times = imu.t.to_numpy() - 0.19  # and its stamps are late by so much
sensed = imu.to_numpy()[:, 1:] * np.r_[9.80665 * AXES, np.radians(AXES)]
u = np.c_[sensed, np.diff(times, append=times[-1] + 0.01)]
fixes = gnss[["north", "east", "down"]].to_numpy()
y = kf.merge_streams(times, {"position": (gnss.t, fixes)})["position"]

rest = u[:2000].mean(axis=0)
north, east, _ = next(p for p in fixes if np.hypot(*p[:2]) > 3)
SHEET = {
    "accel_noise": 70 * 9.81e-6,
    "gyro_noise": np.radians(0.0038),
    "accel_bias_stability": 7 * 9.81e-6 * np.sqrt(3600 / 2),
    "gyro_bias_stability": np.radians(3.8e-5) * np.sqrt(3600 / 2),
}
sheet = kf.models.inertial(
    **SHEET,
    position_noise=0.05,
    gravity=9.797,
    m0={"attitude": kf.models.align(rest[:3], yaw=np.arctan2(east, north)), "gyro_bias": rest[3:6]},
    P0={"position": 0.01, "velocity": 0.01, "accel_bias": 0.04, "gyro_bias": 4e-6},
)
# After an outage a variance falls steeply. That costs float64 no digit that matters here, but
# would send form="auto" to the factored form, with which this takes three times as long.
FORM = "standard"


def outages(y, first, seconds):
    """One every 90 s."""
    return kf.withhold(y, np.searchsorted(times, np.arange(first, 500, 90)), 100 * seconds)


def error(model, y, withheld):
    """The horizontal RMSE at the fixes that were withheld."""
    misses = (
        kf.filter(model, y, u, form=FORM, covariances=False).means[..., :2] - withheld[None, :, :2]
    )
    return np.sqrt(np.nanmean(np.sum(np.array(misses) ** 2, axis=-1), axis=-1))


kept, own = outages(y, 100, 15)
kept, held_out = outages(kept, 145, 15)
tuned = kf.tune(
    sheet,
    kept,
    u,
    truth={"position": own},
    states=["position_0", "position_1"],
    validation={"truth": {"position": held_out}},
    pull=0.001,
    patience=5,
    form=FORM,
)
print(tuned.summary())

factors = np.geomspace(1, 128, 8)
scaled = sheet.with_parameters(**{name: value * factors for name, value in SHEET.items()})
factor = factors[np.argmin(error(scaled, kept, own))]
noises = {
    "data sheet": SHEET,
    f"data sheet times {factor:g}": {name: value * factor for name, value in SHEET.items()},
    "likelihood": kf.fit(sheet, kept, u, form=FORM).params,
    "tuned": tuned.params,
}
models = sheet.with_parameters(**{k: np.array([n[k] for n in noises.values()]) for k in SHEET})
trials = {
    "tuned on": (kept, own),
    "held out": (kept, held_out),
    "others, 15 s": outages(y, 122, 15),
    "others, 30 s": outages(y, 160, 30),
}
errors = {name: error(models, *trial) for name, trial in trials.items()}

print(f"\n{'Horizontal RMSE (m)':24}" + "".join(f"{name:>14}" for name in errors))
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for k, name in enumerate(noises):
    row = [each[k] for each in errors.values()]
    print(f"{name:24}" + "".join(f"{x:14.2f}" for x in row))
    ax.bar(np.arange(4) + 0.2 * k - 0.3, row, 0.2, label=name)
ax.set(xticks=range(4), xticklabels=errors, xlabel="outages", ylabel="horizontal RMSE (m)")
ax.legend()
save(figure, "tune_car")
