"""A progress bar on standard error, shown only for long calls in a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator

_DELAY_SECONDS = 2.0


@contextlib.contextmanager
def progress_bar(
    what: str, total: int, unit: str, show: bool | None = None
) -> Iterator[Callable[[int], object]]:
    """Give a function to call with the amount of work just done.

    `show=True` draws the bar at once and anywhere, and `show=False` never does.
    """
    if not (sys.stderr is not None and sys.stderr.isatty() if show is None else show):
        yield lambda done: None
        return
    from tqdm import tqdm

    delay = 0 if show else _DELAY_SECONDS
    with tqdm(desc=what, total=total, unit=unit, delay=delay, leave=False, file=sys.stderr) as bar:
        yield bar.update
