"""Tune an attitude filter on the first half of a movement, and score the second beside VQF.

The recording is trial 07 of BROAD (Laidig, Caruso, Cereatti and Seel, 2021), with an optical truth.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _figures import save
from _recordings import tables
from vqf import VQF

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

DT = 0.0035
imu, optical = tables("broad", "github.com/dlaidig/broad", "trial07_imu.csv", "trial07_truth.csv")
rate, force, field = (np.ascontiguousarray(a) for a in np.split(imu.to_numpy(), 3, axis=1))
truth = optical[["qw", "qx", "qy", "qz"]].to_numpy()
first, second = np.array_split(np.flatnonzero(optical.movement), 2)

SO3 = kf.manifolds.SO3()
at_rest = force[:1000].mean(axis=0), field[:1000].mean(axis=0)
start = kf.models.align(at_rest[0], field=at_rest[1], frame="ENU")
guess = kf.models.attitude(
    accelerometer_noise=3,
    magnetometer_noise=10,
    field=SO3.rotate(start, at_rest[1]),
    frame="ENU",
    dt=DT,
    m0={"attitude": start},
)
y, u = {"accelerometer": force, "magnetometer": field}, rate[1:]  # a rate is of the step just past

end = second[0]
tuned = kf.tune(
    guess,
    {name: rows[:end] for name, rows in y.items()},
    u[:end],
    truth={"attitude": np.where(optical.movement.to_numpy()[:end, None], truth[:end], np.nan)},
    learn=["gyro_noise", "gyro_bias_stability", "accelerometer_noise", "magnetometer_noise"],
    validation=0.25,
    pull=0.01,
    patience=5,
)
print(tuned.summary())

attitudes = {
    "first guess": kf.filter(guess, y, u, covariances=False).means[:, :4],
    "tuned": kf.filter(tuned.model, y, u, covariances=False).means[:, :4],
    "VQF": VQF(DT).updateBatch(rate, force, field)["quat9D"],
}
print(f"\n{'RMS error (degrees)':20}{'first half':>12}{'second half':>13}")
figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
for name, q in attitudes.items():
    angles = np.degrees(np.linalg.norm(SO3.local(q, truth), axis=1))
    print(
        f"{name:20}" + "".join(f"{np.sqrt(np.mean(angles[k] ** 2)):12.2f}" for k in (first, second))
    )
    blocks = np.r_[first, second][: 2 * len(second) // 500 * 500].reshape(-1, 500)
    ax.plot(DT * blocks.mean(axis=1), np.sqrt(np.mean(angles[blocks] ** 2, axis=1)), label=name)
ax.axvspan(DT * first[0], DT * end, color="0.92", label="tuned on")
ax.set(xlabel="time (s)", ylabel="RMS error (degrees)", ylim=(0, None))
ax.legend(ncols=4)
save(figure, "tune_attitude")
