"""A progress bar on standard error, shown only for long calls in a terminal."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_DELAY_SECONDS = 2.0
_REDRAW_SECONDS = 0.5
_WATCHED_FORMAT = "{desc} |{bar}| {n:,} of at most {total:,} {unit}s [{elapsed}]"
_watcher: contextvars.ContextVar[Any] = contextvars.ContextVar("watcher", default=None)


@contextlib.contextmanager
def progress_bar(
    what: str, total: int, unit: str, show: bool | None = None
) -> Iterator[Callable[[int], object]]:
    """Give a function to call with the amount of work just done.

    `show=True` draws the bar at once and anywhere, and `show=False` never does.
    """
    if show is not False and (bar := _watcher.get()) is not None:
        bar.parts += 1
        bar.n, bar.total, bar.unit, bar.bar_format = 0, total, unit, _WATCHED_FORMAT
        bar.set_description_str(what if bar.parts == 1 else f"{what} {bar.parts}", refresh=False)
        yield bar.update
    elif _is_shown(show):
        with _bar(show, desc=what, total=total, unit=unit) as bar:
            yield bar.update
    else:
        yield lambda done: None


@contextlib.contextmanager
def watched(what: str, show: bool | None = None) -> Iterator[None]:
    """One bar for all the calls within, whose clock also runs while they compile."""
    if not _is_shown(show):
        yield
        return
    done = threading.Event()
    with _bar(show, desc=what, bar_format="{desc}: compiling [{elapsed}]", miniters=0) as bar:

        def redraw() -> None:
            while not done.wait(_REDRAW_SECONDS):
                bar.update(0)

        bar.parts, token = 0, _watcher.set(bar)
        (thread := threading.Thread(target=redraw, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            _watcher.reset(token)


def is_watched() -> bool:
    """Whether someone is looking, so that work should be reported in small pieces."""
    return _watcher.get() is not None


def _is_shown(show: bool | None) -> bool:
    return sys.stderr is not None and sys.stderr.isatty() if show is None else show


def _bar(show: bool | None, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(delay=0 if show else _DELAY_SECONDS, leave=False, file=sys.stderr, **options)
