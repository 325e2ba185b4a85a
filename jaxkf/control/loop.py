"""A plant joined to a linear controller."""

import abc
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.control.problem import check_input, per_step_lengths
from jaxkf.models.dense import Dense, check_constant, check_intensity, dense
from jaxkf.models.fields import AXES, PRIOR, PerStep, broadcast_batches
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import (
    Matrices,
    congruent,
    eye_like,
    joined,
    product,
    solve,
    unchecked,
    zeros_like,
)
from jaxkf.support.inputs import common_precision
from jaxkf.support.reporting import Result, warn_if_failed

ILL_POSED = "the feedthroughs of plant and controller leave u undetermined"


class Realization(NamedTuple):
    """A controller as matrices that act on `[z; 1; y]`, where `z` is its own state."""

    motion: Matrices
    """The next `z`, or its rate of change."""
    input: Matrices
    planned: Matrices | None
    """The input in force while `y` is read, where that is not `input` itself."""
    initial: Matrices
    reads_state: bool


class Feedback(Result):
    """What all linear controllers share."""

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]: ...

    @abc.abstractmethod
    def _lengths(self, model: StateSpace) -> dict[str, int]:
        """The number of steps of whatever changes with time. Refuses a model that cannot fit."""

    @abc.abstractmethod
    def _realize(self, steps: int | None, rank: int, dtype: np.dtype) -> Realization:
        """The matrices, laid out as those of `dense`."""


def closed_loop(model: StateSpace, controller: Feedback) -> StateSpace:
    """Plant and controller as one model, with the state `[x; z]`, readings `[y; u]` and no input.

    `z` is the controller's own state: for `lqg` its prediction of `x`, and empty for `lqr`.
    `controller` may have been designed for another model. The closed-loop poles are the eigenvalues
    of the result's `A`.
    """
    lengths = check_loop("closed_loop", model, controller)
    check_intensity(model, "closed_loop")
    loop, ok = _closed_loop(model, controller, min(lengths.values(), default=None))
    warn_if_failed(ok, "closed_loop", f"the controller is NaN, or {ILL_POSED}.")
    return loop


def check_loop(what: str, model: StateSpace, controller: Feedback) -> dict[str, int]:
    """The number of steps of every part of the loop that changes with time."""
    check_constant(model, what, ())
    check_input(model, what)
    if not isinstance(controller, Feedback):
        raise TypeError(
            f"controller must come from lqr, lqg or LinearController, but is a "
            f"{type(controller).__name__}. A gain K on the state is "
            "LinearController(D=-K, information='state')."
        )
    broadcast_batches({"the model": model.batch_shape, "the controller": controller.batch_shape})
    return per_step_lengths(model, tuple(AXES)) | controller._lengths(model)


def close(system: Dense, law: Realization, feedthrough: bool) -> Dense:
    """The closed loop, from writing every signal as rows that act on `[x; z; 1; w; v]`."""
    (m, n), q, k = system.C.shape[-2:], law.initial.shape[-2], system.B.shape[-1]
    read = n if law.reads_state else m
    if law.input.shape[-2:] != (k, q + 1 + read):
        raise ValueError(
            f"The controller makes {law.input.shape[-2]} inputs from "
            f"{law.input.shape[-1] - q - 1} readings, but the model takes {k} and gives {read}. If "
            "it acts on the state, build it with information='state'."
        )
    size = n + q
    x, z, one, w, v = jnp.split(eye_like(system.A, size + 1 + n + m), np.cumsum([n, q, 1, n]), -2)
    y = product(system.C, x) + product(system.obs_offset, one) + v
    seen = joined([[z], [one], [x if law.reads_state else y]])
    if feedthrough:
        in_force = product(law.input if law.planned is None else law.planned, seen)
        if law.planned is None and not law.reads_state:
            echo = product(law.input[..., q + 1 :], system.D)
            in_force = solve(eye_like(echo) - echo, in_force)
        y += product(system.D, in_force)
        seen = joined([[z], [one], [x if law.reads_state else y]])
    u = product(law.input, seen)
    moved = product(system.A, x) + product(system.B, u) + product(system.state_offset, one) + w
    rows = joined([[moved], [product(law.motion, seen)], [y], [u]])
    noise = congruent(rows[..., size + 1 :], system.noise)
    top, bottom = rows[..., :size, :], rows[..., size:, :]
    return Dense(
        A=top[..., :size],
        C=bottom[..., :size],
        Q=noise[..., :size, :size],
        R=noise[..., size:, size:],
        S=noise[..., :size, size:],
        m0=joined([[system.m0], [law.initial]]),
        P0=congruent(x[..., :size].mT, system.P0),
        B=zeros_like(rows, size, 0),
        D=zeros_like(rows, m + k, 0),
        state_offset=top[..., size : size + 1],
        obs_offset=bottom[..., size : size + 1],
    )


def as_fields(arrays: dict[str, Matrices], timed: bool) -> dict[str, jax.Array | PerStep]:
    """Matrices in the layout of `dense`, as the fields of a model."""
    fields: dict[str, jax.Array | PerStep] = {}
    for name, array in arrays.items():
        varies = timed and name not in PRIOR and array.shape[-3] > 1
        array = array[..., 0, :, :] if timed and not varies else array
        array = array[..., 0] if len(AXES[name]) == 1 else array
        fields[name] = PerStep(array) if varies else array
    return fields


@functools.partial(jax.jit, static_argnums=2)
def _closed_loop(
    model: StateSpace, controller: Feedback, steps: int | None
) -> tuple[StateSpace, jax.Array]:
    dtype = common_precision(*jax.tree.leaves((model, controller)))
    rank = max(len(model.batch_shape), len(controller.batch_shape))
    law = controller._realize(steps, rank, dtype)
    loop = close(dense(model, steps, rank, dtype), law, model.D is not None)
    kept = {name: a for name, a in loop._asdict().items() if name not in ("B", "D")}
    diffuse = model.diffuse + (False,) * law.initial.shape[-2]
    fields = as_fields(kept, steps is not None)
    ok = jnp.isfinite(loop.A).all(axis=tuple(range(rank, loop.A.ndim)))
    return unchecked(
        type(model), model, **fields, B=None, D=None, diffuse=diffuse, state_names=None
    ), ok
