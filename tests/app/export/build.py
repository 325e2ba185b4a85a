"""Compile exported code, and call it from Python."""

import ctypes
import subprocess

import numpy as np

import jaxkf as kf

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def check_folder(folder, name="kalman"):
    """Its own test passes under the sanitizers, and it has no warnings as C99 or as C++."""
    flags = " ".join(["-std=c99", *STRICT, *SANITIZED])
    assert "passed" in run("make", "test", f"CFLAGS={flags}", cwd=folder)
    run("g++", "-xc++", "-std=c++11", *STRICT, "-fsyntax-only", f"{name}.c", cwd=folder)


class Exported:
    """The functions of `kalman.c`, on one struct, which begins with `Q` and `R`."""

    def __init__(self, model, folder, **options):
        kf.export_c(model, folder, **options)
        check_folder(folder)
        run("gcc", "-O1", "-shared", "-fPIC", "kalman.c", "-lm", "-o", "kalman.so", cwd=folder)
        self.library = ctypes.CDLL(str(folder / "kalman.so"))
        self.dtype = np.dtype(options.get("precision", "float64"))
        self.struct = np.zeros(1 << 16, self.dtype)
        self("init")

    def __call__(self, verb, *arguments):
        def passed(value):
            if isinstance(value, float):
                return np.ctypeslib.as_ctypes_type(self.dtype)(value)
            return None if value is None else np.ascontiguousarray(value, self.dtype).ctypes

        return getattr(self.library, f"kalman_{verb}")(*map(passed, (self.struct, *arguments)))

    def read(self, verb, *shape):
        self(verb, out := np.zeros(shape, self.dtype))
        return out

    def filter(self, y, u, size, dim, gaps=None):
        means, covs = [], []
        for t, reading in enumerate(y):
            if t:
                dt = 0.0 if gaps is None else float(gaps[t - 1])
                assert self("predict", None if u is None else u[t - 1], dt) == 0
            assert self("update", reading, None if u is None else u[t]) == 0
            means.append(self.read("mean", size))
            covs.append(self.read("cov", dim, dim))
        return np.array(means), np.array(covs)
