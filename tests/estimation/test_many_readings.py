"""Many readings are taken one at a time even where JAX hides whether `R` is diagonal."""

import jax
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import Dense, random_case

DENSE = random_case(0, n=2, m=16, steps=5, timed=False, full=False)
DIAGONAL = DENSE.replace(R=np.diag(np.diag(DENSE.fields["R"])))


@pytest.mark.slow
def test_under_jit_each_member_gets_the_way_that_suits_it(caplog):
    model = DENSE.model(R=np.stack([DIAGONAL.fields["R"], DENSE.fields["R"]]))
    found = jax.jit(kf.log_likelihood)(model, DENSE.y)
    np.testing.assert_allclose(found, [Dense(case).log_likelihood() for case in (DIAGONAL, DENSE)])
    assert "univariate" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("first", [1, 1e-12, 0])
def test_the_gradient_has_the_entries_off_the_diagonal(first, caplog):
    R = DIAGONAL.fields["R"].copy()
    R[0, 0] *= first

    def slope(form):
        return jax.grad(lambda R: kf.log_likelihood(DENSE.model(R=R), DENSE.y, form=form))(R)

    np.testing.assert_allclose(slope("auto"), slope("factored"), rtol=1e-7)
    if first == 1:
        assert "Score (univariate" in caplog.text and "Score (standard" not in caplog.text
