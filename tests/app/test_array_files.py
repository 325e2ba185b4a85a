import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf


class Drag(eqx.Module):
    rate: jax.Array

    def __call__(self, x, u, t):
        return x - self.rate * x**2


def first(x, u, t):
    return x[:1]


def curved(s, **fields):
    sensors = {"gnss/2": kf.Sensor(first, s, every=3), "other": kf.Sensor(Drag(jnp.array(s)), s)}
    own = dict(f=Drag(jnp.full(2, s)), Q=s, m0=[s, 0], P0=kf.Diagonal(np.array([s, 1])))
    return kf.NonlinearGaussian(**own | fields, sensors=sensors)


def linear(s):
    R = kf.PerStep(np.full((4, 1, 1), s, np.float32))
    return kf.LinearGaussian(A=s, C=1, Q=np.float32(s), R=R, P0=1)


BUILDERS = [
    curved,
    linear,
    lambda s: kf.Switching([linear(s), kf.NonlinearGaussian(f=first, h=first, Q=s, R=s, P0=s)], s),
    lambda s: kf.models.inertial(position_noise=s, gyro_noise=s, P0=s),
    lambda s: kf.models.local_level(level_variance=s, noise_variance=s),
    lambda s: kf.NonGaussian(
        initial=jax.random.normal,
        transition=jax.tree_util.Partial(np.add, jnp.array(s)),
        log_density=first,
    ),
]


def assert_same(found, expected):
    assert type(found) is type(expected)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert jax.typeof(a) == jax.typeof(b) and np.array_equal(a, b)


@pytest.mark.parametrize("build", BUILDERS)
def test_the_numbers_come_back_bit_for_bit(build, tmp_path):
    kf.save_arrays(tmp_path / "tuned", build(1 / 3))
    assert_same(kf.load_arrays(tmp_path / "tuned", build(0.5)), build(1 / 3))


def test_a_model_that_has_lost_its_names_or_has_no_values_yet(tmp_path):
    named = kf.models.inertial(position_noise=1)
    kf.save_arrays(tmp_path / "a.npz", tuned := named.replace(Q=3 * named.Q))
    assert_same(kf.load_arrays(tmp_path / "a.npz", named), tuned)
    kf.save_arrays(
        tmp_path / "a.npz", fitted := kf.models.local_level(level_variance=2, noise_variance=3)
    )
    assert_same(kf.load_arrays(tmp_path / "a.npz", kf.models.local_level()).Q, fitted.Q)


def test_a_file_of_format_1_opens(tmp_path):
    about = '{"format": 1, "weak": ["A", "C", "m0"], "per_step": ["R"], "diagonal": []}'
    one = np.ones((1, 1))
    arrays = dict(A=one / 2, C=one, Q=3 * one, R=np.full((4, 1, 1), 5.0), m0=one[0], P0=7 * one)
    np.savez(tmp_path / "a.npz", jaxkf=about, **arrays)
    expected = kf.LinearGaussian(**arrays | {"R": kf.PerStep(arrays["R"])})
    assert_same(kf.load_arrays(tmp_path / "a.npz", kf.LinearGaussian(A=1, C=1, Q=1, R=1)), expected)


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (lambda: curved(1.0, f=first), "It has f.rate, for which the model has no place"),
        (lambda: curved(1.0, f=Drag(jnp.ones(1))), r"f.rate has shape \(2,\)"),
        (lambda: linear(1.0), "It has no A"),
    ],
)
def test_another_model_is_refused(like, message, tmp_path):
    kf.save_arrays(tmp_path / "a.npz", curved(0.5))
    with pytest.raises(ValueError, match=message):
        kf.load_arrays(tmp_path / "a.npz", like())


def test_other_files_are_refused(tmp_path):
    kf.save(tmp_path / "a.toml", linear(1.0))
    with pytest.raises(ValueError, match=r"a\.toml: .*use load"):
        kf.load_arrays(tmp_path / "a.toml", linear(1.0))
    np.savez(tmp_path / "a.npz", jaxkf='{"format": 2}')
    with pytest.raises(ValueError, match="Upgrade"):
        kf.load_arrays(tmp_path / "a.npz", linear(1.0))
    with pytest.raises(TypeError, match="save_arrays"):
        kf.save(tmp_path / "b.toml", curved(1.0))
