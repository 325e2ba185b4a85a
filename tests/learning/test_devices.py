"""JAX fixes the number of devices at start-up, so this runs in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import numpy as np
import tests.conftest

import jaxkf as kf
from tests.learning.cases import level, level_log_likelihood, maximum, pair, walks

y = walks(0, count=5, steps=30)
fit = kf.fit(level(), y, devices=2)
best, value = maximum(lambda Q, R: sum(level_log_likelihood(Q, R, s) for s in y), [1, 1])
assert fit.converged and len(fit.log_likelihood.sharding.device_set) == 2
np.testing.assert_allclose(pair(fit.params), best, rtol=1e-4)
np.testing.assert_allclose(fit.log_likelihood, value, atol=1e-8)
assert np.isfinite(pair(fit.standard_errors)).all()
"""


@pytest.mark.slow
def test_pooled_fit_on_two_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command, root = [sys.executable, "-c", SCRIPT], Path(__file__).parents[2]
    result = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
