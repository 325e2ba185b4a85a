"""The truths of a study that are made anew for each run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxkf.models.base import Model
from jaxkf.models.programs import as_pytree
from jaxkf.simulation import flights
from jaxkf.simulation.drawn import Parameters, as_key
from jaxkf.simulation.recorded import Recording
from jaxkf.support.inputs import as_array
from jaxkf.support.reporting import Result


class Truth(Result):
    draw: Callable[[PRNGKeyArray], Any]

    def _drawn(self, key: PRNGKeyArray, assumed: Model, steps: int) -> tuple[Model, Parameters]:
        raise NotImplementedError

    def _example(self, assumed: Model, steps: int) -> Model:
        """A model of the kind and the sizes that every run's has."""
        raise NotImplementedError

    def _call(self, key: PRNGKeyArray) -> Any:
        try:
            return self.draw(key)
        except Exception as error:
            error.add_note(
                f"This happened in draw(key) of the {type(self).__name__}, which must be written "
                "with jax.numpy and jax.random, for one run."
            )
            raise


class Dispersed(Truth):
    """A truth for `monte_carlo` in which each run has its own model, `draw(key)`.

    Write `draw` with `jax.numpy` and `jax.random`. Any of the model's arrays, and any number that
    its functions close over, may be random. With `scores=True` the study keeps the random arrays
    by name. To keep other numbers, return `(model, parameters)`, with a dict of arrays.

    The filter is not told the draw: its model is `assumed`.
    """

    def __init__(self, draw: Callable[[PRNGKeyArray], Any]) -> None:
        self.draw = as_pytree("draw", draw)

    def _drawn(self, key: PRNGKeyArray, assumed: Model, steps: int) -> tuple[Model, Parameters]:
        found = self._call(key)
        model, *given = found if isinstance(found, tuple) and len(found) == 2 else (found,)
        if not isinstance(model, Model):
            raise TypeError(
                "draw(key) of a Dispersed must return a model, or a model and a dict of "
                f"parameters, but returned a {type(model).__name__}. For states and readings, use "
                "Scenario."
            )
        return model, _parameters(*given) if given else _arrays_by_name(model)

    def _example(self, assumed: Model, steps: int) -> Model:
        return self._drawn(as_key(jnp.asarray(np.zeros(2, np.uint32))), assumed, steps)[0]


class Scenario(Truth):
    """A truth for `monte_carlo` whose runs come from your own function, `draw(key)`.

    Write `draw` with `jax.numpy` and `jax.random`. It returns `(states, y, u)` for one run: the
    true states `(T, n)`, the measurements as `filter` takes them, with NaN where there is none, and
    the inputs that the filter gets, or None. A fourth result may be a dict of parameters, which
    `scores=True` keeps. Its entry "m0", if it has one, is the filter's first estimate in that run.

    `model` is the filter's model, unless the study has an `assumed`. If the states are not those of
    the filter, `state_names` or the study's `shared` pairs them up.
    """

    model: Any
    u: Float[Array, "time k"] | None
    """For a scenario from `along`: the inputs without their errors."""
    state_names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        draw: Callable[[PRNGKeyArray], Any],
        model: Model | None = None,
        *,
        state_names: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(model, Model | None):
            raise TypeError(f"model must be the filter's model, but is a {type(model).__name__}.")
        self.draw = as_pytree("draw", draw)
        self.model = model
        self.u = None
        names = getattr(model, "state_names", None) if state_names is None else state_names
        self.state_names = None if names is None else tuple(names)

    @classmethod
    def along(cls, model: Any, positions: Any, attitudes: Any, *, times: Any = None) -> "Scenario":
        """A vehicle that follows a given path, with the sensors of a `models.inertial`.

        `positions` is `(T, 3)`. `attitudes` holds quaternions `(T, 4)`, or roll, pitch and yaw
        `(T, 3)`. A model without `dt` needs the `times` of the rows. The velocities, forces and
        rates are differences of the rows, so the path should be smooth.

        Each run draws the IMU's biases and noise, the noise of the other sensors, and from `P0` the
        error of the filter's first estimate. The scenario's `model` starts on the path, and its `u`
        is what a perfect IMU reads. With those two, `covariance_analysis` follows the same path.
        """
        flight = flights.Flight.of(model, positions, attitudes, times)
        scenario = cls(flight, flight.model)
        return eqx.tree_at(lambda own: own.u, scenario, flight.u, is_leaf=lambda a: a is None)

    def _drawn(self, key: PRNGKeyArray, assumed: Model, steps: int) -> tuple[Model, Parameters]:
        found = self._call(key)
        if not (isinstance(found, tuple | list) and len(found) in (3, 4)):
            what = f"{len(found)} results" if isinstance(found, tuple) else "one result"
            raise TypeError(
                "draw(key) of a Scenario must return (states, y, u), where u may be None, but "
                f"returned {what}." + " For a model, use Dispersed." * isinstance(found, Model)
            )
        states, y, u, *given = found
        parameters = _parameters(*given) if given else {}
        guess = parameters.get("m0")
        return Recording.of(states, y, u, guess, self.state_names, assumed, steps), parameters

    def _example(self, assumed: Model, steps: int) -> Model:
        def drawn(data: Array) -> Model:
            return self._drawn(as_key(data), assumed, steps)[0]

        shapes = jax.eval_shape(drawn, jax.ShapeDtypeStruct((2,), np.uint32))
        return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)


def _parameters(given: Any) -> Parameters:
    if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise TypeError(
            'The parameters from draw(key) must be a dict by name, such as {"drag": drag}, but are '
            f"a {type(given).__name__}."
        )
    return {name: jnp.asarray(as_array(f"The parameter {name!r}", a)) for name, a in given.items()}


def _arrays_by_name(model: Model) -> Parameters:
    """Those of a built model are its named parameters."""
    found = jax.tree.leaves_with_path(getattr(model, "parameters", None) or model)
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in found
        if isinstance(leaf, jax.Array)
    }
