import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxkf.filters import leading_gap, records, smoother, unknown
from jaxkf.filters.base import Filter, Pass
from jaxkf.filters.records import Record
from jaxkf.linalg.factors import pivoted_root
from jaxkf.linalg.ldl import ldl
from jaxkf.linalg.matrices import Vector, safe_sqrt
from jaxkf.linalg.products import matmul
from jaxkf.models.systems import timed
from jaxkf.models.systems.linear import LinearSystem


def sample(
    filter: Filter, system: LinearSystem, normals: Float[Array, "time+1 size"]
) -> tuple[Pass, Float[Array, "time n"]]:
    """`normals` has `n` columns, and with a diffuse prior `n` more, whose last row is for `d`."""
    n = len(system.m0)
    run = smoother.recorded(filter, system.planned(estimates=False))
    last = records.last_of(run)
    drawn = last.solution
    if drawn is not None:
        run = run._replace(ok=run.ok & unknown.is_resolved(drawn))
        scaled = safe_sqrt(drawn.variances) * normals[-1, n : n + len(drawn.mean)]
        drawn = drawn._replace(mean=drawn.mean + matmul(drawn.root, scaled))

    def retreat(later: tuple, now: LinearSystem, record: Record, normals: Vector) -> tuple:
        link, residual, _ = record.step.memory
        means = (
            (record.e, record.x) if drawn is None else records.at_solution(now, record, drawn)[0]
        )
        z, x = link.back(later[0], *means)
        change = matmul(pivoted_root(residual), normals)
        x += matmul(link.basis, change)

        def through_gap() -> Vector:
            return leading_gap.earlier_state(later[1] - matmul(ldl(now.Q).root, normals), now)

        found = x if record.held is None else lax.cond(record.held, through_gap, lambda: x)
        return (z + change, found), found

    z = matmul(ldl(last.step.memory.following.matrix).root, normals[-1, :n])
    start = z, jnp.zeros_like(z)
    return run, timed.scan(retreat, start, system, run.kept, normals[:-1, :n], reverse=True)[1]
