"""The dense joint Gaussian of a linear model, in NumPy, with no recursion on covariances."""

import dataclasses

import numpy as np
import scipy.linalg

import jaxkf as kf

SHAPES = dict(
    A="nn", C="mn", Q="nn", R="mm", S="nm", B="nk", D="mk", state_offset="n", obs_offset="m"
)


@dataclasses.dataclass
class Case:
    """One model, as plain arrays, with its data."""

    fields: dict
    y: np.ndarray
    u: np.ndarray | None = None
    diffuse: tuple | None = None

    def is_timed(self, name):
        return name in SHAPES and self.fields[name].ndim > len(SHAPES[name])

    def model(self, **changed):
        fields = self.fields | changed
        wrapped = {k: kf.PerStep(v) if self.is_timed(k) else v for k, v in fields.items()}
        return kf.LinearGaussian(**wrapped, diffuse=self.diffuse)

    @property
    def args(self):
        return self.model(), self.y, self.u

    def replace(self, **changed):
        own = {name: changed.pop(name) for name in ("y", "u", "diffuse") if name in changed}
        return dataclasses.replace(self, fields=self.fields | changed, **own)


def batched(cases):
    """The arguments of a call on all the cases at once."""
    fields = {name: np.stack([c.fields[name] for c in cases]) for name in cases[0].fields}
    u = None if cases[0].u is None else np.stack([c.u for c in cases])
    return cases[0].model(**fields), np.stack([c.y for c in cases]), u


def random_case(
    seed, *, n=3, m=2, steps=7, timed=True, full=True, gaps=0.25, rank=None, diffuse=None
):
    """`full` adds inputs, offsets and correlated noise; `rank` makes noise and prior singular."""
    rng = np.random.default_rng(seed)
    lead, sizes = (steps,) * timed, dict(n=n, m=m, k=2)
    fields = {
        k: rng.normal(size=lead + tuple(sizes[a] for a in axes)) for k, axes in SHAPES.items()
    }
    fields["A"] *= 0.8 / np.abs(np.linalg.eigvals(fields["A"])).max(axis=-1)[..., None, None]
    root = rng.normal(size=(*lead, n + m, rank or 2 * (n + m))) / 2
    joint = root @ root.mT
    fields |= dict(Q=joint[..., :n, :n], R=joint[..., n:, n:], S=joint[..., :n, n:])
    root = rng.normal(size=(n, 1 if rank else 2 * n))
    fields |= dict(m0=rng.normal(size=n), P0=root @ root.T)
    if not full:
        fields = {name: fields[name] for name in ("A", "C", "Q", "R", "m0", "P0")}
    y = np.where(rng.random((steps, m)) < gaps, np.nan, 2 * rng.normal(size=(steps, m)))
    return Case(fields, y, rng.normal(size=(steps, 2)) if full else None, diffuse)


class Dense:
    """Each state and reading is `mean + finite @ noise + diffuse @ unknowns`."""

    def __init__(self, case):
        self.y, (steps, m) = case.y, case.y.shape
        n = len(case.fields["m0"])
        u = np.zeros((steps, 0)) if case.u is None else case.u
        sizes = dict(n=n, m=m, k=u.shape[1])

        def at(name, t):
            value = case.fields.get(name, np.zeros([sizes[a] for a in SHAPES[name]]))
            return value[min(t, len(value) - 1)] if value.ndim > len(SHAPES[name]) else value

        joints = [
            np.block([[at("Q", t), at("S", t)], [at("S", t).T, at("R", t)]]) for t in range(steps)
        ]
        self.noise = scipy.linalg.block_diag(case.fields.get("P0", np.zeros((n, n))), *joints)
        size = len(self.noise)
        marks = np.diag(np.array(case.diffuse or (False,) * n, float))
        x = np.column_stack([case.fields["m0"], np.eye(n, size), marks])
        sources, one = np.eye(size, x.shape[1], 1), np.eye(1, x.shape[1])
        states, readings = [], []
        for t in range(steps):
            w, v = np.split(sources[n + t * (n + m) :][: n + m], [n])
            push = u[min(t, len(u) - 1)]
            states.append(x)
            readings.append(
                at("C", t) @ x + v + np.outer(at("D", t) @ push + at("obs_offset", t), one)
            )
            x = at("A", t) @ x + w + np.outer(at("B", t) @ push + at("state_offset", t), one)
        self.states, self.readings = np.array(states), np.array(readings)

    def _split(self, rows):
        return rows[:, 0], rows[:, 1 : 1 + len(self.noise)], rows[:, 1 + len(self.noise) :]

    def given(self, rows, count):
        """Mean and covariance of `rows` given `y[:count]`, and the log-likelihood of those."""
        seen = ~np.isnan(self.y[:count])
        expected, finite, diffuse = self._split(self.readings[:count][seen])
        error = self.y[:count][seen] - expected
        left, values, right = np.linalg.svd(diffuse)
        rank = int(np.sum(values > 1e-9))
        mean, loadings, unknown = self._split(rows)
        # Some combinations of the readings pin down the unknowns; the others are free of them.
        solved = unknown @ (right[:rank].T / values[:rank]) @ left[:, :rank].T
        mean, loadings = mean + solved @ error, loadings - solved @ finite
        error, finite = left[:, rank:].T @ error, left[:, rank:].T @ finite
        spread = finite @ self.noise @ finite.T
        gain = np.linalg.solve(spread, finite @ self.noise @ loadings.T).T
        loadings = loadings - gain @ finite
        infinite = unknown @ right[rank:].T @ right[rank:] @ unknown.T
        cov = np.where(
            np.abs(infinite) > 1e-12,
            np.copysign(np.inf, infinite),
            loadings @ self.noise @ loadings.T,
        )
        deviance = seen.sum() * np.log(2 * np.pi) + error @ np.linalg.solve(spread, error)
        deviance += np.linalg.slogdet(spread)[1] + 2 * np.log(values[:rank]).sum()
        return mean + gain @ error, cov, -deviance / 2

    def log_likelihood(self):
        return self.given(self.states[0], len(self.y))[2]

    def _each(self, rows, ahead):
        means, covs, _ = zip(*(self.given(r, t + ahead) for t, r in enumerate(rows)), strict=True)
        return np.array(means), np.array(covs)

    def filtered(self):
        names = [
            "means",
            "covs",
            "predicted_means",
            "predicted_covs",
            "innovations",
            "innovation_covs",
        ]
        expected, spread = self._each(self.readings, 0)
        values = (
            *self._each(self.states, 1),
            *self._each(self.states, 0),
            self.y - expected,
            spread,
        )
        return dict(zip(names, values, strict=True), log_likelihood=self.log_likelihood())

    def smoothed(self, lag=None):
        ahead, n = len(self.y) if lag is None else lag + 1, self.states.shape[1]
        means, covs = self._each(self.states, ahead)
        pairs = self._each(np.concatenate([self.states[1:], self.states[:-1]], axis=1), ahead)[1]
        return dict(
            means=means,
            covs=covs,
            lag_one_covs=pairs[:, :n, n:],
            log_likelihood=self.log_likelihood(),
        )


def case_of(model, y):
    fields = {name: np.asarray(getattr(model, name), float) for name in ("A", "C", "Q", "R", "m0")}
    return Case(fields, np.reshape(y, (len(y), -1)), diffuse=model.diffuse)


def by_regression(case):
    """The log-likelihood, and the first state with its covariance, by generalized least squares."""
    A, (C,), Q, R = (case.fields[name] for name in "ACQR")
    steps, seen = len(case.y), ~np.isnan(case.y[:, 0])
    X = np.array([C @ np.linalg.matrix_power(A, t) for t in range(steps)])
    cov, products = np.zeros((steps, steps)), X @ Q @ X.T
    for t in range(1, steps):
        cov[t, 1:] = cov[t - 1, :-1] + products[t - 1, :-1]
    cov += R[0, 0] * np.eye(steps)
    X, cov, y = X[seen], cov[seen][:, seen], case.y[seen, 0]
    information = X.T @ np.linalg.solve(cov, X)
    first = np.linalg.solve(information, X.T @ np.linalg.solve(cov, y))
    error = y - X @ first
    deviance = len(y) * np.log(2 * np.pi) + error @ np.linalg.solve(cov, error)
    deviance += np.linalg.slogdet(cov)[1] + np.linalg.slogdet(information)[1]
    return -deviance / 2, first, np.linalg.inv(information)


def assert_matches(result, expected, tolerance=1e-9, member=()):
    """Each array agrees relative to its largest finite entry, with NaN and inf in place."""
    for name, wanted in expected.items():
        wanted = np.asarray(wanted, float)
        scale = np.max(np.abs(wanted), where=np.isfinite(wanted), initial=0)
        found = np.asarray(getattr(result, name))[member]
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * scale, err_msg=name)
