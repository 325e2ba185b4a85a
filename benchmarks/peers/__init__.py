"""Peers in C++. They need g++ and Eigen, which Debian has as libeigen3-dev."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxkf as kf

_EIGEN = [Path(root, "include/eigen3") for root in ("/usr", "/usr/local", "/opt/homebrew")]
_FLAGS = ["-O3", "-march=native", "-DNDEBUG", "-fopenmp", "-w", "-shared", "-fPIC"]


def missing() -> str | None:
    """What must still be installed, if anything."""
    has_all = shutil.which("g++") and any(folder.is_dir() for folder in _EIGEN)
    return None if has_all else "g++ and Eigen (libeigen3-dev)"


def compiled(source: str, function: str, **sizes: int) -> Callable[..., np.ndarray]:
    """It takes counts and arrays, and gives a number for each of the first count."""
    own = getattr(_library(source, tuple(sizes.items())), function)

    def call(count: int, steps: int, *arrays: np.ndarray) -> np.ndarray:
        arrays = (*(np.ascontiguousarray(a, float) for a in arrays), np.empty(count))
        own(
            ctypes.c_long(count),
            ctypes.c_long(steps),
            *(ctypes.c_void_p(a.ctypes.data) for a in arrays),
        )
        return arrays[-1]

    return call


def exported(model, **options) -> Callable[..., tuple[np.ndarray, float]]:
    """A model's exported filter, built as the peers are. It gives the means and the likelihood."""
    with tempfile.TemporaryDirectory() as folder:
        source = kf.export_c(model, folder, **options)[1]
        driver = Path(__file__).with_name("exported.c")
        command = ["gcc", *_FLAGS, f"-I{folder}", source, driver, "-lm", "-o", f"{folder}/own.so"]
        subprocess.run(command, check=True)
        own = ctypes.CDLL(f"{folder}/own.so").filter
    own.restype = ctypes.c_double

    def call(y: np.ndarray, u: np.ndarray, keeps_means: bool = False) -> tuple[np.ndarray, float]:
        dtype = options.get("precision", float)
        means = np.empty((len(y) * keeps_means, model.state_size), dtype)
        arrays = [np.ascontiguousarray(y, dtype), np.ascontiguousarray(u, dtype), means]
        places = (ctypes.c_void_p(a.ctypes.data if a.size else 0) for a in arrays)
        return means, own(ctypes.c_long(len(y)), *places)

    return call


@functools.cache
def _library(source: str, sizes: tuple[tuple[str, int], ...]) -> ctypes.CDLL:
    constants = "".join(f"constexpr int {name} = {value};\n" for name, value in sizes)
    text = f"#include <Eigen/Dense>\n{constants}{Path(__file__).with_name(source).read_text()}"
    with tempfile.TemporaryDirectory() as folder:
        command = [
            "g++",
            *_FLAGS,
            *(f"-I{each}" for each in _EIGEN),
            "-xc++",
            "-",
            "-o",
            f"{folder}/peer.so",
        ]
        subprocess.run(command, input=text, text=True, check=True)
        return ctypes.CDLL(f"{folder}/peer.so")
