"""What a `LiveFilter` remembers in order to go back for a reading that arrives late."""

import collections
import copy
from typing import Any, NamedTuple


class Leg(NamedTuple):
    """One prediction, and the readings that were taken at its end."""

    start: float
    length: float
    before: Any
    """The filter's whole state at the start, after the readings of that time."""
    u: Any
    updates: list[dict[str, Any]]


class History:
    """The legs that reach into the last `window` steps, or units of time."""

    def __init__(self, window: float) -> None:
        self.window = window
        self.now = 0.0
        self.legs = collections.deque[Leg]()

    @property
    def margin(self) -> float:
        """Times that are closer than this differ by round-off."""
        return 1e-9 * self.window + 1e-13 * self.now

    def add_leg(self, length: float, before: Any, u: Any) -> None:
        self.legs.append(Leg(self.now, length, before, copy.deepcopy(u), []))
        self.now += length
        while len(self.legs) > 1 and self.legs[1].start < self.now - self.window - self.margin:
            self.legs.popleft()

    def add_update(self, arguments: dict[str, Any]) -> None:
        if self.legs:
            self.legs[-1].updates.append(copy.deepcopy(arguments))

    def rewound(self, delay: float) -> tuple["History", list[Leg], float]:
        """The history up to the leg in which a reading was taken, the legs from there on, and how
        far into the first of them that was."""
        if delay > self.window + self.margin:
            raise ValueError(
                f"y was not taken in: its delay of {delay:g} is beyond the window of "
                f"{self.window:g}. Drop the reading, or give the LiveFilter a longer window=."
            )
        time = self.now - delay
        if time < -self.margin:
            raise ValueError(f"y was not taken in: a delay of {delay:g} is before the first step.")
        later = [leg for leg in self.legs if leg.start + leg.length > time + self.margin]
        past = History(self.window)
        count = len(self.legs) - len(later)
        past.legs.extend(leg._replace(updates=list(leg.updates)) for leg in list(self.legs)[:count])
        past.now = later[0].start
        return past, later, 0.0 if time - past.now <= self.margin else time - past.now
