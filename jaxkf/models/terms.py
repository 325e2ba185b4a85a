"""The terms of a sum of components, their parameters, and the matrices that they make together."""

import abc
import functools
import itertools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.linalg.matrices import block_diagonal
from jaxkf.linalg.patterns import Pattern
from jaxkf.models.fields import broadcast_batches, weakly_typed
from jaxkf.models.readings import Readings
from jaxkf.support.inputs import as_array, check_covariance, check_finite
from jaxkf.support.memory import require_memory
from jaxkf.support.tracing import is_concrete

NOISE = "noise_variance"
_MOST_STATES = 4096


Kind = Literal[
    "real",
    "positive",
    "variance",
    "deviation",
    "covariance",
    "fraction",
    "period",
    "loadings",
    "autoregressive",
    "moving average",
    "vector autoregressive",
]
# What stands in for a value that is yet to be fitted, if not zero.
_PLACEHOLDERS = {
    "variance": 1,
    "deviation": 1,
    "covariance": 1,
    "positive": 1,
    "fraction": 0.5,
    "period": 8,
}
# The least and the greatest value, whether the least is allowed, and words for that.
_RANGES = {
    "variance": (0, np.inf, True, "zero or more"),
    "deviation": (0, np.inf, True, "zero or more"),
    "positive": (0, np.inf, False, "positive"),
    "fraction": (0, 1, True, "between 0 and 1"),
    "period": (2, np.inf, False, "more than 2 steps"),
}


class Parameter(NamedTuple):
    kind: Kind
    shape: tuple[int, ...] = ()

    @property
    def placeholder(self) -> float:
        return _PLACEHOLDERS.get(self.kind, 0)

    def checked(self, name: str, value: Any) -> Any:
        """A scalar stands for equal entries, or in a square matrix for a multiple of `I`."""
        array, shape = as_array(name, value), self.shape
        xp = np if isinstance(array, np.ndarray) else jnp
        if array.ndim == 0 and self.kind in ("covariance", "vector autoregressive"):
            array = array * xp.eye(shape[-1], dtype=array.dtype)
        if array.ndim == 0 or (shape and array.shape == shape[1:] and self.kind != "covariance"):
            array = xp.broadcast_to(array, shape)
        elif self.kind == "loadings" and (*array.shape, 1) == shape:
            array = array[:, None]
        if array.shape[array.ndim - len(shape) :] != shape:
            raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
        check_finite(name, array)
        if self.kind == "covariance":
            check_covariance(name, array)
        if is_concrete(array) and self.kind in _RANGES:
            (low, high, is_closed, words), values = _RANGES[self.kind], np.asarray(array)
            if (
                bad := (values < low) | (values > high) | ((values == low) & (not is_closed))
            ).any():
                raise ValueError(f"{name} must be {words}, but is {values[bad].min():g}.")
        return array


class Guess(NamedTuple):
    """Two starting values for a parameter, and its natural size."""

    first: Any
    second: Any
    unit: Any = 1.0
    """For a variance, the least that the data would notice."""


class Component(abc.ABC):
    """One term of the readings. Hashable, since it decides what is compiled."""

    dims: int = 1
    inputs: int = 0
    diffuse: bool = True

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """What its states add to the readings is called."""

    @property
    @abc.abstractmethod
    def states(self) -> tuple[str, ...]: ...

    @property
    @abc.abstractmethod
    def parameters(self) -> dict[str, Parameter]: ...

    @abc.abstractmethod
    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        """The matrices of one member. Those that are left out are zero."""

    @abc.abstractmethod
    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        """`rest` is `readings` less what the inputs explain."""

    @property
    def diffuse_states(self) -> tuple[bool, ...]:
        return (self.diffuse,) * len(self.states)

    @property
    def drifting(self) -> bool:
        """Whether its states are the coefficients of the inputs."""
        return False

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        """`A` and `C` in discrete time, with NaN for the entries that depend on parameters."""
        size = len(self.states)
        return np.full((size, size), np.nan), np.full((self.dims, size), np.nan)

    def unexplained(self, readings: Readings) -> Readings:
        return readings

    def check(self, values: dict[str, np.ndarray]) -> None:
        """Refuse values that are invalid for more than their kind."""
        return


class Term(NamedTuple):
    """A component in a sum. The suffix keeps its names apart from those of its like."""

    component: Component
    suffix: str = ""

    def named(self, items: dict[str, Any]) -> dict[str, Any]:
        return {name + self.suffix: item for name, item in items.items()}

    def own(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: values[name + self.suffix] for name in self.component.parameters}

    @property
    def names(self) -> set[str]:
        return {name + self.suffix for name in (*self.component.states, *self.component.parameters)}


class Structure(NamedTuple):
    """Everything about a sum of components but the values of its parameters."""

    terms: tuple[Term, ...]
    noisy: bool
    continuous: bool
    free: tuple[str, ...] = ()
    unset: tuple[str, ...] = ()
    """The free parameters whose values are only placeholders."""

    @property
    def dims(self) -> int:
        return self.terms[0].component.dims

    @property
    def parameters(self) -> dict[str, Parameter]:
        found = {k: v for t in self.terms for k, v in t.named(t.component.parameters).items()}
        return found | ({NOISE: Parameter("variance", per_axis(self.dims))} if self.noisy else {})

    @property
    def places(self) -> list[slice]:
        """Where the states of each term lie."""
        ends = np.cumsum([0, *(len(term.component.states) for term in self.terms)]).tolist()
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        """That of a `Component`, for the sum."""
        size = self.places[-1].stop
        A, C = np.zeros((size, size)), np.zeros((self.dims, size))
        for term, own in zip(self.terms, self.places, strict=True):
            A[own, own], C[:, own] = term.component.layout()
        return A, C

    def guess(self, readings: Readings) -> dict[str, Guess]:
        rest = functools.reduce(lambda r, t: t.component.unexplained(r), self.terms, readings)
        noise = rest.noise.reshape(per_axis(self.dims))
        found = {NOISE: Guess(noise / 2, noise, noise / rest.steps)}
        for term in self.terms:
            found |= term.named(term.component.guess(readings, rest))
        return found


def per_axis(dims: int) -> tuple[int, ...]:
    """The shape of a parameter that has one number for each column of the readings."""
    return () if dims == 1 else (dims,)


@functools.lru_cache(maxsize=64)
def patterns(structure: Structure) -> tuple[tuple[str, Pattern], ...]:
    """Of `A` and `C`, if there are states enough for that to save anything."""
    A, C = structure.layout()
    fixed = {"A": A} if any(t.component.drifting for t in structure.terms) else {"A": A, "C": C}
    return tuple((k, Pattern.of(a)) for k, a in fixed.items()) if len(A) > 2 else ()


def check_states(count: int, remedy: str) -> None:
    """Refuse a model whose covariances would not fit, before even its states are named."""
    if count > _MOST_STATES:
        raise ValueError(f"{count:,.15g} states are beyond the limit of {_MOST_STATES:,}. {remedy}")
    if count > 256:
        require_memory(24 * 8 * count**2, f"A model of {count:,} states", remedy)


@jax.jit(static_argnums=(0, 2))
def assemble(structure: Structure, values: dict[str, Array], weak: bool) -> dict[str, Any]:
    cores = {name: spec.shape for name, spec in structure.parameters.items()}
    batch = broadcast_batches({k: v.shape[: v.ndim - len(cores[k])] for k, v in values.items()})
    member = functools.partial(_member, structure)
    for _ in batch:
        member = jax.vmap(member)
    fields = member({k: jnp.broadcast_to(v, batch + cores[k]) for k, v in values.items()})
    fields["parameters"] = values
    return jax.tree.map(weakly_typed, fields) if weak else fields


def _member(structure: Structure, values: dict[str, Array]) -> dict[str, Any]:
    dtype, m = next(iter(values.values())).dtype, structure.dims
    parts = [t.component.fields(t.own(values), structure.continuous) for t in structure.terms]
    sizes = [len(term.component.states) for term in structure.terms]
    k = max(term.component.inputs for term in structure.terms)
    if not any(sizes):
        parts, sizes = [*parts, {"P0": np.zeros((1, 1))}], [*sizes, 1]

    def each(name: str, shape: Any) -> list[Array]:
        pairs = zip(parts, sizes, strict=True)
        return [jnp.asarray(part.get(name, np.zeros(shape(n))), dtype) for part, n in pairs]

    fields = {
        name: block_diagonal(*(a for a in each(name, lambda n: (n, n)) if a.size))
        for name in ("A", "Q", "P0")
    }
    fields["C"] = jnp.concatenate(each("C", lambda n: (m, n)), axis=1)
    fields["R"] = jnp.eye(m, dtype=dtype) * jnp.reshape(values.get(NOISE, 0), (1, -1))
    fields["R"] += sum(part["R"] for part in parts if "R" in part)
    fields["B"] = jnp.concatenate(each("B", lambda n: (n, k)))
    fields["D"] = jnp.sum(jnp.stack(each("D", lambda n: (m, k))), axis=0)
    fields["obs_offset"] = jnp.sum(jnp.stack(each("obs_offset", lambda n: (m,))), axis=0)
    fields["state_offset"] = jnp.concatenate(each("state_offset", lambda n: (n,)))
    present = set("ACQR").union(*parts)
    return {name: field for name, field in fields.items() if name in present}
