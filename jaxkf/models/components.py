"""Models that are sums of components, each with a few named parameters."""

from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxkf.engine.stacks import Stack
from jaxkf.linalg.patterns import Pattern
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.hints import Hints
from jaxkf.models.linear import LinearGaussian, StateSpace
from jaxkf.models.terms import NOISE, Component, Structure, Term, assemble, patterns
from jaxkf.support.inputs import (
    common_precision,
    on_device,
    stated_precision,
)
from jaxkf.support.tracing import is_concrete


class Structured(StateSpace, init=False):
    """A model from `kf.models`: a linear model with named parameters. Add such models with `+`.

    A parameter that was given a value is fixed. The others are `free`, and `fit` estimates them.
    Until every parameter has a value, the model can be fitted and added to others, but not filtered
    or simulated.
    """

    parameters: dict[str, Array]
    """The values of the parameters, by name."""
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
        """The model of the sum of two signals. They share the inputs and one measurement noise."""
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
        """A plain model with some fields changed. It has no named parameters."""
        kind = ContinuousLinearGaussian if self._structure.continuous else LinearGaussian
        plain = kind(**self.arguments())
        object.__setattr__(plain, "_hints", plain._hints.inherited(Hints(self._patterns()), plain))
        return plain.replace(**fields)

    def arguments(self) -> dict[str, Any]:
        self._check_set()
        return super().arguments()

    def _stored(self) -> dict[str, Stack]:
        self._check_set()
        return super()._stored()

    def _patterns(self) -> tuple[tuple[str, Pattern], ...]:
        return patterns(self._structure)

    @property
    def _is_as_built(self) -> bool:
        """Whether its fields were made from its parameters, and not put in their place since."""
        return "_built" in vars(self)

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
        arrays = {k: spec.checked(k, values[k]) for k, spec in structure.parameters.items()}
        for term in structure.terms if is_concrete(arrays) else ():
            term.component.check(jax.tree.map(np.asarray, term.own(arrays)))
        arrays = {name: on_device(array, dtype) for name, array in arrays.items()}
        fields = assemble(structure._replace(free=(), unset=()), arrays, weak)
        self._structure, self.parameters = structure, fields.pop("parameters")
        states = [
            (name + t.suffix, mark)
            for t in structure.terms
            for name, mark in zip(t.component.states, t.component.diffuse_states, strict=True)
        ]
        for term, own in zip(structure.terms, structure.places, strict=True):
            fields |= {"drifting": range(own.start, own.stop)} if term.component.drifting else {}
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
    placeholders = {name: specs[name].placeholder for name in free}
    return _model(_marked(structure, free, free), {k: values[k] for k in specs} | placeholders)


def _model(structure: Structure, values: dict[str, Any]) -> Structured:
    kind = ContinuousStructuredModel if structure.continuous else StructuredModel
    model = kind(structure, values)
    object.__setattr__(model, "_built", True)  # which a transformation of the pytree drops
    return model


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
    if one.drifting and other.drifting:
        raise ValueError("Both models have drifting coefficients for all of u. Keep one of them.")
    if one.input_size and other.input_size and one.input_size != other.input_size:
        raise ValueError(
            f"The models take {one.input_size} and {other.input_size} inputs, but a sum gives all "
            "of u to each."
        )
