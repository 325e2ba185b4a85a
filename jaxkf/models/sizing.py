"""The sizes of a nonlinear model, as its arrays, functions and manifolds tell them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.manifolds import Manifold
from jaxkf.models.diagonal import Diagonal, checked_variances
from jaxkf.models.fields import PerStep, check_fields, store, values_of
from jaxkf.models.members import unchecked
from jaxkf.models.sensors import Sensor, Sensors, check_sensors
from jaxkf.support.inputs import as_array, common_precision, stated_precision

Function = Callable[..., Any]
# A size, and the name of what tells it.
Size = tuple[int, str]
# From this size on, a scalar covariance is held as its diagonal.
_LARGE = 1000


def of_states(
    given: dict[str, Any], manifold: Manifold | None, is_perturbed: bool
) -> tuple[int, dict[str, Size]]:
    """The entries of a state, and the sizes of `m0`, `P0` and `Q`."""
    covs = ("P0", *"Q" * (not is_perturbed))
    if manifold is None:
        points = errors = _stated_size(given, ("m0", *covs)) or (1, "m0")
    else:
        points = manifold.size, "the manifold"
        errors = _on_tangent_space(manifold, given, covs)
        found = _stated_size(given, ("m0",))
        if (found or (1,))[0] != manifold.size and (found or not manifold._is_flat):
            raise ValueError(
                f"m0 must be a point of {manifold!r}, of shape (..., {manifold.size}), but has "
                f"shape {np.shape(given['m0'])}."
            )
    noise = _noise_size(given, "Q", "f", points[0]) if is_perturbed else errors
    return points[0], {"m0": points, "P0": errors, "Q": noise}


def of_readings(
    h: Function, R: Any, states: int, manifold: Manifold | None, is_perturbed: bool
) -> tuple[int, Size]:
    """The entries of a reading, and the size of `R`."""
    given = {"R": R}
    noise = _stated_size(given, ("R",))
    if is_perturbed:
        m = manifold.size if manifold else _returned_size(h, states, (noise or (1,))[0])
        return m, _noise_size(given, "R", "h", m)
    if manifold is not None:
        return manifold.size, _on_tangent_space(manifold, given, ("R",))
    noise = noise or (_returned_size(h, states, None), "h")
    return noise[0], noise


def checked_sensors(sensors: Any, states: int) -> Sensors:
    """With each `R` a checked matrix."""
    check_sensors(sensors)
    found = Sensors()
    for name, sensor in sensors.items():
        with naming(name):
            size = of_readings(sensor.h, sensor.R, states, sensor.manifold, False)[1]
            R = checked({"R": sensor.R}, {"R": size})["R"]
        found[name] = unchecked(Sensor, sensor, R=jnp.asarray(R) if isinstance(R, Diagonal) else R)
    return found


@contextlib.contextmanager
def naming(sensor: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"For the sensor {sensor!r}: {error}") from error


def _on_tangent_space(manifold: Manifold, given: dict[str, Any], names: tuple[str, ...]) -> Size:
    for name in names:
        if (found := _stated_size(given, (name,))) and found[0] != manifold.dim:
            raise ValueError(
                f"{name} is on the tangent space of {manifold!r}, so it must have shape (..., "
                f"{manifold.dim}, {manifold.dim}), but has {found[0]} columns. A point has "
                f"{manifold.size} entries, and its error {manifold.dim}."
            )
    return manifold.dim, "the manifold"


def checked(given: dict[str, Any], sizes: dict[str, Size]) -> dict[str, Any]:
    """The fields in one precision. Each has its own size, and the name of what tells that."""
    raw = {k: f.variances if isinstance(f, Diagonal) else values_of(f) for k, f in given.items()}
    dtype, weak = common_precision(*raw.values()), not any(map(stated_precision, raw.values()))
    fields: dict[str, Any] = {}
    for name, field in given.items():
        (size, _), array = sizes[name], as_array(name, raw[name])
        if name != "m0" and (isinstance(field, Diagonal) or (size >= _LARGE and not array.ndim)):
            array = array if isinstance(field, Diagonal) else array * np.ones(size, dtype)
            fields[name] = Diagonal(store(checked_variances(name, array, size), dtype, weak))
        else:
            found = check_fields({name: field}, dict.fromkeys("nm", sizes[name]))[name]
            fields[name] = found if weak else jax.tree.map(lambda a: a.astype(dtype), found)
    return fields


def _noise_size(given: dict[str, Any], name: str, function: str, returned: int) -> Size:
    if (stated := _stated_size(given, (name,))) is None and returned > 1:
        raise ValueError(
            f"The noise of {function} is not additive, so a scalar {name} does not tell its size. "
            f"Give {name} as a matrix, such as [[0.1]] for one noise."
        )
    return stated or (1, name)


def _stated_size(given: dict[str, Any], names: tuple[str, ...]) -> Size | None:
    """The last axis of the first of these fields that is not a scalar, and that field's name."""
    for name in names:
        if isinstance(given[name], Diagonal):
            return checked_variances(name, given[name].variances, None).shape[-1], name
        shape = as_array(name, values_of(given[name])).shape[isinstance(given[name], PerStep) :]
        if shape:
            return max(1, shape[-1]), name
    return None


def _returned_size(h: Function, states: int, noises: int | None) -> int:
    """The number of readings, where `R` leaves it open. So far the input is unknown."""

    def read(inputs: int) -> Array:
        u = jnp.zeros(inputs) if inputs else None
        v = [] if noises is None else [jnp.zeros(noises)]
        return jnp.atleast_1d(jnp.asarray(h(jnp.zeros(states), u, jnp.zeros((), int), *v)))

    for inputs in range(2 if noises is None else 17):
        try:
            return max(1, jax.eval_shape(lambda k=inputs: read(k)).size)
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            cause = error
    if noises is not None:
        raise ValueError(
            f"h(x, u, t, v) failed on {states} state(s) and {noises} noise(s): {cause}. Check h, "
            "m0 and R."
        ) from cause
    raise ValueError(
        f"R is a scalar, so h must tell the number of readings, but h(x, u, t) failed on {states} "
        f"state(s): {cause}. Check h and m0, or give R as a matrix."
    ) from cause
