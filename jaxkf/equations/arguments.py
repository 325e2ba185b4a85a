"""The matrices that users give to an equation: their shapes, and the checks on their values."""

from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.support.inputs import (
    AnyArray,
    as_array,
    check_finite,
    check_symmetric,
    common_precision,
    on_device,
)

# n counts states and m inputs.
_AXES = {"A": "nn", "B": "nm", "Q": "nn", "R": "mm", "S": "nm", "terminal": "nn"}
_SYMMETRIC = ("Q", "R", "terminal")
_OPTIONAL = ("S", "terminal")


def check_matrices(given: Mapping[str, Any], per_step: Collection[str] = ()) -> dict[str, Stack]:
    """Checked matrices of one precision. Those named in `per_step` keep time as a core axis."""
    given = {k: v for k, v in given.items() if v is not None or k not in _OPTIONAL}
    if unknown := set(per_step) - (set(given) - {"terminal"}):
        raise ValueError(
            f"per_step must name some of {', '.join(k for k in given if k != 'terminal')}, but has "
            f"{min(unknown)!r}. Pass for example per_step=('A', 'Q')."
        )
    dtype = common_precision(*given.values())
    sizes: dict[str, int] = {}
    stacks = {}
    for name, value in given.items():
        array = as_array(name, value)
        check_finite(name, array)
        array = _shaped(name, array, name in per_step, sizes)
        if name in _SYMMETRIC:
            check_symmetric(name, array)
        stacks[name] = Stack(on_device(array, dtype), 2 + (name in per_step))
    check_batches(stacks)
    return stacks


def check_batches(stacks: Mapping[str, Stack]) -> None:
    try:
        batch_shape(stacks)
    except ValueError:
        shapes = ", ".join(f"{name} {stack.batch_shape}" for name, stack in stacks.items())
        raise ValueError(
            f"The batch axes must broadcast, but are {shapes}. Give them equal lengths, or insert "
            "axes of length one to get every combination."
        ) from None


def _shaped(name: str, array: AnyArray, timed: bool, sizes: dict[str, int]) -> AnyArray:
    """Expand a scalar, and check the last two axes against `sizes`, which learns new ones."""
    axes, given = _AXES[name], array.shape
    if array.ndim == timed:
        xp = np if isinstance(array, np.ndarray) else jnp
        size = sizes.get(axes[0], 1) if name in _SYMMETRIC else 1
        pattern = np.eye(size, dtype=bool).reshape(*(1,) * timed, size, size)
        array = array[..., None, None]
        array = xp.where(pattern, array, xp.zeros_like(array))
    wanted = ", ".join(["...", *["steps"] * timed, *(str(sizes.get(a, a)) for a in axes)])
    if array.ndim < 2 + timed or any(
        sizes.setdefault(axis, size) != size
        for axis, size in zip(axes, array.shape[-2:], strict=True)
    ):
        raise ValueError(
            f"{name} must have shape ({wanted}), but has {given}. With n states and m inputs it is "
            f"{axes[0]} by {axes[1]}; write a single row or column as a matrix too."
        )
    if not sizes["n"]:
        raise ValueError(f"A must have at least one state, but has shape {given}.")
    return array
