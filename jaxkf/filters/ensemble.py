"""The ensemble square-root Kalman filter, one reading at a time (Whitaker and Hamill, 2002).

The members' deviations from their mean are the columns of `Z`, with a row for each state and for
each predicted reading. For the reading whose row is `z`, with the noise variance `r`:

    F = z z' / (count - 1) + r          K = taper * Z z' / ((count - 1) F)
    mean += K (y - its prediction)      Z -= K z / (1 + sqrt(r / F))

So a step costs `m (n + m) count` operations, and no matrix has a row and a column for each state.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxkf.engine.stacks import Stack
from jaxkf.filters.sampling import Samples, Sampling
from jaxkf.filters.univariate import is_diagonal
from jaxkf.linalg.ldl import whiten
from jaxkf.linalg.matrices import (
    Mask,
    Matrix,
    Scalar,
    Vector,
    diagonal_matrix,
    divide,
    mirror,
    outer,
    row,
    safe_sqrt,
    scale_rows,
)
from jaxkf.linalg.products import matmul
from jaxkf.manifolds import Manifold
from jaxkf.models.fields import COVARIANCES
from jaxkf.models.systems import mixtures
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.innovation import ChiSquare, Innovation, log_normalizer
from jaxkf.support.inputs import as_array, check_count, check_finite, check_key, on_device
from jaxkf.support.tracing import is_concrete, is_readable

# A variance that inflation has raised by this factor, beyond what readings took off, gets no more.
_MOST_EXCESS = 1.5


class Members(Samples):
    excess: Vector
    """That factor for each state. It is at least one."""

    def moments(self) -> tuple[Vector, Matrix]:
        mean, X = _centred(self.points, self.manifold)
        return mean, _cov(X)


class Ensemble(Sampling):
    """The ensemble square-root Kalman filter with `count` samples, for thousands of states.

    Two options compensate for the sampling error of a small ensemble:

    - `inflation`, typically 1.01 to 1.1, multiplies the deviations from the ensemble mean before
      each update. It leaves out a state that no reading reaches, or whose variance it has raised
      by half without the readings lowering it again.
    - `localization` tapers the effect of a measurement on distant states by the Gaspari-Cohn
      function: to about a fifth at that distance, and to zero at twice that distance. It needs a
      diagonal `R`.

    Distances are measured between `state_positions` and `obs_positions`. The first has shape `(n,)`
    or `(n, dims)` and defaults to `0, 1, 2, ...`. The second defaults to the first, if `m = n`. For
    a periodic domain, `period` is its length, or one length for each axis, with `inf` for an axis
    that does not wrap.

    Results have the `variances` of the states. Pass `covariances=False` to keep only those.
    """

    inflation: Any
    localization: Any
    state_positions: Any
    obs_positions: Any
    period: Any

    _TAKES_DIAGONALS = True

    def __init__(
        self,
        key: PRNGKeyArray,
        count: int,
        *,
        inflation: Any = 1.0,
        localization: Any = None,
        state_positions: Any = None,
        obs_positions: Any = None,
        period: Any = None,
    ) -> None:
        check_key(key)
        self.key = key
        self.count = check_count("count", count, least=2)
        self.inflation = _positive("inflation", inflation)
        self.localization, self.period = (
            None if value is None else _positive(name, value)
            for name, value in (("localization", localization), ("period", period))
        )
        for name, value in dict(
            state_positions=state_positions, obs_positions=obs_positions
        ).items():
            setattr(self, name, None if value is None else as_array(name, value))
            check_finite(name, np.zeros(()) if value is None else getattr(self, name))
        if localization is None and any(
            a is not None for a in (state_positions, obs_positions, period)
        ):
            raise ValueError("Positions and a period serve localization. Give localization= too.")
        if is_concrete(inflation) and np.any(self.inflation < 1):
            raise ValueError(
                f"inflation is a factor of 1 or more, such as 1.02, but is {inflation}."
            )

    def start(self, system: GaussianSystem) -> Members:
        first = self._drawn(system)
        return Members(**vars(first), excess=jnp.ones_like(first.points[0]))

    def update(self, belief: Members, system: GaussianSystem) -> tuple[Members, Innovation]:
        x, X = _centred(belief.points, belief.manifold)
        is_inflated = self._reached(system, len(x)) & (belief.excess < _MOST_EXCESS)
        inflation = jnp.where(is_inflated, self.inflation, 1)
        before = jnp.sum(X**2, axis=1) / (self.count - 1)
        X = scale_rows(inflation, X)
        expected, Y = _centred(jax.vmap(system.h)(x[None] + X.T), system.obs_manifold)
        v = system.deviation(expected)
        # A gradient makes the updates of a step again, instead of holding the members after each.
        shift, after, found = jax.checkpoint(type(self)._assimilate)(self, X, Y, v, system)
        mean = belief.manifold.retract(x, shift)
        variances = jnp.sum(after**2, axis=1) / (self.count - 1)
        ok = jnp.isfinite(jnp.sum(mean + variances))
        if system.R.ndim == 2 and self.localization is not None:
            ok &= is_diagonal(system.R)
        innovation = Innovation(
            value=v,
            observed=system.observed,
            expected=expected,
            cov=_cov(Y) + (system.R if system.R.ndim == 2 else diagonal_matrix(system.R)),
            chi_square=found,
            log_likelihood=found.log_likelihood,
            ok=ok,
            notes={"variances": variances},
            inflation=inflation,
        )
        excess = jnp.maximum(1, belief.excess * lax.stop_gradient(divide(variances, before)))
        return belief.replace(points=mean[None] + after.T, excess=excess), innovation

    def _reached(self, system: GaussianSystem, states: int) -> Mask:
        """The states within the taper of some reading of this step."""
        if self.localization is None:
            return jnp.full(states, jnp.any(system.observed))

        def add(reached: Mask, reading: tuple[Array, Array]) -> tuple[Mask, None]:
            k, observed = reading
            return reached | (observed & (self._taper(k)[:states] > 0)), None  # type: ignore[index]

        readings = lax.iota(jnp.int32, len(system.observed)), system.observed
        return lax.scan(add, jnp.zeros(states, bool), readings)[0]

    def _predict(self, belief: Members, system: GaussianSystem) -> tuple[Members, None]:
        return belief.moved(system), None

    def _assimilate(
        self, X: Matrix, Y: Matrix, v: Vector, system: GaussianSystem
    ) -> tuple[Vector, Matrix, ChiSquare]:
        """The shift of the mean, and the new deviations."""
        n = len(X)
        noise = system.R
        if noise.ndim == 2:
            W, noise, _ = whiten(noise, jnp.where(system.observed, jnp.zeros_like(v), jnp.inf))
            Y = matmul(W, Y)
            v = matmul(W, v)

        def take(carry: tuple[Vector, Matrix], reading: tuple) -> tuple[tuple, tuple]:
            shift, Z = carry
            k, v, r, observed = reading
            z = row(Z, n + k)
            e = v - row(shift, n + k)
            F = jnp.where(observed, jnp.sum(z * z) / (self.count - 1) + r, 0)
            gain = matmul(Z, z) * divide(1 / (self.count - 1), F) * self._taper(k)
            Z -= outer(gain, z / (1 + safe_sqrt(divide(r, F))))
            return (shift + gain * e, Z), (divide(e * e, F), F)

        Z = jnp.vstack([X, Y])
        readings = lax.iota(jnp.int32, len(v)), v, noise, system.observed
        (shift, Z), (squares, F) = lax.scan(take, (jnp.zeros_like(Z[:, 0]), Z), readings)
        found = ChiSquare(
            nis=jnp.sum(squares), log_normalizer=log_normalizer(F, F != 0), counted=F != 0
        )
        return shift[:n], Z[:n], found

    def _taper(self, reading: Array) -> Vector | float:
        """How much this reading counts for each state, and then for each reading."""
        if self.localization is None:
            return 1.0
        positions = jnp.vstack([self.state_positions, self.obs_positions])
        gaps = jnp.abs(positions - row(self.obs_positions, reading)[None])
        if self.period is not None:
            gaps = lax.rem(gaps, jnp.broadcast_to(self.period, gaps.shape))
            gaps = jnp.minimum(gaps, self.period[None] - gaps)
        return gaspari_cohn(safe_sqrt(jnp.sum(gaps**2, axis=1)) / self.localization)

    def _posed(self, system: GaussianSystem) -> tuple[Self, GaussianSystem]:
        """Leading axes of `inflation` and `localization` are batch axes."""
        self._check_gaussian(system)
        if not (system.manifold._is_flat and system.obs_manifold._is_flat):
            raise ValueError(
                "Ensemble adds to its samples, so it takes no manifold but vectors and angles. Use "
                "Extended(), Unscented() or Particles(key, count)."
            )
        fields = {"inflation": Stack(on_device(self.inflation, system.dtype), 0)}
        if self.localization is not None:
            fields |= self._geometry(system)
        return self._with_seeds(system if system.dt else _compacted(system), **fields)

    def _geometry(self, system: GaussianSystem) -> dict[str, Stack]:
        dtype = system.dtype
        n = system.stacks["m0"].core_shape[0]
        m = system.obs_size
        R = system.stacks["R"]
        if R.core > 1 and is_readable(R.value) and np.triu(R.value, 1).any():
            raise ValueError(
                "localization needs a diagonal R: correlated readings have no one position."
            )
        if self.obs_positions is None and m != n:
            raise ValueError(
                f"localization needs obs_positions=: the model has {m} readings for {n} states."
            )
        states: Any = np.arange(n) if self.state_positions is None else self.state_positions
        readings = states if self.obs_positions is None else self.obs_positions
        dims = states.shape[1] if states.ndim == 2 else 1
        fields = {"localization": Stack(on_device(self.localization, dtype), 0)}
        for name, array, size in (("state_positions", states, n), ("obs_positions", readings, m)):
            if array.shape not in {(size, dims), (size,) if dims == 1 else ()} or not array.ndim:
                raise ValueError(f"{name} must have shape ({size}, {dims}), but has {array.shape}.")
            fields[name] = Stack(jnp.asarray(array, dtype).reshape(-1, dims), 2)
        if self.period is not None:
            if self.period.shape not in ((), (dims,)):
                raise ValueError(
                    f"period must be one number or {dims}, but has shape {self.period.shape}."
                )
            fields["period"] = Stack(jnp.broadcast_to(jnp.asarray(self.period, dtype), dims), 1)
        return fields

    def _state_type(self) -> type:
        return Members


def _positive(name: str, value: Any) -> Any:
    array = as_array(name, value)
    if is_concrete(array) and not np.all(np.asarray(array) > 0):
        raise ValueError(f"{name} must be positive, but is {value}.")
    return array


def _compacted(system: GaussianSystem) -> GaussianSystem:
    """With the variances in place of each covariance that is seen to be diagonal."""
    fields = {}
    for name, stack in system.stacks.items():
        if name in COVARIANCES and stack.core == 2 and is_readable(stack.value):
            matrix = np.asarray(stack.value)
            variances = np.diagonal(matrix, 0, -2, -1)
            if np.count_nonzero(matrix) == np.count_nonzero(variances):
                fields[name] = Stack(on_device(variances, matrix.dtype), 1)
    return system.replace(**fields)


def _centred(points: Matrix, manifold: Manifold) -> tuple[Vector, Matrix]:
    """The mean, and the deviations as columns."""
    equal = jnp.full(len(points), 1 / len(points), points.dtype)
    mean, deviations = mixtures.centred(equal, points, manifold)
    return mean, deviations.T


def _cov(deviations: Matrix) -> Matrix:
    return mirror(matmul(deviations, deviations.T)) / (deviations.shape[1] - 1)


def gaspari_cohn(r: Vector | Scalar) -> Vector:
    """A correlation that looks like a Gaussian, but is zero from `r = 2` on (1999, eq. 4.10)."""
    near = jnp.minimum(r, 1)
    far = jnp.clip(r, 1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    return jnp.where(r <= 1, inner, (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far))
