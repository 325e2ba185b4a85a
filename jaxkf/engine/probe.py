"""Before the first CUDA kernel runs on a real device, try one in a process of its own.

A faulty kernel poisons the CUDA context of its process, so that must not be the user's.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib

import jaxkf
from jaxkf.engine import cards
from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.fused.toolchain import binding
from jaxkf.support.cache import cache_folder
from jaxkf.support.reporting import warn

SKIP = "JAXKF_SKIP_TRIAL"
THREADS_PASSED = "Single threads have passed."
# With -P the working folder is not searched, so this very jaxkf is imported by its place.
_PROGRAM = """import sys
sys.path.insert(0, sys.argv[1])
import jaxkf
del sys.path[0]
from jaxkf.engine import trial
trial.main()
"""
COMMAND = [sys.executable, "-P", "-c", _PROGRAM, str(Path(jaxkf.__file__).parent.parent)]
_SECONDS = 180
# Of JAX's variables only these say how to reach the GPU. The others change what a program does.
_KEPT = ("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "JAX_PJRT_CLIENT_CREATE_OPTIONS")
_DROPPED = ("JAX_", "JAXKF_", "PYTHONWARNINGS", "PYTHONINSPECT")


class Fault(NamedTuple):
    reason: str
    of_teams: bool
    """Whether kernels with a thread for each member have passed."""


def trusted(card: cards.Card) -> cards.Card:
    """The card without what has failed on it. Raises `Unservable` if that is every kernel."""
    found = fault()
    if found and not found.of_teams:
        raise Unservable(found.reason)
    return card._replace(teams=False) if found else card


@functools.cache
def fault() -> Fault | None:
    """Why fused kernels cannot be trusted on this machine's GPU, if they cannot. It warns once.

    Only a pass is kept for later processes, since a failure may come from a card that was busy.
    """
    if os.environ.get(SKIP, "0") not in ("", "0") or not has_device():
        return None
    folder = cache_folder()
    passed = folder and folder / f"trial-{hashlib.sha256(_setup().encode()).hexdigest()[:32]}"
    if passed and passed.exists():
        return None
    cause, output = _try()
    if cause:
        of_teams = THREADS_PASSED in output
        reason = f"a trial kernel{' for teams of threads' * of_teams} failed on this GPU ({cause})"
        result = "Larger models run slower" if of_teams else 'The slower "scan" back end is used'
        warn(
            f"{result}, since {reason}. JAXKF_BACKEND=scan skips the trial, and {SKIP}=1 uses "
            "kernels without it."
        )
        return Fault(reason, of_teams)
    if passed:
        with contextlib.suppress(OSError):
            passed.touch()
    return None


def has_device() -> bool:
    return bool(cards.local())


def _try() -> tuple[str | None, str]:
    """The cause of any failure, and what the trial has printed."""
    # In a frozen or an embedding program, `sys.executable` would start that program again.
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.startswith("python"):
        return "this program has no Python interpreter to run it with", ""
    try:
        child = subprocess.run(
            COMMAND,
            env=_environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SECONDS,
        )
    except subprocess.TimeoutExpired as error:
        return f"it did not end in {_SECONDS} s", str(error.stdout)
    except OSError as error:
        return str(error), ""
    return _cause(child.stderr, child.returncode) if child.returncode else None, child.stdout


def _environment() -> dict[str, str]:
    inherited = {k: v for k, v in os.environ.items() if k in _KEPT or not k.startswith(_DROPPED)}
    # Python itself ignores the entries that are not strings.
    folders = (os.path.realpath(entry) for entry in sys.path if isinstance(entry, str))
    settings = {
        SKIP: "1",
        "JAX_PLATFORMS": "cuda,cpu",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "PYTHONPATH": os.pathsep.join(path for path in folders if path != os.path.realpath(".")),
    }
    # `jax.distributed` gives a process some of the visible cards, and the others may be in use.
    for card in cards.local()[:1]:
        number = card.local_hardware_id
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        settings["CUDA_VISIBLE_DEVICES"] = visible.split(",")[number] if visible else str(number)
    return inherited | settings


def _cause(errors: str, code: int) -> str:
    """The first line of the last exception, which notes may follow, or else the last words."""
    _, has_traceback, rest = errors.rpartition("Traceback (most recent call last):")
    lines = [line for line in rest.splitlines() if line and not line[0].isspace()]
    if lines:
        return lines[0 if has_traceback else -1]
    return (code < 0 and signal.strsignal(-code)) or f"exit code {code}"


def _setup() -> str:
    """Everything that the verdict depends on."""
    own = [(card.device_kind, card.client.platform_version) for card in cards.local()[:1]]
    versions = jaxkf.__version__, jax.__version__, jaxlib.__version__, binding().llvm_version_info
    return repr((THREADS_PASSED, own, _driver(), versions, os.environ.get("XLA_FLAGS")))


def _driver() -> tuple[str, int]:
    """Its release, where Linux tells it, and the version of CUDA that it supports."""
    release = ""
    version = ctypes.c_int()
    with contextlib.suppress(OSError):
        release = Path("/proc/driver/nvidia/version").read_text()
    with contextlib.suppress(OSError):
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(version))
    return release, version.value
