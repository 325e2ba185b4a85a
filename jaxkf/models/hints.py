"""The zeros and ones that a model's matrices had when it was built.

They travel with the model through `jit`, `grad` and `replace`, where its values cannot be seen.
They are only a guess: a filter that goes by them checks them, and runs again a member that differs.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxkf.engine import limits
from jaxkf.linalg.patterns import Pattern
from jaxkf.models.fields import values_of
from jaxkf.support.tracing import is_readable


@dataclasses.dataclass(frozen=True)
class Hints:
    """All are equal, so that models with other zeros are still pytrees of one structure."""

    patterns: tuple[tuple[str, Pattern], ...] = dataclasses.field(default=(), compare=False)

    @classmethod
    def of(cls, fields: Mapping[str, Any], states: int) -> "Hints":
        if states < limits.FEWEST_PATTERNED:
            return cls()
        found = ((name, _pattern(values_of(field))) for name, field in fields.items())
        return cls(tuple((name, pattern) for name, pattern in found if pattern is not None))

    def inherited(self, old: "Hints", model: Any) -> "Hints":
        """With those of an `old` model for the fields whose values cannot be seen."""

        def is_hidden(name: str, pattern: Pattern) -> bool:
            array = values_of(getattr(model, name))
            return not is_readable(array) and array.shape[-2:] == pattern.shape

        return Hints(self.patterns + tuple(pair for pair in old.patterns if is_hidden(*pair)))


def with_hints_of(old: Any, new: Any) -> Any:
    object.__setattr__(new, "_hints", new._hints.inherited(old._hints, new))
    return new


def _pattern(matrices: Any) -> Pattern | None:
    """What all the members and steps share, if that is mostly zeros."""
    if not (isinstance(matrices, jax.Array) and is_readable(matrices) and matrices.size):
        return None
    each = np.asarray(matrices).reshape(-1, *matrices.shape[-2:])
    most = min(limits.SPARSE_TERMS, limits.SPARSE_SHARE * each[0].size)
    if np.count_nonzero(each[0]) > most:
        return None
    shared = np.where((each == each[0]).all(axis=0), each[0], np.nan)
    return Pattern.of(shared) if np.count_nonzero(shared) <= most else None
