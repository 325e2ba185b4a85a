"""The same calls as people write them in JAX: `vmap` of a `lax.scan`, with `jnp.linalg`."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from benchmarks.device.calls import Case, move, read
from benchmarks.workloads import filtering
from benchmarks.workloads.filtering import Inputs

_DOUBLINGS = 10


def _filter(p: Inputs, f=jnp.matmul, h=jnp.matmul):
    """For each step the log-likelihood, and the filtered and the next predicted moments."""

    def step(belief, y):
        x, P = belief
        C = p.C if h is jnp.matmul else jax.jacfwd(h, 1)(p.C, x)
        root = jnp.linalg.cholesky(C @ P @ C.T + p.R)
        v = y - h(p.C, x)
        K = cho_solve((root, True), C @ P).T
        squares = v @ cho_solve((root, True), v) + len(y) * jnp.log(2 * jnp.pi)
        x = x + K @ v
        P = P - K @ C @ P
        P = (P + P.T) / 2
        A = p.A if f is jnp.matmul else jax.jacfwd(f, 1)(p.A, x)
        following = f(p.A, x), A @ P @ A.T + p.Q
        return following, (-squares / 2 - jnp.log(jnp.diag(root)).sum(), (x, P), following)

    return lax.scan(step, (jnp.zeros_like(p.A[0]), p.AAt + p.Q), p.y)[1]


def _likelihood(p: Inputs, **functions):
    return _filter(p, **functions)[0].sum()


def _smoother(p: Inputs):
    def step(later, now):
        (x, P), (predicted, spread) = now
        G = jnp.linalg.solve(spread, p.A @ P).T
        smoothed = x + G @ (later[0] - predicted), P + G @ (later[1] - spread) @ G.T
        return smoothed, smoothed

    _, filtered, predicted = _filter(p)
    last = jax.tree.map(lambda rows: rows[-1], predicted)
    return lax.scan(step, last, (filtered, predicted), reverse=True)[1]


def _study(case: Case, p: Inputs):
    def run(key):
        first, moves, readings = jax.random.split(key, 3)

        def draw(key, cov, *shape):
            return (
                jax.random.normal(key, (*shape, len(cov)), cov.dtype) @ jnp.linalg.cholesky(cov).T
            )

        start = draw(first, p.AAt + p.Q)
        states = lax.scan(lambda x, w: (p.A @ x + w, x), start, draw(moves, p.Q, case.steps))[1]
        means, covs = _filter(p._replace(y=states @ p.C.T + draw(readings, p.R, case.steps)))[1]
        return jnp.einsum("ti,tij,tj->t", means - states, jnp.linalg.inv(covs), means - states)

    return jax.vmap(run)(jax.random.split(jax.random.key(0), case.members)).mean(axis=0)


def _dare(p: Inputs):
    def double(terms, _):
        A, G, H = terms
        W = jnp.linalg.inv(jnp.eye(len(A), dtype=A.dtype) + G @ H)
        return (A @ W @ A, G + A @ W @ G @ A.T, H + A.T @ H @ W @ A), None

    start = p.A, p.C.T @ jnp.linalg.solve(p.R, p.C), p.Q
    return lax.scan(double, start, length=_DOUBLINGS)[0][2]


def call(case: Case):
    """None for a fit, which would need an optimizer of its own."""
    return {
        "likelihood": jax.vmap(_likelihood),
        "gradient": filtering.score_of(jax.vmap(_likelihood)),
        "smoother": jax.vmap(_smoother),
        "study": functools.partial(_study, case),
        "ekf": jax.vmap(functools.partial(_likelihood, f=move, h=read)),
        "dare": jax.vmap(_dare),
    }.get(case.kind)
