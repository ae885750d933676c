"""Earlier scores, which answer a search's requests for free.

A reused score counts only when its item comes up in its candidate's order. The bounds then hold as
if it had been paid for, provided that the order does not depend on the scores. An earlier search's
order saves the most, since its scores fill the start of it. But candidates or items that were
picked by those scores would look too good in it, so it is kept only if none has been left out.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import os
import zlib
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbandit._files import SQLITE_START
from jaxbandit._text import count, shorten
from jaxbandit.log.design import Design, seeded_stream
from jaxbandit.log.ledger import ItemOrders
from jaxbandit.searching import _identity
from jaxbandit.searching._candidates import LabelledValues
from jaxbandit.searching._failures import score_of
from jaxbandit.searching._found import Found, score_rows
from jaxbandit.searching._identity import Positions
from jaxbandit.searching._resuming import Contents, StoredContents
from jaxbandit.searching.session import SearchSession

if TYPE_CHECKING:
    import pandas as pd

_OWN_COLUMNS = ["label", "item", "score", "position", "reused"]  # of `Found.scores`
_WITHOUT_OPTIONS = (
    "reuse takes no options. If need be, give it a DataFrame with the columns 'label', 'item' and "
    "'score'"
)


class Reuse(NamedTuple):
    """Earlier scores, matched with today's candidates and items."""

    rows: list[tuple[int, int | None, Any]]  # (candidate, item, score)
    candidates: Positions
    items: Positions
    design: Design | None  # of the earlier search; None for a table
    offered: int  # how many scores the source holds
    missing: str  # the first of its candidates or items that is not here, as messages name it
    was_shortlist: bool = False  # whether the earlier search had itself reused a shortlist's scores

    @property
    def account(self) -> str:
        """How many scores were matched, and why the others were not."""
        matched = f"`reuse` matched {len(self.rows):,} of its {count(self.offered, 'score')}"
        if len(self.rows) == self.offered:
            return f"{matched}."
        by = "contents" if self.design else "names or contents"
        return (
            f"{matched}. The other {self.offered - len(self.rows):,} are of candidates or items "
            f"whose {by} are not found here, first its {self.missing}."
        )

    @property
    def is_doubtful(self) -> bool:
        """Whether to warn. A search's own contents leave no doubt of which were left out."""
        return not self.rows or (self.design is None and len(self.rows) < self.offered)

    @property
    def leaves_out_candidates(self) -> bool:
        return None in self.candidates

    def item_order(self, design: Design) -> dict[str, Any]:
        """The fields of a new `design` that set its order of items."""
        earlier, size = self.design, len(design.items)
        rules = ("shares_items", "noisy")
        if earlier and all(getattr(earlier, rule) == getattr(design, rule) for rule in rules):
            is_same = self.items == [*range(size)] and not self.leaves_out_candidates
            is_in_place = self.candidates == [*range(len(self.candidates))]
            if is_same and (design.shares_items or is_in_place):
                return {"item_seed": earlier.seed_of_items, "item_order": earlier.item_order}
            is_whole = None not in self.items and not self.leaves_out_candidates
            if is_whole and design.shares_items and design.finite_items:
                return {"item_order": self._with_new_items(earlier, design)}
        # No earlier search can have had this seed, even one that the table came from.
        return {"item_seed": zlib.crc32(repr((design.seed, len(self.rows), size)).encode())}

    def record(self, session: SearchSession) -> None:
        """Give a session the scores that it does not have yet.

        A random score that the session has already is known by its value, if no two are equal.
        Otherwise it is known by its place among its pair's scores. Passes and fails agree by
        chance, and keeping only those that disagree would pull every mean toward a half.
        """
        rows = self.checked_rows(session.design)
        has_ties = len({score for *_, score in rows}) < len(rows)
        design, known = session.design, collections.defaultdict(list)
        with session.transaction() as ledger:
            for arm, item, score, _ in score_rows(ledger):
                known[arm, item].append(score)
            new = []
            for arm, item, score in rows:
                if design.finite_items:
                    if not known[arm, item]:
                        known[arm, item].append(score)
                        new.append((arm, item, score))
                elif has_ties and known[arm, item]:  # as when the same call is made again
                    known[arm, item].pop()
                elif score in known[arm, item]:
                    known[arm, item].remove(score)
                else:
                    new.append((arm, item, score))
            if new:
                session.note_reused(new, self.leaves_out_candidates or self.was_shortlist)

    def checked_rows(self, design: Design) -> list[tuple[int, int | None, float]]:
        rows, first = [], {}  # type: ignore[var-annotated]
        for arm, item, value in self.rows:
            score = score_of(value, design, "reuse holds")
            if not isinstance(score, float):
                continue
            if design.finite_items and first.setdefault((arm, item), score) != score:
                raise ValueError(
                    f"reuse holds both {first[arm, item]:g} and {score:g} for candidate {arm} on "
                    f"item {item}: if a pair may score differently each time, pass noisy=True"
                )
            rows.append((arm, item, score))
        return rows

    def _with_new_items(self, earlier: Design, design: Design) -> list[int]:
        """A random order of all items, in which the earlier ones keep theirs."""
        stream = seeded_stream(design.seed, "added items", len(design.items))
        order, before = stream.permutation(len(design.items)), ItemOrders(earlier)
        kept: Any = [self.items[before.at(0, place)] for place in range(len(self.items))]
        order[np.isin(order, kept)] = kept
        return order.tolist()


def read_reuse(source: Any, contents: Contents) -> Reuse:
    """From a `Found`, the file of a search, or a table of scores."""
    if isinstance(source, Found):
        reuse = _from_search(
            source._score_rows, source._design, source._contents.stored(), contents
        )
        return reuse._replace(was_shortlist=source._is_shortlist)
    if isinstance(source, str | os.PathLike):
        if _start_of(source).startswith(SQLITE_START):
            with SearchSession.open(source).transaction(write=False) as ledger:
                stored = StoredContents.of(ledger.design, source)
                reuse = _from_search(score_rows(ledger), ledger.design, stored, contents)
                return reuse._replace(was_shortlist=ledger.reuse_left_out_arms)
    elif not hasattr(source, "columns"):
        kind = type(source).__name__
        raise ValueError(f"reuse must be a Found, a search's file or a table of scores, got {kind}")
    return _from_table(source, contents.candidates, contents.items)


def with_order(design: Design, reuse: Reuse) -> Design:
    """A new design whose order of items suits the reused scores. It refuses any that are wrong."""
    reuse.checked_rows(design)
    return dataclasses.replace(design, **reuse.item_order(design)) if design.items else design


def _from_search(rows: Any, design: Design, stored: StoredContents, contents: Contents) -> Reuse:
    """Candidates and items are matched by their contents, so an edited one gets no old scores."""
    if bool(design.items) != bool(contents.items):
        kind = "with" if design.items else "without"
        raise ValueError(f"reuse is a search {kind} items and this is not, so no score applies")
    now = contents.stored(stored.version)
    candidates, items = (
        _matched(stored.candidates, now.candidates),
        _matched(stored.items, now.items),
    )
    moved = _moved([row[:3] for row in rows], candidates, items)
    lost = (
        f"candidate {arm}" if candidates[arm] is None else f"item {item}"
        for arm, item, *_ in rows
        if not _moved([(arm, item, None)], candidates, items)
    )
    return Reuse(moved, candidates, items, design, len(rows), next(lost, ""))


def _from_table(source: Any, candidates: LabelledValues, items: LabelledValues | None) -> Reuse:
    """Candidates and items are matched as `_identity.py` describes."""
    import pandas as pd

    table, is_exact = _read_table(source)
    is_own = is_exact and {*_OWN_COLUMNS} <= {*table.columns}
    arms, labels = pd.factorize(table["label"].map(str))
    if is_own:
        arm_positions = _identity.by_own_label([*labels], candidates)
    else:
        arm_positions = _identity.by_label([*labels], candidates, is_exact)
    cases: Any = [None] * len(table)
    names: list[str] = []
    item_positions: Positions = []
    if items and len(table):
        names, contents = [*table["item"].map(str)], table.get("content")
        is_log = contents is not None and not is_exact
        # Two logs may give one name to different items.
        keys = [*map(repr, zip(names, contents, strict=True))] if is_log else names
        cases = pd.factorize(np.array(keys, object))[0]
        firsts = np.unique(cases, return_index=True)[1]
        names = [names[row] for row in firsts]
        if is_own:
            item_positions = _identity.by_own_label(names, items)
        elif is_log:
            item_positions = _identity.log_items(names, [*contents.iloc[firsts]], items)
        else:
            item_positions = _identity.table_items(names, items, is_exact)
    rows = _moved(zip(arms, cases, table["score"], strict=True), arm_positions, item_positions)
    groups = ("candidate", labels, arm_positions), ("item", names, item_positions)
    lost = (
        f"{noun} {shorten(name, 80)!r}"
        for noun, called, positions in groups
        for name, position in zip(called, positions, strict=True)
        if position is None
    )
    return Reuse(rows, arm_positions, item_positions, None, len(table), next(lost, ""))


def _read_table(source: Any) -> tuple[pd.DataFrame, bool]:
    """The rows of `read_score_rows`, and whether their labels are sure to be as first written."""
    import pandas as pd

    from jaxbandit.tables.scores import read_score_rows

    if isinstance(source, pd.DataFrame) and {*_OWN_COLUMNS[:3]} <= {*source.columns}:
        return source, True
    if _start_of(source).lstrip(b",").startswith(",".join(_OWN_COLUMNS).encode()):
        # The table reader would trim the labels, and mend their line ends.
        with contextlib.suppress(ValueError):  # A spreadsheet has saved it in its own way.
            table = pd.read_csv(source, dtype=str, keep_default_na=False)
            return table.assign(score=[*map(float, table["score"])]), True
    return read_score_rows(source, workaround=_WITHOUT_OPTIONS), False


def _start_of(source: Any) -> bytes:
    """The first bytes of a file, and none of a folder or of what is no path."""
    if not isinstance(source, str | os.PathLike) or (path := Path(source).expanduser()).is_dir():
        return b""
    with path.open("rb") as file:
        return file.read(100)


def _matched(before: Iterable[Hashable], now: Iterable[Hashable]) -> Positions:
    """Equal keys are paired off in order."""
    places: dict[Hashable, collections.deque[int]] = collections.defaultdict(collections.deque)
    for position, key in enumerate(now):
        places[key].append(position)
    return [places[key].popleft() if places[key] else None for key in before]


def _moved(rows: Iterable[Any], candidates: Positions, items: Positions) -> list[Any]:
    """The rows whose candidate and item are still there, with their new positions."""
    return [
        (candidates[arm], None if item is None else items[item], score)
        for arm, item, score in rows
        if candidates[arm] is not None and (item is None or items[item] is not None)
    ]
