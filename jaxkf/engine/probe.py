"""Before the first CUDA kernel runs on a real device, try one in a process of its own.

A faulty kernel poisons the CUDA context of its process, so that must not be the user's.
"""

import functools
import os
import subprocess
import sys

import jax

from jaxkf.support.reporting import warn

INSIDE = "JAXKF_INSIDE_PROBE"
COMMAND = [sys.executable, "-m", "jaxkf.engine.agreement"]
_SECONDS = 180


@functools.cache
def fault() -> str | None:
    """Why fused kernels cannot be trusted on this machine's GPU, if they cannot. It warns once."""
    if os.environ.get(INSIDE) or not has_device():
        return None
    settings = {INSIDE: "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    settings["PYTHONPATH"] = os.pathsep.join(sys.path)
    try:
        child = subprocess.run(
            COMMAND, env=os.environ | settings, capture_output=True, text=True, timeout=_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        cause = str(error)
    else:
        if not child.returncode:
            return None
        cause = (child.stderr.strip().splitlines() or [f"exit code {child.returncode}"])[-1]
    reason = f"a trial kernel failed on this GPU ({cause})"
    warn(f'The slower "scan" back end is used, since {reason}. JAXKF_BACKEND=scan skips the trial.')
    return reason


def has_device() -> bool:
    """Compiling for a GPU needs none."""
    try:
        return bool(jax.local_devices(backend="cuda"))
    except RuntimeError:
        return False
