import pytest

from jaxkf.support.progress import progress_bar


@pytest.mark.parametrize("show", [None, False, True])
def test_outside_a_terminal_the_bar_shows_only_on_request(show, capsys):
    with progress_bar("work", 3, "step", show) as advance:
        advance(3)
    printed = capsys.readouterr()
    assert not printed.out and ("work" in printed.err) == bool(show)
