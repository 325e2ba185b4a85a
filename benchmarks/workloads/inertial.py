"""A car's 15-state filter, with an IMU at 100 Hz and fixes at 4 Hz, beside one in C++.

The log is the drive in the folder that JAXKF_REFERENCE_DATA names, or else a simulated one.
"""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from benchmarks import peers
from benchmarks.harness import Entry, Workload, close

GRAVITY = 9.797
BIAS_TIME = 3600.0
FIX_VARIANCE = 0.03**2
PRIOR = np.repeat([0.1, 0.1, 0.1, 0.2, 0.002], 3) ** 2
NOISE = np.repeat([0, 7e-4, 7e-5, 7e-5, 7e-7], 3) ** 2
TUNINGS = np.geomspace(1, 10, 32)
RUNS, STUDY_STEPS = 256, 1000


class Log(NamedTuple):
    u: np.ndarray
    """Specific force, turn rate and the length of the step, in the axes forward, right, down."""
    y: np.ndarray
    m0: np.ndarray


def strapdown(x, u, t):
    _, velocity, angles, force_bias, rate_bias = jnp.split(x, 5)
    (sr, sp, sy), (cr, cp, cy) = jnp.sin(angles), jnp.cos(angles)
    roll = jnp.array([[1, 0, 0], [0, cr, -sr], [0, sr, cr]])
    pitch = jnp.array([[cp, 0, sp], [0, 1, 0], [-sp, 0, cp]])
    yaw = jnp.array([[cy, -sy, 0], [sy, cy, 0], [0, 0, 1]])
    acceleration = yaw @ (pitch @ (roll @ (u[:3] - force_bias))) + jnp.array([0, 0, GRAVITY])
    p, q, r = roll @ (u[3:6] - rate_bias)
    turning = jnp.array([p + r * sp / cp, q, r / cp])
    return x + u[6] * jnp.concatenate([velocity, acceleration, turning, jnp.zeros(6)])


def car(m0, factor=1.0):
    Q = np.diag(NOISE) * np.reshape(factor, (*np.shape(factor), 1, 1))
    return kf.NonlinearGaussian(
        f=strapdown, h=_position, Q=Q, R=FIX_VARIANCE * np.eye(3), m0=m0, P0=np.diag(PRIOR)
    )


def _position(x, u, t):
    return x[:3]


@functools.cache
def drive() -> Log:
    folder = Path(os.environ.get("JAXKF_REFERENCE_DATA", "none"), "navigation", "drive")
    return recorded(folder) if folder.is_dir() else simulated(50_000)


def recorded(folder: Path) -> Log:
    imu, fixes = (
        np.loadtxt(folder / f"{k}.csv", delimiter=",", skiprows=1) for k in ("imu", "gnss")
    )
    times = imu[:, 0] - 0.19  # the IMU's stamps are late by so much
    sensed = imu[:, 1:7] * np.repeat([9.80665, np.pi / 180], 3) * np.tile([-1, 1, -1], 2)
    fixes = fixes[(times[0] < fixes[:, 0]) & (fixes[:, 0] < times[-1])]
    steps = np.searchsorted(times, fixes[:, 0])
    y = np.full((len(times), 3), np.nan)
    y[steps] = fixes[:, 1:4] + (times[steps] - fixes[:, 0])[:, None] * fixes[:, 4:7]
    # The car stands for the first 20 s, and then drives off straight ahead.
    forward, right, down, *bias = sensed[:2000].mean(axis=0)
    north, east = next(v for v in fixes[:, 4:6] if np.hypot(*v) > 1.5)
    angles = np.arctan2([-right, forward, east], [-down, np.hypot(right, down), north])
    m0 = np.r_[np.zeros(6), angles, np.zeros(3), bias]
    return Log(np.c_[sensed, np.diff(times, append=times[-1] + 0.01)], y, m0)


def simulated(steps: int) -> Log:
    t = 0.01 * np.arange(steps)
    u = np.zeros((steps, 7)) + np.array([0, 0, -GRAVITY, 0, 0, 0, 0.01])
    u[:, 0] = np.sin(t / 7)
    u[:, 5] = 0.1 * np.sin(t / 11)
    truth = car(np.zeros(15)).replace(P0=0, Q=np.diag(NOISE * (np.arange(15) < 6)))
    y = np.array(kf.simulate(jax.random.key(0), truth, steps, u).observations)
    y[np.arange(steps) % 25 > 0] = np.nan
    return Log(u, y, np.zeros(15))


def ours(factors) -> Entry:
    u, y, m0 = drive()
    call = functools.partial(kf.log_likelihood, car(m0, factors), jnp.asarray(y), jnp.asarray(u))
    return Entry(call, np.size(factors) * len(y))


def eigen(factors) -> Entry:
    u, y, m0 = drive()
    arrays = u, y, m0, PRIOR, np.outer(factors, NOISE), np.array([FIX_VARIANCE, GRAVITY])
    run = peers.compiled("strapdown.cpp", "log_likelihoods")
    return Entry(
        functools.partial(run, np.size(factors), len(y), *arrays), np.size(factors) * len(y)
    )


def exported() -> Entry:
    u, y, m0 = drive()
    run = peers.exported(car(m0), inputs=7)
    return Entry(lambda: run(y, u)[1], len(y))


def built(factors) -> Entry:
    u, y, m0 = drive()
    densities = np.multiply.outer(np.sqrt(NOISE[3::3] / 0.01), np.sqrt(factors))
    model = kf.models.inertial(
        accel_noise=densities[0],
        gyro_noise=densities[1],
        accel_bias_stability=densities[2] * np.sqrt(BIAS_TIME / 2),
        gyro_bias_stability=densities[3] * np.sqrt(BIAS_TIME / 2),
        accel_bias_time=BIAS_TIME,
        gyro_bias_time=BIAS_TIME,
        position_noise=np.sqrt(FIX_VARIANCE),
        gravity=GRAVITY,
        m0={"attitude": _quaternion(m0), "gyro_bias": m0[12:]},
        P0=np.diag(PRIOR),
    )
    call = functools.partial(kf.log_likelihood, model, jnp.asarray(y), jnp.asarray(u))
    return Entry(call, np.size(factors) * len(y))


def eigen_with_quaternion(factors) -> Entry:
    u, y, m0 = drive()
    constants = np.array([FIX_VARIANCE, GRAVITY, BIAS_TIME])
    arrays = u, y, m0, _quaternion(m0), PRIOR, np.outer(factors, NOISE / 0.01), constants
    run = peers.compiled("error_state.cpp", "log_likelihoods")
    return Entry(
        functools.partial(run, np.size(factors), len(y), *arrays), np.size(factors) * len(y)
    )


def _quaternion(m0):
    return np.asarray(kf.manifolds.SO3().from_euler(m0[6:9]))


def our_gradient() -> Entry:
    u, y, m0 = drive()
    model = car(m0)
    slope = jax.jit(jax.grad(lambda q, y, u: kf.log_likelihood(model.replace(Q=jnp.diag(q)), y, u)))
    return Entry(functools.partial(slope, *map(jnp.asarray, (NOISE, y, u))), len(y))


def is_the_slope(ours, _) -> bool:
    """In a factor of `Q`, by differences of the peer's likelihood."""
    down, up = eigen([0.999, 1.001]).run()
    return close(np.asarray(ours) @ NOISE, (up - down) / 0.002, 1e-4)


def _short():
    return car(np.zeros(15)), simulated(STUDY_STEPS).u


def our_study() -> Entry:
    model, u = _short()
    key = jax.random.key(0)
    return Entry(
        lambda: kf.monte_carlo(key, model, STUDY_STEPS, RUNS, u=u).rmse, RUNS * STUDY_STEPS
    )


def simulated_and_filtered() -> Entry:
    model, u = _short()

    def run():
        runs = kf.simulate(jax.random.key(0), model, STUDY_STEPS, u, runs=RUNS)
        return runs.states, kf.filter(model, runs.observations, u).means

    return Entry(run, RUNS * STUDY_STEPS)


def mission():
    t = np.arange(STUDY_STEPS) / 100
    positions = np.c_[40 * np.sin(t / 4), 40 * (1 - np.cos(t / 4)), 0 * t]
    model = kf.models.inertial(position_noise=0.5, every={"position": 25}, dt=0.01, P0=1e-4)
    return kf.Scenario.along(model, positions, np.outer(t / 4, [0, 0, 1])), (t < 4) | (t > 8)


def our_mission() -> Entry:
    scenario, observed = mission()
    options = dict(observed=observed, scores=True)
    call = functools.partial(kf.monte_carlo, jax.random.key(0), scenario, STUDY_STEPS, RUNS)
    return Entry(lambda: call(**options).rmse[:, :6], RUNS * STUDY_STEPS)


def drawn_and_filtered() -> Entry:
    scenario, observed = mission()
    draw = jax.jit(jax.vmap(lambda key: scenario.draw(key)))
    keys = jax.random.split(jax.random.key(0), RUNS)

    def run():
        states, y, u, drawn = draw(keys)
        y = jnp.where(observed[None, :, None], y, jnp.nan)
        means = kf.filter(scenario.model.replace(m0=drawn["m0"]), y, u).means
        return states[..., :6], means[..., :6]

    return Entry(run, RUNS * STUDY_STEPS)


def is_near_the_rmse(ours, theirs) -> bool:
    """Of other runs."""
    return np.allclose(ours, np.sqrt(np.mean(np.subtract(*theirs) ** 2, axis=0)), 0.25, 0)


def is_the_rmse(ours, theirs) -> bool:
    return close(ours, np.sqrt(np.mean(np.subtract(*theirs) ** 2, axis=0)))


WORKLOADS = [
    Workload(
        name=name,
        summary=summary,
        unit="step",
        ours=own,
        peers={"Eigen": functools.partial(eigen, factors)},
        must=must,
        aim=aim,
        agree=agree,
        lacks=peers.missing,
    )
    for name, summary, own, factors, must, aim, agree in [
        ("ins", "the likelihood of a car's log", functools.partial(ours, 1.0), 1.0, 1, 2, close),
        ("ins-c", "the same filter, exported as C", exported, 1.0, 1, 2, close),
        ("ins-batch", "32 tunings of it", functools.partial(ours, TUNINGS), TUNINGS, 5, 12, close),
        (
            "ins-grad",
            "its gradient, beside one filter",
            our_gradient,
            1.0,
            1 / 8,
            1 / 3,
            is_the_slope,
        ),
    ]
] + [
    Workload(
        name="ins-study",
        summary="a study of 256 runs of that filter, beside only simulating and filtering them",
        unit="step",
        ours=our_study,
        peers={"`simulate` and `filter`": simulated_and_filtered},
        must=1 / 3,
        aim=1 / 1.3,
        agree=is_the_rmse,
    ),
    Workload(
        name="ins-mission",
        summary="256 runs along a path through an outage, beside only drawing and filtering them",
        unit="step",
        ours=our_mission,
        peers={"`draw` and `filter`": drawn_and_filtered},
        must=1 / 3,
        aim=1 / 1.3,
        agree=is_near_the_rmse,
    ),
]
WORKLOADS += [
    Workload(
        name=name,
        summary=summary,
        unit="step",
        ours=functools.partial(built, factors),
        peers={"Eigen": functools.partial(eigen_with_quaternion, factors)},
        must=must,
        aim=aim,
        # The peer's Jacobians are right only to the first order of a step's turn.
        agree=functools.partial(close, tolerance=1e-4),
        lacks=peers.missing,
    )
    for name, summary, factors, must, aim in [
        ("ins-quaternion", "the car's log in kf.models.inertial", 1.0, 1, 2),
        ("ins-quaternion-batch", "32 tunings of it", TUNINGS, 5, 12),
    ]
]
