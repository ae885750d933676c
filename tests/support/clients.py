"""Errors in the shapes of HTTP clients', and evaluators that a worker process can import."""

import contextlib
import os
import threading
import time
from types import SimpleNamespace


class StatusError(Exception):
    """Like the OpenAI client's: its `args` alone cannot rebuild it, and its response has a lock."""

    def __init__(self, message, *, status, headers=None):
        super().__init__(message)
        self.request_id = "r1"
        self.response = SimpleNamespace(
            status_code=status, headers=headers or {}, lock=threading.Lock()
        )


def troubled(candidate, item):
    """The candidate names its trouble."""
    if candidate == "is refused":
        raise StatusError("slow down", status=429, headers={"Retry-After": "8"})
    if candidate == "exits":
        os._exit(1)
    if candidate == "falls back":
        with contextlib.suppress(Exception):
            time.sleep(60)
    if candidate == "swallows all":
        with contextlib.suppress(BaseException):
            time.sleep(60)
    return 1


def sorting(candidate, items):
    items.sort()
    yield from (item / 100 for item in items)
