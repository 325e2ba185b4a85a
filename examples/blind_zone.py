"""Trap a particle that the sensor sees only outside a zone around the target.

    dx = (-a x + u) dt + dw,   cost x^2 + r u^2,   x is read only where |x| > zone

What the sensor shows now depends on where the controller has put the particle, so estimation and
control no longer separate. LQG applies the regulator's gain to a Kalman estimate, which coasts
while the particle is hidden. The other policy rests until the particle shows itself.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf

a, r, ZONE = 0.5, 0.25, 1.0
DT, SETTLE, STEPS = 0.01, 300, 1500
FACTORS = np.array([0.5, 0.75, 1, 1.25, 1.5, 2])


def regulator():
    """The gain and the cost rate with the state in full view."""
    solution = kf.care(-a, 1, 1, r)
    return float(solution.gain[0, 0]), float(solution.X[0, 0])


def cost_rates(key, gains, zone, runs):
    """The cost per unit time of each run: `(LQG or resting, gain, run)`, on common noise."""
    plant = kf.ContinuousLinearGaussian(A=-a, B=1, C=1, Q=1, R=1e-6, P0=1)
    model = kf.discretize(plant, dt=DT)
    A, B, Q, R = (matrix[0, 0] for matrix in (model.A, model.B, model.Q, model.R))

    def run(key, gain, rests):
        def step(carry, noise):
            x, belief = carry
            seen = jnp.abs(x) > zone
            belief = kf.update(model, belief, jnp.where(seen, x + R**0.5 * noise[0], jnp.nan))
            u = jnp.where(rests & ~seen, 0, -gain * belief.mean)
            after = A * x + B * u + Q**0.5 * noise[1], kf.predict(model, belief, u)
            return after, x[0] ** 2 + r * u[0] ** 2

        noise = jax.random.normal(key, (STEPS, 2))
        return jax.lax.scan(step, (jnp.zeros(1), model.prior), noise)[1][SETTLE:].mean()

    study = jax.vmap(jax.vmap(jax.vmap(run, (0, None, None)), (None, 0, None)), (None, None, 0))
    keys = jax.random.split(key, runs)
    return np.asarray(jax.jit(study)(keys, jnp.asarray(gains), jnp.array([False, True])))


def known_resting_cost(gain, zone):
    """From the stationary density, exp(2 * integral of the drift)."""
    x = np.linspace(0, 8, 80_001)
    density = np.exp(-a * x**2 - gain * np.maximum(x**2 - zone**2, 0))
    return np.trapezoid(density * x**2 * (1 + r * gain**2 * (x > zone)), x) / np.trapezoid(
        density, x
    )


def main():
    import matplotlib.pyplot as plt
    from _figures import save

    jax.config.update("jax_enable_x64", True)
    gain, in_view = regulator()
    gains = gain * FACTORS
    rates = cost_rates(jax.random.key(0), gains, ZONE, runs=500)
    means, errors = rates.mean(axis=-1), rates.std(axis=-1) / rates.shape[-1] ** 0.5
    known = [known_resting_cost(each, ZONE) for each in gains]

    print(f"In full view the regulator has gain {gain:.3f} and costs {in_view:.3f}.")
    print(" gain   on the estimate   resting          resting, known")
    for k, each in enumerate(gains):
        cells = (f"{means[i, k]:.3f} +- {errors[i, k]:.3f}" for i in range(2))
        print(f"{each:5.2f}   {'    '.join(cells)}   {known[k]:.3f}")
    lqg, best = rates[0, FACTORS == 1][0], np.argmin(means[0])
    rivals = {"Resting": rates[1, FACTORS == 1][0], f"A gain of {gains[best]:.2f}": rates[0, best]}
    for name, rival in rivals.items():
        error = np.std(rival - lqg) / len(lqg) ** 0.5
        print(f"{name} changes the cost of LQG by {np.mean(rival - lqg):+.3f} +- {error:.3f}.")

    figure, axes = plt.subplots(figsize=(6.5, 4.2))
    axes.errorbar(gains, means[0], errors[0], fmt="o-", label="feedback on the Kalman estimate")
    axes.errorbar(gains, means[1], errors[1], fmt="s", label="rest while hidden")
    axes.plot(gains, known, "C1--", label="rest while hidden, known")
    axes.axhline(in_view, color="0.4", linestyle=":", label="regulator in full view")
    axes.axvline(gain, color="0.8", zorder=0, label="LQG gain")
    axes.set(xlabel="gain", ylabel="cost per unit time", title=f"Blind where |x| < {ZONE:g}")
    axes.set_ylim(0.37, 0.8)
    axes.legend(loc="upper left")
    save(figure, "blind_zone")


if __name__ == "__main__":
    main()
