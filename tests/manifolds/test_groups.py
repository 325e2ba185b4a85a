"""The manifolds against SciPy's rotations and matrix exponential."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from jaxkf.manifolds import SE2, SE3, SE23, SO3, Angle, Product, Vector

ANGLES = np.array([0, 1e-20, 1e-8, 1e-4, 0.01, 0.199, 0.201, 0.499, 0.501, 0.999, 1.001, 3, 3.1415])
slow = pytest.mark.slow


def hat(group, d):
    axes, turns = (2, 1) if isinstance(group, SE2) else (3, 3)
    moves = d[turns:].reshape(-1, axes).T
    matrix = np.zeros((axes + moves.shape[1],) * 2)
    matrix[:axes, :axes] = np.cross(np.eye(3), np.r_[np.zeros(3 - turns), d[:turns]])[:axes, :axes]
    matrix[:axes, axes:] = moves
    return matrix


def errors(group, seed=0):
    d = np.random.default_rng(seed).normal(size=(len(ANGLES), group.dim))
    turn = d[:, : 1 if isinstance(group, SE2) else 3]
    turn *= ANGLES[:, None] / np.linalg.norm(turn, axis=1, keepdims=True)
    return d


def derivatives_of_expm(group, d, a, b):
    """Along `a`, and along `a` and `b`: blocks of the exponential of a larger matrix."""
    X, zero = hat(group, d), 0 * hat(group, d)
    size = len(X)

    def ordered(A, B):
        return expm(np.block([[X, A, zero], [zero, X, B], [zero, zero, X]]))[:size]

    one, other = ordered(hat(group, a), hat(group, b)), ordered(hat(group, b), hat(group, a))
    return one[:, size:-size], (one + other)[:, -size:]


@pytest.mark.parametrize("frame", ["body", "world"])
@pytest.mark.parametrize("kind", [SE2, SE23, *(pytest.param(k, marks=slow) for k in (SO3, SE3))])
def test_retract_is_the_matrix_exponential_and_local_undoes_it(kind, frame):
    group = kind(frame)
    starts, d = errors(group, 1)[::-1], errors(group)
    x = group.exp(starts)
    X, D = (np.array([expm(hat(group, each)) for each in rows]) for rows in (starts, d))
    y = group.retract(x, d)
    assert_allclose(group.matrix(y), X @ D if frame == "body" else D @ X, atol=1e-13)
    assert_allclose(group.local(x, y), d, atol=1e-13)


@slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("group", [SO3(), SE2(), SE3(), SE23()], ids=repr)
def test_first_and_second_derivatives_from_zero_to_half_a_turn(group, dtype):
    d = errors(group).astype(dtype)
    a, b = np.random.default_rng(2).normal(size=(2, group.dim)).astype(dtype)

    def both(function):
        def first(d):
            return jax.jvp(function, (d,), (a,))[1]

        return jax.jit(jax.vmap(lambda d: jax.jvp(first, (d,), (b,))))(d)

    margin = 300 * np.finfo(dtype).eps
    found = both(lambda d: group.matrix(group.exp(d)))
    expected = [derivatives_of_expm(group, *(x.astype(float) for x in (e, a, b))) for e in d]
    assert found[0].dtype == dtype
    assert_allclose(np.stack(found, 1), expected, atol=margin)
    first, second = both(lambda d: group.log(group.exp(d)))
    assert_allclose(first, np.broadcast_to(a, d.shape), atol=margin)
    assert_allclose(second, 0, atol=margin)
    backward = jax.jit(jax.vmap(jax.grad(lambda d: group.log(group.exp(d)) @ a)))(d)
    assert_allclose(backward, first, atol=margin)


def test_attitudes_are_scipys_with_either_sign():
    so3, rotations = SO3(), Rotation.from_rotvec(errors(SO3()))
    q = rotations.as_quat()[:, [3, 0, 1, 2]]
    assert_allclose(so3.log(-q), rotations.as_rotvec(), atol=1e-14)
    assert_allclose(so3.local(q, -q), 0, atol=1e-15)
    assert_allclose(so3.rotate(q, [1.0, 2, 3]), rotations.apply([1.0, 2, 3]), atol=1e-14)
    angles = rotations.as_euler("xyz")
    assert_allclose(so3.euler(-q), angles, atol=1e-14)
    assert_allclose(so3.local(so3.from_euler(angles), q), 0, atol=1e-14)
    upright = so3.from_euler([[0.3, np.pi / 2, 1.0], [0.3, -np.pi / 2, 1.0]])
    assert_allclose(so3.local(so3.from_euler(so3.euler(upright)), upright), 0, atol=1e-14)
    assert_allclose(abs(so3.log([0.0, 0, 1, 0])), [0, np.pi, 0])


def test_a_product_keeps_its_parts_in_the_order_given():
    space = Product(z=Vector(2), turn=SO3(), a=Angle())
    x = space.join(a=3.0, turn=[1, 0, 0, 0], z=[[1, 2], [3, 4]])
    assert x.tolist() == [[1, 2, 1, 0, 0, 0, 3], [3, 4, 1, 0, 0, 0, 3]]
    y = space.retract(x, space.join(z=1, turn=[0, 0, np.pi], a=1))
    assert list(space.split(y)) == ["z", "turn", "a"]
    assert_allclose(y[0], [2, 3, 0, 0, 0, 1, 4 - 2 * np.pi], atol=1e-15)
    assert space == Product(z=Vector(2), turn=SO3(), a=Angle())
    assert space != Product(z=Vector(2), turn=SO3("world"), a=Angle())
    assert space != Product(turn=SO3(), z=Vector(2), a=Angle())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: SO3().retract(jnp.zeros(4), jnp.zeros(4)), r"d must have shape \(..., 3\)"),
        (lambda: SO3("left"), "frame must be"),
        (lambda: Product(q=SO3), "with the parentheses"),
        (lambda: Product(q=SO3(), b=Vector(1)).join(q=[1, 0, 0, 0]), "join needs q, b"),
        (lambda: Product(q=SO3()).split(np.zeros(5)), "x must have shape"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
