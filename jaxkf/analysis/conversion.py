"""To and from the state-space objects of SciPy and python-control."""

from typing import Any

import numpy as np

from jaxkf.analysis.structure import on_host
from jaxkf.analysis.system import (
    Source,
    check_source,
    is_continuous,
    loadings,
)
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.linear import LinearGaussian, StateSpace


def to_scipy(model: StateSpace, *, dt: float | None = None, source: Source = "input") -> Any:
    """`A`, `B`, `C` and `D` as a `scipy.signal.StateSpace`. Noise, offsets and prior are left out.

    `dt` is the sampling time of a discrete model. With `source="noise"` the system's inputs are the
    process and measurement noise `(w, v)` in place of `u`. The model must have no batch axes.
    """
    from scipy.signal import StateSpace as ScipyStateSpace

    matrices = _matrices(model, "to_scipy", dt, source)
    if is_continuous(model):
        return ScipyStateSpace(*matrices)
    return ScipyStateSpace(*matrices, dt=True if dt is None else dt)


def to_control(model: StateSpace, *, dt: float | None = None, source: Source = "input") -> Any:
    """The same as `to_scipy`, as a `control.StateSpace`. Only this call needs python-control."""
    matrices = _matrices(model, "to_control", dt, source)
    try:
        import control
    except ImportError:
        raise ImportError("to_control needs python-control: pip install control") from None
    step = 0 if is_continuous(model) else True if dt is None else dt
    names = {} if model.state_names is None else {"states": list(model.state_names)}
    return control.StateSpace(*matrices, step, **names)


def from_scipy(system: Any, **fields: Any) -> StateSpace:
    """A continuous model from a `scipy.signal.lti`, or a discrete one from a `dlti`.

    Give the model's other `fields` by keyword; `Q` and `R` default to zero. The sampling time is
    not kept.
    """
    if not hasattr(system, "to_ss") or not hasattr(system, "dt"):
        raise TypeError(f"system must be a scipy.signal lti or dlti, not {type(system).__name__}.")
    return _from_matrices(system.to_ss(), fields)


def from_control(system: Any, **fields: Any) -> StateSpace:
    """The same as `from_scipy`, for a `control.StateSpace` or `control.TransferFunction`."""
    if hasattr(system, "num") and hasattr(system, "to_ss"):
        system = system.to_ss()
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt", "state_labels")):
        raise TypeError(
            f"system must be a linear system of python-control, not {type(system).__name__}."
        )
    labels = list(system.state_labels)
    named = labels != [f"x[{k}]" for k in range(len(labels))]
    return _from_matrices(system, {"state_names": labels if named else None} | fields)


def _matrices(model: StateSpace, caller: str, dt: float | None, source: Source) -> list[np.ndarray]:
    system = on_host(model, caller)
    check_source(model, source)
    if model.batch_shape:
        raise ValueError(
            f"{caller} takes one model, but the batch shape is {model.batch_shape}. Call it for "
            "each member."
        )
    if dt is not None and is_continuous(model):
        raise ValueError("dt is the sampling time of a discrete model. Call discretize first.")
    if dt is not None and not dt > 0:
        raise ValueError(f"dt must be positive, but is {dt}.")
    B, D = loadings(system, source)
    return [np.array(matrix) for matrix in (system.A, B, system.C, D)]


def _from_matrices(system: Any, fields: dict[str, Any]) -> StateSpace:
    matrices = {"A": system.A, "C": system.C, "Q": 0, "R": 0}
    if np.size(system.B):
        matrices |= {"B": system.B, "D": system.D if np.any(system.D) else None}
    return (LinearGaussian if system.dt else ContinuousLinearGaussian)(**(matrices | fields))
