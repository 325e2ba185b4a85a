"""Who runs a member on a GPU, a thread or a team, and how many of those crews there are."""

import math

from jaxkf.engine import limits
from jaxkf.engine.cards import Card
from jaxkf.engine.fused import jaxprs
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
    team = limits.team_for(math.isqrt(jaxprs.largest_factor(workload.jaxpr)))
    if card.teams:
        return _of_team(workload, team or limits.TEAMS[0])
    alone = workload.layout(team=1)
    if team is None or card.teams is False:
        return alone
    shared = _of_team(workload, team)
    return (
        shared if limits.prefers_team(alone, shared, workload.members, card.processors) else alone
    )


def _of_team(workload: Workload, team: int) -> Layout:
    """A larger team has more shared memory."""
    layout = workload.layout(team=team)
    return _of_team(workload, 2 * team) if layout.is_crowded and team < limits.WARP else layout
