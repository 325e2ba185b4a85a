"""Traced, not compiled: precision follows the inputs, and the code suits a GPU."""

import re

import jax
import numpy as np
import pytest

import jaxkf as kf
from tests.control.problems import random_fields

FIELDS = {name: array.astype(np.float32) for name, array in random_fields().items()}
COST = kf.QuadraticCost(state=1, input=1, terminal=1, discount=0.9)
SERIES, TIMES = np.ones((4, 2), np.float32), np.arange(4.0)
DISCRETE, CONTINUOUS = kf.LinearGaussian, kf.ContinuousLinearGaussian


def live_step(model):
    controller = kf.lqg(model, COST, horizon=1)
    return controller.step(controller.start(), SERIES[0])


CALLS = {
    "discretize": (CONTINUOUS, lambda model: kf.discretize(model, times=TIMES)),
    "stationary_prior": (CONTINUOUS, kf.stationary_prior),
    "fixed_gain_filter": (DISCRETE, lambda model: kf.fixed_gain_filter(model, SERIES, SERIES)),
    "kalman_bucy": (CONTINUOUS, lambda model: kf.kalman_bucy(model, SERIES, SERIES, times=TIMES)),
    "finite continuous lqg": (CONTINUOUS, lambda model: kf.lqg(model, COST, horizon=2)),
    "live step": (DISCRETE, live_step),
    "expected_cost": (DISCRETE, lambda model: kf.expected_cost(model, COST, kf.lqg(model, COST))),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_single_precision_stays_single_and_no_library_or_host_is_called(name):
    kind, call = CALLS[name]
    lowered = jax.jit(call).trace(kind(**FIELDS)).lower(lowering_platforms=("cuda",))
    assert np.float64 not in [leaf.dtype for leaf in jax.tree.leaves(lowered.out_info)]
    assert not re.findall(r"custom_call @\w*(?:callback|solver|cublas)\w*", lowered.as_text())
