"""From canonical variates to a valid model in innovation form, whatever the record."""

from typing import NamedTuple

import jax
import numpy as np

from jaxkf.analysis.modes import describe_modes
from jaxkf.equations import dare, dlyap
from jaxkf.learning.realization.storage import silent_kalman_realization
from jaxkf.learning.realization.subspace import Estimate, Variates
from jaxkf.learning.realization.windows import log_volume, whitener
from jaxkf.support.inputs import on_device

# A fall in the log of the innovations' variance that is more than a closer fit to the noise.
_CLEARLY = 0.2


class Innovations(NamedTuple):
    """A model of the standardized record, and what was done to get it."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    gain: np.ndarray
    innovation_cov: np.ndarray
    state_cov: np.ndarray
    state_offset: np.ndarray
    obs_offset: np.ndarray
    notes: list[str]


def from_variates(variates: Variates, order: int) -> Innovations:
    """With inputs, the regression model. Without, the Kalman realization if that is as good."""
    found = (_with_inputs if variates.inputs else _without_inputs)(variates, order)
    if len(whitener(found.innovation_cov)) < variates.readings:
        found.notes.append("Some readings are free of noise, so innovation_cov is singular.")
    return found


def _with_inputs(variates: Variates, order: int) -> Innovations:
    """From the canonical variates, unless the states of an ARX model predict clearly better."""

    def judged(states: Variates, handicap: float) -> tuple[float, Innovations]:
        estimate = states.regress(order)
        found = _from_regression(estimate, order, _unstable_note(estimate.matrix[:order, :order]))
        return states.misfit(estimate.matrix, found.gain) + handicap, found

    lags = variates.horizon, -(-order // variates.readings)
    others = [judged(variates.of_predictor(count), _CLEARLY) for count in lags]
    return min([judged(variates, 0), *others], key=lambda pair: pair[0])[1]


def _without_inputs(variates: Variates, order: int) -> Innovations:
    estimate = variates.regress(order)
    terms, notes = variates.covariance_realization(order), []
    kalman = silent_kalman_realization(tuple(map(_on_device, terms)))
    if not kalman.ok or _radius(terms[0]) >= 1:
        notes.append(
            "The estimated covariances are not positive real, so the model comes from regressing "
            "on the estimated states, whose residuals always have a valid covariance."
        )
    else:
        gain, F = np.asarray(kalman.predictor_gain, float), np.asarray(kalman.innovation_cov, float)
        best = log_volume(estimate.noise_cov[order:, order:])
        achieved = log_volume(variates.prediction_error(terms[0], terms[1], gain))
        # Chance alone gives a model with this many parameters about this much misfit.
        slack = 2 * order * variates.readings / variates.windows.number
        if achieved - best < slack and abs(log_volume(F) - best) < slack**0.5:
            return _stationary(terms[0], terms[1], gain, F, [])

    A, limit = estimate.matrix[:order, :order], 1 - 1 / variates.windows.number
    if _radius(A) <= limit:
        found = _from_regression(estimate, order, notes)
        return _stationary(found.A, found.C, found.gain, found.innovation_cov, found.notes)
    notes.append(
        f"The modes {_modes_beyond(A, limit)} were moved inside the unit circle. The record may "
        "hold a trend or a pure cycle."
    )
    # Such a record does not start from the model's stationary distribution, so the prior stays.
    found = _from_regression(variates.regress(order, _pulled_inside(A, limit)), order, notes)
    return found._replace(obs_offset=np.zeros(variates.readings))


def _on_device(matrix: np.ndarray) -> jax.Array:
    return on_device(matrix, jax.dtypes.canonicalize_dtype(np.float64))


def _radius(A: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def _modes_beyond(A: np.ndarray, limit: float) -> str:
    modes = np.linalg.eigvals(A).astype(complex)
    return describe_modes(modes[np.abs(modes) >= limit])


def _unstable_note(A: np.ndarray) -> list[str]:
    if _radius(A) < 1:
        return []
    return [f"The modes {_modes_beyond(A, 1)} are not stable. They were kept as estimated."]


def _pulled_inside(A: np.ndarray, limit: float) -> np.ndarray:
    """`A` with the eigenvalues beyond `limit` shrunk to it, and the others where they were."""
    from scipy.linalg import schur

    T, Z = schur(A)
    for block in np.split(np.arange(len(A)), np.flatnonzero(np.diag(T, -1) == 0) + 1):
        T[np.ix_(block, block)] *= limit / max(limit, _radius(T[np.ix_(block, block)]))
    return Z @ T @ Z.T


def _stationary(
    A: np.ndarray, C: np.ndarray, gain: np.ndarray, F: np.ndarray, notes: list[str]
) -> Innovations:
    """The model without inputs that starts in its stationary distribution."""
    P = np.asarray(_stationary_cov(_on_device(A), _on_device(gain @ F @ gain.T)), float)
    # Canonical variates have unit variance, which serves where the equation is out of reach.
    P = _semidefinite(P) if np.isfinite(P).all() else np.eye(len(A))
    state, reading = np.zeros(len(A)), np.zeros(len(C))
    return Innovations(A, P[:, :0], C, C[:, :0], gain, F, P, state, reading, notes)


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(np.maximum(values, 0))
    return root @ root.T


def _from_regression(estimate: Estimate, order: int, notes: list[str]) -> Innovations:
    """The steady-state predictor of a model whose noise is that of the residuals."""
    (A, B), (C, D) = (np.split(row, [order], axis=1) for row in np.split(estimate.matrix, [order]))
    noise = _semidefinite(estimate.noise_cov)
    Q, S, R = noise[:order, :order], noise[:order, order:], noise[order:, order:]
    root = _riccati(*map(_on_device, (A.T, C.T, Q, R, S)))
    if root.ok:
        gain, F = np.asarray(root.gain, float).T, C @ np.asarray(root.X, float) @ C.T + R
    else:
        white = whitener(R)
        gain, F = S @ white.T @ white, R
        notes = [*notes, "The Riccati equation had no solution, so the gain is a regression's."]
    state_offset, obs_offset = np.split(estimate.offset, [order])
    P = _semidefinite(estimate.state_cov)
    return Innovations(A, B, C, D, gain, F, P, state_offset, obs_offset, notes)


# Compiled, the solvers report failure through their results and not by a warning.
_riccati = jax.jit(dare)
_stationary_cov = jax.jit(lambda A, Q: dlyap(A, Q).X)
