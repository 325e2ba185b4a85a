"""An orbit from the passes over two stations, with dispersed drag and range bias.

A filter that ignores both is overconfident. A Schmidt filter considers them, and is not.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

MU, RADIUS, SPIN = 3.986004e14, 6.378e6, 7.292e-5  # of the Earth, in metres and seconds
DT, STEPS = 20.0, 600
DRAG = 2e-13  # the deceleration over the squared speed
SIGMAS = np.array([0.2, 5.0])  # of the drag's relative error, and of the first station's bias
LONGITUDES = np.radians([15, 160])  # the orbit and the stations are in the plane of the equator
NAMES = ["position_x", "position_y", "velocity_x", "velocity_y"]


def moved(x, drag):
    """One Runge-Kutta step."""

    def rate(x):
        r, v = x[:2], x[2:]
        slowing = DRAG * (1 + drag) * jnp.linalg.norm(v) * v
        return jnp.concatenate([v, -MU * r / jnp.linalg.norm(r) ** 3 - slowing])

    a = rate(x)
    b = rate(x + DT / 2 * a)
    c = rate(x + DT / 2 * b)
    return x + DT / 6 * (a + 2 * b + 2 * c + rate(x + DT * c))


def sightings(x, t):
    """From each station: the range, and the sine of the elevation."""
    angles = LONGITUDES + SPIN * DT * t
    up = jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
    lines = x[None, :2] - RADIUS * up
    ranges = jnp.linalg.norm(lines, axis=1)
    return ranges, jnp.sum(lines * up, axis=1) / ranges


def is_visible(x, t):
    return sightings(x, t)[1] > np.sin(np.radians(10))


START = np.array([RADIUS + 4e5, 0, 0, np.sqrt(MU / (RADIUS + 4e5))])
VARIANCES = np.array([20, 20, 0.02, 0.02]) ** 2


def orbit(drag, bias):
    return kf.NonlinearGaussian(
        f=lambda x, u, t: moved(x, drag),
        h=lambda x, u, t: sightings(x, t)[0].at[0].add(bias),
        Q=np.diag([0, 0, 1e-9, 1e-9]),
        R=3.0**2 * np.eye(2),
        m0=START,
        P0=np.diag(VARIANCES),
        state_names=NAMES,
    )


def draw(key):
    drag, bias = SIGMAS * jax.random.normal(key, (2,))
    return orbit(drag, bias), {"drag": drag, "bias": bias}


# The same truth, with the two parameters as states.
plain = orbit(0.0, 0.0)
whole = kf.NonlinearGaussian(
    f=lambda x, u, t: jnp.concatenate([moved(x[:4], x[4]), x[4:]]),
    h=lambda x, u, t: sightings(x, t)[0].at[0].add(x[5]),
    Q=np.pad(plain.Q, (0, 2)),
    R=plain.R,
    m0=np.r_[START, 0, 0],
    P0=np.diag(np.r_[VARIANCES, SIGMAS**2]),
    state_names=[*NAMES, "drag", "bias"],
)
filters = {
    "Drag and bias ignored": dict(assumed=plain),
    "Drag and bias considered": dict(assumed=whole, approximation=kf.Schmidt(["drag", "bias"])),
}

minutes = np.arange(STEPS) * DT / 60
figure, axes = plt.subplots(3, 2, figsize=(14, 10), layout="constrained")
for (title, options), (top, middle, bottom) in zip(filters.items(), axes.T, strict=True):
    options |= dict(observed=is_visible)
    kept = dict(paths=True, scores=True, divergence=np.inf)
    study = kf.monte_carlo(jax.random.key(0), kf.Dispersed(draw), STEPS, 1000, **options, **kept)
    analysis = kf.covariance_analysis(whole, STEPS, **options)
    found, known = (np.hypot(*each.rmse[-1, :2]) for each in (study, analysis))
    print(f"{title}\n{study.summary()}\nLast position RMSE {found:.1f} m (known: {known:.1f} m)\n")

    kf.plot.errors(study, state="position_y", times=minutes, ax=top)
    kf.plot.budget(analysis, state="position", times=minutes, ax=middle)
    kf.plot.sensitivity(study, "drag", state="position", ax=bottom)
    top.set_title(title, pad=20)
    top.set(xlabel="minutes", ylabel="error in y (m)")
    middle.set(xlabel="minutes", ylabel="variance of the position (m²)")
    bottom.set(xlabel="relative error of the drag", ylabel="RMSE of the position (m)")
save(figure, "orbit_from_passes")
