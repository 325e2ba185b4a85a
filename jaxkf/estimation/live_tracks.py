"""The arrays of a `LiveFilter`'s tracks, and the compiled steps that read and write them."""

import copy
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxkf.engine import backends, limits
from jaxkf.engine.direct import Direct
from jaxkf.estimation.live_code import Arguments, Code, Kind, Track, on_host
from jaxkf.estimation.posing import check_belief, check_takes, may_be_diffuse
from jaxkf.estimation.step import Request, pose_step
from jaxkf.filters.kalman import KALMAN
from jaxkf.filters.outliers import Outliers
from jaxkf.models.base import Model
from jaxkf.models.beliefs import Distribution
from jaxkf.models.linear import StateSpace
from jaxkf.models.switching import has_clock, is_integrated, modes_of
from jaxkf.support.inputs import common_precision

# The number of axes of what is given for one track.
_RANKS = {"y": 1, "u": 1, "dt": 0, "C": 2, "R": 2}


class Compiled(NamedTuple):
    """The arrays that a step reads and writes beside the tracks, and its call from each side."""

    given: dict[str, PyTree]
    calls: list[Callable[[], None]]
    output: PyTree
    flags: bytearray
    """A byte for each track, which is zero if the step has failed for it."""


class Tracks:
    """A step reads one side and writes the other, which counts only if the caller turns to it."""

    def __init__(
        self,
        model: Model,
        approximation: Any,
        outliers: Outliers | None,
        prior: Any,
        batch: tuple[int, ...],
    ) -> None:
        self.model = model
        self.approximation = approximation
        self.outliers = outliers
        self.batch = batch
        self.is_exact = approximation is None and isinstance(model, StateSpace)
        if prior is None and self.is_exact and any(model.diffuse):
            prior = model.prior  # type: ignore[attr-defined]
        self.is_diffuse = self.is_exact and may_be_diffuse(prior)
        self.dtype = common_precision(*model._arrays(), getattr(prior, "mean", None))
        is_timed = is_integrated(model)
        self.clock = np.zeros(
            batch if is_timed else (), self.dtype if is_timed else jnp.result_type(int)
        )
        self.steps: dict[Hashable, Compiled] = {}
        self.sides: list[Track] = []
        self.side = 0
        self.first = copy.deepcopy(self._started(prior, ...))
        self.sides = [copy.deepcopy(self.first) for _ in range(2)]

    @property
    def now(self) -> Track:
        return self.sides[self.side]

    def take(self, key: Hashable, kind: Kind, given: dict[str, np.ndarray]) -> Compiled:
        """`key` tells the shapes of what is `given`."""
        step = self.steps.get(key)
        if step is None:
            step = self.steps[key] = self._bound(kind, given)
        for name, array in given.items():
            step.given[name][...] = array
        step.calls[self.side]()
        return step

    def copy_of_now(self) -> Track:
        return jax.tree.map(np.array, self.now)

    def restart(self, prior: Any, which: Any) -> None:
        first = self.first if prior is None else self._started(prior, which)
        self.restore(first, which)

    def restore(self, tracks: Track, which: Any = ...) -> None:
        for own, other in zip(*map(jax.tree.leaves, (self.now, tracks)), strict=True):
            own[which] = other[which]

    def __getstate__(self) -> dict[str, Any]:
        """Compiled steps hold the addresses of these very arrays, so a copy makes its own."""
        return vars(self) | {
            "sides": copy.deepcopy(self.sides),
            "clock": self.clock.copy(),
            "steps": {},
        }

    def _started(self, prior: Any, which: Any) -> Track:
        """Arrays whose rows `which` are the tracks at their start."""
        key = "start", None if prior is None else jax.tree.structure(prior)
        if prior is not None:
            self._check_prior(prior, which)
        if key not in self.steps:
            rank = 0 if prior is None else prior.mean.ndim - 1
            rows = jax.tree.map(lambda a: np.zeros(self.batch + a.shape[rank:], a.dtype), prior)
            self.steps[key] = self._bound("start", {} if prior is None else {"prior": rows})
        step = self.steps[key]
        for own, other in zip(*map(jax.tree.leaves, (step.given, prior)), strict=True):
            array = np.asarray(other)
            own[which] = array[which] if array.shape == own.shape != own[which].shape else array
        step.calls[0]()
        return step.output

    def _check_prior(self, prior: Distribution, which: Any) -> None:
        check_belief("prior", prior, self.model)
        check_takes(KALMAN if self.is_exact else self._request("start", {}).filter, "prior", prior)
        if prior.mean.shape[:-1] not in ((), self.batch, np.empty(self.batch)[which].shape):
            raise ValueError(
                f"prior has the batch shape {prior.mean.shape[:-1]}, but must be one "
                "distribution, or one for each track. For a LiveFilter of N tracks pass tracks=N."
            )
        if self.is_exact and not self.is_diffuse and may_be_diffuse(prior):
            raise ValueError(
                "prior is diffuse, but this LiveFilter began from one that was not, and keeps no "
                "room for that. Give a cov, or begin from a diffuse prior."
            )

    def _request(self, kind: Kind, given: dict[str, PyTree]) -> Request:
        """A step of this kind, with stand-ins for what is given."""
        like = np.zeros((), self.dtype)
        y = np.full(self.model.obs_size, np.nan, self.dtype) if kind == "update" else None
        u = np.zeros(given["u"].shape[-1], self.dtype) if "u" in given else None
        dt = 1 if has_clock(self.model) else None
        verb = "start" if kind == "cov" else kind
        return pose_step(verb, self.model, like, y, u, 0, dt, self.approximation, None)

    def _bound(self, kind: Kind, given: dict[str, PyTree]) -> Compiled:
        arrays, rest = on_host((self.model, self.approximation), self.dtype)
        own = jax.tree.map(
            lambda a: np.zeros(
                a.shape, self.dtype if a.dtype.kind == "f" or kind != "start" else a.dtype
            ),
            given,
        )
        sides = [None] if kind == "start" else self.sides
        inputs = [Arguments(arrays, side, own, self.clock) for side in sides]
        by_track = Arguments(
            arrays=jax.tree.map(lambda _: False, arrays),
            track=jax.tree.map(lambda _: True, sides[0]),
            given={
                k: jax.tree.map(lambda a, k=k: k == "prior" or a.ndim > _RANKS[k], own[k])
                for k in own
            },
            t=self.clock.ndim > 0,
        )
        code = Code(
            kind=kind,
            outliers=self.outliers,
            dtype=self.dtype,
            # One track takes less time than the call does, so it need not compile two forms.
            form="guarded" if self.batch else "factored",
            is_diffuse=self.is_diffuse,
            rest=rest,
        )
        leaves, structure = jax.tree.flatten(inputs[0])
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves)
        with jax.enable_x64(self.dtype == np.float64 or jax.enable_x64.value):
            # A model is known by its functions' identity, but what they read may have changed.
            has_functions = not all(isinstance(mode, StateSpace) for mode in modes_of(self.model))
            traced = (
                has_functions and "C" not in given and self._request(kind, given).system.identity
            )
            marks = tuple(jax.tree.leaves(by_track))
            direct = _compiled(
                code, structure, shapes, marks, self.batch, backends.current(), traced
            )
        output = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), direct.results)
        flags = bytearray(np.prod(self.batch, dtype=int))
        if kind in ("start", "cov"):
            return Compiled(own, [direct.bound(each, output) for each in inputs], output, flags)
        reading = output[1]
        ok = np.frombuffer(flags, bool).reshape(self.batch)
        calls = [direct.bound(inputs[k], (self.sides[1 - k], reading, ok)) for k in range(2)]
        return Compiled(own, calls, reading, flags)


@functools.lru_cache(maxsize=limits.REMEMBERED)
def _compiled(
    code: Code,
    structure: Any,
    shapes: tuple,
    marks: tuple[bool, ...],
    batch: tuple[int, ...],
    *_: Hashable,
) -> Direct:
    example = jax.tree.unflatten(structure, shapes)
    if code.kind != "start":
        return Direct("a step of a LiveFilter", code, example, batch, marks)
    with backends.without_insisting():  # a start may turn a key into seeds, which no kernel does
        return Direct("the start of a LiveFilter", code, example, batch, marks)
