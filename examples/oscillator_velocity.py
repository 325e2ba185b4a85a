"""The velocity of a noisy oscillator, from readings of its position alone."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

dt, variance, steps = 0.1, 0.04, 5000
oscillator = kf.ContinuousLinearGaussian(
    A=[[0, 1], [-1, 0]],
    C=[[1, 0]],
    Q=[[0, 0], [0, 0.02]],
    R=variance,
    obs_noise="variance",
    m0=[1, 0],
    P0=0.1,
)
model = kf.discretize(oscillator, dt=dt)
run = kf.simulate(jax.random.key(0), model, steps)
velocity = np.asarray(run.states)[1:, 1]
filtered = np.asarray(kf.filter(model, run.observations).means)[1:, 1]
differenced = np.diff(np.asarray(run.observations)[:, 0]) / dt

expected = np.sqrt(kf.steady_state(model).filtered_cov[1, 1]), np.sqrt(2 * variance) / dt
print("Root mean square error of the velocity")
for name, estimate, known in zip(
    ("filter", "differencing"), (filtered, differenced), expected, strict=True
):
    print(f"  {name:13} {np.sqrt(np.mean((estimate - velocity) ** 2)):.3f}   expected: {known:.3f}")

shown = slice(0, 250)
time = dt * np.arange(1, steps)[shown]
figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
axes.plot(time, differenced[shown], ".", color="0.6", label="differenced readings")
axes.plot(time, velocity[shown], "k", label="true velocity")
axes.plot(time, filtered[shown], "C1", label="Kalman filter")
axes.set(xlabel="time", ylabel="velocity", title="Velocity from noisy positions")
axes.legend(loc="upper right", ncols=3)
axes.margins(y=0.15)
save(figure, "oscillator_velocity")
