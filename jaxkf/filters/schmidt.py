"""The Schmidt filter, which allows for states that it does not estimate.

The rows of the Kalman gain that belong to those states are set to zero. With `K_c` for the gain
that has only those rows, and `F` for the covariance of the innovation:

    x+ = x + (K - K_c) v        P+ = P - K F K' + K_c F K_c'
"""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxkf.filters.approximations import Extended
from jaxkf.filters.base import Filter, Pass, Smoothed
from jaxkf.filters.form import Form, Gains
from jaxkf.linalg.matrices import Matrix, divide
from jaxkf.models import parts
from jaxkf.models.base import Model
from jaxkf.models.systems.gaussian import GaussianSystem


class Schmidt(Extended):
    """A Kalman filter with *consider* states, for a linear model or as an extended filter.

    `consider` lists states by index, by name, or by the name of a part. On a manifold an index
    counts the entries of an error. Measurements never change the estimates of those states, but
    their uncertainty enters the gains and the covariances of all others.

    The innovations of such a filter are correlated in time, so its `log_likelihood` is only a
    score. It has no smoother. `iterations` and `reset` are as in `Extended`.
    """

    consider: tuple[int | str, ...] = eqx.field(static=True, default=())

    _IS_EXACT_IF_LINEAR: ClassVar[bool] = False

    def __init__(self, consider: Any, iterations: int = 1, *, reset: bool = True) -> None:
        super().__init__(iterations, reset=reset)
        self.consider = tuple(np.atleast_1d(np.array(consider, object)).tolist())

    def _applied(self, form: Form, state: PyTree, gains: Gains) -> tuple[PyTree, Matrix]:
        K = gains.predictor
        is_considered = np.isin(np.arange(len(K)), np.array(self.consider))[:, None]
        K_c = jnp.where(is_considered, K, 0)
        return form.widen(state, K_c, divide(1.0, gains.precisions)), jnp.where(is_considered, 0, K)

    def _named(self, model: Model) -> Self:
        names = parts.error_names(model) or parts.numbered(model._errors)
        own = parts.parts_of(getattr(model, "manifold", None))
        consider = parts.chosen("consider", self.consider, names, own)
        return type(self)(consider, self.iterations, reset=self.reset)

    def _smoothed(
        self, whole: Filter, system: GaussianSystem, lag: int | None
    ) -> tuple[Pass, Smoothed]:
        return Filter._smoothed(self, whole, system, lag)
