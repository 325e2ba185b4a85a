import time

import pytest

from jaxkf.support.progress import is_watched, progress_bar, watched


@pytest.mark.parametrize("show", [None, False, True])
def test_outside_a_terminal_the_bar_shows_only_on_request(show, capsys):
    with progress_bar("work", 3, "step", show) as advance:
        advance(3)
    printed = capsys.readouterr()
    assert not printed.out and ("work" in printed.err) == bool(show)


def test_calls_share_the_bar_of_their_watcher(capsys):
    with watched("all", show=True):
        for show in (None, False, None):
            with progress_bar("part", 5, "step", show) as advance:
                time.sleep(0.11)  # tqdm redraws ten times a second at most
                advance(3)
        assert is_watched()
    shown = capsys.readouterr().err
    assert "part 2 |" in shown and "3 of at most 5 steps" in shown and "part 3" not in shown
    assert not is_watched()
