"""One model with one series. A nonlinear one has no `A` and `C` until it is linearized.

x[t+1] = A x[t] + B u[t] + state_offset + w[t]
y[t]   = C x[t] + D u[t] + obs_offset + v[t],      Cov(w, v) = [[Q, S], [S', R]]
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.linalg.ldl import is_semidefinite
from jaxkf.linalg.matrices import Flag, Mask, Matrix, Vector, diagonal, diagonal_matrix, symmetrize
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum, two_sum

VECTORS = ("y", "u", "observed", "m0", "state_offset", "obs_offset", "t", "dt")
SYSTEM = ("A", "C", "Q", "R", "S")


class Given(NamedTuple):
    """The model and the data at one step."""

    A: Matrix
    C: Matrix
    Q: Matrix
    R: Matrix
    y: Vector
    observed: Mask
    S: Matrix | None = None
    B: Matrix | None = None
    D: Matrix | None = None
    u: Vector | None = None
    state_offset: Vector | None = None
    obs_offset: Vector | None = None
    noise: Any = None
    """What a form has made of `Q`, `R` and `S`, if they are the same at every step."""
    t: Any = None
    dt: Vector | None = None
    parameters: Any = None
    """For a nonlinear model: the time, the time to the next step, and the arrays of `f` and `h`."""
    parts: Any = None

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "Given":
        return cls._make(map(fields.get, cls._fields))

    @property
    def modes(self) -> list["Given"]:
        """What is given to each mode of a switching model. They have the data in common."""
        return [part._replace(y=self.y, observed=self.observed, u=self.u) for part in self.parts]

    @property
    def system(self) -> "Given":
        """Only what the covariances depend on."""
        return self._replace(**dict.fromkeys(("y", "B", "D", "u", "state_offset", "obs_offset")))  # type: ignore[arg-type]

    def next_state(self, x: Vector) -> Vector:
        return self._driven(matmul(self.A, x), self.B, self.state_offset)

    def reading(self, x: Vector) -> Vector:
        return self._driven(matmul(self.C, x), self.D, self.obs_offset)

    def moved(self, x: Sum, push: Vector) -> Sum:
        """`next_state` plus `push`. In float32 a step's motion may be below a large state's last
        digit, as on a map, so it is found by itself and added without loss."""
        if x.shed is None:
            return Sum(self.next_state(x.value) + push, None)
        stays = diagonal(self.A) > 0.5
        motion = self._replace(A=self.A - diagonal_matrix(stays.astype(push.dtype)))
        moved = two_sum(jnp.where(stays, x.value, 0), motion.next_state(x.value))
        return two_sum(moved.value, moved.rest + matmul(self.A, x.shed) + push)

    def innovation(self, x: Sum) -> Vector:
        difference = self.y - self.reading(x.value)
        return difference if x.shed is None else difference - matmul(self.C, x.shed)

    def _driven(self, value: Vector, loading: Matrix | None, offset: Vector | None) -> Vector:
        if loading is not None and self.u is not None:
            value = value + matmul(loading, self.u)
        return value if offset is None else value + offset


class Problem(NamedTuple):
    m0: Vector
    P0: Matrix
    fixed: dict[str, Any]
    timed: dict[str, Array]
    """The fields of `Given` that have a row for each step."""
    parts: tuple["Problem", ...] = ()

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> "Problem":
        """A reading is missing where `y` is NaN, or `gaps` if that is given.

        What only leads to the next state may lack its last row. A covariance that comes as
        "Q variances", say, stays a vector.
        """
        steps, gaps = len(arrays["y"]), arrays.get("gaps", arrays["y"])
        diagonals = {k.split()[0]: a for k, a in arrays.items() if k.endswith(" variances")}
        arrays = {k: a for k, a in arrays.items() if k in (*Given._fields, "m0", "P0")}
        arrays["observed"] = ~jnp.isnan(gaps)
        m0 = arrays.pop("m0")
        P0 = symmetrize(arrays.pop("P0")) if "P0" in arrays else diagonals.pop("P0", None)
        P0 = jnp.zeros(m0.shape * 2, m0.dtype) if P0 is None else P0
        timed = {k: a for k, a in arrays.items() if a.ndim > (1 if k in VECTORS else 2)}
        fixed = {k: a for k, a in arrays.items() if k not in timed}
        for name, array in timed.items():
            if len(array) < steps:
                timed[name] = jnp.pad(array, [(0, 1)] + [(0, 0)] * (array.ndim - 1))
        for name in "QR":
            if name in timed:
                timed[name] = jax.vmap(symmetrize)(timed[name])
            elif name in fixed:
                fixed[name] = symmetrize(fixed[name])
        time = lax.iota(jnp.int32, steps)[:, None]
        if "S" in arrays and not timed.keys().isdisjoint("QRS"):
            # Nothing depends on the last step's S, and its Q may be padding.
            S = timed["S"] if "S" in timed else fixed.pop("S")[None]
            timed["S"] = jnp.where(time[:, None] == steps - 1, 0, S)
        if "u" in timed:
            timed["u"] = without_padding(timed["u"], timed["observed"], 0)
        return cls(m0, P0, fixed | diagonals, timed)

    @classmethod
    def with_functions(
        cls, arrays: dict[str, Array], functions: Iterable[str], **parameters: Any
    ) -> "Problem":
        """For a model whose named functions look at the time and the input."""
        steps, own = len(arrays["y"]), dict(arrays)
        own.setdefault("t", jnp.arange(steps)[:, None])
        if (u := arrays.get("u")) is not None and len(u):
            # Zero may be outside the domain of f, whose unused derivatives must still be finite.
            u = jnp.pad(u, [(0, steps - len(u)), (0, 0)], "edge")
            own["u"] = without_padding(u, ~jnp.isnan(arrays["y"]), jnp.nan_to_num(u[:1]))
        return cls.of(own).with_parameters(**parameters_in(arrays, functions), **parameters)

    def with_parameters(self, **parameters: Any) -> "Problem":
        parameters = self.fixed.get("parameters", {}) | parameters
        return self._replace(fixed=self.fixed | {"parameters": parameters})

    def with_parts(self, parts: Sequence["Problem"]) -> "Problem":
        rows: Any = [part.timed for part in parts]
        return self._replace(timed=self.timed | {"parts": rows}, parts=tuple(parts))

    @classmethod
    def unread(cls, arrays: dict[str, Array], steps: int) -> "Problem":
        """A model over so many steps, all of whose readings are zero."""
        return cls.of(arrays | blank_readings(arrays, steps))

    def replace(self, name: str, array: Array) -> "Problem":
        fixed, timed = ({k: a for k, a in each.items() if k != name} for each in self[2:4])
        (timed if array.ndim > (1 if name in VECTORS else 2) else fixed)[name] = array
        return self._replace(fixed=fixed, timed=timed)

    @property
    def steps(self) -> int:
        return len(self.timed["y"])

    @property
    def first(self) -> Given:
        return self.given(jax.tree.map(lambda rows: rows[0], self.timed))

    def varies(self, names: str | tuple[str, ...] = SYSTEM) -> bool:
        return not self.timed.keys().isdisjoint(names)

    def given(self, rows: dict[str, Any]) -> Given:
        parts = [p.given(own) for p, own in zip(self.parts, rows.get("parts", ()), strict=True)]
        return Given.of(self.fixed | rows | {"parts": parts or None})

    def between(self, start: int, stop: int | None) -> "Problem":
        return self._replace(timed=jax.tree.map(lambda rows: rows[start:stop], self.timed))

    def scan(
        self, step: Callable[..., tuple], start: Any, *others: Any, reverse: bool = False
    ) -> tuple:
        """`lax.scan` of `step(carry, given, *rows of the others)` over time."""

        def body(carry: Any, rows: tuple) -> tuple:
            return step(carry, self.given(rows[0]), *rows[1:])

        return lax.scan(body, start, (self.timed, *others), reverse=reverse)

    def map(self, function: Callable[..., Any], *others: Any) -> Any:
        """`function(given, *rows of the others)` at all steps at once."""
        return jax.vmap(lambda rows, *rest: function(self.given(rows), *rest))(self.timed, *others)

    def is_valid(self) -> Flag:
        """The check of the covariances that a model built inside a trace could not be given."""
        fields, valid = self.fixed | self.timed, is_semidefinite(self.P0)
        for part in self.parts:
            valid &= part.is_valid()
        for names in ["QRS"] if "S" in fields else [name for name in "QR" if name in fields]:

            def check(rows: dict[str, Array], names: str = names) -> Flag:
                parts = [(self.fixed | rows)[name] for name in names]
                return is_semidefinite(joint_noise(*parts) if parts[1:] else parts[0])

            rows = {name: self.timed[name] for name in names if name in self.timed}
            valid &= jnp.all(lax.map(check, rows)) if rows else check({})
        return valid


def parameters_in(arrays: dict[str, Array], functions: Iterable[str]) -> dict[str, list[Array]]:
    """The arrays of each function, which travel beside the fields as "f 0000" and so on."""
    names = sorted(arrays)
    return {f: [arrays[name] for name in names if name.startswith(f"{f} ")] for f in functions}


def blank_readings(arrays: dict[str, Array], steps: int) -> dict[str, Array]:
    return {"y": jnp.zeros((steps, arrays["R"].shape[-1]), arrays["R"].dtype)}


def without_padding(u: Matrix, observed: Array, filler: Array | float) -> Matrix:
    """Fill in the inputs after the last reading, which a ragged batch may pad with NaN."""
    time = lax.iota(jnp.int32, len(u))[:, None]
    return jnp.where(jnp.isnan(u) & (time > jnp.max(jnp.where(observed, time, -1))), filler, u)


def joint_noise(Q: Matrix, R: Matrix, S: Matrix | None = None) -> Matrix:
    """The covariance of the state noise stacked on the reading noise."""
    S = jnp.zeros((len(Q), len(R)), Q.dtype) if S is None else S
    return lax.concatenate([lax.concatenate([Q, S], 1), lax.concatenate([S.T, R], 1)], 0)
