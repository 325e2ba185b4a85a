"""What L-BFGS knows of one member's Hessian. optax keeps it, and the line search is ours."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxkf.linalg.matrices import Flag, Vector


def unknown(point: Vector) -> PyTree:
    state = _lbfgs(point).init(point)
    return state._replace(weights_memory=state.weights_memory.astype(point.dtype))


def newton_step(
    known: PyTree, point: Vector, gradient: Vector, forget: Flag
) -> tuple[Vector, PyTree]:
    """The inverse Hessian times the gradient. With no memory, it is no longer than one."""
    known = jax.tree.map(lambda *pair: jnp.where(forget, *pair), unknown(point), known)
    with jax.default_matmul_precision("highest"):
        return _lbfgs(point).update(gradient, known, point)


def _lbfgs(point: Vector) -> Any:
    import optax  # only a fit waits for this import

    return optax.scale_by_lbfgs(memory_size=min(2 * len(point) + 2, 40))
