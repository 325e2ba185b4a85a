"""`jaxkf check`: what runs here, whether the back ends agree on it, and how fast each is."""

import importlib.metadata
import platform
import statistics
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from jaxkf.engine import agreement, backends

_PACKAGES = ("jax", "jaxlib", "llvmlite", "equinox", "numpy")
_SYSTEMS, _STEPS, _TIMED_CALLS = 1024, 100, 5
_NOISE: dict[str, Any] = {"Q": 0.1, "R": 0.1, "P0": 1.0}


def check_command(args: Namespace) -> int:
    """The exit code is 1 if the back ends disagree, or a kernel fails."""
    devices = jax.devices()
    _say("Versions", f"jaxkf {kf.__version__}, {', '.join(map(_version, _PACKAGES))}")
    _say("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    _say("Device", f"{len(devices)} x {devices[0].device_kind} ({devices[0].platform})")
    chosen, obstacle = backends.current(), _obstacle()
    _say("Back end", f"{'scan' if obstacle or chosen == 'scan' else 'fused'} (set to {chosen})")
    if obstacle:
        _say("Agreement", f"not tried. {obstacle}")
        return int("trial kernel" in obstacle)
    passed = [
        _probe("operations", agreement.check, x64=False),
        _probe("operations", agreement.check, x64=True),
        _probe("larger arrays", lambda: agreement.check(agreement.TEAM_STATES), x64=True),
        _probe("linear filter", _likelihoods, x64=True),
        _probe("nonlinear study", _study, x64=True),
    ]
    if all(passed):
        fused, scan = (_seconds(name) / (_SYSTEMS * _STEPS) * 1e9 for name in ("fused", "scan"))
        work = f"the likelihood of {_SYSTEMS:,} systems of 4 states, {_STEPS} steps"
        _say(
            "Timing", f"fused {fused:.3g} ns a step, scan {scan:.3g}: {scan / fused:.1f}x ({work})"
        )
    else:
        _say("Remedy", "set JAXKF_BACKEND=scan, and please report this output")
    return int(not all(passed))


def _say(topic: str, text: str) -> None:
    print(f"{topic:<10} {text}", flush=True)


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def _obstacle() -> str | None:
    """Why kernels cannot serve. On a GPU this makes the trial in a process of its own."""
    try:
        with kf.backend("fused"):
            kf.dlyap(0.5, 1.0)
    except NotImplementedError as error:
        return str(error)
    return None


def _probe(name: str, probe: Callable[[], None], x64: bool) -> bool:
    verdict = "ok"
    try:
        with jax.enable_x64(x64):
            probe()
    except (AssertionError, RuntimeError) as error:
        verdict = f"FAILED: {error}"
    _say("Agreement", f"{name}, float{64 if x64 else 32}: {verdict}")
    return verdict == "ok"


def _systems() -> tuple[kf.LinearGaussian, jax.Array]:
    rng = np.random.default_rng(0)
    A, C = rng.uniform(-0.3, 0.3, (_SYSTEMS, 4, 4)), rng.normal(size=(_SYSTEMS, 2, 4))
    y = rng.normal(size=(_SYSTEMS, _STEPS, 2))
    y[::3, 5::7, 0] = np.nan
    fields: dict[str, Any] = {"A": A, "C": C}
    return kf.LinearGaussian(**fields, **_NOISE), jnp.asarray(y)


def _likelihoods() -> None:
    agreement.compare(lambda: kf.log_likelihood(*_systems()))


def _bearing(x: jax.Array, u: Any, t: Any) -> jax.Array:
    return jnp.arctan2(jnp.sin(x[0]), 2 + jnp.tanh(x[0]))


def _study() -> None:
    model = kf.NonlinearGaussian(f=lambda x, u, t: 0.9 * x, h=_bearing, **_NOISE)
    agreement.compare(lambda: kf.monte_carlo(jax.random.key(0), model, 10, 100).nees)


def _seconds(backend: str) -> float:
    times = []
    with jax.enable_x64(True), kf.backend(backend):
        problem, likelihood = _systems(), jax.jit(kf.log_likelihood)
        for _ in range(_TIMED_CALLS):
            start = time.perf_counter()
            jax.block_until_ready(likelihood(*problem))
            times.append(time.perf_counter() - start)
    return statistics.median(times)
