"""Learn a pendulum's damping and noise from readings of its bob's sideways position."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)
DT, STEPS, SWINGS = 0.05, 300, 8


class Swing(eqx.Module):
    """One step of the angle and its rate. The array is what `fit` learns."""

    damping: jax.Array

    def __call__(self, x, u, t):
        rate = x[1] - DT * (9.81 * jnp.sin(x[0]) + self.damping * x[1])
        return jnp.array([x[0] + DT * rate, rate])


truth = kf.NonlinearGaussian(
    f=Swing(jnp.array(0.3)),
    h=lambda x, u, t: jnp.sin(x[0]),
    Q=np.diag([0, 0.004]),
    R=0.01,
    m0=[2.0, 0],
    P0=0.01,
)
runs = kf.simulate(jax.random.key(0), truth, STEPS, runs=SWINGS)
guess = truth.replace(f=Swing(jnp.array(1.0)), Q=np.diag([0, 0.05]), R=0.1)
fit = kf.fit(guess, runs.observations, learn={"f": "full", "Q": "scale", "R": "full"})

errors = fit.standard_errors
for name, value, error, known in [
    ("Damping", fit.model.f.damping, errors["f"].damping, truth.f.damping),
    ("Variance of the kicks", fit.model.Q[1, 1], errors["Q"][1, 1], truth.Q[1, 1]),
    ("Variance of a reading", fit.model.R[0, 0], errors["R"][0, 0], truth.R[0, 0]),
]:
    print(f"{name + ':':<23}{value:.4f} +- {error:.4f}   known: {known:.4f}")

time, y = DT * np.arange(STEPS), runs.observations[0]
smoothed = kf.smooth(fit.model, y)
angle, deviation = smoothed.means[:, 0], np.sqrt(smoothed.covs[:, 0, 0])
dampings = fit.model.f.damping + errors["f"].damping * np.linspace(-4, 4, 33)
profile = jax.vmap(
    lambda damping: kf.log_likelihood(fit.model.replace(f=Swing(damping)), runs.observations).sum()
)(dampings)

figure, (left, right) = plt.subplots(
    1, 2, figsize=(12, 4), width_ratios=(2, 1), layout="constrained"
)
left.plot(time, y, ".", c="0.6", ms=3, label="readings of sin(angle)")
left.plot(time, runs.states[0, :, 0], "k", label="angle")
left.plot(time, angle, lw=1, label="smoothed with the fitted model")
left.fill_between(time, angle - 2 * deviation, angle + 2 * deviation, alpha=0.3)
left.set(xlabel="time (s)", ylabel="radians", title=f"One of {SWINGS} swings")
left.legend()
right.plot(dampings, profile - fit.log_likelihood)
right.axvline(truth.f.damping, c="k", ls=":", label="true damping")
right.set(xlabel="damping (1/s)", ylabel="log-likelihood less its maximum", title="The evidence")
right.legend()
save(figure, "pendulum_damping")
