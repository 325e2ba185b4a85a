"""Who runs a member on a GPU, a thread or a team, and how many of those crews there are."""

import math

from jaxkf.engine import limits
from jaxkf.engine.cards import Card
from jaxkf.engine.fused import effort, jaxprs
from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.fused.kernels import Workload
from jaxkf.engine.fused.layout import Layout


def arrange(workload: Workload, card: Card) -> tuple[Layout, int]:
    """The code and the number of crews. If memory is short, steps are replayed before any of the
    threads that keep a card busy are given up."""
    if jaxprs.largest_array(workload.jaxpr) >= 8 << 32:
        raise Unservable("one member has an array of over four billion entries")
    layout = _chosen(workload, card)
    team = layout.graph.team
    free = card.memory - workload.operand_bytes - workload.result_bytes
    busy = min(workload.members, limits.CUDA_THREADS[0] // team)
    allowed = math.inf
    if layout.graph.has_stacked_results:
        allowed = max(limits.SCRATCH_SHARE * workload.result_bytes, limits.SMALL_SCRATCH)
    if busy * layout.scratch.size > min(allowed, free / 2):
        lean = workload.layout(team=team, replays=True)
        # A replay costs a pass forward, which a small saving is not worth.
        layout = lean if 3 * lean.scratch.size < 2 * layout.scratch.size else layout
    if workload.masked:
        busy = min(busy, math.ceil(workload.members * limits.MASKED_SHARE))
    if not (each := layout.scratch.size):
        return layout, workload.members
    fitting = limits.threads_that_fit(math.ceil(each / team), free) // team
    crews = int(min(fitting, max(busy, allowed / each)))
    if crews >= workload.members:
        return layout, workload.members
    in_a_warp = limits.WARP // team
    return layout, min(max(crews - crews % in_a_warp, in_a_warp), workload.members)


def _chosen(workload: Workload, card: Card) -> Layout:
    """Small matrices could use a team only where the card has threads to spare."""
    side = math.isqrt(jaxprs.largest_factor(workload.jaxpr))
    members = math.ceil(workload.members * limits.MASKED_SHARE**workload.masked)
    has_room = members <= card.processors
    teams = card.teams
    if teams is None and side <= limits.TEAM_SCALARS[1] and not has_room:
        teams = False
    layouts = [workload.layout(team=1)] if teams is not True else []
    if teams is not False:
        layouts.append(_of_team(workload, limits.team_for(side, members, card.processors)))
    if teams is not None:
        return layouts[0]
    return min(
        layouts,
        key=lambda each: limits.cycles(
            effort.of(each), members, card.processors, card.double_lanes
        ),
    )


def _of_team(workload: Workload, team: int) -> Layout:
    """A larger team has more shared memory."""
    layout = workload.layout(team=team)
    return _of_team(workload, 2 * team) if layout.is_crowded and team < limits.WARP else layout
