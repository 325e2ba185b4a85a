"""Draws of the whole path given the readings, by sampling backward in the factored form.

    z[t] = from_reading e[t] + from_next z[t+1] + residual
    x[t] = predicted x[t] + basis z[t]

The diffuse part is drawn first, and the path given it.
"""

from jaxtyping import Array, Float

from jaxkf.filters import backward, diffuse, smoother
from jaxkf.filters.backward import Record
from jaxkf.filters.forward import Pass, Plan
from jaxkf.filters.problem import Given, Problem
from jaxkf.linalg.factors import pivoted_root
from jaxkf.linalg.ldl import ldl
from jaxkf.linalg.matrices import Vector, safe_sqrt
from jaxkf.linalg.products import matmul


def sample(
    problem: Problem, plan: Plan, normals: Float[Array, "time+1 size"]
) -> tuple[Pass, Float[Array, "time n"]]:
    """`normals` has `n` columns, and with a diffuse prior `n` more, whose last row is for `d`."""
    run, n = smoother.recorded(problem, plan), len(problem.m0)
    if (drawn := run.solution) is not None:
        run = run._replace(ok=run.ok & diffuse.is_resolved(drawn))
        scaled = safe_sqrt(drawn.variances) * normals[-1, n : n + len(drawn.mean)]
        drawn = drawn._replace(mean=drawn.mean + matmul(drawn.root, scaled))

    def retreat(z: Vector, given: Given, now: Record, normals: Vector) -> tuple[Vector, Vector]:
        link, residual, _ = now.step.memory
        means = (now.e, now.x) if drawn is None else backward.at_solution(given, now, drawn)[0]
        (z, x), change = link.back(z, *means), matmul(pivoted_root(residual), normals)
        return z + change, x + matmul(link.basis, change)

    last = matmul(ldl(run.end.recursion.state.sources.matrix).root, normals[-1, :n])
    return run, problem.scan(retreat, last, run.kept, normals[:-1, :n], reverse=True)[1]
