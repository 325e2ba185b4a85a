"""The steps of a `LiveFilter` as pure functions of one track's arrays, which it compiles."""

import dataclasses
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxkf.engine.stacks import map_stacks
from jaxkf.estimation.job import failed_unless
from jaxkf.estimation.step import Step, pose_step
from jaxkf.filters.base import innermost
from jaxkf.filters.outliers import Outliers
from jaxkf.filters.passes import first_belief
from jaxkf.linalg.matrices import Flag, Matrix, Scalar, Vector, epsilon
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.base import Model
from jaxkf.models.members import unchecked
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.sensors import Sensor, Sensors, space_of
from jaxkf.models.switching import Switching
from jaxkf.models.systems.base import Plan
from jaxkf.models.systems.timed import Node, static

Kind = Literal["start", "update", "predict", "cov"]


class Track(NamedTuple):
    """All that is kept of one track. The last three are None for a filter that has none."""

    belief: PyTree
    mean: Vector
    log_likelihood: Sum
    ok: Flag
    lost: Bool[Array, " sensors"] | None
    probabilities: Vector | None
    effective_size: Scalar | None


class Arguments(NamedTuple):
    arrays: PyTree
    """Those of the model and of its approximation."""
    track: Track | None
    given: dict[str, PyTree]
    """Any of `y`, `u`, `dt`, `C`, `R` and `prior`."""
    t: PyTree


class Key(Node):
    """A random key as an array that NumPy can hold."""

    data: Array
    kind: str = static()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Code:
    """Filters whose models have the same shapes share it."""

    kind: Kind
    outliers: Outliers | None
    dtype: np.dtype
    form: str
    is_diffuse: bool
    rest: tuple = ()
    """The structure and the leaves of the model and its approximation, without their arrays."""

    def __call__(self, arguments: Arguments) -> PyTree:
        """A step gives the new track, its innovation, NIS and weight, and whether it succeeded."""
        _, track, given, _ = arguments
        step, prior = self._posed(arguments)
        if track is None:
            belief = first_belief(step.filter, step.system, prior)
            return _track(step, belief, Sum.empty(step.system.m0[0]), jnp.ones((), bool))
        if self.kind == "cov":
            return failed_unless(track.ok, step.filter.moments(track.belief)[1])
        belief, figures, ok = step.take(self.kind, track.belief)
        if "R" in given:
            R = jnp.nan_to_num(given["R"])
            ok &= jnp.all(jnp.abs(R - R.T) <= epsilon(R) ** 0.5 * jnp.max(jnp.abs(R)))
        total = track.log_likelihood
        reading = None
        if figures is not None:
            figures = failed_unless(track.ok, figures)
            total = total.add(figures.log_likelihood)
            reading = jnp.hstack([figures.innovation, figures.nis, figures.weight])
        # A track that has failed before is no news.
        return _track(step, belief, total, track.ok & ok), reading, ok | ~track.ok

    def _posed(self, arguments: Arguments) -> tuple[Step, PyTree]:
        arrays, _, given, t = arguments
        found = eqx.combine(arrays, jax.tree.unflatten(*self.rest))
        model, approximation = jax.tree.map(
            _as_key, found, is_leaf=lambda node: isinstance(node, Key)
        )
        return self.posed(model, approximation, given, t)

    def posed(
        self, model: Model, approximation: PyTree, given: dict[str, PyTree], t: PyTree
    ) -> tuple[Step, PyTree]:
        """The step, and any prior that is given."""
        is_correlated = getattr(model, "S", None) is not None
        if "C" in given and getattr(approximation, "localization", None) is not None:
            raise ValueError("localization knows the positions of the model's sensors only: no C=.")
        if "R" in given:
            model = with_sensor(model, given.get("C"), given["R"])
        y, u, dt = map(given.get, ("y", "u", "dt"))
        verb = "start" if self.kind == "cov" else self.kind
        has_prior = self.kind != "start" or "prior" in given
        request = pose_step(
            verb,
            model,
            np.zeros((), self.dtype),
            y,
            u,
            t,
            dt,
            approximation,
            None,
            has_prior=has_prior,
        )
        problem = request.problem(is_diffuse=self.is_diffuse, is_correlated=is_correlated)
        problem = map_stacks(lambda stack: stack.value, problem)
        problem = problem.replace(prior=given.get("prior")).astype(self.dtype)
        prior = problem.saved_prior()
        step = Step.of(problem, self.outliers, prior, Plan(form=self.form))
        if self.outliers is not None and "C" in given:
            step = step._replace(filter=dataclasses.replace(step.filter, other=given["C"]))  # type: ignore[call-arg]
        return step, prior


def on_host(tree: PyTree, dtype: np.dtype) -> tuple[PyTree, tuple]:
    """The arrays of a model and its approximation in NumPy, and `Code.rest`."""

    def plain(leaf: PyTree) -> PyTree:
        is_key = eqx.is_array(leaf) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return (
            Key(data=jax.random.key_data(leaf), kind=str(jax.random.key_impl(leaf)))
            if is_key
            else leaf
        )

    def copied(array: Array) -> np.ndarray:
        return np.array(array, dtype if eqx.is_inexact_array(array) else None, order="C")

    arrays, rest = eqx.partition(jax.tree.map(plain, tree), eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return jax.tree.map(copied, arrays), (structure, tuple(leaves))


def _as_key(node: PyTree) -> PyTree:
    return jax.random.wrap_key_data(node.data, impl=node.kind) if isinstance(node, Key) else node


def _track(step: Step, belief: PyTree, log_likelihood: Sum, ok: Flag) -> Track:
    own = innermost(belief)
    logs = getattr(own, "log_probabilities", None)
    return Track(
        belief=belief,
        mean=failed_unless(ok, step.filter.moments(belief)[0]),
        log_likelihood=log_likelihood,
        ok=ok,
        lost=step.filter._losing(belief, step.system) if hasattr(step.filter, "_losing") else None,
        probabilities=None if logs is None else jnp.exp(logs),
        effective_size=getattr(own, "effective_size", None),
    )


def with_sensor(model: Model, C: Matrix | None, R: Matrix) -> Model:
    """Another sensor has no offset, no input and no part in the state's noise."""
    if isinstance(model, NonGaussian):
        raise ValueError("A NonGaussian model has no C or R to replace.")
    if isinstance(model, Switching):
        modes = (
            with_sensor(m, None if C is None else C[:, : m.state_size], R) for m in model.models
        )
        return unchecked(Switching, model, models=tuple(modes))
    if sensors := getattr(model, "sensors", None):
        if C is not None:
            raise ValueError("This model has named sensors. In place of C=, add one to them.")
        places = zip(sensors.items(), space_of(sensors)._places(), strict=True)
        own = ((name, unchecked(Sensor, each, R=R[j, j])) for (name, each), (_, _, j) in places)
        return unchecked(type(model), model, sensors=Sensors(own))
    if C is None:
        if len(R) != model._obs_errors or "h" in getattr(model, "nonadditive", ""):
            raise ValueError(
                f"With R alone, y must have shape ({model.obs_size},) and its noise be additive. "
                "Otherwise give its own C too."
            )
        return unchecked(type(model), model, R=R)
    if isinstance(model, NonlinearStateSpace):
        plain: dict = dict(obs_angles=(), obs_manifold=None, _readings=None)
        plain["nonadditive"] = model.nonadditive.replace("h", "")
        return unchecked(type(model), model, h=jax.tree_util.Partial(_linear, C), R=R, **plain)
    return unchecked(type(model), model, C=C, R=R, D=None, S=None, obs_offset=None, drifting=None)


def _linear(C: Matrix, x: Vector, u: Vector | None, t: Scalar) -> Vector:
    return matmul(C, x)
