"""A random walk read through noise: the gain at which its Kalman filter settles."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

ratios = np.logspace(-3, 3, 25)
steady = kf.steady_state(kf.LinearGaussian(A=1, C=1, Q=ratios[:, None, None], R=1))
gains, known = (
    np.asarray(steady.filter_gain)[:, 0, 0],
    (np.sqrt(ratios**2 + 4 * ratios) - ratios) / 2,
)
print(f"Gain at Q/R = 1:              {gains[12]:.7f}   known: 0.6180340")
print(f"Filtered variance at Q/R = 1: {steady.filtered_cov[12, 0, 0]:.7f}   known: 0.6180340")
print(f"Largest relative error over six decades: {np.abs(gains / known - 1).max():.1e}")

model = kf.LinearGaussian(A=1, C=1, Q=0.05, R=1, P0=1)
run = kf.simulate(jax.random.key(0), model, 120)
estimate = kf.fixed_gain_filter(model, run.observations).means[:, 0]
deviation = np.sqrt(kf.steady_state(model).filtered_cov[0, 0])

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.loglog(ratios, known, label="closed form")
left.loglog(ratios, gains, "o", label="steady_state")
left.set(xlabel="Q / R", ylabel="filter gain", title="The steady gain")
left.legend()
right.plot(run.observations, ".", color="0.6", label="readings")
right.plot(run.states, "k", label="position")
right.plot(estimate, label="estimate, with two deviations")
right.fill_between(range(120), estimate - 2 * deviation, estimate + 2 * deviation, alpha=0.2)
right.set(xlabel="step", ylabel="position", title="The fixed-gain filter at Q / R = 0.05")
right.legend()
save(figure, "diffusing_particle")
