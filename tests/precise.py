"""The textbook filter and smoother in 200 digits, where round-off plays no part."""

import decimal
import math

import numpy as np

from tests.hard_cases import matrices

# Stands for an infinite variance. What it leaves in a result is some 1e-30 of that result.
VAGUE = decimal.Decimal(10) ** 60
DIGITS = 200


def exactly(array):
    return np.vectorize(decimal.Decimal, otypes=[object])(np.asarray(array, float))


def inverse(matrix):
    """Of a positive definite matrix, and the logarithm of its determinant."""
    size, determinant = len(matrix), 1
    rows = np.hstack([matrix, exactly(np.eye(size))])
    for k in range(size):
        determinant *= rows[k, k]
        pivot = rows[k] / rows[k, k]
        rows = rows - np.outer(rows[:, k], pivot)
        rows[k] = pivot
    return rows[:, size:], determinant.ln(decimal.Context(prec=30))


def solved(case):
    """The log-likelihood, then the filtered and the smoothed means and covariances."""
    with decimal.localcontext(prec=DIGITS):
        x = exactly(case.fields["m0"])
        diffuse = "P0" not in case.fields
        P = VAGUE * exactly(np.eye(len(x))) if diffuse else exactly(case.fields["P0"])
        deviance, steps, filtered, smoothed = -VAGUE.ln() * len(x) * diffuse, [], [], []
        rows = map(exactly, matrices(case.fields, len(case.y)))
        for y, A, C, Q, R, S in zip(case.y, *rows, strict=True):
            seen = ~np.isnan(y)
            pull, information, L, push, explained = 0 * x, 0 * P, A, 0, 0
            if seen.any():
                H, v = C[seen], exactly(y[seen]) - C[seen] @ x
                precision, log_determinant = inverse(H @ P @ H.T + R[seen][:, seen])
                deviance += log_determinant + v @ precision @ v
                pull, information = H.T @ precision @ v, H.T @ precision @ H
                cross = A @ P @ H.T + S[:, seen]
                K = cross @ precision
                L, push, explained = A - K @ H, K @ v, K @ cross.T
            steps.append((x, P, pull, information, L))
            filtered.append((x + P @ pull, P - P @ information @ P))
            x, P = A @ x + push, A @ P @ A.T + Q - explained
            P = (P + P.T) / 2
        r, N = 0 * x, 0 * P
        for x, P, pull, information, L in reversed(steps):
            r, N = pull + L.T @ r, information + L.T @ N @ L
            smoothed.append((x + P @ r, P - P @ N @ P))
    value = -(float(deviance) + np.sum(~np.isnan(case.y)) * math.log(2 * math.pi)) / 2
    moments = (zip(*rows, strict=True) for rows in (filtered, smoothed[::-1]))
    return value, *([np.array(part, float) for part in each] for each in moments)
