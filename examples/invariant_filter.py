"""A robot that does not know its heading: the plain EKF is overconfident, the invariant one is not.

It drives round a circle on odometry at 100 Hz, with a position fix each second. The two filters
have the same model and the same runs, and differ only in the manifold of their errors.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf
from jaxkf.manifolds import SE2, Angle, Product, Vector

jax.config.update("jax_enable_x64", True)
DT, STEPS, RUNS = 0.01, 4000, 500


def drive(x, u, t, w):
    return SE2().compose(x, (u + w) * DT)


robot = kf.NonlinearGaussian(
    f=drive,
    nonadditive="f",
    manifold=SE2(),
    Q=np.diag([np.radians(1), 0.01, 0.01]) ** 2,
    m0=np.zeros(3),
    P0=np.diag([np.radians(45), 0.01, 0.01]) ** 2,
    sensors={"fix": kf.Sensor(lambda x, u, t: x[1:], R=1, every=100)},
)
odometry = jnp.tile(2 * np.pi / 40 * jnp.array([1, 5, 0]), (STEPS, 1))
plain = robot.replace(manifold=Product(heading=Angle(), position=Vector(2)))

figure, ax = plt.subplots(figsize=(8, 3.8), layout="constrained")
for name, assumed in {"plain EKF": plain, "invariant EKF": robot}.items():
    study = kf.monte_carlo(
        jax.random.key(0), robot, STEPS, RUNS, u=odometry, assumed=assumed, divergence=np.inf
    )
    ax.plot(DT * np.arange(STEPS), study.nees / 3, label=name)
    late = slice(STEPS // 2, None)
    print(
        f"{name}: NEES per state {study.nees[late].mean() / 3:.3g} after 20 s, where 1 is right; "
        f"heading error {np.degrees(study.rmse[late, 0].mean()):.1f} degrees"
    )
ax.axhline(1, color="0.5", linewidth=1, label="consistent")
ax.set(xlabel="time (s)", ylabel="NEES per state", yscale="log")
ax.legend(frameon=False)
save(figure, "invariant_filter")
