"""A user's filter, which is asked only for its public methods, and whose answers are checked."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxkf.engine.stacks import Stack, is_stack
from jaxkf.filters.base import BuiltIn, Filter
from jaxkf.filters.saved import Saved
from jaxkf.linalg.gram_schmidt import Sources
from jaxkf.linalg.ldl import is_semidefinite
from jaxkf.linalg.matrices import Matrix, Vector, diagonal, diagonal_matrix, symmetrize
from jaxkf.models.systems.base import System
from jaxkf.models.systems.innovation import Innovation

_METHODS = {"start", "update", "predict", "moments"}


class CustomBelief(NamedTuple):
    own: PyTree
    mean: Vector
    cov: Matrix

    def moments(self) -> tuple[Vector, Matrix]:
        return self.mean, self.cov


class Custom(BuiltIn):
    arrays: PyTree
    rest: tuple = eqx.field(static=True)
    """The structure and the leaves of the filter without its arrays."""

    @classmethod
    def of(cls, filter: Filter, system: System) -> "Custom":
        """For a batch. The filter's arrays have no batch axes."""

        def as_stack(array: PyTree) -> Stack:
            if is_stack(array):
                return array
            array = jnp.asarray(array, system.dtype if eqx.is_inexact_array(array) else None)
            return Stack(array, array.ndim)

        arrays, rest = eqx.partition(
            filter, lambda a: is_stack(a) or eqx.is_array(a), is_leaf=is_stack
        )
        leaves, structure = jax.tree.flatten(rest)
        return cls(jax.tree.map(as_stack, arrays, is_leaf=is_stack), (structure, tuple(leaves)))

    def start(self, system: System) -> CustomBelief:
        return self._described(self._call("start", system), system)

    def update(self, belief: CustomBelief, system: System) -> tuple[CustomBelief, Innovation]:
        found = self._call("update", belief.own, system.planned(estimates=True))
        if not (isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], Innovation)):
            raise TypeError(
                f"{self._name}.update must return the new belief and the result of "
                "system.innovation(expected, cov)."
            )
        posterior = self._like(belief, "update", found[0], system)
        innovation = _in_precision(found[1], system)
        # An innovation without variance is left out, so a negative one would pass unseen.
        is_sound = jnp.isfinite(jnp.sum(posterior.mean) + jnp.sum(diagonal(posterior.cov)))
        is_sound &= is_semidefinite(symmetrize(innovation.cov)) | ~jnp.any(innovation.observed)
        return posterior, innovation.replace(ok=innovation.ok & is_sound, details=None)

    def _predict(self, belief: CustomBelief, system: System) -> tuple[CustomBelief, None]:
        return self._like(
            belief, "predict", self._call("predict", belief.own, system), system
        ), None

    def _prepared(self, system: System, prior: Saved | None) -> tuple["Custom", System]:
        return self, self._filter._prepared(system, prior)[1]

    def _smoothed(self, whole: Filter, system: System, lag: int | None) -> tuple:
        return Filter._smoothed(self._filter, whole, system, lag)

    def _save(self, belief: CustomBelief, system: System) -> Saved:
        return Saved(state=_with_slack(belief, True))

    def _resume(self, saved: Saved, system: System) -> CustomBelief:
        return _with_slack(super()._resume(saved, system), system.plan.differentiable)

    def _state_type(self) -> type:
        return CustomBelief

    @property
    def _filter(self) -> Filter:
        return eqx.combine(self.arrays, jax.tree.unflatten(*self.rest))

    @property
    def _name(self) -> str:
        return type(self.arrays).__name__

    def _call(self, method: str, *arguments: PyTree) -> PyTree:
        with jax.default_matmul_precision("highest"):
            return getattr(self._filter, method)(*arguments)

    def _described(self, own: PyTree, system: System) -> CustomBelief:
        own = _in_precision(own, system)
        moments = _in_precision(self._call("moments", own), system)
        size = len(system.m0)
        n = len(system.P0)
        shapes = jax.tree.map(jnp.shape, moments)
        if not isinstance(moments, tuple | list) or tuple(shapes) != ((size,), (n, n)):
            raise ValueError(
                f"{self._name}.moments must return a mean of shape ({size},) and a covariance of "
                f"shape ({n}, {n}), but returned {shapes}."
            )
        return CustomBelief(own=own, mean=system.manifold.project(moments[0]), cov=moments[1])

    def _like(self, old: CustomBelief, method: str, own: PyTree, system: System) -> CustomBelief:
        before, after = (jax.tree.map(jnp.shape, each) for each in (old.own, own))
        if before != after:
            raise ValueError(
                f"{self._name}.{method} must return a belief with the shapes that it got, "
                f"{before}, but returned {after}."
            )
        return self._described(own, system)


def is_custom(filter: Filter) -> bool:
    """A subclass of one of the library's filters is not, if it leaves the steps as they are."""
    classes = [each for each in type(filter).__mro__ if not each.__module__.startswith("jaxkf.")]
    return not isinstance(filter, BuiltIn) or any(_METHODS & vars(each).keys() for each in classes)


def _in_precision(tree: PyTree, system: System) -> PyTree:
    def cast(leaf: PyTree) -> PyTree:
        array = jnp.asarray(leaf)
        return array.astype(system.m0.dtype if eqx.is_inexact_array(array) else array.dtype)

    return jax.tree.map(cast, tree)


def _with_slack(belief: CustomBelief, is_wanted: bool) -> CustomBelief:
    """A subclass may hold the library's factors, which have this part only for derivatives."""

    def changed(node: PyTree) -> PyTree:
        if not isinstance(node, Sources) or is_wanted == (node.slack is not None):
            return node
        return node._replace(slack=diagonal_matrix(0 * node.weights) if is_wanted else None)

    return jax.tree.map(changed, belief, is_leaf=lambda node: isinstance(node, Sources))
