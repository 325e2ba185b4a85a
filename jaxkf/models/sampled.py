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
    """A state-space model with arbitrary distributions, for `approximation=Particles(key, count)`.

        x[0]   = initial(key)
        x[t+1] = transition(key, x[t], u[t], t)
        log p(y[t] | x[t]) = log_density(y[t], x[t], u[t], t)

    Write the functions with `jax.numpy` and `jax.random`, for a single state `(n,)` and a single
    measurement `(obs_size,)`. If the entries of a measurement are independent, let `log_density`
    return one term for each. Single entries may then be missing.

    Two more functions are optional:

    - `observation(key, x, u, t)` draws a measurement. It is needed for `simulate`, `monte_carlo`,
      innovations and forecasts of the measurements.
    - `transition_log_density(next_x, x, u, t)` keeps the smoother accurate far from the end of the
      series. The gradient needs it if `transition` is not differentiable, as when it draws counts.

    To estimate parameters, build the model from them in `fit_parameters`.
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
        """Always `()`. For a batch of such models, use `jax.vmap`."""
        return ()
