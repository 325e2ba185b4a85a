"""Which readings a simulation makes: by a schedule, or as the true state allows."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import Scalar, Vector
from jaxkf.models.base import Model
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.programs import as_pytree
from jaxkf.models.sensors import check_sensor_names
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import System, TracedFunction
from jaxkf.models.systems.setting import signature_of, traced
from jaxkf.models.systems.timed import Node, Timed
from jaxkf.support.inputs import AnyArray, as_array
from jaxkf.support.tracing import is_concrete

Own = TypeVar("Own", bound=System)


class Observing(Node):
    """The argument `observed`. At most one field is given."""

    schedule: Bool[Array, "time m"] | None = None
    visibility: TracedFunction | None = None

    @classmethod
    def of(
        cls, observed: Any, model: Model, assumed: Model, steps: int, clock: System
    ) -> "Observing":
        """For a batch. A function gets the `t` of the system `clock`."""
        if observed is None:
            return cls()
        readings = model.obs_size
        sensors = getattr(model, "sensors", None) or getattr(assumed, "sensors", None)
        if not callable(observed):
            marks = _marks("observed", observed, sensors, (steps, readings))
            return cls(schedule=Stack(jnp.asarray(marks), 2))  # type: ignore[arg-type]

        def visibility(x: Vector, t: Scalar) -> AnyArray:
            return _marks("The result of observed(x, t)", observed(x, t), sensors, (readings,))

        signature = signature_of(model.state_size, None, clock.dtype, clock.dt is None)
        function = as_pytree("observed", visibility)
        return cls(visibility=traced("observed", function, readings, signature))

    @property
    def has_gaps(self) -> bool:
        return self.schedule is not None or self.visibility is not None

    def scheduled(self, truth: Own, assumed: Own) -> tuple[Own, Own]:
        """Both prepared systems, with the readings that are due according to the truth."""
        if truth.has_schedule or assumed.has_schedule:
            made = timed.derived(truth.obs_manifold._entries, truth.observed)
            assumed = assumed.replace(observed=timed.derived(assumed.obs_manifold._observed, made))
        if self.schedule is None:
            return truth, assumed
        return thinned(truth, self.schedule), thinned(assumed, self.schedule)

    def visible(self, system: Own, x: Vector, t: Scalar) -> Own:
        """One step of the filter's system, less the readings that the true state `x` hides."""
        if self.visibility is None:
            return system
        marks = self.visibility.given(None)(x, t) > 0
        return system.replace(observed=system.observed & system.obs_manifold._observed(marks))


def thinned(system: Own, arrivals: Bool[Array, "time m"]) -> Own:
    observed = Timed(system.obs_manifold._observed(arrivals))
    if timed.is_timed(system.observed):
        observed = timed.derived(jnp.logical_and, observed, system.observed)
    return system.replace(observed=observed)


def _marks(name: str, given: Any, sensors: Any, shape: tuple[int, ...]) -> AnyArray:
    """Booleans of this shape, after any batch axes. A sensor that a dict leaves out reports."""
    if not isinstance(given, Mapping):
        return _checked(name, given, shape)
    if not sensors:
        raise TypeError(f"{name} is a dict, but the model has no sensors=. Give one array.")
    check_sensor_names(name, given, sensors)
    columns = {}
    for key, sensor in sensors.items():
        label = f"{name}[{key!r}]"
        own = (*shape[:-1], sensor._space.size)
        columns[label] = _checked(label, given[key], own) if key in given else np.ones(own, bool)
    lead = broadcast_batches({label: array.shape[:-1] for label, array in columns.items()})
    xp = np if is_concrete(columns) else jnp
    return xp.concatenate([xp.broadcast_to(a, (*lead, a.shape[-1])) for a in columns.values()], -1)


def _checked(name: str, given: Any, shape: tuple[int, ...]) -> AnyArray:
    """Without the last axis, or with a length of one there, a mark is for all readings."""
    array = as_array(name, given)
    found = array.shape
    if array.dtype != bool and not (is_concrete(array) and np.isin(array, (0, 1)).all()):
        raise ValueError(
            f"{name} must hold booleans, True where a reading is made, but holds {array.dtype}. "
            "For readings y with gaps, pass ~np.isnan(y)."
        )
    array = array[..., None] if found == shape[:-1] else array
    is_valid = array.shape[-len(shape) :] in (shape, (*shape[:-1], 1))
    if not is_valid or (len(shape) == 1 and array.ndim > 1):
        rows = "a row for each step and " * (len(shape) > 1)
        raise ValueError(
            f"{name} must have shape {shape}, with {rows}an entry for each reading, or "
            f"{shape[:-1]} for all readings at once, but has shape {found}."
        )
    xp = np if isinstance(array, np.ndarray) else jnp
    return xp.broadcast_to(array.astype(bool), (*array.shape[:-1], shape[-1]))
