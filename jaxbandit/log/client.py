"""All that the log knows of the lab, or of a search."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Generic

from jaxbandit._claims import Claim
from jaxbandit.log.design import Design
from jaxbandit.log.ledger import AnyLedger

if TYPE_CHECKING:
    from jaxbandit.log.replay import Replay


@dataclasses.dataclass(frozen=True)
class Client(Generic[AnyLedger]):
    """What a client declares.

    Attributes:
        ledger: Its subclass of `Ledger`, which has its own kinds of entry.
        with_assumptions: Its part of `claim_of`, given the arms that are discovered.
        cautions: Its notes on answers that do not count, and on what nobody can vouch for.
        rule: Gives the rule that chooses arms as the log now stands. Without one, that is always
            the design's algorithm.
    """

    ledger: Callable[[Design], AnyLedger]
    with_assumptions: Callable[[Claim, AnyLedger, Sequence[int]], Claim]
    cautions: Callable[[Claim, AnyLedger], list[str]]
    rule: Callable[[AnyLedger], type[Replay]] | None = None
