"""Whether a kernel can serve a function, and whether it should."""

from typing import Any, NamedTuple

from jaxkf.engine import limits
from jaxkf.engine.fused import coverage, jaxprs
from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.fused.kernels import Workload


class Choice(NamedTuple):
    is_fused: bool
    reason: str


def require_rules(jaxpr: Any, setting: str) -> None:
    """Raise `Unservable` if no kernel is wanted, or none can be written."""
    if setting == "scan":
        raise Unservable("that was asked for")
    if reason := coverage.refusal(jaxpr):
        raise Unservable(reason)


def by_size(workload: Workload, origin: Any, platform: str, setting: str) -> Choice:
    """By where the work is: a few large products among many small ones leave it with a kernel.

    `origin` is the jaxpr that the workload is the fallback or a derivative of, or else its own.
    """
    if setting == "fused":
        return Choice(True, "that was asked for")
    # A Jacobian of this size is likely to have zeros, which only a kernel skips.
    is_hopeful = (
        jaxprs.has_square_jacobian(origin)
        and jaxprs.largest_factor(origin) <= limits.STRUCTURED_ENTRIES
    )
    most = limits.largest_fused(
        platform, workload.members, is_hopeful or jaxprs.has_pattern(origin)
    )
    size = jaxprs.work(origin).operations_per_call
    own = jaxprs.work(workload.jaxpr).operations_per_call
    whose = "it" if origin is workload.jaxpr else "the call that it comes from"
    if own > limits.FOLLOWING_EXCESS * most:
        size = own
        whose = "it"
    verdict = "a kernel is faster up to" if size <= most else "XLA is faster beyond"
    return Choice(
        size <= most,
        f"{whose} has {size:,.0f} operations for each routine that XLA would call, and {verdict} "
        f"{most:,}",
    )
