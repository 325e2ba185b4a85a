"""The two Monte Carlo benchmarks of UKF-M (Brossard, Barrau and Bonnabel, 2020).

Its filters do not reset their covariances, and its UKF predicts the mean without sigma points. Its
tables also carry two slips, which `as_published` repeats: the coupling of a right-invariant
position error to the attitude has the wrong sign, and the planar invariant EKF takes its noises in
the order of the inputs, not of the errors.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import jaxkf as kf
from jaxkf.manifolds import SE2, SE23, SO3, Angle, Product, Vector

DT, EVERY = 0.01, 7
GRAVITY = np.array([0, 0, -9.82])
LANDMARKS = np.array([[0, 2, 2], [-2, -2, -2], [2, -2, -2]], float)
SPACES = {
    "UKF SO(3)xR6": Product(attitude=SO3("world"), rest=Vector(6)),
    "UKF SE2(3) left": SE23(),
    "UKF SE2(3) right": SE23("world"),
    "UKF SO(2)xR2": Product(heading=Angle(), position=Vector(2)),
    "UKF SE(2) left": SE2(),
    "UKF SE(2) right": SE2("world"),
}


class CentredUnscented(kf.Unscented):
    def _predict(self, belief, system):
        following, line = super()._predict(belief, system)
        return following._replace(mean=system.f(belief.mean)), line


class Runs(NamedTuple):
    fields: dict
    truth: np.ndarray
    starts: np.ndarray
    P0: np.ndarray
    """For plain errors."""
    y: np.ndarray
    u: np.ndarray
    plain: Product
    parts: tuple[slice, slice]
    first: int
    """The step from which the NEES counts."""


def fly(x, u, t, w):
    gain = (SO3().rotate(x[:4], u[3:] + w[3:]) + GRAVITY) * DT
    q = SO3().retract(x[:4], (u[:3] + w[:3]) * DT)
    return jnp.concatenate([q, x[4:7] + gain, x[7:] + (x[4:7] + gain / 2) * DT])


def see(x, u, t):
    return SO3().rotate(SO3().inverse(x[:4]), LANDMARKS - x[None, 7:]).ravel()


def roll(x, u, t, w):
    forward, left, rate = (u + w) * DT
    cos, sin = jnp.cos(x[0]), jnp.sin(x[0])
    return x + jnp.array([rate, cos * forward - sin * left, sin * forward + cos * left])


def locate(x, u, t):
    return x[1:]


def at_one_hertz(readings):
    steps = np.arange(readings.shape[1])[:, None]
    return np.where((steps % 100 == 0) & (steps > 0), readings, np.nan)


@functools.cache
def inertial(count):
    """It starts at rest, and is at full speed two steps later."""
    rng, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 3000)
    circle = 5 * np.c_[np.sin(angles), np.cos(angles), 0 * angles]
    velocity = np.diff(circle, axis=0, prepend=circle[:1]) / DT
    push = np.diff(velocity, axis=0, prepend=velocity[:1]) / DT
    velocity = np.vstack([np.zeros(3), np.cumsum(push * DT, axis=0)[:-1]])
    moves = (velocity + push * DT / 2) * DT
    position = circle[0] + np.vstack([np.zeros(3), np.cumsum(moves, axis=0)[:-1]])
    truth = np.c_[np.tile([1, 0, 0, 0], (3000, 1)), velocity, position]
    u = np.c_[0 * push, push - GRAVITY] + 0.01 * rng.normal(size=(count, 3000, 6))
    y = (LANDMARKS - position[:, None]).reshape(-1, 9) + 0.1 * rng.normal(size=(count, 3000, 9))
    deviations = np.repeat([np.radians(15), 0, 1], 3) / 3**0.5
    errors = deviations * rng.normal(size=(count, 9))
    q = Rotation.from_rotvec(errors[:, :3]).as_quat()[:, [3, 0, 1, 2]]
    return Runs(
        fields=dict(f=fly, h=see, Q=1e-4 * np.eye(6), R=0.01 * np.eye(9)),
        truth=truth,
        starts=np.c_[q, truth[0, 4:] + errors[:, 3:]],
        P0=np.diag(deviations**2),
        y=at_one_hertz(y),
        u=u,
        plain=SPACES["UKF SO(3)xR6"],
        parts=(slice(3), slice(6, 9)),
        first=1,
    )


@functools.cache
def planar(count):
    rng, rate = np.random.default_rng(1), 2 * np.pi / 40
    heading = rate * DT * np.arange(4000)
    moves = 5 * rate * DT * np.c_[np.cos(heading), np.sin(heading)]
    truth = np.c_[heading, np.cumsum(moves, axis=0) - moves]
    deviations = np.array([0.01, 0.01, np.radians(1)])
    spread = np.array([np.radians(45), 0, 0])
    return Runs(
        fields=dict(f=roll, h=locate, Q=np.diag(deviations**2), R=np.eye(2)),
        truth=truth,
        starts=spread * rng.normal(size=(count, 3)),
        P0=np.diag(spread**2),
        y=at_one_hertz(truth[:, 1:] + rng.normal(size=(count, 4000, 2))),
        u=[5 * rate, 0, rate] + deviations * rng.normal(size=(count, 4000, 3)),
        plain=SPACES["UKF SO(2)xR2"],
        parts=(slice(1), slice(1, 3)),
        first=2000,
    )


def scores(problem, name, count, as_published):
    """For each run, the mean square errors of the attitude and the position, and their NEES."""
    runs = {"inertial": inertial, "planar": planar}[problem](count)
    invariant = SE23("world") if problem == "inertial" else SE2()
    space = SPACES.get(name, runs.plain if name == "EKF" else invariant)
    reset = not as_published
    unscented = CentredUnscented if as_published else kf.Unscented
    rule = unscented(1e-3, reset=reset) if name in SPACES else kf.Extended(reset=reset)

    def to_plain(x):
        zero = jnp.zeros(space.dim)
        slope = jax.jacfwd(lambda d: runs.plain.local(x, space.retract(x, d)))(zero)
        return slope.at[3:, :3].multiply(-1) if as_published and space == SE23("world") else slope

    fields = runs.fields
    if as_published and (problem, name) == ("planar", "invariant EKF"):
        fields = fields | {"Q": np.diag(np.roll(np.diag(fields["Q"]), -1))}

    into = np.linalg.inv(jax.jit(jax.vmap(to_plain))(runs.starts))
    model = kf.NonlinearGaussian(
        **fields, m0=runs.starts, P0=into @ runs.P0 @ into.mT, nonadditive="f", manifold=space
    )
    found = kf.filter(model, runs.y, runs.u, approximation=rule, every=EVERY)
    errors = np.asarray(runs.plain.local(found.means, runs.truth[::EVERY]))
    out = np.asarray(jax.jit(jax.vmap(jax.vmap(to_plain)))(found.means))
    covs = out @ np.asarray(found.covs) @ out.mT
    late = slice(-(-runs.first // EVERY), None)
    squares, nees = [], []
    for part in runs.parts:
        e, P = errors[..., part], covs[:, late, part, part]
        squares.append(np.mean(np.sum(e**2, axis=-1), axis=1))
        nees.append(np.mean(e[:, late] * np.linalg.solve(P, e[:, late, :, None])[..., 0], (1, 2)))
    return np.array([np.degrees(np.degrees(squares[0])), squares[1], *nees]).T
