import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf


def test_stage_and_final_cost():
    cost = kf.QuadraticCost(
        state=kf.PerStep([1, 2]), input=3, cross=[[0.5], [0]], terminal=4, discount=[1, 0.5]
    )
    assert cost.batch_shape == (2,)
    assert_allclose(cost.stage([1, 2], [-1], 1), [12, 6])
    assert_allclose(cost.final([1, 2], 2), [20, 5])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"state": [1, 2]}, "np.diag"),
        ({"state": [[1, 2], [0, 1]]}, "symmetric"),
        ({"input": -1}, "input must be positive semidefinite"),
        ({"cross": 2}, "joint weight"),
        ({"discount": 1.5}, "discount must be"),
        ({"terminal": kf.PerStep([1, 2])}, "not terminal"),
        ({"state": np.eye(3), "cross": [[0], [0]]}, "state must have shape"),
    ],
)
def test_bad_weights_are_named(fields, message):
    with pytest.raises(ValueError, match=message):
        kf.QuadraticCost(**({"state": 1, "input": 1} | fields))
