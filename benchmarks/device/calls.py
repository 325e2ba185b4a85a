"""The kinds of call that are checked and timed, on dense, stable models of any size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from benchmarks.workloads import filtering
from benchmarks.workloads.filtering import Inputs, model_of

# The kinds in which a member with a very wide prior is repeated in the factored form.
WITH_FALLBACK = ("likelihood", "gradient", "smoother", "ekf")
_DIFFERENT_MODELS = 4096


class Case(NamedTuple):
    kind: str
    states: int
    precision: str
    members: int
    steps: int

    @property
    def readings(self) -> int:
        return min(4, self.states // 2)


def problem(case: Case, vague: bool = False) -> Inputs:
    """A study has one model. If `vague`, the second member needs the factored form."""
    count = None if case.kind == "study" else min(case.members, _DIFFERENT_MODELS)
    size = filtering.Size(count, count, case.steps, case.states, case.readings, case.precision)
    p = filtering.make(size)
    if count and count < case.members:
        p = Inputs(*(jnp.resize(array, (case.members, *array.shape[1:])) for array in p))
    if vague:
        width = 1e8 if case.precision == "float64" else 1e4
        p = p._replace(AAt=p.AAt.at[1].set(width * jnp.eye(case.states, dtype=case.precision)))
    return p


def move(A, x):
    return A @ x + 0.02 * jnp.sin(x)


def read(C, x):
    return C @ x + 0.1 * jnp.tanh(C @ x)


def _ekf(p: Inputs):
    def one(p: Inputs):
        model = kf.NonlinearGaussian(
            f=lambda x, u, t: move(p.A, x),
            h=lambda x, u, t: read(p.C, x),
            Q=p.Q,
            R=p.R,
            m0=jnp.zeros_like(p.A[0]),
            P0=p.AAt + p.Q,
        )
        return kf.log_likelihood(model, p.y)

    return jax.vmap(one)(p)


def _fit(p: Inputs):
    learn = {"Q": "scale", "R": "scale"}
    return kf.fit(model_of(p), p.y, learn=learn, pool=False).log_likelihood


def call(case: Case):
    """The function of `Inputs`. Each of its results has a first axis of members or of steps."""
    return {
        "likelihood": filtering.ours,
        "gradient": filtering.score_of(filtering.ours),
        "smoother": lambda p: filtering.our_smoother(model_of(p), p.y),
        "study": lambda p: (
            kf.monte_carlo(jax.random.key(0), model_of(p), case.steps, case.members).nees
        ),
        "fit": _fit,
        "ekf": _ekf,
        "dare": lambda p: kf.dare(p.A, p.C.mT, p.Q, p.R).X,
    }[case.kind]


def difference(found, expected) -> float:
    """The largest in any member, relative to that member's largest entry. It is NaN if any is."""

    def of(a, b):
        a, b = (np.asarray(each, np.float64).reshape(len(each), -1) for each in (a, b))
        return np.max(np.abs(a - b).max(axis=1) / np.abs(b).max(axis=1))

    return float(np.max(list(map(of, jax.tree.leaves(found), jax.tree.leaves(expected)))))


def tolerance(case: Case) -> float:
    return 1e-8 if case.precision == "float64" else 1e-3
