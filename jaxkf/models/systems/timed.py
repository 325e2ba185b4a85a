"""Trees of arrays in which some have a row for each step."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxkf.linalg.matrices import row

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is no array, and decides what is compiled."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Node:
    """An immutable pytree. Unlike an equinox module, it costs next to nothing to build or call."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, kw_only=True)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **fields: Any) -> Self:
        """A copy with some fields changed."""
        return type(self)(**(vars(self) | fields))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Timed:
    """Marks arrays whose first axis is time. Within a step, their row takes its place."""

    rows: PyTree


def is_timed(node: object) -> bool:
    return isinstance(node, Timed)


def unmarked(field: PyTree) -> PyTree:
    return field.rows if isinstance(field, Timed) else field


def rows_of(tree: PyTree) -> list[PyTree]:
    return [node.rows for node in jax.tree.leaves(tree, is_leaf=is_timed) if is_timed(node)]


def count_steps(tree: PyTree) -> int:
    return len(jax.tree.leaves(rows_of(tree))[0])


def map_rows(function: Callable[[Array], Array], tree: T) -> T:
    """The tree with `function` applied to each array that has rows."""

    def mapped(node: PyTree) -> PyTree:
        return jax.tree.map(function, node) if is_timed(node) else node

    return jax.tree.map(mapped, tree, is_leaf=is_timed)


def between(tree: T, start: int, stop: int | None) -> T:
    return map_rows(lambda rows: rows[start:stop], tree)


def at(tree: T, step: Int[Array, ""] | int) -> T:
    def pick(rows: Array) -> Array:
        return rows[step] if isinstance(step, int) else row(rows, step)

    return _with_rows(tree, jax.tree.map(pick, rows_of(tree)))


def scan(
    step: Callable[..., tuple], carry: PyTree, tree: PyTree, *others: PyTree, reverse: bool = False
) -> tuple[PyTree, PyTree]:
    """`lax.scan` of `step(carry, the tree at that step, *rows of the others)`."""

    def body(carry: PyTree, rows: tuple) -> tuple:
        return step(carry, _with_rows(tree, rows[0]), *rows[1:])

    return lax.scan(body, carry, (rows_of(tree), *others), reverse=reverse)


def at_once(function: Callable[..., PyTree], tree: PyTree, *others: PyTree) -> PyTree:
    """`function(the tree at a step, *rows of the others)` at all steps."""
    mapped = jax.vmap(lambda rows, *rest: function(_with_rows(tree, rows), *rest))
    return mapped(rows_of(tree), *others)


def derived(function: Callable[..., PyTree], *fields: PyTree) -> PyTree:
    """`function` of one step's fields: found once, or with rows if any of them has."""
    if not rows_of(fields):
        return function(*fields)
    return Timed(at_once(lambda own: function(*own), fields))


def _with_rows(tree: T, rows: list[PyTree]) -> T:
    each = iter(rows)
    return jax.tree.map(lambda node: next(each) if is_timed(node) else node, tree, is_leaf=is_timed)
