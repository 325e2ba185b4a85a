"""What fitting needs to know about nonlinear models."""

from typing import Any

from jaxtyping import Array

from jaxkf.engine.devices import mesh_of
from jaxkf.estimation.nonlinear.problem import Clock, pose
from jaxkf.estimation.nonlinear.verbs import Call, log_likelihood
from jaxkf.estimation.problem import choose
from jaxkf.learning.kinds import Data, check_data, log_likelihood_of
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.support.inputs import as_array, on_device


@check_data.register
def _(
    model: NonlinearStateSpace,
    y: Any,
    u: Any,
    *,
    approximation: Any = None,
    times: Any = None,
    dt: Any = None,
    form: str = "auto",
    devices: Any = None,
    **others: Any,
) -> Data:
    if others:
        raise TypeError(f"A fit of a {type(model).__name__} has no option {min(others)}=.")
    mesh = choose(model, form, devices=devices).devices  # type: ignore[arg-type]
    scheme, fields, _ = pose(model, y, u, approximation, Clock(times, dt))
    y, mesh = fields["y"].value, mesh or mesh_of(fields)
    options = dict[str, Any](approximation=scheme.approximation, form=form, devices=mesh)
    clock = {} if dt is None else {"dt": as_array("dt", dt)}
    if times is not None:
        # Counted from the first, large stamps keep their differences in the fit's precision.
        stamps = as_array("times", times)
        origin = stamps[..., 0].min()
        clock = {"times": stamps - origin, "origin": as_array("times", origin)}
    options |= {name: on_device(array, y.dtype) for name, array in clock.items()}
    return Data(y, None if u is None else fields["u"].value, options)


@log_likelihood_of.register
def _(
    model: NonlinearStateSpace,
    y: Array,
    u: Array | None,
    *,
    approximation: Any,
    form: str,
    devices: Any,
    wanted: Array | None = None,
    **clock: Any,
) -> Array:
    return log_likelihood(Call(model, y, u, approximation, Clock(**clock), form, devices))
