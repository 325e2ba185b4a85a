"""Joint draws of the whole path given the readings, by sampling backward."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxkf.estimation.covariances import Track
from jaxkf.estimation.means import Likelihood, mean_pass
from jaxkf.estimation.smoothing import Smooth, mean_step
from jaxkf.estimation.step import Wants
from jaxkf.estimation.tile import Plan, Series
from jaxkf.kernels.algebra import Matrix, matmul
from jaxkf.kernels.ldl import ldl
from jaxkf.kernels.recursion import at, each_step, sweep


@dataclasses.dataclass(frozen=True)
class Sample:
    """The task that turns `T + 1` rows of standard normals into a path. For the factored form."""

    wants = Wants(link=True)

    def prepare(self, track: Track, plan: Plan) -> tuple[Track, tuple[Array, Matrix]]:
        links = track.steps.map(lambda step: step.link)
        if any(plan.diffuse):
            covs = Smooth(covariances=True, lag=None).prepare(track, plan)[1]["covs"]
            proper = jnp.all(jnp.isfinite(covs), axis=(0, 1, 2))  # type: ignore[arg-type]
            track = track._replace(valid=track.valid & proper)
        roots = each_step(lambda link: ldl(link.residual).root, links)
        return track, (roots, ldl(at(links, track.models.steps - 1).next_cov).root)

    def finish(
        self, track: Track, roots: tuple[Array, Matrix], series: Series, plan: Plan
    ) -> tuple[Likelihood, PyTree]:
        assert series.normals is not None
        likelihood, kept = mean_pass(track, series, lambda now: (now.predicted, now.whitened), plan)

        def step(following: Matrix, inputs: tuple) -> tuple[Matrix, Matrix]:
            smoothing, root, normals = inputs
            coordinates, mean = mean_step(following, smoothing)
            residual = matmul(root, normals)
            return coordinates + residual, mean + matmul(smoothing[0].basis, residual)

        inputs = ((track.steps.map(lambda s: s.link), *kept), roots[0], series.normals[:-1])
        last = matmul(roots[1], series.normals[-1])
        return likelihood, sweep(step, last, inputs, reverse=True, style=plan.style)[1][:, :, 0]
