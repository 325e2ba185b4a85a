import pytest

from jaxkf.app.command import check
from jaxkf.app.command.main import run


@pytest.mark.slow
def test_the_report_has_versions_probes_and_a_timing(capsys):
    assert run(["check"]) == 0
    out = capsys.readouterr().out
    assert "jaxlib 0." in out and "(cpu)" in out and "fused (set to auto)" in out
    assert out.count(": ok") == 5 and "ns a step" in out


def test_a_disagreement_is_reported_with_its_remedy(capsys, monkeypatch):
    def disagree(*_):
        raise AssertionError("different numbers")

    monkeypatch.setattr(check.agreement, "compare", disagree)
    assert run(["check"]) == 1
    out = capsys.readouterr().out
    assert (
        "FAILED: different numbers" in out and "JAXKF_BACKEND=scan" in out and "Timing" not in out
    )
