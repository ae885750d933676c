"""Real experiments: ask which arms to measure, and tell the answers when they come."""

from jaxbandit.live._experiment import Experiment
from jaxbandit.live._matching import Receipt
from jaxbandit.log.records import Request, Status

__all__ = ["Experiment", "Receipt", "Request", "Status"]
