"""Parameterizations and starting points for the named parameters of a model from `kf.models`."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.engine.each import over_first_axis
from jaxkf.learning.kinds import Data
from jaxkf.learning.objective import by_member
from jaxkf.learning.parameterizations import (
    NEAR_KNEE,
    Affine,
    Covariance,
    Deviations,
    Fractions,
    Logarithm,
    Parameterization,
    Space,
    Variances,
    as_mask,
)
from jaxkf.learning.polynomials import MatrixPolynomial, Polynomial
from jaxkf.models.components import Structured
from jaxkf.models.named import Parameterized
from jaxkf.models.readings import Readings, positive_or
from jaxkf.models.terms import Guess, Parameter
from jaxkf.support.tracing import is_concrete

_MOST_RIVALS = 12
_LEAST_UNIT = 0.1
_KNEES = {"variance": NEAR_KNEE, "covariance": NEAR_KNEE, "deviation": NEAR_KNEE**0.5}


class FreeParameters(eqx.Module):
    """A structured model with some of its parameters set free."""

    model: Structured
    learn: tuple[str, ...] = eqx.field(static=True)
    unset: tuple[str, ...] = eqx.field(static=True)
    is_near: bool = eqx.field(static=True, default=False)
    """As in `FreeFields`."""

    def __call__(self, values: dict[str, Array]) -> Structured:
        return self.model.with_parameters(**values)

    def batched(self) -> list[str]:
        specs, values = self.model._structure.parameters, self.model.parameters
        return [name for name in self.learn if values[name].ndim > len(specs[name].shape)]

    def frees_every_noise(self) -> bool:
        return _frees_every_noise(self.model._structure.parameters, self.model, self.learn)

    @property
    def default_starts(self) -> int:
        """Roots that may cancel make many peaks. With 8 starts, none of 210 trial fits of ARMA
        models ended below statsmodels', and with 4, two did."""
        kinds = {self.model._structure.parameters[name].kind for name in self.learn}
        if kinds >= {"autoregressive", "moving average"} or "period" in kinds:
            return 8
        return 2 if kinds & {"positive", "fraction", "loadings"} else 1

    @property
    def has_rival_variances(self) -> bool:
        """Whether a few variances compete to explain the readings, which makes several peaks."""
        specs = [self.model._structure.parameters[name] for name in self.learn]
        count = sum(math.prod(spec.shape) for spec in specs if spec.kind == "variance")
        is_mixed = any(spec.kind == "covariance" for spec in specs)
        return len(specs) >= 3 and 1 < count <= _MOST_RIVALS and not is_mixed

    def parameterize(
        self, readings: Readings, data: Data, batch: tuple[int, ...]
    ) -> tuple[Space, list]:
        specs, values = self.model._structure.parameters, self.model.parameters
        known = [name for name in self.learn if name not in self.unset]
        given = {k: by_member(values[k], batch, len(specs[k].shape))[:, 0] for k in known}
        return over_first_axis(self._member, given, readings)

    def _member(self, given: dict[str, Array], readings: Readings) -> tuple[Space, list]:
        specs, found = self.model._structure.parameters, self.model._structure.guess(readings)

        def shaped(name: str) -> Guess:
            arrays = (jnp.asarray(part, readings.y.dtype) for part in found[name])
            return Guess(*(jnp.broadcast_to(array, specs[name].shape) for array in arrays))

        guesses = {name: shaped(name) for name in self.learn}
        for name in given if self.is_near else ():
            if knee := _KNEES.get(specs[name].kind):
                unit = positive_or(given[name] * knee, guesses[name].unit)
                guesses[name] = guesses[name]._replace(unit=unit)
        space = Space(
            {name: _parameterization(specs[name], guess) for name, guess in guesses.items()}
        )
        first = {name: guess.first for name, guess in guesses.items()}
        second = {name: guess.second for name, guess in guesses.items()}
        return space, [space.start(first | given), space.start(first if given else second)]


class FreeNames(eqx.Module):
    """A nonlinear model with some of its parameters set free. They start from their values."""

    model: Parameterized
    learn: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, values: dict[str, Array]) -> Parameterized:
        return self.model.with_parameters(**values)

    def batched(self) -> list[str]:
        specs = self.model._design.parameters
        return [k for k in self.learn if self.model.parameters[k].ndim > len(specs[k].shape)]

    def frees_every_noise(self) -> bool:
        return _frees_every_noise(self.model._design.parameters, self.model, self.learn)

    def parameterize(
        self, readings: Readings, data: Data, batch: tuple[int, ...]
    ) -> tuple[Space, list]:
        specs = self.model._design.parameters

        def member(given: dict[str, Array]) -> tuple[Space, list]:
            # An arm or an angle of zero has no size of its own.
            units = {k: positive_or(jnp.abs(given[k]), _LEAST_UNIT) / 8 for k in self.learn}
            guesses = {k: Guess(given[k], given[k], units[k]) for k in self.learn}
            space = Space({k: _parameterization(specs[k], guess) for k, guess in guesses.items()})
            return space, [space.start(given)]

        values = self.model.parameters
        given = {k: by_member(values[k], batch, len(specs[k].shape))[:, 0] for k in self.learn}
        return over_first_axis(member, given)


def free_names(model: Parameterized, learn: Any) -> FreeNames:
    known = model._design.parameters
    names = model.free if learn is None else [learn] if isinstance(learn, str) else list(learn)
    if not names or (unknown := [name for name in names if name not in known]):
        raise ValueError(
            f"learn names {unknown[0] if names else None!r}, but the parameters are "
            f'{", ".join(known)}. For a whole matrix pass a dict, such as {{"Q": "diagonal"}}.'
        )
    return FreeNames(model, tuple(name for name in known if name in names))


def free_parameters(model: Structured, learn: Any) -> FreeParameters:
    known, unset = model._structure.parameters, model._structure.unset
    names = model.free if learn is None else [learn] if isinstance(learn, str) else list(learn)
    if not names:
        raise ValueError(
            "The model has no free parameter, since each was given a value. Leave some out, or "
            f"name them in learn=[...]: {', '.join(known)}."
        )
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"learn names {unknown[0]!r}, but the parameters are {', '.join(known)}.")
    if lacking := [name for name in unset if name not in names]:
        raise ValueError(f"{lacking[0]} has no value: give it one, or name it in learn.")
    return FreeParameters(_runnable(model), tuple(name for name in known if name in names), unset)


def _frees_every_noise(specs: dict[str, Parameter], model: Any, learn: tuple[str, ...]) -> bool:
    noises = (name for name, spec in specs.items() if spec.kind in _KNEES and name not in learn)
    held = [model.parameters[name] for name in noises]
    return is_concrete(held) and not any(np.any(np.asarray(each)) for each in held)


def _runnable(model: Structured) -> Structured:
    """The model with its placeholders taken for values."""
    unset = {name: model.parameters[name] for name in model._structure.unset}
    return model.with_parameters(**unset) if unset else model


def _parameterization(spec: Parameter, guess: Guess) -> Parameterization:
    match spec.kind:
        case "real":
            return Affine(guess.first, guess.unit)
        case "loadings":
            return Affine(guess.first, guess.unit, as_mask(np.tril(np.ones(spec.shape))))
        case "positive" | "period":
            return Logarithm(guess.unit, 2 * (spec.kind == "period"))
        case "fraction":
            return Fractions(spec.shape)
        case "variance":
            return Variances(guess.unit)
        case "deviation":
            return Deviations(guess.unit)
        case "covariance":
            return Covariance(guess.first, jnp.diagonal(guess.unit), as_mask(np.ones(spec.shape)))
        case "vector autoregressive":
            return MatrixPolynomial(guess.unit[0], spec.shape[0])
    return Polynomial(spec.shape[0], 1 if spec.kind == "autoregressive" else -1)
