"""Questions about a jaxpr, answered alike for the versions of JAX that differ in its details."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core
from jax.interpreters import partial_eval

from jaxkf.engine import limits
from jaxkf.linalg.patterns import TANGENTS

# The primitives that only call a jaxpr, with the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_PRODUCTS = "matmul", "symmetric_product"
# What a loop of unknown length is taken to turn, and the commonest operations that cost nothing.
_TURNS = 4
_FREE = {"broadcast_in_dim", "dynamic_slice", "iota", "reshape", "slice", "squeeze", "transpose"}
_FREE |= {"concatenate", "convert_element_type", "pad", "stop_gradient", "assume_pattern"}
_FREE |= {"assume_symmetric"}
# In a turn XLA counts, takes the rows of its sequences, updates what it carries and stacks results.
_CALLS_FOR_A_TURN = 4


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """The plain jaxpr, and the values of its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


@functools.lru_cache(maxsize=limits.REMEMBERED)
def expanded(jaxpr: Any) -> Any:
    """With the operations that JAX defines by others, such as `frexp`, written out."""
    if not getattr(opened(jaxpr)[0], "is_high", False):
        return jaxpr
    return partial_eval.lower_jaxpr2(jaxpr)  # type: ignore[attr-defined]  # not in JAX 0.10


def without_constants(jaxpr: Any, wanted: Sequence[bool] | None = None) -> tuple[Any, list[Any]]:
    """A jaxpr with no dead code that takes its constants as its first operands, and those.

    It has all its results, or the `wanted` ones.
    """
    plain, consts = opened(jaxpr)
    used = [True] * len(plain.outvars) if wanted is None else wanted
    if hasattr(partial_eval, "convert_constvars_jaxpr"):
        plain = partial_eval.convert_constvars_jaxpr(plain)
    else:
        plain = plain.replace(
            constvars=[],
            invars=[*plain.constvars, *plain.invars],
            debug_info=plain.debug_info.with_unknown_names(),
        )
    return core.ClosedJaxpr(partial_eval.dce_jaxpr(plain, used, instantiate=True)[0], []), list(
        consts
    )


def with_constants(jaxpr: Any, consts: Sequence[Any]) -> Any:
    """The jaxpr of `without_constants`, with its first operands given."""
    if not consts:
        return jaxpr
    avals = [var.aval for var in opened(jaxpr)[0].invars[len(consts) :]]
    return jax.make_jaxpr(functools.partial(core.jaxpr_as_fun(jaxpr), *consts))(*avals)


def scan_counts(eqn: Any) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many after those are carried."""
    body = opened(eqn.params["jaxpr"])[0]

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(eqn.outvars, body.outvars)
    return unstacked(eqn.invars, body.invars) - carried, carried


def is_unrolled(eqn: Any) -> bool:
    """Whether a scan is written out, step by step."""
    steps = eqn.params["length"]
    return eqn.params["unroll"] in (0, steps) or steps <= 1


def equations(jaxpr: Any, in_branches: bool = True) -> Iterator[Any]:
    """All the equations, at any depth."""
    for eqn in opened(jaxpr)[0].eqns:
        yield eqn
        if in_branches or eqn.primitive.name != "cond":
            for inner in core.jaxprs_in_params(eqn.params):
                yield from equations(inner, in_branches)


def tables(jaxpr: Any) -> dict[int, tuple[Any, Any]]:
    """The large constants at any depth, as a jitted helper has them, each with its type."""
    pairs = []
    for eqn in equations(jaxpr):
        pairs += [(atom.val, atom.aval) for atom in eqn.invars if isinstance(atom, core.Literal)]
        for plain, consts in map(opened, jax.tree.leaves(list(eqn.params.values()))):
            if len(consts):
                pairs += zip(consts, (var.aval for var in plain.constvars), strict=True)
    return {id(value): (value, aval) for value, aval in pairs if aval.size > limits.SCALAR_ENTRIES}  # type: ignore[attr-defined]


def steps(jaxpr: Any) -> int:
    """The length of the time axis: that of the longest scan."""
    scans = (eqn for eqn in equations(jaxpr) if eqn.primitive.name == "scan")
    return max((eqn.params["length"] for eqn in scans), default=1)


def widest_product(jaxpr: Any) -> int:
    """The most terms that an entry of any product of two matrices has."""
    widths = [0]
    for eqn in equations(jaxpr):
        if eqn.primitive.name in _PRODUCTS:
            widths.append(eqn.invars[0].aval.shape[-1])
        elif eqn.primitive.name == "dot_general":
            axes = eqn.params["dimension_numbers"][0][0]
            widths.append(math.prod(eqn.invars[0].aval.shape[axis] for axis in axes))
    return max(widths)


def largest_array(jaxpr: Any) -> int:
    """The bytes of the largest array that a member makes, counting eight for each entry."""
    sizes = (getattr(var.aval, "size", 1) for eqn in equations(jaxpr) for var in eqn.outvars)
    return 8 * max(1, max(sizes, default=1))


@functools.lru_cache(maxsize=limits.REMEMBERED)
def has_float64(jaxpr: Any) -> bool:
    avals = (var.aval for eqn in equations(jaxpr) for var in eqn.outvars)
    return any(getattr(aval, "dtype", None) == "float64" for aval in avals)


def has_pattern(jaxpr: Any) -> bool:
    return any(eqn.primitive.name == "assume_pattern" for eqn in equations(jaxpr))


def is_jacobian(eqn: Any) -> bool:
    """Whether it is the call that `patterns.matrix_of` makes, or a derivative of that."""
    return eqn.primitive.name == "jit" and eqn.params["name"] == TANGENTS


def is_large_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] <= shape[1] and shape[0] ** 2 >= limits.SCALAR_ENTRIES


def has_square_jacobian(jaxpr: Any) -> bool:
    """Of a state's dynamics, with further columns for any noise."""
    results = (var for eqn in equations(jaxpr) if is_jacobian(eqn) for var in eqn.outvars)
    return any(is_large_square(var.aval.shape) for var in results)


def largest_square(jaxpr: Any) -> int:
    """The most that any product has of rows, of columns and of terms."""
    products = (eqn for eqn in equations(jaxpr) if eqn.primitive.name in _PRODUCTS)
    sides = ([k for atom in eqn.invars for k in atom.aval.shape[-2:]] for eqn in products)
    return max(map(min, sides), default=0)


def largest_factor(jaxpr: Any) -> int:
    """The entries of the largest matrix that is multiplied, or is part of a Jacobian."""
    sizes = [0]
    for eqn in equations(jaxpr):
        if eqn.primitive.name in _PRODUCTS:
            sizes += [atom.aval.size for atom in (*eqn.invars, *eqn.outvars)]
        elif is_jacobian(eqn):
            sizes += [var.aval.size for var in eqn.outvars]
    return max(sizes)


def has_large_loop(jaxpr: Any, in_branches: bool = True) -> bool:
    """Whether a loop makes a large array. It is likely to pick rows of it at run time."""
    loops = (
        eqn for eqn in equations(jaxpr, in_branches) if eqn.primitive.name in ("scan", "while")
    )
    return any(var.aval.size > limits.SCALAR_ENTRIES for eqn in loops for var in eqn.outvars)


class Work(NamedTuple):
    """Roughly what one member takes."""

    operations: int = 0
    """On scalars."""
    calls: int = 0
    """The routines that XLA would call, or a GPU launch, one after another. It joins elementwise
    operations to their neighbours, but not products, reductions or the turns of a loop."""

    @property
    def operations_per_call(self) -> float:
        return self.operations / max(self.calls, 1)


@functools.lru_cache(maxsize=limits.REMEMBERED)
def work(jaxpr: Any) -> Work:
    """A branch counts as its dearest side."""
    operations = calls = 0
    for eqn in opened(jaxpr)[0].eqns:
        name = eqn.primitive.name
        if inner := list(map(work, core.jaxprs_in_params(eqn.params))):
            turns = {"scan": eqn.params.get("length"), "while": _TURNS}.get(name, 1)
            is_loop = name == "while" or (name == "scan" and not is_unrolled(eqn))
            operations += turns * max(inner).operations
            calls += turns * (max(inner).calls + is_loop * _CALLS_FOR_A_TURN)
        elif name not in _FREE:
            sizes = [atom.aval.size for atom in (*eqn.invars, *eqn.outvars)]
            is_product = name in (*_PRODUCTS, "dot_general")
            operations += math.isqrt(math.prod(sizes)) if is_product else max(sizes, default=0)
            calls += is_product or name.startswith(("reduce_", "arg", "cum"))
    return Work(operations, calls)


def varying_results(jaxpr: Any, varying: Sequence[bool]) -> list[bool]:
    """Which results depend on the operands that are marked."""
    jaxpr = opened(jaxpr)[0]
    marked = {var for var, flag in zip(jaxpr.invars, varying, strict=True) if flag}

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, core.Literal) and atom in marked for atom in atoms]

    for eqn in jaxpr.eqns if marked else ():
        flags = varying_outputs(eqn, read(eqn.invars))
        marked.update(var for var, flag in zip(eqn.outvars, flags, strict=True) if flag)
    return read(jaxpr.outvars)


def varying_outputs(eqn: Any, varying: list[bool]) -> list[bool]:
    """The same for one equation. What a loop carries is marked if it is on any turn."""
    name, params = eqn.primitive.name, eqn.params
    if not any(varying):
        return [False] * len(eqn.outvars)
    if name in CALLS:
        return varying_results(params[CALLS[name]], varying)
    if name == "cond" and not varying[0]:
        each = (varying_results(branch, varying[1:]) for branch in params["branches"])
        return [any(flags) for flags in zip(*each, strict=True)]
    if name == "scan":
        fixed, count = scan_counts(eqn)
        return _settle(params["jaxpr"], varying, fixed, count)
    if name == "while":
        tested, count = params["cond_nconsts"], len(eqn.outvars)
        carried = _settle(params["body_jaxpr"], varying[tested:], params["body_nconsts"], count)
        if not varying_results(params["cond_jaxpr"], varying[:tested] + carried)[0]:
            return carried
    return [True] * len(eqn.outvars)


def _settle(body: Any, varying: list[bool], first: int, count: int) -> list[bool]:
    while True:
        before, found = varying[first:][:count], varying_results(body, varying)
        after = [a or b for a, b in zip(before, found, strict=False)]
        if after == before:
            return after + found[count:]
        varying = varying[:first] + after + varying[first + count :]
