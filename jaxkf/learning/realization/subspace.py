"""Canonical variate analysis: the state is the part of the past that predicts the future.

Everything here is a set of rows that act on one window of the record, `horizon` steps of past
followed by as many of future, each step holding its readings and then its inputs.
"""

import copy
from typing import NamedTuple

import numpy as np

from jaxkf.learning.realization.windows import Windows, log_volume, regression, whitener


class Estimate(NamedTuple):
    """`[x[t+1]; y[t]] = matrix [x[t]; u[t]] + offset + noise`, in standardized units."""

    matrix: np.ndarray
    offset: np.ndarray
    noise_cov: np.ndarray
    state_cov: np.ndarray


def memory(windows: Windows, readings: int, inputs: int) -> int:
    """How many past steps help to predict the last readings of a window, by Akaike's criterion."""
    size = readings + inputs
    eye = np.eye(len(windows.cov))
    target, current = eye[len(eye) - size : len(eye) - inputs], eye[len(eye) - inputs :]

    def criterion(lags: int) -> float:
        regressors = np.vstack([eye[len(eye) - (lags + 1) * size : len(eye) - size], current])
        error = target - regression(windows.cov, target, regressors) @ regressors
        penalty = 2 * readings * len(regressors) / (windows.number - len(regressors))
        return log_volume(error @ windows.cov @ error.T) + penalty

    return min(range(len(eye) // size), key=criterion)


class Variates:
    """The canonical correlations of past and future, with the future inputs held fixed."""

    def __init__(self, windows: Windows, readings: int, inputs: int) -> None:
        self.windows, self.readings, self.inputs = windows, readings, inputs
        cov, size = windows.cov, readings + inputs
        steps = np.eye(len(cov)).reshape(-1, size, len(cov))
        self.horizon = horizon = len(steps) // 2
        self._y, self._u = steps[:, :readings], steps[:, readings:]
        past, self._next_past = (steps[k : horizon + k].reshape(-1, len(cov)) for k in (0, 1))
        future, held = (part[horizon:].reshape(-1, len(cov)) for part in (self._y, self._u))
        self._past, self._future = past, future
        past, future = (rows - regression(cov, rows, held) @ held for rows in (past, future))
        white_past, white_future = (whitener(rows @ cov @ rows.T) for rows in (past, future))
        cross = white_future @ future @ cov @ past.T @ white_past.T
        _, correlations, right = np.linalg.svd(cross, full_matrices=False)
        self.correlations = np.minimum(correlations, 1)
        self.excitation = len(whitener(held @ cov @ held.T))
        self._loadings, self._ranks = right @ white_past, cross.shape

    @property
    def noise_floor(self) -> float:
        """A correlation that chance alone rarely reaches.

        The largest singular value of an a x b matrix of unit noise is near sqrt(a) + sqrt(b). The
        repeated entries of a Hankel matrix give it a longer tail, hence the margin.
        """
        spare = self.windows.number - self._ranks[1] - self.excitation
        ratio = (1.15 * np.sqrt(self._ranks).sum() + 1) ** 2 / spare
        return float(np.sqrt(ratio / (1 + ratio)))

    def of_predictor(self, lags: int) -> "Variates":
        """The same windows with another state: what the past adds to the coming predictions of an
        ARX model of `lags` steps (predictor-based identification, after Chiuso).

        With little noise the canonical correlations are all near one, and rank the states poorly.
        """
        cov, size, past = self.windows.cov, self.readings + self.inputs, self._past
        recent = np.vstack([past[-lags * size :], self._u[self.horizon]])
        weights = regression(cov, self._y[self.horizon], recent)[:, : lags * size]
        # The prediction `k` steps on still reads the last `lags - k` steps of the past.
        reads = [weights[:, : n * size] @ past[-n * size :] for n in range(lags, 0, -1)]
        white = whitener(past @ cov @ past.T)
        cross, other = np.vstack(reads) @ cov @ past.T @ white.T, copy.copy(self)
        other._loadings = np.linalg.svd(cross)[2] @ white
        return other

    def regress(self, order: int, A: np.ndarray | None = None) -> Estimate:
        """Regress next state and readings on state and inputs, or take the given `A` as it is."""
        mean, cov, _ = self.windows
        state = self._loadings[:order] @ self._past
        targets = np.vstack([self._loadings[:order] @ self._next_past, self._y[self.horizon]])
        regressors = np.vstack([state, self._u[self.horizon]])
        matrix = regression(cov, targets, regressors)
        if A is not None:
            matrix[:order, :order] = A
        errors = targets - matrix @ regressors
        return Estimate(matrix, errors @ mean, errors @ cov @ errors.T, state @ cov @ state.T)

    def covariance_realization(self, order: int) -> tuple[np.ndarray, ...]:
        """`A, C, G` and the variance, from the shift structure of the weighted Hankel matrix."""
        cov, state = self.windows.cov, self._loadings[:order] @ self._past
        seen, last = self._future @ cov @ state.T, self._y[self.horizon - 1]
        early, late = self._future[: -self.readings], seen[self.readings :]
        white = whitener(early @ cov @ early.T)
        A = np.linalg.lstsq(white @ seen[: -self.readings], white @ late)[0]
        variance = last @ cov @ last.T
        return A, seen[: self.readings], state @ cov @ last.T, (variance + variance.T) / 2

    def misfit(self, matrix: np.ndarray, gain: np.ndarray) -> float:
        """The log-volume of the innovations of `[[A, B], [C, D]]` at a window's end, if it starts
        from the estimated state in the middle."""
        order = len(gain)
        state = self._loadings[:order] @ self._past
        for reading, given in zip(self._y[self.horizon :], self._u[self.horizon :], strict=True):
            moved, predicted = np.split(matrix @ np.vstack([state, given]), [order])
            error = reading - predicted
            state = moved + gain @ error
        return log_volume(error @ self.windows.cov @ error.T)

    def prediction_error(self, A: np.ndarray, C: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The covariance of the last innovation of a window, for a model without inputs."""
        state = np.zeros((len(A), len(self.windows.cov)))
        for reading in self._y:
            error = reading - C @ state
            state = A @ state + gain @ error
        return error @ self.windows.cov @ error.T
