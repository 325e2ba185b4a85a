"""How the benchmarks write times, ratios and the machine."""

import importlib.metadata
import os
import platform

import jax

PACKAGES = [
    "jax",
    "llvmlite",
    "cuthbert",
    "dynamax",
    "kalman-py",
    "statsmodels",
    "statsforecast",
    "ssfortran",
    "rustima",
    "filterpy",
    "scipy",
    "slycot",
    "quantecon",
]


def duration(seconds: float) -> str:
    scales = (("s", 1), ("ms", 1e-3), ("us", 1e-6))
    unit, scale = next((pair for pair in scales if seconds >= pair[1]), ("ns", 1e-9))
    return f"{digits(seconds / scale)} {unit}"


def digits(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def environment() -> str:
    installed = {
        d.name.lower().replace("_", "-"): d.version for d in importlib.metadata.distributions()
    }
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    return (
        f"Device: {jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}. "
        f"Python {platform.python_version()}, {versions}."
    )
