"""The result of a fit."""

import weakref
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxkf.learning.objective import Objective, Points
from jaxkf.learning.summary import Summary, summarize
from jaxkf.learning.uncertainty import Uncertainty, assess
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_concrete

# A module cannot change, so what is computed on demand is kept here for as long as its fit lives.
_ASSESSED: dict[int, Uncertainty] = {}


class Optimum(eqx.Module):
    """What the Hessian needs, with everything but arrays static so that it can leave a `jit`."""

    points: Points
    arrays: PyTree
    rest: tuple = eqx.field(static=True)
    diffuse: int = eqx.field(static=True)

    @classmethod
    def of(cls, objective: Objective, points: Points, diffuse: int) -> "Optimum":
        arrays, rest = eqx.partition(objective, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        return cls(points, arrays, (structure, tuple(leaves)), diffuse)

    @property
    def objective(self) -> Objective:
        return eqx.combine(self.arrays, jax.tree.unflatten(*self.rest))


class Fit(Result):
    """The result of `fit` or `fit_parameters`. For a batch of fits, its arrays have batch axes.

    `standard_errors`, `at_boundary`, `identified` and `confidence_intervals` have the same
    structure as `params`. They are computed on first use, which must be outside `jit` and `vmap`.
    """

    model: Any
    """The model with the estimates in place."""
    params: PyTree
    """The estimates: a dictionary by name from `fit`, or the given pytree from `fit_parameters`."""
    log_likelihood: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    """The number of evaluations of the likelihood."""
    history: Float[Array, "*batch iterations"]
    """The log-likelihood minus any penalty, after each evaluation.

    In a batch, a fit that has finished repeats its last value.
    """
    _optimum: Optimum = eqx.field(repr=False)

    @property
    def parameter_count(self) -> int:
        """The number of free parameters of each fit."""
        return self._optimum.points.shape[-1]

    @property
    def reading_count(self) -> Int[Array, "*batch"]:
        """The number of observed scalars in each fit."""
        return self._optimum.arrays.readings.reshape(self.log_likelihood.shape)

    @property
    def aic(self) -> Float[Array, "*batch"]:
        """`2 k - 2 log_likelihood`, where `k` counts the parameters and the diffuse states."""
        return 2 * (self.parameter_count + self._optimum.diffuse) - 2 * self.log_likelihood

    @property
    def bic(self) -> Float[Array, "*batch"]:
        """`k log(reading_count) - 2 log_likelihood`, with the `k` of `aic`."""
        price = jnp.log(self.reading_count.astype(self.log_likelihood.dtype))
        return (self.parameter_count + self._optimum.diffuse) * price - 2 * self.log_likelihood

    @property
    def standard_errors(self) -> PyTree:
        """Standard errors from the Hessian of the log-likelihood, in the units of each entry.

        They are zero for a fixed entry, and infinite for one that is not `identified`. A variance
        that is estimated as zero (`at_boundary`) has no ordinary standard error. It gets

            1 / (2 |d log_likelihood / d variance|)

        which is, to first order, the value at which the log-likelihood has fallen by 0.5.
        """
        return self._shaped(self._assessed().errors)

    @property
    def at_boundary(self) -> PyTree:
        """Whether each entry is a free variance that is estimated as zero."""
        return self._shaped(self._assessed().at_boundary)

    @property
    def identified(self) -> PyTree:
        """False for an entry that can change, alone or with others, at equal likelihood."""
        return self._shaped(self._assessed().identified)

    def confidence_intervals(self, level: float = 0.95) -> PyTree:
        """A pair `(lower, upper)` for each array of `params`.

        With the standard error `s` and the normal quantile `z` for `level`, the limits are

            estimate +- z s                              in general
            estimate (1 +- z s / (3 estimate))^3         for a variance, and not below zero
            0 and z^2 s                                  for a variance that is estimated as zero

        The cube root is used because it makes an estimated variance closer to normal.
        """
        bounds = map(self._shaped, self._assessed().intervals(level))
        return jax.tree.map(lambda lower, upper: (lower, upper), *bounds)

    def summary(self, member: int | tuple[int, ...] | None = None, level: float = 0.95) -> Summary:
        """A table of the estimates, with standard errors and confidence intervals.

        For a batch it shows quantiles over the fits, or just the fit with the index `member`.
        """
        return summarize(self, self._assessed(), member, level)

    @property
    def _readings(self) -> Float[Array, "*batch time m"]:
        """`y`, without what the fit had to leave out."""
        return self._optimum.arrays.data.y

    def _assessed(self) -> Uncertainty:
        points = self._optimum.points
        if not is_concrete(points) or points.ndim > 2:
            raise ValueError(
                "Standard errors are computed outside jit and vmap. Return the fit from the jit "
                "first; in place of vmap, fit a batch with pool=False."
            )
        if id(self) not in _ASSESSED:
            _ASSESSED[id(self)] = assess(self._optimum.objective, points)
            weakref.finalize(self, _ASSESSED.pop, id(self), None)
        return _ASSESSED[id(self)]

    def _shaped(self, flat: Any) -> PyTree:
        values = self._assessed().layout.restore(flat)
        return values.get("params", values)
