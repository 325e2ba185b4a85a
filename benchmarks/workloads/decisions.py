"""Value and policy iteration beside quantecon, on one large problem and on many small ones."""

import functools

import jax
import numpy as np

import jaxkf as kf
from benchmarks.harness import Entry, Workload

DISCOUNT = 0.95
PEER_PROBLEMS = 100


@functools.cache
def problems(count, states, actions):
    """Dense random problems whose rows put most of their weight on about ten successors."""
    rng = np.random.default_rng(0)
    transitions = rng.dirichlet(np.full(states, 10 / states), (count, states, actions))
    return transitions, rng.random((count, states, actions))


def ours(method, count, states, actions):
    arrays = jax.device_put([a if count > 1 else a[0] for a in problems(count, states, actions)])
    solve = getattr(kf.dp, method)
    return Entry(lambda: np.atleast_2d(solve(*arrays, DISCOUNT).value), count)


def quantecon(method, count, states, actions):
    from quantecon.markov import DiscreteDP

    transitions, costs = (a[:PEER_PROBLEMS] for a in problems(count, states, actions))
    rewards = -costs
    # Its values are within epsilon / 2, so this asks for the same 1e-8 of a value of about 2.
    options = {"method": method, "epsilon": 4e-8, "max_iter": 10_000}

    def run():
        pairs = zip(rewards, transitions, strict=True)
        return -np.array([DiscreteDP(r, p, DISCOUNT).solve(**options).v for r, p in pairs])

    return Entry(run, len(costs))


def workload(method, suffix, summary, sizes, must):
    return Workload(
        name=method.replace("_", "-") + suffix,
        summary=f"{method.replace('_', ' ')}: {summary}",
        unit="problem",
        ours=functools.partial(ours, method, *sizes),
        peers={"quantecon": functools.partial(quantecon, method, *sizes)},
        must=must,
    )


WORKLOADS = [
    workload(method, *case)
    for method in ("value_iteration", "policy_iteration")
    for case in (
        ("", "one problem of 1,000 states and 10 actions", (1, 1000, 10), 1),
        ("-batch", "1,000 problems of 20 states and 5 actions", (1000, 20, 5), 5),
    )
]
