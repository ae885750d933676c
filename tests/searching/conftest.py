import pytest

from jaxbandit.searching import _pacing


@pytest.fixture(autouse=True)
def short_pauses(request, monkeypatch):
    """Pauses are a thousandth of their length, unless a test brings a clock of its own."""
    if "clock" not in request.fixturenames:
        for name in "_FIRST_PAUSE", "_LONGEST_PAUSE", "_LAST_RESORT_PAUSE", "_LONGEST_RETRY_PAUSE":
            monkeypatch.setattr(_pacing, name, getattr(_pacing, name) / 1000)
        monkeypatch.setattr(_pacing.Pacer, "_slow_down", lambda _: None)
