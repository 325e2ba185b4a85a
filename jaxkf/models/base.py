"""What every kind of model gives the calls that filter, fit and simulate it."""

from typing import TYPE_CHECKING

from jaxtyping import Array

from jaxkf.engine.stacks import Stack
from jaxkf.manifolds import Manifold
from jaxkf.manifolds.flat import PLAIN
from jaxkf.models.systems.base import System
from jaxkf.models.systems.setting import Setting
from jaxkf.support.reporting import Result


class Model(Result):
    if TYPE_CHECKING:  # a subclass has each as a field or as a property

        @property
        def state_size(self) -> int: ...
        @property
        def obs_size(self) -> int: ...
        @property
        def state_names(self) -> tuple[str, ...] | None: ...
        @property
        def diffuse(self) -> tuple[bool, ...]: ...
        @property
        def batch_shape(self) -> tuple[int, ...]: ...

    def __init_subclass__(cls, init: bool = True) -> None:
        """`init=False` tells a type checker that the class inherits its constructor."""
        super().__init_subclass__()

    def _system(self, setting: Setting) -> System:
        """The model's arrays and functions for the whole batch, checked against the setting."""
        raise NotImplementedError

    def _stacks(self) -> dict[str, Stack]:
        """The array fields, with their batch axes told from their own."""
        raise NotImplementedError

    @property
    def _space(self) -> Manifold:
        """That of the states, at its `simplest`."""
        return PLAIN

    @property
    def _obs_space(self) -> Manifold:
        return PLAIN

    @property
    def _errors(self) -> int:
        """The rows of a state's covariance."""
        return self.state_size if self._space._is_flat else self._space.dim

    @property
    def _obs_errors(self) -> int:
        return self.obs_size if self._obs_space._is_flat else self._obs_space.dim

    def _arrays(self) -> list[Array]:
        """Those that decide its precision."""
        return [stack.value for stack in self._stacks().values()]


def system_of(model: Model, setting: Setting) -> System:
    # Binding a method of a module takes longer than a short filter does.
    return type(model)._system(model, setting)


def check_kind(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            "model must be a LinearGaussian, a NonlinearGaussian, a continuous form of either, a "
            f"Switching or a NonGaussian, but is a {type(model).__name__}. It comes first."
        )
