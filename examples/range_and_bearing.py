"""Track a target that passes behind the sensor, where its bearing jumps from pi to -pi."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)
STEPS, RUNS = 40, 10_000


def move(x, u, t):
    return jnp.concatenate([x[:2] + x[2:], x[2:]])


def radar(x, u, t):
    return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


model = kf.NonlinearGaussian(
    f=move,
    h=radar,
    Q=0.01 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)),
    R=np.diag([1.0, 0.03]) ** 2,
    m0=[-80, 60, 0, -3],
    P0=np.diag([12, 12, 0.3, 0.3]) ** 2,
    obs_angles=[1],
)
key = jax.random.key(0)
filters = {"extended": kf.Extended(), "unscented": kf.Unscented()}
studies = {
    name: kf.monte_carlo(key, model, STEPS, RUNS, approximation=rule)
    for name, rule in filters.items()
}
for name, study in studies.items():
    print(
        f"{name:>9} NEES: first step {study.nees[0]:.2f}, at the wrap {study.nees[20]:.2f}, "
        f"last step {study.nees[-1]:.2f}   known for an exact filter: 4   lost: {study.diverged}"
    )

run = kf.simulate(key, model, STEPS)
estimate = kf.filter(model, run.observations, approximation=kf.Unscented()).means
distance, bearing = np.asarray(run.observations).T

figure, (plane, angles, scores) = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
plane.plot(distance * np.cos(bearing), distance * np.sin(bearing), ".", c="0.6", label="readings")
plane.plot(*run.states[:, :2].T, "k", label="target")
plane.plot(*estimate[:, :2].T, "C1", label="unscented filter")
plane.plot([-110, 0], [0, 0], ":", c="0.4", label="the wrap")
plane.plot(0, 0, "k^", label="sensor")
plane.set(xlabel="east", ylabel="north", title="One run", aspect="equal")
plane.legend(loc="upper right", fontsize=8)
angles.plot(bearing, ".", c="0.4")
angles.set(xlabel="step", ylabel="bearing (radians)", title="Its bearings")
for name, study in studies.items():
    scores.plot(study.nees, label=name)
scores.fill_between(range(STEPS), *study.nees_bounds.T, color="0.8", label="an exact filter")
scores.set(xlabel="step", ylabel="mean NEES", title=f"Both filters over {RUNS:,} runs")
scores.legend()
save(figure, "range_and_bearing")
