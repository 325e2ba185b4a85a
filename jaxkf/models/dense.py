"""A model's fields as plain matrices of one rank, for formulas that hold with or without each."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxkf.engine.stacks import Stack
from jaxkf.models.fields import AXES, PRIOR, PerStep
from jaxkf.models.linear import StateSpace, check_not_drifting
from jaxkf.models.members import Matrices, joined
from jaxkf.support.inputs import common_precision


class Dense(NamedTuple):
    """Absent fields are zero, and vectors are columns. Over a horizon, axis -3 is time."""

    A: Matrices
    C: Matrices
    Q: Matrices
    R: Matrices
    m0: Matrices
    P0: Matrices
    B: Matrices
    D: Matrices
    S: Matrices
    state_offset: Matrices
    obs_offset: Matrices

    @property
    def noise(self) -> Matrices:
        """The joint covariance of `w` and `v`."""
        return joined([[self.Q, self.S], [self.S.mT, self.R]])


def dense(
    model: StateSpace, steps: int | None = None, rank: int = 0, dtype: np.dtype | None = None
) -> Dense:
    """The fields with `rank` or more batch axes and, given `steps`, 1 or `steps` entries in time.

    Without `steps`, a `PerStep` field gives its first entry.
    """
    stacks = model._stacks()
    dtype = dtype or common_precision(*(stack.value for stack in stacks.values()))
    rank = max(rank, len(model.batch_shape))
    sizes = {"n": model.state_size, "m": model.obs_size, "k": model.input_size}
    fields = {}
    for name, axes in AXES.items():
        absent = Stack(jnp.zeros([sizes[axis] for axis in axes], dtype), len(axes))
        fields[name] = as_dense(stacks.get(name, absent), len(axes), steps, rank, dtype)
    return Dense(**fields)


def as_dense(stack: Stack, axes: int, steps: int | None, rank: int, dtype: np.dtype) -> Matrices:
    """One field of `dense`, which has `axes` axes of its own besides any for time."""
    array = jnp.asarray(stack.value, dtype)
    array = array.reshape(array.shape + (1,) * (2 - axes))
    array = array[..., :steps, :, :] if stack.core > axes else array[..., None, :, :]
    array = jnp.expand_dims(array, range(rank + 3 - array.ndim))
    return array[..., 0, :, :] if steps is None else array


def check_constant(model: object, what: str, names: Iterable[str] = AXES, remedy: str = "") -> None:
    """Refuse anything but a linear model whose fields `names` do not change with time."""
    if not isinstance(model, StateSpace):
        raise TypeError(
            f"{what} needs a LinearGaussian or a ContinuousLinearGaussian, not a "
            f"{type(model).__name__}."
        )
    check_not_drifting(model)
    for name in names:
        if name not in PRIOR and isinstance(getattr(model, name), PerStep):
            raise ValueError(
                f"{what} needs a model that does not change with time, but {name} is PerStep. "
                f"{remedy}".strip()
            )


def check_intensity(model: StateSpace, what: str) -> None:
    """Refuse a continuous model whose sensor is only read now and then."""
    if getattr(model, "obs_noise", None) == "variance":
        raise ValueError(
            f"{what} needs R as an intensity, but the model has obs_noise='variance'. Use "
            "discretize(model, dt=...) for readings taken dt apart."
        )
