"""Controllability and observability: which modes the inputs move and the readings show."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.analysis.modes import default_rtol, describe_modes, rank_doubt, unreachable_modes
from jaxkf.analysis.system import (
    Source,
    check_source,
    full,
    is_continuous,
)
from jaxkf.analysis.transitions import powers
from jaxkf.models.dense import Dense, check_constant
from jaxkf.models.fields import AXES
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import product
from jaxkf.support.reporting import Result, warn
from jaxkf.support.tracing import is_concrete


class Controllability(Result):
    """The result of `controllability`, with the model's batch axes."""

    controllable: np.ndarray
    stabilizable: np.ndarray
    """Whether every uncontrollable mode is stable."""
    rank: np.ndarray
    """The dimension of the controllable subspace."""
    uncontrollable_modes: np.ndarray
    """Their eigenvalues. In a batch, shorter lists are padded with NaN."""

    def __repr__(self) -> str:
        return _with_modes(super().__repr__(), self.uncontrollable_modes)


class Observability(Result):
    """The result of `observability`, with the model's batch axes."""

    observable: np.ndarray
    detectable: np.ndarray
    """Whether every unobservable mode is stable."""
    rank: np.ndarray
    """The number of states minus the dimension of the unobservable subspace."""
    unobservable_modes: np.ndarray
    """Their eigenvalues. In a batch, shorter lists are padded with NaN."""

    def __repr__(self) -> str:
        return _with_modes(super().__repr__(), self.unobservable_modes)


def controllability(
    model: StateSpace, *, source: Source = "input", rtol: float | None = None
) -> Controllability:
    """Test controllability and stabilizability, and find the uncontrollable modes.

    By the Hautus (PBH) test, an eigenvalue `z` is uncontrollable if `[A - z I, B]` loses rank. With
    `source="noise"`, `Q` takes the place of `B`. The answer does not depend on units.

    `rtol` is the relative error to allow for in the matrices, by default `n * eps**0.8` for `n`
    states. If it is left out and a nearby tolerance gives another rank, there is a warning. The
    test runs in NumPy, so not under `jit`, `vmap` or `grad`.
    """
    system = on_host(model, "controllability", rtol)
    check_source(model, source)
    loading = system.B if source == "input" else system.Q
    report_doubt("controllability", "controllable", system.A, loading, rtol)
    return Controllability(*_hautus(system.A, loading, is_continuous(model), rtol))


def observability(model: StateSpace, *, rtol: float | None = None) -> Observability:
    """Test observability and detectability, and find the unobservable modes.

    By the Hautus (PBH) test, an eigenvalue `z` is unobservable if `[A - z I; C]` loses rank. See
    `controllability` for `rtol`. The test runs in NumPy, so not under `jit`, `vmap` or `grad`.
    """
    system = on_host(model, "observability", rtol)
    report_doubt("observability", "observable", system.A.mT, system.C.mT, rtol)
    return Observability(*_hautus(system.A.mT, system.C.mT, is_continuous(model), rtol))


def controllability_matrix(model: StateSpace) -> Float[Array, "*batch n n*k"]:
    """`[B, A B, ..., A^(n-1) B]`. For its rank use `controllability`, which is more reliable."""
    check_constant(model, "controllability_matrix")
    if model.input_size == 0:
        raise ValueError("The model has no inputs. Give it B.")
    return _krylov(model, False)


def observability_matrix(model: StateSpace) -> Float[Array, "*batch n*m n"]:
    """`[C; C A; ...; C A^(n-1)]`. For its rank use `observability`, which is more reliable."""
    check_constant(model, "observability_matrix")
    return _krylov(model, True)


def on_host(model: StateSpace, caller: str, rtol: float | None = None) -> Any:
    """`full(model)` in NumPy arrays, for decisions that shapes or messages depend on."""
    check_constant(model, caller)
    if not is_concrete(model):
        raise TypeError(
            f"{caller} decides ranks on the host, so it cannot run under jit, vmap or grad. Call "
            "it outside, where the model may have batch axes."
        )
    if rtol is not None and not 0 < rtol < 1:
        raise ValueError(f"rtol must lie between 0 and 1, but is {rtol}.")
    sizes = {"n": model.state_size, "m": model.obs_size, "k": model.input_size}
    fields = {}
    for name, axes in AXES.items():
        field, core = getattr(model, name), [sizes[axis] for axis in axes]
        array = np.asarray(0 if field is None else field, np.asarray(model.A).dtype)
        if not np.isfinite(array).all():
            raise ValueError(f"{caller} needs a finite model, but {name} is not.")
        array = np.broadcast_to(array, (*model.batch_shape, *core))
        fields[name] = array if len(core) == 2 else array[..., None]
    return Dense(**fields)  # type: ignore[arg-type]


def for_each_member(function: Callable[..., Any], *matrices: np.ndarray) -> list[Any]:
    batch = matrices[0].shape[:-2]
    return [function(*(matrix[index] for matrix in matrices)) for index in np.ndindex(batch)]


def report_doubt(caller: str, what: str, A: np.ndarray, B: np.ndarray, rtol: float | None) -> None:
    """Warn once of ranks that change with the tolerance, unless the caller has chosen that."""
    if rtol is not None:
        return
    for index in np.ndindex(A.shape[:-2]):
        if doubt := rank_doubt(A[index], B[index], what):
            warn(
                f"{caller} is in doubt{f' for member {list(index)}' * bool(index)}: {doubt}, so "
                "round-off may decide the answer. Use better conditioned coordinates, such as the "
                "physical ones, or give rtol= the accuracy of the matrices."
            )
            return


def _hautus(A: np.ndarray, B: np.ndarray, continuous: bool, rtol: float | None) -> tuple:
    def member(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.bool]:
        modes = unreachable_modes(A, B, rtol)
        # A mode within round-off of the boundary does not count as decaying.
        margin = rtol or default_rtol(A)
        if continuous:
            return modes, np.all(modes.real < -margin * np.abs(np.linalg.eigvals(A)).max())
        return modes, np.all(np.abs(modes) < 1 - margin)

    batch, found = A.shape[:-2], for_each_member(member, A, B)
    counts = np.array([len(modes) for modes, _ in found], int)
    padded = np.full((len(found), counts.max(initial=0)), np.nan, complex)
    for row, (modes, _) in zip(padded, found, strict=True):
        row[: len(modes)] = modes
    decaying = np.array([decays for _, decays in found], bool)
    fields = (counts == 0, decaying, A.shape[-1] - counts, padded)
    return tuple(field.reshape(batch + field.shape[1:]) for field in fields)


def _with_modes(text: str, modes: np.ndarray) -> str:
    return text if modes.ndim > 1 else f"{text.rpartition('=')[0]}=[{describe_modes(modes)}])"


@jax.jit(static_argnums=1)
def _krylov(model: StateSpace, dual: bool) -> Array:
    system, size = full(model), model.state_size
    A, B = (system.A.mT, system.C.mT) if dual else (system.A, system.B)
    blocks = product(powers(A, jnp.arange(size), size.bit_length()), B[..., None, :, :])
    matrix = jnp.moveaxis(blocks, -3, -2).reshape(*B.shape[:-1], size * B.shape[-1])
    return matrix.mT if dual else matrix
