"""Choose between two passes and one joint loop, and size the tiles for either."""

import dataclasses
import math
from typing import NamedTuple

from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.estimation.joint import Coasting, Joint, JointTask
from jaxkf.estimation.step import Wants
from jaxkf.estimation.tile import Plan
from jaxkf.kernels.pieces import Tuning

# Fewer members than this leave the lanes of a joint loop idle, and gain more by skipping steps.
_FEW_MEMBERS = 4
# From this many steps on, most of those of a constant model are skipped.
_LONG_SERIES = 1024
# Up to this many steps, times the cube of the states and readings, a joint loop is brief.
_BRIEF_WORK = 2**13


class JointRoute(NamedTuple):
    loop: type[Joint]
    plan: Plan
    tile: int
    tuning: Tuning


def joint_route(
    task: JointTask, shared: dict[str, Stack], own: dict[str, Stack], plan: Plan
) -> JointRoute | None:
    """None where two passes are faster, as they are whenever series share their covariances."""
    members, (steps, m) = math.prod(batch_shape((shared, own))), own["y"].core_shape
    if not task.can_join or math.prod(batch_shape(shared)) < members:
        return None
    n, itemsize = len(plan.diffuse), own["y"].value.dtype.itemsize
    entrywise = plan.may_write_out(max(n, m), members * steps, one_way=task.is_one_way)
    plan = dataclasses.replace(plan, entrywise=entrywise)
    is_timed, is_few = any(stack.core > 2 for stack in shared.values()), members < _FEW_MEMBERS
    if entrywise and (is_timed or not is_few):
        held = 3 * steps * itemsize * (n + m) ** 2
        tile = plan.platform.entrywise_tile(max(n, m), itemsize, held)
        # Two long loops in one function would no longer be compiled side by side.
        brief = task.is_one_way or steps * (n + m) ** 3 <= _BRIEF_WORK
        return JointRoute(Joint, plan, tile, Tuning(heavy=True, brief=brief))
    may_coast = task.is_one_way and plan.skips and not (plan.parallel or is_timed)
    if may_coast and is_few and steps >= _LONG_SERIES:
        return JointRoute(Coasting, plan, 1, Tuning(heavy=plan.style.inlines))
    return None


def two_pass_tile(y: Stack, wants: Wants, plan: Plan) -> tuple[int, int]:
    """The most models and the most members in a tile."""
    n, (steps, m) = len(plan.diffuse), y.core_shape
    column = steps * y.value.dtype.itemsize * (n + m)
    columns = m + 4 * n * wants.covariances + 16 * n * wants.link + n * plan.differentiable * 16
    columns += 16 * n * plan.parallel
    per_series = n if wants.covariances or wants.link else 1
    # A narrower tile compiles faster, settles sooner and keeps its links in the cache.
    narrowing = 4 if wants.link else 1 if plan.form == "factored" else 2
    platform = dataclasses.replace(plan.platform, models=plan.platform.models // narrowing)
    return platform.tile(max(n, m), column * columns, column * 4 * per_series)
