"""Models that are sums of components, each with a few named parameters."""

import abc
import functools
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.fields import broadcast_batches, weakly_typed
from jaxkf.models.linear import LinearGaussian, StateSpace
from jaxkf.models.readings import Readings
from jaxkf.support.inputs import (
    as_array,
    check_finite,
    common_precision,
    on_device,
    stated_precision,
)
from jaxkf.support.tracing import is_concrete

NOISE = "noise_variance"


class Parameter(NamedTuple):
    kind: Literal["variance", "real", "positive", "autoregressive", "moving average"]
    shape: tuple[int, ...] = ()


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

    def guess(self, readings: Readings) -> dict[str, Guess]:
        rest = functools.reduce(lambda r, t: t.component.unexplained(r), self.terms, readings)
        noise = rest.noise.reshape(per_axis(self.dims))
        found = {NOISE: Guess(noise / 2, noise, noise / rest.steps)}
        for term in self.terms:
            found |= term.named(term.component.guess(readings, rest))
        return found


class Structured(StateSpace):
    """A model from `kf.models`: a linear model that knows the parameters it is built from.

    A builder holds each parameter that is given a value, and leaves the others `free` for `fit`.
    Until they have values the model can be fitted and added to others, but not run.
    """

    parameters: dict[str, Array]
    _structure: Structure = eqx.field(static=True, repr=False)

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that `fit` learns."""
        return self._structure.free

    def with_parameters(self, **values: Any) -> "Structured":
        """A copy with new values for some parameters. Leading axes are batch axes."""
        if unknown := values.keys() - self.parameters.keys():
            known = ", ".join(self._structure.parameters)
            raise TypeError(f"The model has no parameter {min(unknown)!r}; it has {known}.")
        unset = tuple(name for name in self._structure.unset if name not in values)
        return _model(self._structure._replace(unset=unset), self.parameters | values)

    def __add__(self, other: "Structured") -> "Structured":
        """The model of the sum of two signals. They share the inputs and one reading noise."""
        if not isinstance(other, Structured):
            return NotImplemented
        _check_addable(self, other)
        terms, values = list(self._structure.terms), dict[str, Any](self.parameters)
        free, unset = set(self.free) - {NOISE}, set(self._structure.unset) - {NOISE}
        for term in other._structure.terms:
            taken = set().union(*(each.names for each in terms))
            suffixes = [term.suffix, *(f"_{k}" for k in range(2, len(taken) + 3))]
            terms.append(
                next(t for s in suffixes if not (t := term._replace(suffix=s)).names & taken)
            )
            for name in term.component.parameters:
                old, new = name + term.suffix, name + terms[-1].suffix
                values[new] = other.parameters[old]
                free |= {new} if old in other.free else set()
                unset |= {new} if old in other._structure.unset else set()
        if noisy := [model for model in (self, other) if model._structure.noisy]:
            given = [model for model in noisy if NOISE not in model._structure.unset]
            values[NOISE] = sum(model.parameters[NOISE] for model in given or noisy)
            free |= {NOISE} if all(NOISE in model.free for model in given) else set()
            unset |= set() if given else {NOISE}
        structure = Structure(tuple(terms), bool(noisy), self._structure.continuous)
        return _model(_marked(structure, free, unset), values)

    def __radd__(self, other: object) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        def shown(name: str) -> str:
            value = self.parameters[name]
            if name in self._structure.unset:
                return "?"
            if not is_concrete(value) or value.size > 6:
                return f"{value.dtype}{list(value.shape)}"
            return np.array2string(np.asarray(value), precision=6, separator=", ")

        values = ", ".join(f"{name}={shown(name)}" for name in self._structure.parameters)
        return f"{type(self).__name__}({values}, free={self.free}, state_names={self.state_names})"

    def replace(self, **fields: Any) -> Any:
        """A plain model with some fields changed, which no longer knows its parameters."""
        kind = ContinuousLinearGaussian if self._structure.continuous else LinearGaussian
        return kind(**self.arguments()).replace(**fields)

    def arguments(self) -> dict[str, Any]:
        self._check_set()
        return super().arguments()

    def _stacks(self) -> dict[str, Stack]:
        self._check_set()
        return super()._stacks()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape(StateSpace._stacks(self))

    def _check_set(self) -> None:
        if self._structure.unset:
            raise ValueError(
                f"The model has no value yet for {', '.join(self._structure.unset)}. Use "
                "kf.fit(model, y).model, or give the values to its builder."
            )

    def _prepare(self, structure: Structure, values: dict[str, Any]) -> dict[str, Any]:
        """Store the parameters, and return the arguments of the plain model."""
        dtype = common_precision(*values.values())
        weak = dtype == np.float64 and not any(map(stated_precision, values.values()))
        arrays = {k: _checked(k, values[k], spec) for k, spec in structure.parameters.items()}
        for term in structure.terms if is_concrete(arrays) else ():
            term.component.check(jax.tree.map(np.asarray, term.own(arrays)))
        arrays = {name: on_device(array, dtype) for name, array in arrays.items()}
        fields = _assemble(structure._replace(free=(), unset=()), arrays, weak)
        self._structure, self.parameters = structure, fields.pop("parameters")
        states = [
            (name + t.suffix, t.component.diffuse)
            for t in structure.terms
            for name in t.component.states
        ]
        names, diffuse = zip(*states or [("unused", False)], strict=True)
        return fields | {"state_names": names, "diffuse": diffuse}


class StructuredModel(Structured, LinearGaussian):
    def __init__(self, structure: Structure, values: dict[str, Any]) -> None:
        LinearGaussian.__init__(self, **self._prepare(structure, values))


class ContinuousStructuredModel(Structured, ContinuousLinearGaussian):
    def __init__(self, structure: Structure, values: dict[str, Any]) -> None:
        fields = self._prepare(structure, values)
        ContinuousLinearGaussian.__init__(self, obs_noise="variance", **fields)


def from_component(component: Component, continuous: bool = False, **values: Any) -> Structured:
    """The model of one component, with reading noise if `values` names it. None marks the free."""
    structure = Structure((Term(component),), NOISE in values, bool(continuous))
    specs = structure.parameters
    free = {name for name in specs if values[name] is None}
    placeholders = {name: int(specs[name].kind in ("variance", "positive")) for name in free}
    return _model(_marked(structure, free, free), {k: values[k] for k in specs} | placeholders)


def per_axis(dims: int) -> tuple[int, ...]:
    """The shape of a parameter that has one number for each column of the readings."""
    return () if dims == 1 else (dims,)


def _model(structure: Structure, values: dict[str, Any]) -> Structured:
    kind = ContinuousStructuredModel if structure.continuous else StructuredModel
    return kind(structure, values)


def _marked(structure: Structure, free: set[str], unset: set[str]) -> Structure:
    names = structure.parameters
    return structure._replace(
        free=tuple(k for k in names if k in free), unset=tuple(k for k in names if k in unset)
    )


def _check_addable(one: Structured, other: Structured) -> None:
    if one._structure.continuous != other._structure.continuous:
        raise ValueError("Only one of the two models is continuous. Give both continuous=True.")
    if one.obs_size != other.obs_size:
        raise ValueError(
            f"The models have {one.obs_size} and {other.obs_size} readings at each step, so they "
            "cannot be added. Give both the same dims."
        )
    if one.input_size and other.input_size and one.input_size != other.input_size:
        raise ValueError(
            f"The models take {one.input_size} and {other.input_size} inputs, but a sum gives all "
            "of u to each."
        )


def _checked(name: str, value: Any, spec: Parameter) -> Any:
    array = as_array(name, value)
    if array.ndim == 0 or (spec.shape and array.shape == spec.shape[1:]):
        array = (np if isinstance(array, np.ndarray) else jnp).broadcast_to(array, spec.shape)
    if array.shape[array.ndim - len(spec.shape) :] != spec.shape:
        raise ValueError(f"{name} must have shape {spec.shape}, but has shape {array.shape}.")
    check_finite(name, array)
    if is_concrete(array) and spec.kind in ("variance", "positive"):
        least = np.min(np.asarray(array))
        if least < 0 or (least == 0 and spec.kind == "positive"):
            bound = "positive" if spec.kind == "positive" else "zero or more"
            raise ValueError(f"{name} must be {bound}, but is {least:g}.")
    return array


@jax.jit(static_argnums=(0, 2))
def _assemble(structure: Structure, values: dict[str, Array], weak: bool) -> dict[str, Any]:
    cores = {name: spec.shape for name, spec in structure.parameters.items()}
    batch = broadcast_batches({k: v.shape[: v.ndim - len(cores[k])] for k, v in values.items()})
    member = functools.partial(_member, structure)
    for _ in batch:
        member = jax.vmap(member)  # type: ignore[assignment]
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
        name: block_diag(*(a for a in each(name, lambda n: (n, n)) if a.size))
        for name in ("A", "Q", "P0")
    }
    fields["C"] = jnp.concatenate(each("C", lambda n: (m, n)), axis=1)
    fields["R"] = jnp.eye(m, dtype=dtype) * jnp.reshape(values.get(NOISE, 0), (1, -1))
    fields["B"] = jnp.concatenate(each("B", lambda n: (n, k)))
    fields["D"] = jnp.sum(jnp.stack(each("D", lambda n: (m, k))), axis=0)
    fields["obs_offset"] = jnp.sum(jnp.stack(each("obs_offset", lambda n: (m,))), axis=0)
    present = set("ACQR").union(*parts)
    return {name: field for name, field in fields.items() if name in present}
