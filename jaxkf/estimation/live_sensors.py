"""The readings of a `LiveFilter`'s named sensors, as those of all side by side.

One compiled update then serves every sensor, and skips those that are absent.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxkf.models.base import Model
from jaxkf.models.sensors import check_sensor_names, space_of
from jaxkf.support.inputs import as_array, common_precision, warn_if_cut


class ByName(NamedTuple):
    places: dict[str, tuple[slice, slice]]
    """Of each sensor's entries in `y`, and in `R`."""
    size: int = 0
    dim: int = 0

    @classmethod
    def of(cls, model: Model) -> "ByName":
        if not (sensors := getattr(model, "sensors", None)):
            return cls({})
        space = space_of(sensors)
        places = {name: own[1:] for name, own in zip(sensors, space._places(), strict=True)}
        return cls(places, space.size, space.dim)

    def side_by_side(
        self, y: Any, R: Any, sensor: str | None, batch: tuple[int, ...]
    ) -> tuple[Float[np.ndarray, "*tracks m"], Any]:
        """`y` and `R` for all, from a dict or from those of one `sensor`."""
        if not self.places:
            raise ValueError("The model has no sensors=, so pass y as one array, without a name.")
        given = y if sensor is None else {sensor: y}
        check_sensor_names("y" if sensor is None else "sensor", given, self.places)
        whole = np.full((*batch, self.size), np.nan, common_precision(*given.values()))
        for name, value in given.items():
            warn_if_cut("y", value)
            own = whole[..., self.places[name][0]]
            array = np.asarray(as_array(f"y of {name}", value))
            if array.shape != own.shape and (*array.shape, 1) != own.shape:
                raise ValueError(
                    f"y of {name} must have shape {own.shape}, but has shape {array.shape}."
                )
            own[...] = array.reshape(own.shape)
        return whole, R if R is None or sensor is None else self._noise(R, sensor)

    def own(self, figures: Float[np.ndarray, "*tracks m+2"], sensor: str) -> np.ndarray:
        """The sensor's innovation, with the two figures that follow those of all."""
        return np.concatenate([figures[..., self.places[sensor][1]], figures[..., -2:]], axis=-1)

    def _noise(self, R: Any, sensor: str) -> Float[np.ndarray, "... m m"]:
        own = self.places[sensor][1]
        size = own.stop - own.start
        block = np.asarray(as_array("R", R), float)
        block = block if block.ndim else block * np.eye(size)
        if block.shape[-2:] != (size, size):
            raise ValueError(
                f"R of {sensor} must have shape {(size, size)}, but has shape {block.shape}."
            )
        whole = np.zeros((*block.shape[:-2], 1, 1)) + np.eye(self.dim)
        whole[..., own, own] = block
        return whole
