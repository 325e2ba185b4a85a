"""Monte Carlo studies: beside dynamax, on two devices, and in closed loop over many systems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from benchmarks.harness import Entry, Workload
from benchmarks.workloads.filtering import SYSTEMS, Size, dynamax_parameters, make, model_of

STEPS, RUNS, SWEEP_RUNS = 200, 4096, 64
ONE_MODEL = Size(None, None)
TWO_DEVICES = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}


def study(runs=RUNS, devices=None) -> Entry:
    model, key = model_of(make(ONE_MODEL)), jax.random.key(0)
    return Entry(
        lambda: kf.monte_carlo(key, model, STEPS, runs, devices=devices).nees, runs * STEPS
    )


def dynamax() -> Entry:
    """Under `vmap` the runs share their covariances, and each of those is inverted once."""
    from dynamax.linear_gaussian_ssm import lgssm_filter, lgssm_joint_sample

    def one_run(parameters, key):
        states, readings = lgssm_joint_sample(parameters, key, STEPS)
        filtered = lgssm_filter(parameters, readings)
        errors = filtered.filtered_means - states
        precisions = jnp.linalg.inv(filtered.filtered_covariances)
        return jnp.einsum("ti,tij,tj->t", errors, precisions, errors)

    @jax.jit
    def nees(problem, key):
        runs = jax.vmap(one_run, (None, 0))
        return runs(dynamax_parameters(problem), jax.random.split(key, RUNS)).mean(axis=0)

    return Entry(functools.partial(nees, make(ONE_MODEL), jax.random.key(0)), RUNS * STEPS)


def systems(devices=None) -> Entry:
    problem = make(SYSTEMS)
    run = functools.partial(kf.log_likelihood, model_of(problem), problem.y, devices=devices)
    return Entry(run, SYSTEMS.series * STEPS)


@functools.cache
def loops():
    size = Size(SYSTEMS.models, None)
    B = np.random.default_rng(1).normal(size=(size.models, size.states, 1))
    model, cost = model_of(make(size)).replace(B=B), kf.QuadraticCost(state=1, input=1)
    return model, cost, kf.lqg(model, cost)


def sweep(count=SYSTEMS.models) -> Entry:
    (model, cost, controller), key = loops(), jax.random.key(0)

    def simulated(model, controller):
        return kf.monte_carlo(key, model, STEPS, SWEEP_RUNS, controller=controller, cost=cost).cost

    if count == SYSTEMS.models:
        return Entry(lambda: simulated(model, controller), count * SWEEP_RUNS * STEPS)
    each = [jax.tree.map(lambda array, k=k: array[k], controller) for k in range(count)]
    return Entry(
        lambda: np.array([simulated(c.model, c) for c in each]), count * SWEEP_RUNS * STEPS
    )


def within_chance(ours, theirs) -> bool:
    """Two independent means of chi-squares with 4 degrees of freedom, at five standard errors."""
    return np.abs(ours - theirs).max() < 5 * (2 * 8 / RUNS) ** 0.5


WORKLOADS = [
    Workload(
        "monte-carlo",
        "simulate, filter and score 4,096 runs",
        "step",
        study,
        {"dynamax": dynamax},
        must=8,
        aim=20,
        agree=within_chance,
    ),
    Workload(
        "monte-carlo-devices",
        "65,536 runs on two CPU devices, against one",
        "step",
        functools.partial(study, 16 * RUNS, devices=2),
        {"one device": functools.partial(study, 16 * RUNS)},
        environment=TWO_DEVICES,
    ),
    Workload(
        "systems-devices",
        "`systems` on two CPU devices, against one",
        "step",
        functools.partial(systems, devices=2),
        {"one device": systems},
        environment=TWO_DEVICES,
    ),
    Workload(
        "closed-loop-sweep",
        "4,096 different systems under their LQG controllers, 64 runs each",
        "step",
        sweep,
        {"one system at a time": functools.partial(sweep, 32)},
    ),
]
