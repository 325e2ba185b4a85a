import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.linalg.ode import integrate


def solved(field, start, anywhere=None):
    return integrate(field, jnp.array(start), 1e-11, anywhere)


def test_an_oscillation_a_switch_near_the_end_and_an_escape():
    turned = solved(lambda s, z: 50 * jnp.array([z[1], -z[0]]), [0.0, 1])
    np.testing.assert_allclose(turned, [np.sin(50), np.cos(50)], atol=1e-9)
    np.testing.assert_allclose(solved(lambda s, z: (s > 0.97) + 0 * z, [0.0]), 0.03, atol=1e-8)
    assert np.isnan(solved(lambda s, z: z * z, [2.0])).all()


def test_steps_that_overflow_leave_the_gradient_finite():
    def end(rate):
        return solved(lambda s, z: -rate * z**3, [10.0], anywhere=lambda flag: flag)[0]

    value, slope = jax.jit(jax.value_and_grad(end))(5.0)
    np.testing.assert_allclose([value, slope], [10.01**-0.5, -(10.01**-1.5)], rtol=1e-8)
