"""The linear Gaussian state-space model in continuous time."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxkf.models.base import system_of
from jaxkf.models.fields import TRANSITION, PerStep
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import unchecked
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.setting import Clock, Setting


class ContinuousLinearGaussian(StateSpace):
    """A linear Gaussian state-space model in continuous time.

        x(0)  ~ N(m0, P0)                          the state at the first time stamp
        dx/dt = A x + B u + state_offset + w       E[w(t) w(s)'] = Q delta(t - s)
        y     = C x + D u + obs_offset   + v       likewise R for v, and S for w with v

    `Q` and `S` are intensities (power spectral densities). `obs_noise` says what `R` is:

    - `"intensity"`: the sensor runs continuously, and its average over a time `dt` has the noise
      covariance `R / dt`. Sampling it more often gives no more information.
    - `"variance"`: `R` is the covariance of one measurement at any sampling rate, as for a GPS fix.
      Use `PerStep` to give each measurement its own. `S` is not allowed.

    The other fields are as in `LinearGaussian`. Entry `t` of a `PerStep` field applies from time
    stamp `t` to the next. Pass `times=` or `dt=` to `filter`, `smooth` or `fit`, or get the
    discrete-time model from `discretize`.
    """

    obs_noise: Literal["intensity", "variance"] = eqx.field(static=True)

    def __init__(
        self, *, obs_noise: Literal["intensity", "variance"] = "intensity", **fields: Any
    ) -> None:
        if obs_noise not in ("intensity", "variance"):
            raise ValueError(
                f"obs_noise must be 'intensity' or 'variance' (of one reading), not {obs_noise!r}."
            )
        if obs_noise == "variance" and fields.get("S") is not None:
            raise ValueError(
                "S needs obs_noise='intensity': the error of a reading at one instant cannot be "
                "correlated with white noise. Leave S out, or give R as an intensity."
            )
        super().__init__(**fields)
        self.obs_noise = obs_noise

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"obs_noise": self.obs_noise}

    def _system(self, setting: Setting) -> LinearSystem:
        from jaxkf.models.discretization import discretize  # which imports this class

        times, dt, _ = setting.clock
        # One stamp more than there are readings is the time of the next state.
        is_longer = np.shape(times)[-1:] == ((setting.steps or 0) + 1,)
        model = self
        if is_longer or setting.start is not None:
            fields = {}
            for name, stack in self._stacks().items():
                if isinstance(getattr(self, name), PerStep):
                    rows = setting.rows(name, stack).value
                    spare = [(0, 0)] * rows.ndim
                    spare[-stack.core] = (0, is_longer and name not in TRANSITION)
                    fields[name] = PerStep(jnp.pad(rows, spare, "edge"))
            model = unchecked(type(self), self, **fields)
        own = setting.replace(clock=Clock(), start=0 if is_longer else None)
        system = system_of(discretize(model, dt=dt, times=times), own)
        return system.replace(start=setting.first_step())  # type: ignore[return-value]
