"""Print the accuracy table of docs/equations.md.

JAXKF_REFERENCE_DATA=folder python -m benchmarks.riccati_accuracy
"""

import json
import os
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.linalg

import jaxkf as kf

COLLECTIONS = {
    "darex": (kf.dare, scipy.linalg.solve_discrete_are),
    "carex": (kf.care, scipy.linalg.solve_continuous_are),
}


def relative_error(X, expected):
    error = np.linalg.norm(X - expected) / np.linalg.norm(expected)
    return f"{error:.0e}" if error else "0"


def row(case, ours, theirs):
    A, B, Q, R, expected = (np.array(case[name], float) for name in "ABQRX")
    S = np.array(case.get("S") or np.zeros_like(B), float)
    result = ours(A, B, Q, R, S)
    error = relative_error(result.X, expected) if result.ok else "`ok=False`"
    scipy_error = "(reference)"
    if case["X_from"] != "scipy":
        scipy_error = relative_error(theirs(A, B, Q, R, s=S if S.any() else None), expected)
    return f"| {case['name']} | {case['n']} | {case['m']} | {error} | {scipy_error} |"


def main():
    folder = os.environ.get("JAXKF_REFERENCE_DATA")
    if not folder:
        sys.exit("Set JAXKF_REFERENCE_DATA to the folder that holds riccati/darex.json.")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kf.JaxkfWarning)
    print("| Case | n | m | jaxkf | SciPy |\n| --- | --- | --- | --- | --- |")
    for name, solvers in COLLECTIONS.items():
        for case in json.loads((Path(folder) / "riccati" / f"{name}.json").read_text()):
            print(row(case, *solvers), flush=True)


if __name__ == "__main__":
    main()
