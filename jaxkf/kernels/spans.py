"""Loops over a part of the steps, whose ends are known only at run time. They have no derivative.

Inputs are those of `recursion.sweep`. Records have a row for every step, so that the loops over
the parts of a series can fill one set of arrays in turn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jaxkf.kernels.entrywise import Step
from jaxkf.kernels.loops import Style
from jaxkf.kernels.recursion import at, blank_rows, loop_body, sweep, write_rows

Time = Int[Array, ""] | int


class Swept(NamedTuple):
    carry: PyTree
    records: PyTree


def sweep_until(
    step: Step, carry: PyTree, inputs: PyTree, steps: int, done: Callable[[Any], Bool[Array, ""]]
) -> tuple[Time, Swept]:
    """Go forward from the start until `done(carry)`. Also returns how many steps that took."""
    step = jax.jit(step)  # so that it is traced once, for its shapes and for the loop

    def advance(state: tuple[Array, Swept]) -> tuple[Array, Swept]:
        t, (carry, records) = state
        carry, record = step(carry, at(inputs, t))
        return t + 1, Swept(carry, write_rows(records, record, t))

    records = blank_rows(jax.eval_shape(lambda: step(carry, at(inputs, 0))[1]), steps)
    start = jnp.int32(0), Swept(carry, records)
    return lax.while_loop(lambda s: (s[0] < steps) & ~done(s[1].carry), advance, start)


def sweep_between(
    step: Step,
    start: Swept,
    inputs: PyTree,
    span: tuple[Time, Time],
    *,
    steps: int,
    reverse: bool = False,
    style: Style,
) -> Swept:
    """Take the steps in `range(*span)`, if any. Records that are None begin blank."""
    if start.records is None and all(isinstance(t, int) for t in span) and span == (0, steps):
        return Swept(*sweep(step, start.carry, inputs, reverse=reverse, style=style))
    first, stop = map(jnp.int32, span)

    def loop(carry: PyTree, records: PyTree) -> Swept:
        body = loop_body(step, carry, inputs, style)
        take, packed = jax.jit(body.step), body.pack(carry)
        if records is None:
            records = blank_rows(jax.eval_shape(lambda: take(packed, at(inputs, 0))[1]), steps)

        def advance(k: Array, state: Swept) -> Swept:
            t = first + stop - 1 - k if reverse else k
            carry, record = take(state.carry, at(inputs, t))
            return Swept(carry, write_rows(state.records, record, t))

        end = lax.fori_loop(first, stop, advance, Swept(packed, records))
        return end._replace(carry=body.after(stop - first, end.carry, carry))

    return style.call(loop, *start)
