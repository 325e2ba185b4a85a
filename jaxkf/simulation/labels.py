"""What a study scores, by name: its states, the parts that they form, and the sensors."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxkf.linalg.matrices import Matrix, Vector
from jaxkf.models import parts
from jaxkf.models.base import Model
from jaxkf.models.parts import Parts
from jaxkf.models.sensors import space_of
from jaxkf.models.systems.innovation import ChiSquare, Innovation
from jaxkf.simulation.claims import block, taken
from jaxkf.simulation.pairs import Pairs, scored_names


class Labels(NamedTuple):
    shared: Pairs
    """The entries of the errors that are scored, in the truth and in the filter."""
    names: tuple[str, ...] | None = None
    parts: Parts = ()
    """Their entries count the scored ones."""
    sensors: Parts = ()

    @classmethod
    def of(cls, model: Model, assumed: Model, shared: Pairs) -> "Labels":
        own = parts.parts_of(getattr(assumed, "manifold", None))
        sensors = getattr(assumed, "sensors", None)
        return cls(
            shared=shared,
            names=scored_names(model, assumed, shared),
            parts=parts.among(own, [k for _, k in shared]),
            sensors=parts.parts_of(space_of(sensors)) if sensors else (),
        )

    def squares(
        self, error: Vector, cov: Matrix, innovation: Innovation | None
    ) -> tuple[Vector, Vector] | tuple[None, None]:
        """The NEES of each part and then the NIS of each sensor, and their degrees of freedom."""
        found = [
            ChiSquare.of(taken(error, own), block(cov, own), jnp.ones(len(own), bool))
            for _, own in self.parts
        ]
        if innovation is not None:
            v, F, observed = innovation.value, innovation.cov, innovation.observed
            found += innovation.by_sensor or [
                ChiSquare.of(taken(v, own), block(F, own), taken(observed, own))
                for _, own in self.sensors
            ]
        if not found:
            return None, None
        dof = jnp.stack([each.dof for each in found]).astype(error.dtype)
        return jnp.stack([each.nis for each in found]), dof
