"""Range-and-bearing tracking of a target at nearly constant velocity, by EKF and by UKF.

Each library returns the filtered means and the log-likelihood. The targets stay east of the sensor,
because dynamax cannot wrap a bearing.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from benchmarks.harness import Entry, Workload, close

RUNS, STEPS = 4096, 200
ALPHA, BETA, KAPPA = 1.0, 2.0, 0.0
A = np.kron([[1.0, 1], [0, 1]], np.eye(2))
Q = 1e-3 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
R = np.diag([1.0, 1e-4])
# kalman-py predicts before its first reading, so the others start one step on from here.
BEFORE = np.array([300.0, -100, 1, 1]), np.diag([25.0, 25, 0.01, 0.01])
M0, P0 = A @ BEFORE[0], A @ BEFORE[1] @ A.T + Q


def move(x, *_):
    return jnp.array([x[0] + x[2], x[1] + x[3], x[2], x[3]])


def radar(x, *_):
    return jnp.array([jnp.sqrt(x[0] ** 2 + x[1] ** 2), jnp.arctan2(x[1], x[0])])


def model() -> kf.NonlinearGaussian:
    return kf.NonlinearGaussian(f=move, h=radar, Q=Q, R=R, m0=M0, P0=P0, obs_angles=[1])


@functools.cache
def readings() -> jax.Array:
    return kf.simulate(jax.random.key(0), model(), STEPS, runs=RUNS).observations


def ours(unscented: bool) -> Entry:
    rule = kf.Unscented(ALPHA, BETA, KAPPA) if unscented else kf.Extended()
    tracker, y = model(), readings()

    def run():
        result = kf.filter(tracker, y, approximation=rule, covariances=False)
        return result.means, result.log_likelihood

    return Entry(run, RUNS * STEPS)


def dynamax(unscented: bool) -> Entry:
    from dynamax import nonlinear_gaussian_ssm as peer

    parameters = peer.ParamsNLGSSM(
        *map(jnp.asarray, (M0, P0)), move, jnp.asarray(Q), radar, jnp.asarray(R)
    )

    def one(y):
        if unscented:
            rule = peer.UKFHyperParams(ALPHA, BETA, KAPPA)
            result = peer.unscented_kalman_filter(parameters, y, rule)
        else:
            result = peer.extended_kalman_filter(parameters, y)
        return result.filtered_means, jnp.ravel(result.marginal_loglik)[-1]

    return _batched(one)


def kalman_py(unscented: bool) -> Entry:
    from kalman_py.backends.jax_backend import _ekf_filter, _ukf_filter
    from kalman_py.backends.numpy_backend import sigma_weights

    start, dts = tuple(map(jnp.asarray, (Q, R, *BEFORE))), jnp.ones(STEPS)
    shared = dict(f=move, h=radar, residual=None, square_root=False)

    def one(y):
        if unscented:
            w = sigma_weights(4, ALPHA, BETA, KAPPA, np.dtype(y.dtype))
            result, _ = _ukf_filter(
                *start, y, dts, w.mean, w.cov, w.gamma, vectorized=False, center_sign=1.0, **shared
            )
        else:
            result = _ekf_filter(*start, y, dts, jac_f=None, jac_h=None, **shared)
        return result.means, result.log_likelihood

    return _batched(one)


def _batched(one) -> Entry:
    return Entry(functools.partial(jax.jit(jax.vmap(one)), readings()), RUNS * STEPS)


WORKLOADS = [
    Workload(
        name,
        f"{RUNS:,} runs of range-and-bearing tracking, 4 states, {name.upper()}",
        "step",
        functools.partial(ours, unscented),
        {
            "dynamax": functools.partial(dynamax, unscented),
            "kalman-py": functools.partial(kalman_py, unscented),
        },
        must=20,
        aim=60,
        # dynamax adds 1e-9 to a bearing's variance of 1e-4.
        agree=functools.partial(close, tolerance=1e-5),
    )
    for name, unscented in [("ekf", False), ("ukf", True)]
]
