import time

import pytest

from jaxbandit.searching import _pacing, _workers


@pytest.fixture(autouse=True)
def skipped_pauses(request, monkeypatch):
    """Calls are paced as they are for users, but a pause with no call under way takes no time.

    A test that needs to know the time brings a `clock` of its own.
    """
    if "clock" in request.fixturenames:
        return
    skipped, finished = [0.0], _workers.Workers.finished

    def skipping(workers, wait, outage):
        if not workers.running:
            skipped[0], wait = skipped[0] + wait, 0
        return finished(workers, wait, outage)

    monkeypatch.setattr(_pacing.Pacer, "now", staticmethod(lambda: time.monotonic() + skipped[0]))
    monkeypatch.setattr(_workers.Workers, "finished", skipping)
