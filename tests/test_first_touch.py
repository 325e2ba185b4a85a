"""What only a fresh process shows."""

import subprocess
import sys

import pytest

TRACES = """
import jax, numpy as np, jaxkf as kf
traces = []
@jax.jit
def loss(q):
    traces.append(q)
    with kf.backend("scan"):
        return kf.log_likelihood(kf.LinearGaussian(A=1, C=1, Q=q, R=1, P0=1), np.ones(3, "f4"))
loss(1.0), loss(2.0)
print(len(traces))
"""
INTERRUPT = """
import os, signal, time, jax, numpy as np, jaxkf as kf
from jaxkf.engine.fused import cpu
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
model, y = kf.LinearGaussian(A=1, C=1, Q=1e-6, R=1e-4, P0=1e14), np.ones((5, 1), "f4")
compiled, write = jax.jit(kf.log_likelihood).lower(model, y).compile(), cpu.write
cpu.write = lambda *args: (os.kill(os.getpid(), signal.SIGINT), write(*args))[1]
try:
    compiled(model, y).block_until_ready()
    time.sleep(30)
except KeyboardInterrupt:
    print("interrupted", np.isfinite(compiled(model, y)))
"""


def printed(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.slow
def test_touching_the_library_first_inside_jit_traces_nothing_again():
    assert printed(TRACES) == "1"


@pytest.mark.slow
def test_ctrl_c_while_a_fallback_is_compiled_stays_ctrl_c():
    assert printed(INTERRUPT) == "interrupted True"
