"""The interface of every filter, and of the wrappers that make one filter from another."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxkf.filters.outliers import Rule, Verdict
from jaxkf.filters.saved import Moments, Saved
from jaxkf.linalg.least_squares import Solution
from jaxkf.linalg.matrices import Flag, Matrix, Scalar, Vector
from jaxkf.models.base import Model
from jaxkf.models.switching import check_steps_apart
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.innovation import ChiSquare, Innovation
from jaxkf.models.systems.switching import SwitchingSystem

# Each filter names the kind of system that it takes.
AnySystem = Any


class Row(NamedTuple):
    """All that one step of a pass forward has found."""

    system: AnySystem
    prior: PyTree
    posterior: PyTree
    innovation: Innovation
    memory: PyTree
    """What the smoother needs of the prediction that follows."""


class Pass(NamedTuple):
    log_likelihood: Scalar
    ok: Flag
    accurate: Flag
    agrees: Flag
    """Whether the readings that are missing are those that were said to be."""
    kept: PyTree
    end: PyTree
    """About the state after the last step."""
    notes: dict[str, PyTree]
    """Further fields of the result, by name: arrays with a row for each step, and flags."""
    added: Vector | None = None
    """The finite variances that the diffuse states were given."""
    solution: Solution | None = None
    """For the diffuse part, given all readings."""

    @property
    def flags(self) -> dict[str, Flag]:
        return jax.tree.map(lambda note: None if note.ndim else note, self.notes)


class Smoothed(NamedTuple):
    means: Vector
    covs: Matrix
    lag_one_covs: Matrix


Keep = Callable[["Filter", Row], PyTree]


class Filter(eqx.Module):
    """The base class of filters. Subclass it, and pass an instance as `approximation=`.

    Write the four methods with `jax.numpy`, for one model and one series. A belief is any tree of
    arrays, such as a mean and a covariance, and keeps its shapes from step to step. Fields of the
    filter that are arrays can be traced, and any others decide what is compiled.

    `system` is the model and the data of the current step, in the same terms for any linear or
    nonlinear model with a proper prior:

    - `m0`, `P0`: the prior.
    - `y`, `observed`, `u`, `t`: the measurement, which entries of it are not NaN, the input or
      None, and the step number. `t` is the time for a `ContinuousNonlinearGaussian`.
    - `f(x)`, `h(x)`: the next state and the measurement, without noise.
    - `linearize_f(x)`, `linearize_h(x)`: that value, its Jacobian, and the covariance of its noise.
    - `innovation(expected, cov)`: the measurement compared with a prediction. Its `value` is the
      difference, with zeros for missing entries and with angles wrapped. Its `gain(cross)` is
      `cross @ inv(cov)` on the entries that are observed.
    - `manifold`: its `retract` adds an error to a state. Jacobians and covariances are of errors.
    """

    def start(self, system: AnySystem) -> PyTree:
        """The belief about the first state, before its measurement."""
        raise NotImplementedError(f"{type(self).__name__} needs a method start(system).")

    def update(self, belief: PyTree, system: AnySystem) -> tuple[PyTree, Innovation]:
        """The belief after this step's measurement, and the result of `system.innovation`."""
        raise NotImplementedError(f"{type(self).__name__} needs a method update(belief, system).")

    def predict(self, belief: PyTree, system: AnySystem) -> PyTree:
        """From the belief after an update to the belief about the next state."""
        raise NotImplementedError(f"{type(self).__name__} needs a method predict(belief, system).")

    def moments(self, belief: PyTree) -> tuple[Vector, Matrix]:
        """The mean and the covariance of the state."""
        raise NotImplementedError(f"{type(self).__name__} needs a method moments(belief).")

    # The rest is for the library's own filters.

    _HAS_FORMS: ClassVar[bool] = False
    _TAKES_DIAGONALS: ClassVar[bool] = False

    def _named(self, model: Model) -> Self:
        """With indices in the place of any names of the model's states."""
        return self

    def _posed(self, system: AnySystem) -> tuple[Self, AnySystem]:
        """For a batch: refuse a system that does not suit, and make stacks of any own arrays."""
        name = type(self).__name__
        if not isinstance(system, GaussianSystem):
            raise ValueError(
                f"A Switching model has its own filter, and takes no {name}. Its nonlinear modes "
                "take Extended() or Unscented()."
                if isinstance(system, SwitchingSystem)
                else "A NonGaussian model needs approximation=Particles(key, count)."
            )
        check_steps_apart(system, "the model", name)
        return self, system

    def _prepared(self, system: AnySystem, prior: Saved | None) -> tuple[Self, AnySystem]:
        """With what is found once for all steps."""
        return self, system

    def _predict(self, belief: PyTree, system: AnySystem) -> tuple[PyTree, PyTree]:
        """`predict`, and what the smoother needs of it."""
        return self.predict(belief, system), None

    def _checked(self, run: Pass, system: AnySystem) -> Pass:
        """With what only the end of a pass can tell."""
        return run

    def _judged(self, prior: PyTree, innovation: Innovation) -> ChiSquare:
        """The distance by which an outlier rule judges the reading."""
        return innovation.chi_square

    def _reweighed(
        self, prior: PyTree, system: AnySystem, plain: Innovation, rule: Rule, verdict: Verdict
    ) -> tuple[PyTree, Innovation]:
        """The update with the reading weighted, in place of the `plain` one."""
        posterior, weighted = self.update(prior, rule._applied(system, verdict.weight, plain.cov))
        return posterior, rule._reported(plain, weighted, verdict)

    def _smoothed(
        self, whole: "Filter", system: AnySystem, lag: int | None
    ) -> tuple[Pass, Smoothed]:
        """`whole` is this filter in its wrappers, which makes the pass forward."""
        raise ValueError(
            f"{type(self).__name__} has no smoother. Use filter, or another approximation."
        )

    def _finite_cov(self, belief: PyTree) -> tuple[Matrix, Matrix | None]:
        """The covariance without its infinite part, and the loadings of that part, if any."""
        return self.moments(belief)[1], None

    def _save(self, belief: PyTree, system: AnySystem) -> Saved:
        """The belief in terms that depend on no plan. A filter's own must have `moments()`."""
        return Saved(state=belief)

    def _resume(self, saved: Saved, system: AnySystem) -> PyTree:
        if isinstance(saved.state, Moments):
            mean, cov = saved.state.moments()
            return self.start(system.replace(m0=mean, P0=cov))
        return self.start(system) if saved.state is None else saved.state

    def _state_type(self) -> type:
        """Of what it saves."""
        return Moments


class BuiltIn(Filter):
    """A filter of the library's own. It has `_predict`, and its beliefs know their moments."""

    def predict(self, belief: PyTree, system: AnySystem) -> PyTree:
        return self._predict(belief, system)[0]

    def moments(self, belief: PyTree) -> tuple[Vector, Matrix]:
        return belief.moments()


class Wrapper(BuiltIn):
    """It leaves all but its own part to the `inner` filter, whose belief is the `inner` of its."""

    inner: Filter

    def moments(self, belief: PyTree) -> tuple[Vector, Matrix]:
        return self.inner.moments(belief.inner)

    def _prepared(self, system: AnySystem, prior: Saved | None) -> tuple[Self, AnySystem]:
        inner, system = self.inner._prepared(system, prior)
        return dataclasses.replace(self, inner=inner), system

    def _predict(self, belief: PyTree, system: AnySystem) -> tuple[PyTree, PyTree]:
        inner, memory = self.inner._predict(belief.inner, system)
        return belief._replace(inner=inner), memory

    def _checked(self, run: Pass, system: AnySystem) -> Pass:
        return self.inner._checked(run._replace(end=run.end.inner), system)._replace(end=run.end)

    def _smoothed(self, whole: Filter, system: AnySystem, lag: int | None) -> tuple[Pass, Smoothed]:
        return self.inner._smoothed(whole, system, lag)

    def _finite_cov(self, belief: PyTree) -> tuple[Matrix, Matrix | None]:
        return self.inner._finite_cov(belief.inner)

    def _save(self, belief: PyTree, system: AnySystem) -> Saved:
        return self.inner._save(belief.inner, system)

    def _resume(self, saved: Saved, system: AnySystem) -> PyTree:
        return self._around(self.inner._resume(saved, system), system, saved)

    def start(self, system: AnySystem) -> PyTree:
        return self._around(self.inner.start(system), system, Saved(state=None))

    def _around(self, inner: PyTree, system: AnySystem, saved: Saved) -> PyTree:
        """Its first belief, from that of the inner filter."""
        raise NotImplementedError


def innermost(belief: PyTree) -> PyTree:
    """The belief of the filter within any wrappers."""
    return innermost(belief.inner) if hasattr(belief, "inner") else belief
