"""The live step of every filter: its checks, and its mathematics for one member."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxkf.engine.stacks import Stack
from jaxkf.estimation.posing import check_outliers, pose_filter
from jaxkf.estimation.problem import Problem
from jaxkf.filters.assembly import assembled
from jaxkf.filters.base import Filter, innermost
from jaxkf.filters.correlated import CorrelatedKalman
from jaxkf.filters.kalman import Kalman, SplitKalman
from jaxkf.filters.outliers import Outliers
from jaxkf.filters.saved import Saved
from jaxkf.linalg.matrices import Flag, Scalar, Vector
from jaxkf.manifolds.checks import check_points
from jaxkf.models.base import Model
from jaxkf.models.sensors import side_by_side
from jaxkf.models.switching import has_clock, has_intensity, is_integrated
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import Plan, System, Verb
from jaxkf.models.systems.setting import Clock, Setting, as_vector
from jaxkf.models.systems.timed import Node, static
from jaxkf.support.inputs import as_array, check_count, check_finite, common_precision, warn_if_cut
from jaxkf.support.tracing import is_concrete

_FUNCTIONS = {"start": "", "update": "h", "predict": "f"}
_NAMES = {"dynamics": "f", "measurement": "h", "reading_log_density": "log_density"}


class Request(Node):
    """A step whose arguments have been checked. The rest is left to compiled code."""

    system: System
    filter: Filter
    y: Array | None
    t: Array | int
    verb: Verb = static()
    outliers: Outliers | None = static()
    dtype: np.dtype = static()

    def problem(self, *, is_diffuse: bool, is_correlated: bool) -> Problem:
        """The flags say what the belief of a linear model's exact filter may hold."""
        system = self.system.for_one_step(self.verb, self.t)
        t = jnp.asarray(self.t, jnp.result_type(int) if system.dt is None else self.dtype)
        filter = self.filter
        if isinstance(filter, Kalman):
            filter = CorrelatedKalman() if is_correlated else SplitKalman()
            system = system.replace(diffuse=(is_diffuse,) * len(system.diffuse))
        y = None if self.y is None else Stack(self.y, 1)
        return Problem(system=system.replace(y=y, t=Stack(t, 0)), filter=filter)


def pose_step(
    verb: Verb,
    model: Model,
    like: Any,
    y: Any,
    u: Any,
    t: Any,
    dt: Any,
    approximation: Any,
    outliers: Any,
    *,
    has_prior: bool = True,
) -> Request:
    if u is not None:
        check_finite("u", as_array("u", u))
    if dt is None and has_clock(model):
        if verb == "predict" or (verb == "update" and has_intensity(model)):
            raise ValueError(
                f"{verb} needs dt=, the length of the step, for this continuous model."
            )
        dt = int(has_intensity(model))  # it is not read, but must be one that the model takes
    y = side_by_side(model, y, is_series=False)
    like = like, y
    setting = Setting(steps=None, u=u, like=like, clock=Clock(dt=dt), functions=_FUNCTIONS[verb])
    filter, system = pose_filter(model, setting, approximation, has_prior=has_prior)
    dtype = common_precision(system.m0.value, like, u)  # type: ignore[attr-defined]
    if verb == "update":
        warn_if_cut("y", y)
        y = as_vector("y", y, system.obs_size, dtype)
        check_points("y", system.obs_manifold, y)
    for part in system.parts:
        _check_time(verb, part, t, system.dt is None)
    if t is None:
        t = 0
    elif is_concrete(t) and not is_integrated(model):
        t = check_count("t", t, least=0)
    else:
        t = as_array("t", t)
    rule = check_outliers(model, filter, outliers)
    return Request(system=system, filter=filter, y=y, t=t, verb=verb, outliers=rule, dtype=dtype)


def _check_time(verb: Verb, system: System, t: Any, counts_steps: bool) -> None:
    """A step must know `t` if anything that it reads depends on it."""
    names = system.FIELDS_OF.get(verb, ())
    if verb == "update" and getattr(system, "S", None) is not None:
        names += ("Q",)
    fields: dict[str, Any] = {name: getattr(system, name) for name in names}
    # Only the functions of this verb have been traced.
    fields.update(system.functions)
    for name, field in fields.items():
        if t is None and hasattr(field, "program") and field.program.uses_time:
            raise ValueError(
                f"{_NAMES.get(name, name)} depends on time, so {verb} needs to know it: pass t=."
            )
        if not timed.is_timed(field):
            continue
        if not counts_steps:
            raise ValueError(f"Give each live step its own {name} with model.replace({name}=...).")
        if t is None:
            raise ValueError(f"{name} is PerStep, so {verb} needs the step number: pass t=.")
        steps = field.rows.core_shape[0] + (verb == "update" and name in "QS")
        if is_concrete(t) and check_count("t", t, least=0) >= steps:
            raise ValueError(f"t must be below {steps}, the steps that {name} covers, but is {t}.")


class Figures(NamedTuple):
    """What an update reports."""

    innovation: Vector
    nis: Scalar
    log_likelihood: Scalar
    weight: Scalar


class Step(NamedTuple):
    """One member's filter in its wrappers, and its system at this step."""

    filter: Filter
    system: System

    @classmethod
    def of(
        cls, problem: Problem, outliers: Outliers | None, prior: Saved | None, plan: Plan
    ) -> "Step":
        system = problem.system.replace(plan=plan).prepared(None)
        return cls(*assembled(problem.filter, system, outliers)._prepared(system, prior))

    def take(self, verb: Verb, belief: PyTree) -> tuple[PyTree, Figures | None, Flag]:
        belief, figures, ok = self.advance(verb, belief)
        return belief, figures, ok & self.system.is_valid()

    def advance(self, verb: Verb, belief: PyTree) -> tuple[PyTree, Figures | None, Flag]:
        """`take`, for a model that is known to be valid."""
        figures = None
        ok = jnp.ones((), bool)
        if verb == "predict":
            belief = self.filter.predict(belief, self.system)
        else:
            belief, found = self.filter.update(belief, self.system)
            weight = (found.notes or {}).get("weights", jnp.ones_like(found.nis))
            figures = Figures(found.with_gaps, found.nis, found.log_likelihood, weight)
            ok &= found.ok & jnp.isfinite(found.log_likelihood)
        # A logarithm of a probability may be minus infinity. Only a failure makes plus infinity.
        numbers = (leaf for leaf in jax.tree.leaves(belief) if leaf.dtype.kind == "f")
        ok = functools.reduce(jnp.logical_and, (jnp.all(leaf < jnp.inf) for leaf in numbers), ok)
        return belief, figures, ok & jnp.all(jnp.isfinite(innermost(belief).moments()[0]))
