"""Fits beside ssfortran and statsmodels: many small ones, and one from a cold start."""

import compileall
import functools
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import jaxkf as kf
from benchmarks.harness import Entry, Workload

ROOT = Path(__file__).parents[2]
PEER_FITS = 50

_LOAD = """
import numpy as np
y = np.loadtxt("examples/data/nile.csv", delimiter=",", skiprows=1)[:, 1]
"""
_OURS = """
import jax
import jaxkf as kf
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", {cache})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(float(kf.fit(kf.LinearGaussian(A=1, C=1, Q=1, R=1), y).log_likelihood))
"""
_STATSMODELS = """
from statsmodels.tsa.statespace.structural import UnobservedComponents
print(UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=False).llf)
"""


@functools.cache
def series():
    """1,000 local levels of 100 steps, with Q / R from 0.01 to 10."""
    rng = np.random.default_rng(0)
    drift = 10 ** rng.uniform(-1, 0.5, (1000, 1))
    return drift * rng.normal(size=(1000, 100)).cumsum(axis=1) + rng.normal(size=(1000, 100))


def ours():
    model, y = kf.LinearGaussian(A=1, C=1, Q=1, R=1), series()[..., None]
    return Entry(lambda: kf.fit(model, y, pool=False).log_likelihood, len(y))


def statsmodels():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    def fit(y):
        model = UnobservedComponents(y, "llevel", use_exact_diffuse=True)
        # Its quickest form: neither standard errors nor a smoother.
        params = model.fit(disp=False, return_params=True)
        model.ssm.tolerance = 0  # its steady-state shortcut would blur the comparison
        return model.loglike(params)

    def run():
        with warnings.catch_warnings(action="ignore"):
            return np.array([fit(y) for y in series()[:PEER_FITS]])

    return Entry(run, PEER_FITS)


def ssfortran():
    """Its batch fit, on all cores, without standard errors."""
    import ssfortran as ss

    def run():
        models = [ss.StructuralModel(y, [ss.Irregular(), ss.Level()]) for y in series()]
        return np.array([found.llf for found in ss.fit_many(models, compute_cov=False)])

    return Entry(run, len(series()))


def cold(script):
    """A new process, so that the time includes importing and compiling."""
    # pip compiles a package to bytecode as it installs it, but not a checkout.
    compileall.compile_dir(ROOT / "jaxkf", quiet=1)
    command = [sys.executable, "-c", _LOAD + script]
    return Entry(lambda: np.array([float(subprocess.check_output(command, cwd=ROOT))]), 1)


def no_lower(ours, theirs):
    return bool(np.all(np.asarray(ours)[: len(theirs)] >= theirs - 1e-8))


WORKLOADS = [
    Workload(
        name="fits",
        summary="1,000 local-level fits of 100 steps, ending at a likelihood no lower",
        unit="fit",
        ours=ours,
        peers={"ssfortran": ssfortran, "statsmodels": statsmodels},
        must=120,
        aim=400,
        agree=no_lower,
    ),
    Workload(
        name="nile-cold",
        summary="one fit of the Nile in a new process, with imports and compilation",
        unit="fit",
        ours=functools.partial(cold, _OURS.format(cache=None)),
        peers={"statsmodels": functools.partial(cold, _STATSMODELS)},
        must=0.8,
        aim=1,
        agree=no_lower,
    ),
    Workload(
        name="nile-warm",
        summary="the same, with the compiled code of an earlier process",
        unit="fit",
        ours=functools.partial(cold, _OURS.format(cache="'.cache/benchmarks'")),
        peers={"statsmodels": functools.partial(cold, _STATSMODELS)},
        must=1,
        aim=1.18,
        agree=no_lower,
    ),
]
