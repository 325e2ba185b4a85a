"""The steps of a `LiveFilter` as pure functions of named arrays, which it compiles."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkf.estimation.live import is_one_gaussian, pose_step
from jaxkf.estimation.live_steps import figures_of, reading_of
from jaxkf.estimation.nonlinear import Clock, has_clock
from jaxkf.estimation.problem import pose_filter
from jaxkf.estimation.systems import Model, Setting
from jaxkf.filters.factored import Factored
from jaxkf.filters.forward import Plan
from jaxkf.filters.outliers import Rule
from jaxkf.filters.problem import Problem
from jaxkf.filters.stepwise import Stepwise
from jaxkf.linalg.matrices import epsilon
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.gaussian import Factors, Gaussian
from jaxkf.models.members import unchecked
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.switching import Switching, modes_of

Arrays = dict[str, Any]
_PLAN = Plan(Factored(False), (), False, False, False)


@dataclasses.dataclass(frozen=True)
class Code:
    """A step on flat lists of arrays. Filters whose models have the same shapes share it.

    It returns the new state, then the innovation with the NIS, the weight and whether the reading
    was rejected, and then whether the step has succeeded.
    """

    verb: str
    outliers: Rule | None
    structure: Any
    """Of the arguments: the arrays of the model and its approximation, the state, what is given
    to this step, and the time."""
    model_structure: Any
    model_leaves: tuple

    def __call__(self, *flat: Array) -> list[Array]:
        arrays, state, given, t = jax.tree.unflatten(self.structure, flat)
        rest = jax.tree.unflatten(self.model_structure, self.model_leaves)
        model, approximation = eqx.combine(arrays, rest)
        if "C" in given and getattr(approximation, "localization", None) is not None:
            raise ValueError("localization knows the positions of the model's sensors only: no C=.")
        if "R" in given:
            model = _with_sensor(model, given.get("C"), given["R"])
        step = self._of_gaussian if is_one_gaussian(model, approximation) else self._of_belief
        found, (innovation, nis, log_likelihood, *weight), ok = step(
            model, approximation, state, given, t
        )
        if (R := given.get("R")) is not None:
            ok &= jnp.all(jnp.abs(R - R.T) <= epsilon(R) ** 0.5 * jnp.max(jnp.abs(R)))
        total = Sum(state["sum"], state["sum shed"]).add(log_likelihood)
        found |= {"sum": total.value, "sum shed": total.shed}
        reading = jnp.hstack([*([innovation] * ("y" in given)), nis, *weight])
        return [*(found[name] for name in sorted(state)), reading, ok]

    def _of_gaussian(
        self, model: Model, rule: Any, state: Arrays, given: Arrays, t: Array
    ) -> tuple:
        factors = Factors.plain(state["basis"], state["weights"], jnp.zeros_like(state["basis"]))
        factors = factors._replace(**{k: state[k] for k in Factors._fields if k in state})
        belief, (y, u, dt) = (
            Gaussian._from_factors(state["mean"], factors),
            map(given.get, ("y", "u", "dt")),
        )
        request = pose_step(self.verb, model, belief, y, u, t, dt, rule, self.outliers)
        belief, ok = request.take(belief)
        found = belief._factors._asdict() | {"mean": belief.mean, "cov": belief.cov}
        figures = belief.nis, belief.log_likelihood, belief.weight, belief._factors.reading[4]
        return found, (None if y is None else belief.innovation, *figures), ok

    def _of_belief(self, model: Model, rule: Any, state: Arrays, given: Arrays, t: Array) -> tuple:
        method, problem = pose_belief(model, rule, self.verb, given, state["mean"])
        plan, now = dataclasses.replace(_PLAN, outliers=self.outliers), problem.first
        parts = now.parts and [part._replace(t=t[None]) for part in now.parts]
        now = now._replace(
            t=t[None],
            parts=parts,
            u=_input(model, given, t.dtype if now.u is None else now.u.dtype),
        )
        belief, zero = _belief_in(state, method, problem), jnp.zeros_like(state["sum"])
        if self.verb == "predict":
            belief, figures, ok = method.predict(belief, now, plan)[0], [zero] * 5, True
        else:
            now = now._replace(y=given["y"], observed=~jnp.isnan(given["y"]))
            update = method.update(belief, now, plan)
            belief, figures = update.belief, figures_of(reading_of(update), now.observed)
            ok = update.is_finite & jnp.isfinite(update.log_likelihood)  # type: ignore[assignment]
        found = state_of(method, belief)
        return found, figures, ok & problem.is_valid() & jnp.all(jnp.isfinite(found["mean"]))


def pose_belief(
    model: Model, rule: Any, verb: str, given: Arrays, like: Any
) -> tuple[Any, Problem]:
    """A `Stepwise` filter, and a problem whose first step is the one to take."""
    u, dt = _input(model, given, like.dtype), given.get("dt", 1 if has_clock(model) else None)
    functions = {"update": "h", "predict": "f"}.get(verb, "")
    inputs = None if u is None else jnp.stack([u, u])
    setting = Setting(2, inputs, like, rule, Clock(dt=dt), functions=functions)
    method, stacks = pose_filter(model, setting)
    blank = {"y": jnp.ones((2, model.obs_size), like.dtype)}
    return method, method.pose({name: stack.value for name, stack in stacks.items()} | blank)


@eqx.filter_jit
def first_belief(model: Model, rule: Any, like: Any) -> Arrays:
    method, problem = pose_belief(model, rule, "start", {}, like)
    return state_of(method, method.start(problem, _PLAN))


@eqx.filter_jit
def covariance(model: Model, rule: Any, state: Arrays) -> Array:
    """It is found on demand, since that of an ensemble may be huge."""
    method, problem = pose_belief(model, rule, "start", {}, state["mean"])
    return method.moments(_belief_in(state, method, problem), _PLAN)[1]


def state_of(method: Stepwise, belief: Any) -> Arrays:
    found = {f"belief {k:04}": leaf for k, leaf in enumerate(jax.tree.leaves(belief))}
    if hasattr(belief, "log_probabilities"):
        found["probabilities"] = jnp.exp(belief.log_probabilities)
    if hasattr(belief, "effective_size"):
        found["effective_size"] = belief.effective_size
    return found | {"mean": method.moments(belief, _PLAN)[0]}


def _belief_in(state: Arrays, method: Stepwise, problem: Problem) -> Any:
    structure = jax.tree.structure(jax.eval_shape(lambda: method.start(problem, _PLAN)))
    return jax.tree.unflatten(
        structure, [state[k] for k in sorted(state) if k.startswith("belief")]
    )


def _input(model: Model, given: Arrays, dtype: Any) -> Array | None:
    """A linear model takes its input at every step. One that was not given must not be used."""
    size = max(getattr(each, "input_size", 0) for each in modes_of(model))
    return given.get("u", jnp.full(size, jnp.nan, dtype) if size else None)


def _with_sensor(model: Model, C: Array | None, R: Array) -> Model:
    """Another sensor has no offset, no input and no part in the state's noise."""
    if isinstance(model, NonGaussian):
        raise ValueError("A NonGaussian model has no C or R to replace.")
    if isinstance(model, Switching):
        modes = (
            _with_sensor(m, None if C is None else C[:, : m.state_size], R) for m in model.models
        )
        return unchecked(Switching, model, models=tuple(modes))
    if C is None:
        if len(R) != model.obs_size or "h" in getattr(model, "nonadditive", ""):
            raise ValueError(
                f"With R alone, y must have shape ({model.obs_size},) and its noise be additive. "
                "Otherwise give its own C too."
            )
        return unchecked(type(model), model, R=R)
    if isinstance(model, NonlinearStateSpace):
        own = dict(obs_angles=(), nonadditive=model.nonadditive.replace("h", ""), _readings=None)
        return unchecked(type(model), model, h=jax.tree_util.Partial(_linear, C), R=R, **own)
    return unchecked(type(model), model, C=C, R=R, D=None, S=None, obs_offset=None)


def _linear(C: Array, x: Array, u: Any, t: Any) -> Array:
    return matmul(C, x)
