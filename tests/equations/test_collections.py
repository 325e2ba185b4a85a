"""The DAREX and CAREX benchmark collections of Benner, Laub, Mehrmann and Abels."""

import json

import numpy as np
import pytest

import jaxkf as kf
from tests.equations.problems import errors, quietly

# Cases are padded to these numbers of states and inputs, since each shape costs a compilation.
SHAPES = [(4, 4), (30, 6), (100, 64)]


def padded(case, shape, stable):
    """The case beside stable states that cost nothing and inputs that do nothing."""
    (n, m), (states, inputs) = (case["n"], case["m"]), shape
    A, Q, R = stable * np.eye(states), np.zeros((states, states)), np.eye(inputs)
    B, S = np.zeros((2, states, inputs))
    A[:n, :n], B[:n, :m], Q[:n, :n], R[:m, :m] = (case[name] for name in "ABQR")
    S[:n, :m] = case.get("S") or 0
    return A, B, Q, R, S


@pytest.mark.parametrize(
    ("name", "solver", "stable", "count"), [("darex", kf.dare, 0, 19), ("carex", kf.care, -1, 21)]
)
@pytest.mark.slow
def test_every_case_is_accurate(reference, name, solver, stable, count):
    cases = json.loads((reference / "riccati" / f"{name}.json").read_text())
    assert len(cases) == count
    for case in cases:
        n = case["n"]
        shape = next(s for s in SHAPES if n <= s[0] and case["m"] <= s[1])
        result = quietly(solver, *padded(case, shape, stable))
        assert result.ok == (case["stability_margin"] > 0), case["name"]
        if result.ok:
            assert errors(np.asarray(result.X)[:n, :n], np.array(case["X"])) < 1e-9, case["name"]
