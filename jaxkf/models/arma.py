"""Autoregressive moving averages: ARMAX, and seasonal ARIMA with regressors."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxkf.equations import dlyap
from jaxkf.linalg.matrices import Scalar, Vector
from jaxkf.linalg.products import matmul
from jaxkf.models import autoregression
from jaxkf.models.components import Structured, from_component
from jaxkf.models.readings import Readings, positive_or
from jaxkf.models.regressions import explained, least_squares
from jaxkf.models.terms import Component, Guess, Parameter, check_states
from jaxkf.support.inputs import check_count

Series = Float[Array, "series time columns"]
# Those that a polynomial has, or None for all up to its order.
Lags = tuple[int, ...] | None
_MOST_DIFFERENCES = 8
_POLYNOMIALS = ("ar", "ma", "seasonal_ar", "seasonal_ma")


def armax(
    p: int = 1,
    q: int = 0,
    *,
    inputs: int = 0,
    input_lags: int = 1,
    delay: int = 1,
    ar: Any = None,
    ma: Any = None,
    input_coefficients: Any = None,
    mean: Any = 0,
    innovation_variance: Any = None,
) -> Structured:
    """A stationary ARMA(p, q) process `z` that is driven by delayed inputs, with `y = mean + z`.

        z[t] = ar[0] z[t-1] + ... + b[0] u[t-delay] + b[1] u[t-delay-1] + ...
               + e[t] + ma[0] e[t-1] + ...

    `b` is `input_coefficients`, of shape `(input_lags, inputs)`, and `e` has the variance
    `innovation_variance`. Inputs before the first measurement count as zero. Pass `mean=None` to
    estimate the mean. A fit keeps `ar` stationary and `ma` invertible.
    """
    counts = dict(p=p, q=q, inputs=inputs, delay=delay)
    counts = {name: check_count(name, count, least=0) for name, count in counts.items()}
    component = Armax(lags=check_count("input_lags", input_lags), **counts)
    check_states(max(p, q, delay + input_lags), "Lower p, q or the lags of the inputs.")
    values = dict(ar=ar, ma=ma, input_coefficients=input_coefficients)
    for (name, value), count in zip(values.items(), ("p", "q", "inputs"), strict=True):
        if value is not None and not counts[count]:
            raise ValueError(f"{name} was given, but {count} is 0. Set {count} to match it.")
    return from_component(component, mean=mean, innovation_variance=innovation_variance, **values)


def sarimax(
    order: Sequence[int | Sequence[int]] = (1, 0, 0),
    seasonal_order: Sequence[int | Sequence[int]] = (0, 0, 0, 0),
    *,
    inputs: int = 0,
    ar: Any = None,
    ma: Any = None,
    seasonal_ar: Any = None,
    seasonal_ma: Any = None,
    coefficients: Any = None,
    mean: Any = 0,
    drift: Any = 0,
    innovation_variance: Any = None,
) -> Structured:
    """Regression with seasonal ARIMA errors, of the orders `(p, d, q)` and `(P, D, Q, s)`.

        (1 - L)^d (1 - L^s)^D (y[t] - coefficients u[t]) = constant + z[t]

        (1 - ar[0] L - ...) (1 - seasonal_ar[0] L^s - ...) z[t]
            = (1 + ma[0] L + ...) (1 + seasonal_ma[0] L^s + ...) e[t]

    `L` is the lag operator, and `e` has the variance `innovation_variance`. The constant is called
    `mean` if `d = D = 0`, and `drift` otherwise. It is zero by default; pass `mean=None` or
    `drift=None` to estimate it. The `d + s D` integrated states start diffuse. A fit keeps `z`
    stationary and invertible.

    In place of `p`, `q`, `P` or `Q`, a list such as `[1, 4]` or `[1, 0, 0, 1]` picks single lags,
    with a coefficient for each. A fit does not keep such a moving average invertible.
    """
    (p, d, q), lags = _check_order("order", order, "pdq")
    (P, D, Q, s), seasonal_lags = _check_order("seasonal_order", seasonal_order, "PDQs")
    if (P or D or Q) and s < 2:
        raise ValueError(
            f"seasonal_order is (P, D, Q, s), and its period s must be 2 or more, but is {s}. For "
            "monthly data it is 12."
        )
    remedy = "For a long period add seasonal(period, harmonics=...) in place of seasonal_order."
    check_states(max(p + d + s * (P + D), q + s * Q + 1), remedy)
    if d + D > _MOST_DIFFERENCES:
        raise ValueError(
            f"d + D is {d + D}, but more than {_MOST_DIFFERENCES} differences leave only round-off."
            " One or two are usual."
        )
    component = Sarimax(
        p, d, q, P, D, Q, s, check_count("inputs", inputs, least=0), lags + seasonal_lags
    )
    values = dict(
        ar=ar, ma=ma, seasonal_ar=seasonal_ar, seasonal_ma=seasonal_ma, coefficients=coefficients
    )
    for (name, value), count in zip(values.items(), ("p", "q", "P", "Q", "inputs"), strict=True):
        if value is not None and name not in component.parameters:
            raise ValueError(f"{name} was given, but {count} is 0. Set {count} to match it.")
    unused, value = ("mean", mean) if d + D else ("drift", drift)
    if not (isinstance(value, int | float) and value == 0):
        why = "differences remove any mean" if d + D else "there are no differences"
        raise ValueError(f"{unused} was given, but {why}. The constant is {component.constant}=.")
    return from_component(
        component, mean=mean, drift=drift, innovation_variance=innovation_variance, **values
    )


def _check_order(name: str, order: Any, letters: str) -> tuple[list[int], tuple[Lags, ...]]:
    """The orders, and the lags of the autoregression and of the moving average."""
    if not hasattr(order, "__len__") or len(order) != len(letters):
        raise ValueError(f"{name} must be ({', '.join(letters)}), but is {order!r}.")
    orders = dict(zip(letters, order, strict=True))
    lags = tuple(_check_lags(f"{k} in {name}", orders[k]) for k in letters[:3:2])
    for letter, chosen in zip(letters[:3:2], lags, strict=True):
        orders[letter] = orders[letter] if chosen is None else max(chosen, default=0)
    counts = [check_count(f"{k} in {name}", n, least=0) for k, n in orders.items()]
    return counts, tuple(
        None if own is None or len(own) == max(own, default=0) else own for own in lags
    )


def _check_lags(name: str, given: Any) -> Lags:
    if not isinstance(given, list | tuple | range) and np.ndim(given) != 1:
        return None
    if all(np.ndim(lag) == 0 and lag in (0, 1) for lag in given):
        return tuple(k + 1 for k, flag in enumerate(given) if flag)
    lags = tuple(check_count(f"Each lag of {name}", lag) for lag in given)
    if list(lags) != sorted(set(lags)):
        raise ValueError(f"The lags of {name} must increase, as in [1, 4], but are {given!r}.")
    return lags


@dataclasses.dataclass(frozen=True)
class Armax(Component):
    """Harvey's form: the first state is `z`, and the others are what the past adds to it later."""

    p: int = 0
    q: int = 0
    inputs: int = 0
    lags: int = 1
    delay: int = 1
    diffuse = False
    label = "arma"

    @property
    def states(self) -> tuple[str, ...]:
        size = max(self.p, self.q + 1, (self.delay + self.lags - 1) * bool(self.inputs))
        return ("arma", *(f"arma_ahead{k}" for k in range(1, size)))

    @property
    def parameters(self) -> dict[str, Parameter]:
        found = {
            "ar": Parameter("autoregressive", (self.p,)),
            "ma": Parameter("moving average", (self.q,)),
            "input_coefficients": Parameter("real", (self.lags, self.inputs)),
            "mean": Parameter("real"),
            "innovation_variance": Parameter("variance"),
        }
        return {name: spec for name, spec in found.items() if all(spec.shape)}

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        size, variance = len(self.states), values["innovation_variance"]
        zeros = jnp.zeros(size, variance.dtype)
        ar = zeros.at[: self.p].set(values.get("ar", 0))
        loading = zeros.at[0].set(1).at[1 : self.q + 1].set(values.get("ma", 0))
        A = jnp.eye(size, k=1, dtype=variance.dtype).at[:, 0].set(ar)
        Q = variance * jnp.outer(loading, loading)
        fields = {"A": A, "C": np.eye(1, size), "Q": Q, "P0": dlyap(A, Q).X}
        if self.inputs:
            after = size + 1 - self.delay - self.lags
            by_lag = jnp.pad(values["input_coefficients"], [(self.delay, after), (0, 0)])
            fields["B"] = by_lag[1:] + ar[:, None] * by_lag[:1]
            fields |= {} if self.delay else {"D": by_lag[:1]}
        return fields | {"obs_offset": values["mean"][None]}

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        A = np.eye(len(self.states), k=1)
        A[: self.p, 0] = np.nan
        return A, np.eye(1, len(A))

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        """Least squares on the past readings and inputs."""
        z = rest.y - rest.mean[0]
        columns = [jnp.ones_like(z), *(_delayed(z, lag + 1) for lag in range(self.p))]
        if self.inputs and rest.u is not None:
            columns += [_delayed(rest.u, self.delay + lag) for lag in range(self.lags)]
        regressors = jnp.concatenate(columns, axis=2)
        found = least_squares(regressors, z)
        variance = positive_or(jnp.nanmean((z - explained(regressors, found)) ** 2), rest.noise[0])
        ar, b = found[1 : 1 + self.p, 0], found[1 + self.p :].reshape(self.lags, self.inputs)
        persistence = jnp.maximum(1 - jnp.sum(ar), 0.05)
        deviation, mean = jnp.sqrt(variance), rest.mean[0] + found[0, 0] / persistence
        guesses = {
            "ar": Guess(ar, ar / 2),
            "ma": Guess(0.0, 0.3 ** np.arange(1, self.q + 1)),
            "mean": Guess(mean, mean, deviation / persistence),
            "innovation_variance": Guess(variance, variance, variance / rest.steps),
        }
        if self.inputs:
            guesses["input_coefficients"] = Guess(b, b, deviation / rest.input_size)
        return guesses

    def check(self, values: dict[str, np.ndarray]) -> None:
        _check_stationary("ar", values, "For a unit root add local_level.")


@dataclasses.dataclass(frozen=True)
class Sarimax(Component):
    """Akaike's form, whose states are forecasts made at time `t`. It has as few as any.

    With `k = d + s D`, the first `k` are those of `y[t], ..., y[t+k-1]`, and start diffuse. The
    others are those of the stationary `z[t+k], z[t+k+1], ...`. A step shifts each up by one, and
    adds the new innovation times its impulse response.
    """

    p: int
    d: int
    q: int
    P: int
    D: int
    Q: int
    period: int
    inputs: int = 0
    lags: tuple[Lags, ...] = (None,) * 4
    """For each of the polynomials."""
    label = "arima"

    @property
    def chosen(self) -> dict[str, np.ndarray]:
        """The places of the coefficients, in the polynomials that leave some lags out."""
        return {k: np.array(own) - 1 for k, own in zip(_POLYNOMIALS, self.lags, strict=True) if own}

    @property
    def constant(self) -> str:
        return "drift" if self.d + self.D else "mean"

    @property
    def differences(self) -> np.ndarray:
        """The coefficients of `(1 - B)^d (1 - B^s)^D`."""
        factors = [np.r_[1, np.zeros(s - 1), -1] for s in [1] * self.d + [self.period] * self.D]
        return functools.reduce(np.convolve, factors, np.ones(1))

    @property
    def integrated(self) -> int:
        """`k`."""
        return self.d + self.period * self.D

    @property
    def size(self) -> int:
        return max(
            self.integrated + self.p + self.period * self.P, self.q + self.period * self.Q + 1
        )

    @property
    def states(self) -> tuple[str, ...]:
        names = ("arima" if k < self.integrated else "arma" for k in range(self.size))
        return tuple(name + f"_ahead{k}" * (k > 0) for k, name in enumerate(names))

    @property
    def diffuse_states(self) -> tuple[bool, ...]:
        return tuple(k < self.integrated for k in range(self.size))

    @property
    def parameters(self) -> dict[str, Parameter]:
        found = {
            "ar": Parameter("autoregressive", (self.p,)),
            "ma": Parameter("moving average", (self.q,)),
            "seasonal_ar": Parameter("autoregressive", (self.P,)),
            "seasonal_ma": Parameter("moving average", (self.Q,)),
            "coefficients": Parameter("real", (self.inputs,)),
            self.constant: Parameter("real"),
            "innovation_variance": Parameter("variance"),
        }
        # Partial autocorrelations cannot hold a coefficient at zero. A fit that leaves the
        # stationary region finds no likelihood there, and turns back.
        found |= {name: Parameter("real", own.shape) for name, own in self.chosen.items()}
        return {name: spec for name, spec in found.items() if all(spec.shape)}

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        constant, k, size = values[self.constant], self.integrated, self.size
        none, (A, C) = jnp.zeros(0, constant.dtype), self.layout()
        whole = self._with_zeros(values)
        ar, ma, AR, MA = (whole.get(name, none) for name in _POLYNOMIALS)
        ar, ma = -_multiplied(-ar, -AR, self.period), _multiplied(ma, MA, self.period)
        response = _impulse_response(ar, ma, size)
        summed = np.linalg.inv(sum(c * np.eye(k, k=-j) for j, c in enumerate(self.differences)))
        loading = jnp.hstack(
            [matmul(jnp.asarray(summed.round(), none.dtype), response[:k]), response[k:]]
        )
        A, Q = A.astype(none.dtype), values["innovation_variance"] * jnp.outer(loading, loading)
        fields = dict[str, Any](A=A, C=C, Q=Q)
        if len(ar):
            fields["A"] = jnp.vstack([A[:-1], jnp.pad(ar, (0, size - len(ar)))[::-1]])
        if k < size:
            fields["P0"] = jnp.pad(dlyap(fields["A"][k:, k:], Q[k:, k:]).X, (k, 0))
        if self.inputs:
            fields["D"] = values["coefficients"][None]
        if k:
            return fields | {"state_offset": jnp.pad(constant[None], (k - 1, size - k))}
        return fields | {"obs_offset": constant[None]}

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        A, k = np.eye(self.size, k=1), self.integrated
        A[k - 1, :k] = -self.differences[:0:-1]
        lags = [i + self.period * j for i in range(self.p + 1) for j in range(self.P + 1)]
        A[-1, [-lag for lag in lags[1:]]] = np.nan
        return A, np.eye(1, self.size)

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        """Least squares on the differences, and then Hannan and Rissanen's estimates."""
        w, guesses = self._differenced(rest.y), {}
        if self.inputs and readings.u is not None:
            u = self._differenced(readings.u)
            centred = u - jnp.nanmean(u, axis=(0, 1), keepdims=True)
            regressors = jnp.concatenate([centred, jnp.ones_like(w)], axis=2)
            found = least_squares(regressors, w)[:-1], least_squares(u, w)
            w = w - explained(u, found[0])
        changes = rest._replace(y=w)
        ar, ma, e = _hannan_rissanen(changes.centred, self.p, self.q, 1)
        AR, MA, e = _hannan_rissanen(e, self.P, self.Q, self.period)
        variance = positive_or(jnp.nanmean(e**2), rest.noise[0])
        spread, mean = positive_or(jnp.nanmean(changes.centred**2), variance), changes.mean[0]
        if self.inputs and readings.u is not None:
            unit = jnp.sqrt(variance / changes._replace(y=u).variance)
            guesses["coefficients"] = Guess(found[0][:, 0], found[1][:, 0], unit)
        polynomials = dict(zip(_POLYNOMIALS, (ar, ma, AR, MA), strict=True))
        for name, own in self.chosen.items():  # these are stationary if their sum is below one
            first = polynomials[name][own]
            polynomials[name] = first / jnp.maximum(1, jnp.sum(jnp.abs(first)) / 0.95)
        return (
            guesses
            | {name: Guess(first, 0.0) for name, first in polynomials.items()}
            | {
                self.constant: Guess(mean, mean, jnp.sqrt(spread)),
                "innovation_variance": Guess(variance, spread, variance / rest.steps),
            }
        )

    def check(self, values: dict[str, np.ndarray]) -> None:
        values = self._with_zeros(values)
        _check_stationary("ar", values, "For a unit root raise d.")
        _check_stationary("seasonal_ar", values, "For a unit root raise D.")

    def _with_zeros(self, values: dict[str, Any]) -> dict[str, Any]:
        """With a coefficient at every lag."""

        def spread(coefficients: Any, places: np.ndarray) -> Any:
            lags = np.arange(places[-1] + 1)
            marks = np.isin(lags, places).reshape((1,) * (coefficients.ndim - 1) + (-1,))
            return coefficients[..., np.searchsorted(places, lags)] * marks

        return values | {name: spread(values[name], own) for name, own in self.chosen.items()}

    def _differenced(self, series: Series) -> Series:
        for lag in [1] * self.d + [self.period] * self.D:
            series = series - _delayed(series, lag)
        return series


def _impulse_response(ar: Vector, ma: Vector, count: int) -> Vector:
    """How a unit innovation moves `z`, at once and in each later step."""
    pushes = jnp.concatenate([jnp.ones(1, ma.dtype), jnp.pad(ma, (0, count - 1 - len(ma)))])

    def step(earlier: Vector, push: Scalar) -> tuple[Vector, Scalar]:
        z = push + jnp.sum(ar * earlier)
        return jnp.concatenate([z[None], earlier[:-1]]), z

    return lax.scan(step, jnp.zeros_like(ar), pushes)[1] if len(ar) else pushes


def _multiplied(a: Vector, b: Vector, period: int) -> Vector:
    """The coefficients, after the first, of `(1 + a[0] B + ...) (1 + b[0] B^period + ...)`."""
    whole = jnp.concatenate([jnp.ones(1, a.dtype), a])
    first, *later = (jnp.pad(whole, (k * period, (len(b) - k) * period)) for k in range(len(b) + 1))
    return sum((c * each for c, each in zip(b, later, strict=True)), first)[1:]


def _hannan_rissanen(z: Series, p: int, q: int, step: int) -> tuple[Vector, Vector, Series]:
    """Regress on the past, and on the residuals of a longer autoregression. Gaps count as zero."""

    def past(series: Series, count: int) -> list[Series]:
        return [jnp.nan_to_num(_delayed(series, step * (k + 1))) for k in range(count)]

    def regress(columns: list[Series]) -> tuple[Vector, Series]:
        if not columns:
            return jnp.zeros(0, z.dtype), z
        found = least_squares(regressors := jnp.concatenate(columns, axis=2), z)
        return found[:, 0], z - explained(regressors, found)

    shocks = regress(past(z, 2 * (p + q)))[1] if q else z
    found, residuals = regress(past(z, p) + past(shocks, q))
    return found[:p], found[p:], residuals


def _check_stationary(name: str, values: dict[str, np.ndarray], remedy: str) -> None:
    if name in values:
        autoregression.check_stationary(name, values[name][..., None, None], remedy)


def _delayed(series: Array, lag: int) -> Array:
    return jnp.pad(series, [(0, 0), (lag, 0), (0, 0)], constant_values=jnp.nan)[
        :, : series.shape[1]
    ]
