"""State-space models that are given by samplers and densities."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.engine.stacks import Stack
from jaxkf.models.base import Model
from jaxkf.models.beliefs import Belief
from jaxkf.models.linear import check_names
from jaxkf.models.programs import as_pytree
from jaxkf.models.systems.sampled import SampledSystem
from jaxkf.models.systems.setting import Setting, signature_of, traced
from jaxkf.support.inputs import check_count, on_device


class NonGaussian(Model):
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

    def _system(self, setting: Setting) -> SampledSystem:
        if setting.clock.is_given:
            raise ValueError("A NonGaussian counts steps. Pass their lengths as the input u.")
        dtype = setting.precision({})
        u = setting.inputs(dtype)
        signature = signature_of(self.state_size, u, dtype)
        key = jax.ShapeDtypeStruct((2,), np.uint32)

        def function(name: str, half: str, first: jax.ShapeDtypeStruct) -> Any:
            if getattr(self, name) is None or half not in setting.functions:
                return None
            size = self.obs_size if half == "h" else self.state_size
            return traced(name, getattr(self, name), size, signature._replace(extra=first))

        y = jax.ShapeDtypeStruct((self.obs_size,), dtype)
        system = SampledSystem(
            m0=Stack(on_device(np.zeros(self.state_size), dtype), 1),  # type: ignore[arg-type]
            initial=function("initial", "", key),
            transition=function("transition", "f", key),
            transition_log_density=function("transition_log_density", "f", signature.x),
            reading_log_density=function("log_density", "h", y),
            observation=function("observation", "h", key),
            u=u,
            start=setting.first_step(),  # type: ignore[arg-type]
            obs_size=self.obs_size,
        )
        setting.check_inputs(u, system.reading_uses_input())
        return system

    def _stacks(self) -> dict[str, Stack]:
        return {}

    @property
    def prior(self) -> Belief:
        """Stands for `initial` in the first `update`. Its mean and covariance are not known."""
        return Belief._of(jnp.broadcast_to(jnp.nan, self.state_size), None)

    @property
    def diffuse(self) -> tuple[bool, ...]:
        """No state is diffuse."""
        return (False,) * self.state_size

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Always `()`. For a batch of such models, use `jax.vmap`."""
        return ()
