"""The arrays that a loop carries or a branch replaces."""

import dataclasses
import itertools
from collections.abc import Collection, Sequence

from jaxkf.engine.fused import arrays
from jaxkf.engine.fused.arrays import Value
from jaxkf.engine.fused.graph import Column, Graph, Node


class Variables:
    """Arrays that are overwritten: the small ones as scalars, and the others in memory."""

    def __init__(
        self,
        graph: Graph,
        starts: Sequence[Value],
        varying: Sequence[bool],
        spare: Collection[Column] = (),
    ) -> None:
        """A start that fills a `spare` column stays there."""
        pairs, self.columns = zip(starts, varying, strict=True), list[Column | None]()
        self.graph, self.likes = graph, [dataclasses.replace(a, varying=v) for a, v in pairs]
        for like in self.likes:
            own = like.contents.column if like.contents else None
            stays = (
                own
                and own in spare
                and own not in self.columns
                and own.buffer.varying == like.varying
            )
            self.columns.append(
                None if like.is_small else own if stays else arrays.allocate(graph, like)
            )
        for column in filter(None, self.columns):
            column.buffer.is_variable = True
        self.varying = [a.varying for a in self.likes if a.is_small for _ in range(a.size)]
        self.starts = self.assign(starts)

    def read(self, scalars: Sequence[Node]) -> list[Value]:
        rest = iter(scalars)
        return [
            arrays.of_scalars(self.graph, list(itertools.islice(rest, a.size)), a.shape, a.dtype)
            if column is None
            else arrays.in_memory(self.graph, column, a.shape)
            for a, column in zip(self.likes, self.columns, strict=True)
        ]

    def assign(self, values: Sequence[Value]) -> list[Node]:
        """Store the large values, and return the scalars of the others."""
        scalars = [node for value in values if value.is_small for node in value.scalars()]
        for value, column in zip(values, self.columns, strict=True):
            if column is not None and not fills(value, column):
                arrays.write(self.graph, column, value)
        return scalars

    def detached(self, values: Sequence[Value]) -> list[Value]:
        """New values that can be assigned, since they load nothing that will be overwritten."""
        pairs = list(zip(values, self.columns, strict=True))
        changing = {column for value, column in pairs if column and not fills(value, column)}

        def apart(value: Value, column: Column | None) -> Value:
            # An entry may be made from the one that it replaces.
            exposed = (arrays.reads([value]) - {column}) | arrays.shuffles(value)
            is_safe = column not in changing or changing.isdisjoint(exposed)
            return (
                value
                if is_safe
                else arrays.evaluated(self.graph, dataclasses.replace(value, is_sparse=False))
            )

        return list(itertools.starmap(apart, pairs))


def fills(value: Value, column: Column) -> bool:
    return value.contents is not None and value.contents.column is column
