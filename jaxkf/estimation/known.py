"""The structure in a model's matrices that saves work."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from jaxkf.engine import limits
from jaxkf.engine.stacks import Stack
from jaxkf.filters import univariate
from jaxkf.linalg.patterns import Pattern
from jaxkf.models.components import Structured
from jaxkf.models.fields import AXES, PerStep, values_of
from jaxkf.models.linear import LinearGaussian
from jaxkf.models.nonlinear import NonlinearGaussian
from jaxkf.support.tracing import is_readable


class Known(NamedTuple):
    """What the quick attempt may assume of a model. A member that differs gets the careful one."""

    patterns: tuple[tuple[str, Pattern], ...] = ()
    diagonal: bool = False
    """Whether `R` is, and has so many readings that they are better taken one at a time."""
    stays_diagonal: bool = False
    """Whether that holds for any change of `R` too, along which a derivative is taken."""
    is_guess: bool = False
    """Whether a member may well differ. It is then first tried without any assumption."""

    def moving(self) -> "Known":
        """For derivatives by autodiff, which take one way for all members and risk no guess."""
        patterns = () if self.is_guess else self.patterns
        return Known(patterns, self.diagonal and self.stays_diagonal, self.stays_diagonal)

    def holds(self, stacks: dict[str, Stack]) -> list[Bool[Array, "*batch"]]:
        found = [
            pattern.matches(stacks[name].value, stacks[name].core)
            for name, pattern in self.patterns
        ]
        return found + ([univariate.is_diagonal(stacks["R"].value)] if self.diagonal else [])


NOTHING = Known()


def what_is_known(model: object) -> Known:
    if isinstance(model, NonlinearGaussian):
        # Only as scalars do the zeros of a noise save anything.
        is_small = model.state_size**2 <= limits.STRUCTURED_ENTRIES
        return _guessed(model, model._hints.patterns if is_small else ())
    if not isinstance(model, LinearGaussian):
        return NOTHING
    if isinstance(model, Structured):
        sparse = Known(model._patterns())
    else:
        hinted = {k: each for k, each in model._hints.patterns if not (k == "C" and model.drifting)}
        sparse = _guessed(model, tuple(hinted.items()) if "A" in hinted else ())
    if not limits.one_at_a_time_pays(model.obs_size, model.state_size):
        return sparse
    is_plain = not any(isinstance(getattr(model, name), PerStep) for name in AXES)
    is_plain &= model.S is None and not any(model.diffuse) and not model.drifting
    if not is_plain:
        return sparse
    if isinstance(model, Structured):
        return Known((), True, model._is_as_built)
    if not is_readable(model.R):
        return Known(diagonal=True, is_guess=True)
    return Known(diagonal=not np.triu(np.asarray(model.R), 1).any())


def _guessed(model: Any, patterns: tuple[tuple[str, Pattern], ...]) -> Known:
    """Those that still have the shape of their matrix."""
    shapes = {name: values_of(getattr(model, name)).shape[-2:] for name, _ in patterns}
    patterns = tuple((name, each) for name, each in patterns if shapes[name] == each.shape)
    return Known(patterns, is_guess=bool(patterns))
