"""Models that jump between a few modes, as a Markov chain."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.manifolds.flat import Flat
from jaxkf.models.base import Model, system_of
from jaxkf.models.beliefs import Belief, Mixture
from jaxkf.models.fields import broadcast_batches, store
from jaxkf.models.linear import StateSpace
from jaxkf.models.nonlinear import ContinuousNonlinearGaussian, NonlinearStateSpace
from jaxkf.models.systems.setting import Clock, Setting
from jaxkf.models.systems.switching import SwitchingSystem
from jaxkf.support.inputs import as_array, common_precision, on_device, stated_precision
from jaxkf.support.tracing import is_concrete

Mode = StateSpace | NonlinearStateSpace


class Switching(Model):
    """A system that switches between several `models`, its modes, as a Markov chain.

        P(s[t+1] = j | s[t] = i) = transitions[i, j]        P(s[0] = j) = initial[j]

    The mode `s[t]` governs the transition into `x[t]` and the measurement `y[t]`. `x[0]` has the
    prior of mode `s[0]`. `initial` is uniform by default. A scalar `transitions` is the probability
    of staying in a mode, with the rest divided equally among the others. `filter` runs the
    interacting multiple model (IMM) filter, and its result has the `probabilities` of the modes.
    `smooth` takes the likelihood of the later measurements, in each mode, as the ratio of that
    mode's smoothed density to its predicted density.

    The models may be linear or nonlinear. Each needs a `P0`, and none may have an `S`. The states
    of a smaller model must be the first states of the largest. While the smaller model is active,
    the remaining states are redrawn at each step from their prior in the largest.
    """

    models: tuple[Mode, ...]
    transitions: Float[Array, "*batch modes modes"]
    initial: Float[Array, "*batch modes"]

    def __init__(self, models: Sequence[Mode], transitions: Any, initial: Any = None) -> None:
        self.models = _check_modes(models)
        count = len(self.models)
        matrix = as_array("transitions", transitions)
        if not matrix.ndim:
            xp = np if isinstance(matrix, np.ndarray) else jnp
            matrix = xp.where(np.eye(count, dtype=bool), matrix, (1 - matrix) / max(count - 1, 1))
        first = np.full(count, 1 / count) if initial is None else as_array("initial", initial)
        _check_probabilities("transitions", matrix, (count, count))
        _check_probabilities("initial", first, (count,))
        is_weak = not any(map(stated_precision, (transitions, initial)))
        dtype = common_precision(transitions, initial)
        self.transitions, self.initial = (store(array, dtype, is_weak) for array in (matrix, first))
        self.batch_shape  # noqa: B018  # raises if the batch axes do not broadcast

    def replace(self, **fields: Any) -> Self:
        """A validated copy with `models`, `transitions` or `initial` changed."""
        return type(self)(**(vars(self) | fields))

    def _system(self, setting: Setting) -> SwitchingSystem:
        dtype = setting.precision(Switching._stacks(self))
        takes_input = [getattr(model, "input_size", True) for model in self.models]
        angles = {
            name: Flat(
                tuple(sorted({k for each in self.models for k in getattr(each, own)._angles}))
            )
            for name, own in (("manifold", "_space"), ("obs_manifold", "_obs_space"))
        }
        modes = []
        for model, takes in zip(self.models, takes_input, strict=True):
            # An input is for the models that take one. If none does, each refuses it.
            u = setting.u if takes or not any(takes_input) else None
            own = setting.replace(u=u, like=np.zeros((), dtype), compact=False)
            mode: Any = system_of(model, own)
            if isinstance(model, StateSpace) and setting.steps is not None:
                mode.warn_if_rounded_away()
            modes.append(mode)
        common: dict[str, Any] = {
            name: next(filter(None, (getattr(mode, name) for mode in modes)), None)
            for name in ("u", "t", "dt", "start")
        }
        return SwitchingSystem(
            m0=Stack(on_device(np.zeros(self.state_size), dtype), 1),  # type: ignore[arg-type]
            modes=tuple(mode.replace(u=None, **angles) for mode in modes),
            transitions=Stack(on_device(self.transitions, dtype), 2),  # type: ignore[arg-type]
            initial=Stack(on_device(self.initial, dtype), 1),  # type: ignore[arg-type]
            obs_size=self.obs_size,
            **common,
            **angles,  # type: ignore[arg-type]
        )

    def _stacks(self) -> dict[str, Stack]:
        own = {"transitions": Stack(self.transitions, 2), "initial": Stack(self.initial, 1)}
        each = enumerate(model._stacks() for model in self.models)
        return own | {f"{k} of mode {j}": stack for j, found in each for k, stack in found.items()}

    @property
    def prior(self) -> Belief:
        """The distribution of `x[0]`: the priors of the modes, weighted by `initial`."""
        clock = Clock(dt=1 if has_clock(self) else None)
        system = self._system(Setting(steps=None, clock=clock, functions=""))
        return over_each(_first_belief, system.for_one_step("start", 0))

    @property
    def state_size(self) -> int:
        """The number of states of the largest model."""
        return max(model.state_size for model in self.models)

    @property
    def obs_size(self) -> int:
        """The number of measurements at each step, which is the same in all modes."""
        return self.models[0].obs_size

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """The state names of the largest model, if it has any."""
        names = (m.state_names for m in self.models if m.state_size == self.state_size)
        return next(filter(None, names), None)

    @property
    def diffuse(self) -> tuple[bool, ...]:
        """No state is diffuse."""
        return (False,) * self.state_size

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The broadcast batch shape of the models, `transitions` and `initial`."""
        batches = {f"models[{j}]": model.batch_shape for j, model in enumerate(self.models)}
        chain = {"transitions": self.transitions.shape[:-2], "initial": self.initial.shape[:-1]}
        return broadcast_batches(batches | chain)


def modes_of(model: object) -> Sequence[Any]:
    """The modes of a switching model. Any other model is its own single mode."""
    return model.models if isinstance(model, Switching) else (model,)


def has_clock(model: object) -> bool:
    """Whether the model is in continuous time, linear or not."""
    return hasattr(modes_of(model)[0], "obs_noise")


def has_intensity(model: object) -> bool:
    """Whether `R` is to be divided by the time between readings."""
    return any(getattr(mode, "obs_noise", "") == "intensity" for mode in modes_of(model))


def is_integrated(model: object) -> bool:
    """Whether the model, or one of its modes, is nonlinear and continuous."""
    return any(isinstance(mode, ContinuousNonlinearGaussian) for mode in modes_of(model))


def _first_belief(system: SwitchingSystem) -> Belief:
    mixture = Mixture.first(system.astype(system.m0.dtype).prepared(None))
    return Belief._of(mixture.moments()[0], mixture)


def _check_modes(models: Any) -> tuple[Mode, ...]:
    if not isinstance(models, Sequence) or not models:
        raise TypeError("models must be a list with one model for each mode, and comes first.")
    for j, model in enumerate(models):
        if not isinstance(model, Mode):
            raise TypeError(
                f"models[{j}] must be a LinearGaussian, a NonlinearGaussian or a continuous form "
                f"of either, but is a {type(model).__name__}."
            )
        check_steps_apart(model, f"models[{j}]", "Switching")
        is_flat = model._space._is_flat and model._obs_space._is_flat
        if not is_flat or getattr(model, "sensors", None):
            raise ValueError(
                f"models[{j}] has sensors= or a manifold with more than vectors and angles, which "
                "Switching does not take. Give it one h, and its attitude as angles."
            )
        if model.obs_size != models[0].obs_size:
            raise ValueError(
                f"All models must give the same readings, but models[0] has {models[0].obs_size} "
                f"and models[{j}] has {model.obs_size}."
            )
        if hasattr(model, "obs_noise") != hasattr(models[0], "obs_noise"):
            raise ValueError("The models must be all discrete or all continuous. Use discretize.")
    largest = max(models, key=lambda model: model.state_size)
    for j, model in enumerate(models):
        if model.state_size < largest.state_size:
            _check_smaller(f"models[{j}]", model, largest)
        names = list(zip(model.state_names or (), largest.state_names or (), strict=False))
        if any(own != other for own, other in names):
            raise ValueError(
                f"models[{j}] has the states {model.state_names}, but another has "
                f"{largest.state_names}. The states of a smaller model must be the first of the "
                "largest, in the same order. If only the names differ, replace state_names."
            )
    return tuple(models)


def _check_smaller(name: str, model: Mode, largest: Mode) -> None:
    if isinstance(model, ContinuousNonlinearGaussian) or "f" in getattr(model, "nonadditive", ""):
        raise ValueError(
            f"{name} has {model.state_size} of the {largest.state_size} states. A nonlinear model "
            "may have fewer only if it is discrete and adds its noise. Give it all of them."
        )


def check_steps_apart(model: Any, name: str, user: str) -> None:
    """What a filter needs whose update and prediction are separate, or which draws its prior."""
    if any(model.diffuse):
        raise ValueError(
            f"{user} needs a proper prior, but {name} has diffuse states. Give it one, as with "
            "model.replace(m0=..., P0=..., diffuse=False)."
        )
    if getattr(model, "S", None) is not None:
        raise ValueError(
            f"{user} needs independent noises, but {name} has S. Make the noise that they share "
            "one of the states."
        )


def _check_probabilities(name: str, array: Any, shape: tuple[int, ...]) -> None:
    if array.shape[-len(shape) :] != shape:
        raise ValueError(
            f"{name} must have shape {shape} for {shape[0]} models, but has shape {array.shape}."
        )
    if not is_concrete(array):
        return
    values = np.asarray(jax.device_get(array), float)
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"{name} must hold probabilities, from 0 to 1, but is {values}.")
    if not np.allclose(sums := values.sum(axis=-1), 1, rtol=0, atol=1e-4):
        is_turned = len(shape) == 2 and np.allclose(values.sum(axis=-2), 1, rtol=0, atol=1e-4)
        remedy = (
            "Row i holds the moves out of mode i: transpose it."
            if is_turned
            else "Divide by the sum."
        )
        rows = "Each row of " * (len(shape) == 2)
        raise ValueError(f"{rows}{name} must add up to 1, but gives {sums}. {remedy}")
