"""The structure in a linear model's matrices that saves work."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from jaxkf.engine import limits
from jaxkf.engine.stacks import Stack
from jaxkf.filters import univariate
from jaxkf.linalg.patterns import Pattern
from jaxkf.models.components import Structured
from jaxkf.models.fields import AXES, PerStep
from jaxkf.models.linear import LinearGaussian
from jaxkf.support.tracing import is_readable


class Known(NamedTuple):
    """What the quick attempt may assume of a model. A member that differs gets the careful one."""

    patterns: tuple[tuple[str, Pattern], ...] = ()
    diagonal: bool = False
    """Whether `R` is, and has so many readings that they are better taken one at a time."""
    stays_diagonal: bool = False
    """Whether that holds for any change of `R` too, along which a derivative is taken."""
    is_guess: bool = False
    """Whether `R` cannot be seen, and so may well be dense."""

    def moving(self) -> "Known":
        return self._replace(diagonal=self.diagonal and self.stays_diagonal)

    def holds(self, stacks: dict[str, Stack]) -> list[Bool[Array, "*batch"]]:
        found = [pattern.matches(stacks[name].value) for name, pattern in self.patterns]
        return found + ([univariate.is_diagonal(stacks["R"].value)] if self.diagonal else [])


NOTHING = Known()


def what_is_known(model: object) -> Known:
    if not isinstance(model, LinearGaussian):
        return NOTHING
    patterns = model._patterns() if isinstance(model, Structured) else ()
    if not limits.one_at_a_time_pays(model.obs_size, model.state_size):
        return Known(patterns)
    is_plain = not any(isinstance(getattr(model, name), PerStep) for name in AXES)
    is_plain &= model.S is None and not any(model.diffuse) and not model.drifting
    if not is_plain:
        return Known(patterns)
    if isinstance(model, Structured):
        return Known((), True, model._is_as_built)
    if not is_readable(model.R):
        return Known(diagonal=True, is_guess=True)
    return Known(diagonal=not np.triu(np.asarray(model.R), 1).any())
