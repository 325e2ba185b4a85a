"""Named sensors, each with its own function and noise, and their readings side by side."""

import collections
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.engine.stacks import Stack
from jaxkf.manifolds import Manifold, Product, Vector
from jaxkf.manifolds.checks import check_manifold
from jaxkf.models.fields import AXES, Field, as_stack, broadcast_batches, values_of
from jaxkf.models.programs import as_pytree
from jaxkf.models.systems.setting import as_series, as_vector
from jaxkf.support.inputs import AnyArray, check_count, common_precision, warn_if_cut
from jaxkf.support.reporting import Result

# JAX sorts the keys of a plain dictionary.
Sensors = collections.OrderedDict[str, "Sensor"]


class Sensor(Result):
    """One of the `sensors=` of a nonlinear model: `y = h(x, u, t) + v`, where `Cov(v) = R`.

    `h` and `R` are as in `NonlinearGaussian`. With a `manifold`, `y` is a point on it and `R` is on
    its tangent space. In `simulate` and `monte_carlo` the sensor reports at the steps `0, every,
    2 every, ...`. A filter goes by the data instead: a row of NaN is no measurement.
    """

    h: Callable[..., Any]
    R: Field
    manifold: Manifold | None = eqx.field(static=True)
    every: int = eqx.field(static=True)

    def __init__(
        self, h: Callable[..., Any], R: Any, *, manifold: Manifold | None = None, every: int = 1
    ) -> None:
        self.h = as_pytree("h", h)
        self.R = R
        if manifold is not None:
            check_manifold("manifold", manifold)
        self.manifold = manifold
        self.every = check_count("every", every)

    @property
    def _space(self) -> Manifold:
        """Once a model has checked `R`."""
        return self.manifold or Vector(values_of(self.R).shape[-1])


def check_sensors(sensors: Any) -> None:
    if not isinstance(sensors, Mapping) or not sensors:
        raise TypeError('sensors must be a dict by name, such as {"gnss": kf.Sensor(h, R)}.')
    for name, sensor in sensors.items():
        if not isinstance(name, str) or not isinstance(sensor, Sensor):
            raise TypeError(
                f"sensors must map strings to kf.Sensor(h, R), but has a {type(sensor).__name__} "
                f"for {name!r}."
            )
        if name in (*AXES, "f", "h"):
            raise ValueError(f"A sensor cannot be called {name!r}, which names a field in learn=.")


def space_of(sensors: Sensors) -> Product:
    """That of all the readings side by side."""
    return Product(**{name: sensor._space for name, sensor in sensors.items()})


def joint_noise(sensors: Sensors) -> Stack:
    """The block diagonal `R`. It has a row for each step if that of any sensor has."""
    stacks = {name: as_stack("R", sensor.R) for name, sensor in sensors.items()}
    broadcast_batches({f"R of {name}": stack.batch_shape for name, stack in stacks.items()})
    steps = {name: stack.core_shape[0] for name, stack in stacks.items() if stack.core > 2}
    if len(set(steps.values())) > 1:
        found = ", ".join(f"{name} has {count}" for name, count in steps.items())
        raise ValueError(f"Each PerStep R needs a row for each step, but {found}.")
    return Stack(_block_diagonal(list(stacks.values())), 2 + bool(steps))


@jax.jit
def _block_diagonal(stacks: list[Stack]) -> Float[Array, "... m m"]:
    core = max(stack.core for stack in stacks)
    blocks = [a.value if a.core == core else a.value[..., None, :, :] for a in stacks]
    rank = max(block.ndim for block in blocks)
    ends = np.cumsum([block.shape[-1] for block in blocks]).tolist()

    def placed(block: Array, end: int) -> Array:
        margins = (end - block.shape[-1], ends[-1] - end)
        block = jnp.expand_dims(block, range(rank - block.ndim))
        return jnp.pad(block, [(0, 0)] * (rank - 2) + [margins] * 2)

    return jax.tree.reduce(jnp.add, list(map(placed, blocks, ends)))


def side_by_side(model: Any, y: Any, is_series: bool = True) -> Any:
    """Readings by name as one array, with NaN for a sensor left out. Any other `y` stays."""
    if not isinstance(y, Mapping):
        return y
    sensors = getattr(model, "sensors", None)
    if sensors is None:
        raise TypeError("y is a dict, but the model has no sensors=. Pass one array.")
    check_sensor_names("y", y, sensors)
    if is_series and not y:
        raise ValueError(f"y is empty. Give the readings of any of {', '.join(sensors)}.")
    dtype = common_precision(*y.values())
    found: dict[str, AnyArray] = {}
    for name, value in y.items():
        label = f"y[{name!r}]"
        size = sensors[name]._space.size
        warn_if_cut(label, value)
        found[name] = (
            as_series(label, value, size, "readings of that sensor")
            if is_series
            else as_vector(label, value, size, dtype)
        )
    if is_series and len({array.shape[-2] for array in found.values()}) > 1:
        rows = ", ".join(f"{name} has {array.shape[-2]}" for name, array in found.items())
        raise ValueError(
            f"Each sensor in y needs a row for each step, with NaN where it is silent, but {rows}. "
            "kf.merge_streams puts readings with their own time stamps on one clock."
        )
    lead = broadcast_batches({f"y[{name!r}]": array.shape[:-1] for name, array in found.items()})
    xp = np if all(isinstance(array, np.ndarray) for array in found.values()) else jnp
    columns = [
        xp.broadcast_to(xp.asarray(found.get(name, np.nan), dtype), (*lead, sensor._space.size))
        for name, sensor in sensors.items()
    ]
    return xp.concatenate(columns, axis=-1)


def check_sensor_names(what: str, names: Any, sensors: Mapping[str, Any]) -> None:
    if unknown := [name for name in names if name not in sensors]:
        raise ValueError(f"{what} names {unknown[0]!r}, but the sensors are {', '.join(sensors)}.")
