"""From `learn=` to parameterizations, with units and starting values chosen from the data."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxkf.engine.each import over_first_axis
from jaxkf.learning.kinds import Data, linearized
from jaxkf.learning.objective import by_member
from jaxkf.learning.parameterizations import (
    NEAR_KNEE,
    Affine,
    Coupling,
    Covariance,
    Leaves,
    Mask,
    Multiple,
    Parameterization,
    Space,
    as_mask,
)
from jaxkf.linalg.matrices import epsilon, sandwich
from jaxkf.linalg.products import matmul
from jaxkf.models.diagonal import Diagonal
from jaxkf.models.fields import AXES, COVARIANCES, PerStep, as_stack, values_of
from jaxkf.models.readings import Readings, positive_or
from jaxkf.support.tracing import is_concrete

Structure = str | Mask
_WORDS = ("full", "diagonal", "scale")


class FreeFields(eqx.Module):
    """A model with some of its fields set free."""

    model: Any
    learn: tuple[tuple[str, Structure], ...] = eqx.field(static=True)
    is_near: bool = eqx.field(static=True, default=False)
    """Whether the given variances, and not the readings, say how small a variance may be."""

    def __call__(self, values: dict[str, PyTree]) -> Any:
        def filled(name: str) -> Any:
            field = field_of(self.model, name)
            if isinstance(field, PerStep):
                is_unknown = jnp.broadcast_to(jnp.isnan(field.values), values[name].shape)
                return PerStep(jnp.where(is_unknown, jnp.nan, values[name]))
            return (
                values[name] if _is_matrix(self.model, name) else eqx.combine(values[name], field)
            )

        names = list(values)
        return eqx.tree_at(
            lambda m: [field_of(m, k) for k in names], self.model, [*map(filled, names)]
        )

    def batched(self) -> list[str]:
        names = (name for name, _ in self.learn if _is_matrix(self.model, name))
        return [k for k in names if as_stack(_letter(k), field_of(self.model, k)).batch_shape]

    def frees_every_noise(self, *others: str) -> bool:
        """Whether all noises can grow by one factor, if the `others` are free too."""
        learn = dict(self.learn) | dict.fromkeys(others, "scale")

        def is_free(name: str) -> bool:
            structure = learn.get(name, ((False,),))
            value = values_of(field_of(self.model, name))
            if isinstance(structure, str) or value is None:
                return True
            is_held = ~np.diagonal(np.array(structure))
            if not is_concrete(value):
                return not is_held.any()
            return not np.any(np.diagonal(np.asarray(value), 0, -2, -1) * is_held)

        return all(map(is_free, ["Q", *(sensors_of(self.model) or ["R"])]))

    def parameterize(
        self, readings: Readings, data: Data, batch: tuple[int, ...]
    ) -> tuple[Space, list]:
        """The space of each member, and two starts: the model's values and the data's guess."""
        fields = {}
        for name in {
            "Q",
            *["R"] * (not sensors_of(self.model)),
            *dict(self.learn),
            *["P0"] * bool(getattr(self.model, "nonadditive", "")),
        }:
            field = field_of(self.model, name)
            if _is_matrix(self.model, name):
                fields[name] = jnp.nan_to_num(first_of_member(name, field, batch))
            elif batch:
                raise ValueError(
                    f"{name} has no batch axes, so it is learned in a pooled fit only."
                )
            else:
                arrays = eqx.filter(field, eqx.is_inexact_array)
                fields[name] = jax.tree.map(lambda leaf: leaf[None], arrays)
        linear = linearized(self.model, **data.options)
        maps = (
            None
            if linear is None
            else [first_of_member(k, getattr(linear, k), batch) for k in "AC"]
        )
        fields, maps = jax.tree.map(lambda array: array.astype(data.y.dtype), (fields, maps))
        return over_first_axis(self._member, fields, maps, readings)

    def _member(self, fields: dict, maps: list | None, readings: Readings) -> tuple[Space, list]:
        units = _units(fields, maps, readings, getattr(self.model, "obs_noise", None))
        # Readings do not tell the units of noise that is not added to them, or is added seldom.
        is_hidden = "h" in getattr(self.model, "nonadditive", "")
        is_hidden |= getattr(self.model, "obs_manifold", None) is not None
        for name in fields.keys() & {*sensors_of(self.model), *["R"] * is_hidden}:
            own = positive_or(_diagonal(fields[name]), 1)
            units = units._replace(variances=units.variances | {name: (own, own / 4)})
        for name in fields.keys() & units.variances.keys() if self.is_near else ():
            guess, knee = units.variances[name]
            knee = positive_or(_diagonal(fields[name]) * NEAR_KNEE, knee)
            units = units._replace(variances=units.variances | {name: (guess, knee)})
        parameterizations, guesses = {}, {}
        for name, structure in self.learn:
            parameterizations[name], guesses[name] = self._parameterization(
                name, structure, fields, units
            )
        space = Space(parameterizations)
        return space, [space.start(fields), space.start(guesses)]

    def _parameterization(
        self, name: str, structure: Structure, fields: dict, units: "Units"
    ) -> tuple[Parameterization, PyTree]:
        value, field = fields[name], field_of(self.model, name)
        if not _is_matrix(self.model, name):
            return Leaves(value, relative=True), value
        if _letter(name) in COVARIANCES:
            return _covariance(value, structure, *units.variances[name])
        if structure == "scale":
            return Multiple(value, None, isinstance(field, PerStep)), value
        if name == "S" and structure == "full" and fields["Q"].ndim == fields["R"].ndim == 2:
            return Coupling(fields["Q"], fields["R"]), jnp.zeros_like(value)
        mask = _mask(structure, value.shape)
        guess = jnp.where(np.array(mask), units.mean, value) if name == "obs_offset" else value
        return Affine(value, units.of(name), mask), guess


def free_fields(model: Any, learn: Any) -> FreeFields:
    """Check `learn`. A field that is to be learned but is absent starts from zero."""
    if isinstance(learn, str | list | tuple | set):
        learn = dict.fromkeys([learn] if isinstance(learn, str) else learn, "full")
    if not isinstance(learn, Mapping) or not learn:
        raise ValueError(
            f'learn must name one or more fields, as in {{"Q": "diagonal"}}, but is {learn!r}.'
        )
    if "R" in learn and (sensors := sensors_of(model)):
        learn = dict.fromkeys(sensors, learn["R"]) | {k: v for k, v in learn.items() if k != "R"}
    order = {name: k for k, name in enumerate(AXES)}
    checked = []
    if compact := {k: f for k, f in vars(model).items() if isinstance(f, Diagonal)}:
        model = model.replace(**{name: jnp.asarray(field) for name, field in compact.items()})
    for name in sorted(learn, key=lambda name: order.get(name, -1)):
        model = _with_field(model, name)
        checked.append((name, _check_structure(model, name, learn[name])))
    return FreeFields(model, tuple(checked))


class Units(NamedTuple):
    """The natural sizes of one member's fields."""

    variances: dict[str, tuple[Array, Array]]
    """For each covariance, a guess at its diagonal, and the knee of its parameterization."""
    deviations: dict[str, Array]
    """By the letters of `AXES`."""
    rate: Array | float
    mean: Array

    def of(self, name: str) -> Array:
        """The change in each entry that moves its equation by about the size of the noise."""
        rows, *columns = (self.deviations[axis] for axis in AXES[name])
        if name == "S":
            return jnp.sqrt(jnp.outer(self.variances["Q"][0], self.variances["R"][0])) / 4
        unit = jnp.outer(rows, 1 / columns[0]) if columns else rows
        unit = unit * self.rate if name in ("A", "B", "state_offset") else unit
        return unit / 4 if name in ("A", "C") else unit


def _units(fields: dict, maps: list | None, readings: Readings, obs_noise: str | None) -> Units:
    noise, steps = readings.noise, readings.steps
    dt = 1.0 if obs_noise is None else readings.dt
    own = positive_or(_diagonal(fields["Q"]) * dt, 1)
    state, knee = own, own / steps
    if maps is not None:
        soon, ever = _visibility(maps[0], maps[1], noise, steps)
        state = positive_or(0.5 / soon, own)
        knee = jnp.fmax(
            positive_or(32 / (steps * ever), state / steps), state * epsilon(own) ** 0.75
        )
    reading = noise * dt if obs_noise == "intensity" else noise
    first = state if len(state) == len(fields.get("P0", state)) else _diagonal(fields["P0"])
    variances = {
        "Q": (state / dt, jnp.minimum(knee, state) / dt),
        # A high knee shortens the valley along which R gives way to Q, where searches are slowest.
        "R": (0.8 * reading, reading),
        "P0": (4 * first, first),
    }
    deviations = {"n": 2 * jnp.sqrt(first), "m": jnp.sqrt(noise), "k": readings.input_size}
    return Units(variances, deviations, 1 / dt, readings.mean)


def _visibility(A: Array, C: Array, noise: Array, steps: int) -> tuple[Array, Array]:
    """How much a unit push on each state shows in the readings: soon, and over the whole series.

    These are diagonals of the observability Gramian, whose horizon is doubled again and again.
    """
    A = A if A.ndim == 2 else jnp.mean(A, axis=0)
    rows = (C.reshape(-1, *C.shape[-2:]) / jnp.sqrt(noise)[None, :, None]).reshape(-1, len(A))
    gramian = matmul(rows.T, rows) * (len(noise) / len(rows))

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        power, gramian = carry
        gramian = gramian + sandwich(power.T, gramian)
        return (matmul(power, power), gramian), jnp.diagonal(gramian)

    soon = max(1, math.ceil(math.log2(len(A))))
    _, seen = lax.scan(double, (A, gramian), length=max(soon, int(math.log2(steps))))
    return seen[soon - 1], seen[-1]


def _covariance(
    value: Array, structure: Structure, guess: Array, knee: Array
) -> tuple[Parameterization, Any]:
    if structure == "scale":
        variances = _diagonal(value)
        factor = jnp.sum(variances > 0) / jnp.sum(variances / guess)
        return Multiple(value, 1 / jnp.sum(variances / knee), value.ndim > 2), factor * value
    mask = _mask(structure, value.shape)
    held = jnp.zeros_like(value) if structure == "diagonal" else value
    return Covariance(held, knee, mask), jnp.where(np.array(mask), jnp.diag(guess), held)


def _diagonal(covariance: Float[Array, "*time n n"]) -> Float[Array, " n"]:
    return jnp.diagonal(covariance, axis1=-2, axis2=-1).reshape(-1, covariance.shape[-1]).mean(0)


def first_of_member(name: str, field: Any, batch: tuple[int, ...]) -> Array:
    """A field with one row for each member. The series that a member pools share it."""
    stack = as_stack(_letter(name), field)
    return by_member(stack.value, batch, stack.core)[:, 0]


def _is_matrix(model: Any, name: str) -> bool:
    is_named = name in AXES or name in sensors_of(model)
    return is_named and eqx.is_array(values_of(field_of(model, name)))


def field_of(model: Any, name: str) -> Any:
    return model.sensors[name].R if name in sensors_of(model) else getattr(model, name)


def _letter(name: str) -> str:
    """Of the matrix that a name stands for."""
    return name if name in AXES else "R"


def sensors_of(model: Any) -> Mapping[str, Any]:
    return getattr(model, "sensors", None) or {}


def _mask(structure: Structure, shape: tuple[int, ...]) -> Mask:
    if not isinstance(structure, str):
        return structure
    diagonal = structure == "diagonal"
    return as_mask(np.eye(shape[0], shape[1], dtype=bool) if diagonal else np.ones(shape, bool))


def _with_field(model: Any, name: str) -> Any:
    known = [k for k, v in vars(model).items() if k in AXES or _has_arrays(v)]
    known = [*(k for k in known if k != "sensors"), *sensors_of(model)]
    if name == "m0" and getattr(model, "manifold", None) and not model._space._is_flat:
        raise ValueError(
            "m0 must stay on its manifold. Learn an error in fit_parameters, with retract."
        )
    if name not in known:
        raise ValueError(f"learn names {name!r}, but the model's fields are {', '.join(known)}.")
    if name in ("m0", "P0") and all(getattr(model, "diffuse", (False,))):
        raise ValueError(f"{name} has no effect while every state is diffuse. Give the model a P0.")
    if field_of(model, name) is not None:
        return model
    sizes = {"n": model.state_size, "m": model.obs_size, "k": model.input_size}
    if "k" in AXES[name] and not model.input_size:
        raise ValueError(f"To learn {name}, give the model a {name} to start from, such as zeros.")
    return model.replace(**{name: np.zeros([sizes[axis] for axis in AXES[name]], int)})


def _has_arrays(field: Any) -> bool:
    return any(map(eqx.is_inexact_array, jax.tree.leaves(field)))


def _check_structure(model: Any, name: str, structure: Any) -> Structure:
    field = field_of(model, name)
    word = structure if isinstance(structure, str) else None
    if not _is_matrix(model, name):
        if word != "full":
            raise ValueError(f'learn[{name!r}] must be "full", which frees all its arrays.')
        return word
    stack = as_stack(_letter(name), field)
    if isinstance(field, PerStep) and word != "scale":
        raise ValueError(
            f'{name} is PerStep, so only its "scale" can be learned. For any other dependence on '
            "time use fit_parameters."
        )
    if word == "scale" and is_concrete(stack) and not np.any(np.asarray(stack.value)):
        raise ValueError(
            f'{name} is zero, so it has no "scale" to learn. Give it a shape to scale.'
        )
    if word in _WORDS and (word != "diagonal" or stack.core == 2):
        return word
    if not is_concrete(structure):
        raise ValueError("learn decides what is compiled: write its masks in NumPy or as lists.")
    mask = np.asarray(structure)
    if word is not None or mask.shape != stack.core_shape or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f'learn[{name!r}] must be "full", "diagonal" (for a matrix), "scale" or a mask of '
            f"booleans of shape {stack.core_shape}, but is {structure!r}."
        )
    if not mask.any():
        raise ValueError(f"The mask of {name} frees no entry. Leave {name} out of learn.")
    if _letter(name) in COVARIANCES and (mask != mask.T).any():
        raise ValueError(f"The mask of {name} must be symmetric, as {name} is.")
    return as_mask(mask)
