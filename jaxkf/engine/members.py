"""The functions of one member that a batch can run: a traced one, and its two derivatives."""

import dataclasses
import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxkf.engine import limits
from jaxkf.engine.fused import jaxprs
from jaxkf.engine.garbage import uncollected


class Function(Protocol):
    """A derivative knows its shapes, and is traced only if it is run."""

    @property
    def inputs(self) -> list[Any]: ...

    @property
    def outputs(self) -> list[Any]: ...

    @property
    def jaxpr(self) -> Any: ...


@uncollected()
def trace(function: Any, *shapes: PyTree) -> tuple[Any, list[Any], PyTree]:
    """A jaxpr without dead code that takes its constants first, those, and its results' shapes."""
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())), jax.disable_jit(False):
        closed, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    return *jaxprs.without_constants(closed), results


@dataclasses.dataclass(frozen=True)
class Traced:
    jaxpr: Any

    @property
    def inputs(self) -> list[Any]:
        return [var.aval for var in jaxprs.opened(self.jaxpr)[0].invars]

    @property
    def outputs(self) -> list[Any]:
        return [var.aval for var in jaxprs.opened(self.jaxpr)[0].outvars]


@dataclasses.dataclass(frozen=True)
class Tangent:
    """From the operands of `base` and the changes in the `moving` ones to those in its results."""

    base: Function
    moving: tuple[int, ...]

    @property
    def results(self) -> list[int]:
        """The positions of the results that can change."""
        return [k for k, a in enumerate(self.base.outputs) if jnp.issubdtype(a.dtype, jnp.inexact)]

    @property
    def inputs(self) -> list[Any]:
        return self.base.inputs + [self.base.inputs[k] for k in self.moving]

    @property
    def outputs(self) -> list[Any]:
        return [self.base.outputs[k] for k in self.results]

    @property
    def jaxpr(self) -> Any:
        return _jaxpr_of(self)

    def __call__(self, *operands: Array) -> list[Array]:
        count = len(self.base.inputs)
        function, point = self.restricted(operands[:count], self.results)
        return jax.jvp(function, point, list(operands[count:]))[1]

    def restricted(self, operands: tuple[Array, ...], results: Any) -> tuple[Any, list[Array]]:
        """Some results of `base` as a function of the moving operands, and their values."""

        def function(*moved: Array) -> list[Array]:
            new = dict(zip(self.moving, moved, strict=True))
            found = core.jaxpr_as_fun(self.base.jaxpr)(
                *(new.get(k, a) for k, a in enumerate(operands))
            )
            return [found[k] for k in results]

        return function, [operands[k] for k in self.moving]


@dataclasses.dataclass(frozen=True)
class Pullback:
    """The transpose of `tangent`, from the cotangents of the `weighed` results of its base."""

    tangent: Tangent
    weighed: tuple[int, ...]

    @property
    def inputs(self) -> list[Any]:
        base = self.tangent.base
        return base.inputs + [base.outputs[k] for k in self.weighed]

    @property
    def outputs(self) -> list[Any]:
        return [self.tangent.base.inputs[k] for k in self.tangent.moving]

    @property
    def jaxpr(self) -> Any:
        return _jaxpr_of(self)

    def __call__(self, *operands: Array) -> list[Array]:
        count = len(self.tangent.base.inputs)
        function, point = self.tangent.restricted(operands[:count], self.weighed)
        (results, pull), weights = jax.vjp(function, *point), list(operands[count:])
        # A member that has failed, or that nothing depends on, must not spoil a shared gradient.
        pairs = zip(results, weights, strict=True)
        matters = jnp.any(jnp.array([jnp.any(~jnp.isnan(a) & (w != 0)) for a, w in pairs], bool))
        return [jnp.where(matters, slope, 0) for slope in pull(weights)]


@functools.lru_cache(maxsize=limits.REMEMBERED)
def _jaxpr_of(derivative: Tangent | Pullback) -> Any:
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in derivative.inputs)
    jaxpr, consts, _ = trace(derivative, *shapes)
    return jaxprs.with_constants(jaxpr, consts)
