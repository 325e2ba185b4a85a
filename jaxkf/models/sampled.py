"""State-space models that are given by samplers and densities."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxkf.engine.stacks import Stack
from jaxkf.models.linear import check_names
from jaxkf.models.programs import as_pytree
from jaxkf.support.inputs import check_count
from jaxkf.support.reporting import Result


class NonGaussian(Result):
    """A state-space model of any distributions, for `approximation=Particles(key, count)`.

        x[0]   = initial(key)
        x[t+1] = transition(key, x[t], u[t], t)
        log p(y[t] | x[t]) = log_density(y[t], x[t], u[t], t)

    The functions are written with `jax.numpy` and `jax.random` for one state `(n,)` and one reading
    `(obs_size,)`. If the entries of a reading are independent, let `log_density` return one term
    for each: then some may be missing while others are not.

    Two more functions are optional. `observation(key, x, u, t)` draws a reading, for `simulate`,
    `monte_carlo`, innovations and forecasts of the readings. `transition_log_density(next_x, x, u,
    t)` lets the smoother reach far back, and gives the gradient if `transition` draws counts or
    other values without a derivative. `fit_parameters` learns what the functions close over.
    """

    initial: Callable
    transition: Callable
    log_density: Callable
    observation: Callable | None
    transition_log_density: Callable | None
    state_size: int = eqx.field(static=True)
    obs_size: int = eqx.field(static=True)
    state_names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        initial: Callable,
        transition: Callable,
        log_density: Callable,
        observation: Callable | None = None,
        transition_log_density: Callable | None = None,
        obs_size: int = 1,
        state_names: Sequence[str] | None = None,
    ) -> None:
        needed = dict(initial=initial, transition=transition, log_density=log_density)
        others = dict(observation=observation, transition_log_density=transition_log_density)
        for name, function in (needed | others).items():
            is_absent = function is None and name in others
            setattr(self, name, None if is_absent else as_pytree(name, function))
        first = jax.eval_shape(lambda: jnp.asarray(initial(jax.random.key(0))))
        if first.ndim > 1 or not first.size:
            raise ValueError(
                f"initial(key) must return one state (n,), but returned {first.shape}."
            )
        self.state_size, self.obs_size = first.size, check_count("obs_size", obs_size)
        self.state_names = check_names(state_names, first.size)

    def _stacks(self) -> dict[str, Stack]:
        return {}

    @property
    def diffuse(self) -> tuple[bool, ...]:
        """No state is diffuse."""
        return (False,) * self.state_size

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """It has no batch axes. For many such models, use `jax.vmap`."""
        return ()
