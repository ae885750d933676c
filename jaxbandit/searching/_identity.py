"""Which of today's candidates and items the rows of a table of scores are about.

They are matched by name or by content, and never by where they stand. A number is no identity if
it may count from 0 on one side and from 1 on the other, so such a table is refused.
"""

from __future__ import annotations

import collections
import json
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NoReturn

from jaxbandit._text import shorten
from jaxbandit.searching._candidates import LabelledValues
from jaxbandit.searching._fingerprint import Fingerprint
from jaxbandit.tables.names import plain_spaces

Positions = list[int | None]  # of each earlier candidate or item among today's, if it is there
Fields = dict[str, Any]

_WHOLE = ""  # stands for the name of the field, where an item is one plain value
_MOST_FIELDS = 50  # that are tried, in search of the one that identifies an item


def by_own_label(labels: Sequence[str], today: LabelledValues) -> Positions:
    """For a table that `Found.scores` wrote, whose labels are exact."""
    _refuse_look_alikes(labels, today)
    positions = _unique_matches(labels, today.full_labels())
    if today.noun == "item" and not today.names and "0" in labels and not _any(positions):
        # That search had `range(n)` as its items, and this one has what the numbers stood for.
        numbers = _unique_matches(labels, map(str, range(len(today.values))))
        return positions if None in numbers else numbers
    return positions


def by_label(labels: Sequence[str], today: LabelledValues, is_exact: bool) -> Positions:
    """For anyone's table. Outer spaces and the form of accents count only where they must.

    `is_exact` says that the table cannot have lost such differences, as a file may.
    """
    own = today.full_labels()
    _refuse_shifted_numbers(labels, today)
    _refuse_look_alikes(labels, today)
    loose, wanted = [*map(_loose, own)], {*map(_loose, labels)}
    for key, uses in collections.Counter(loose).items():
        if uses > 1 and key in wanted and not (is_exact and {*labels} & {*own}):
            first, second, *_ = (x for x in own if _loose(x) == key)
            raise ValueError(
                f"reuse cannot tell the {today.noun}s {first[:60]!a} and {second[:60]!a} apart. "
                "Give it a DataFrame that spells them exactly, or the earlier search itself"
            )
    exact, similar = _unique_matches(labels, own), _unique_matches(map(_loose, labels), loose)
    return [other if place is None else place for place, other in zip(exact, similar, strict=True)]


def table_items(labels: Sequence[str], today: LabelledValues, is_exact: bool) -> Positions:
    """By their labels, or else by a field of today's items that holds those."""
    positions = by_label(labels, today, is_exact)
    if not _any(positions):
        positions = _by_content([{_WHOLE: label} for label in labels], today)
    if not _any(positions) and any(map(str.isdecimal, labels)):
        _ask_for_names(labels, today)
    return positions


def log_items(
    labels: Sequence[str], contents: Sequence[Fields], today: LabelledValues
) -> Positions:
    """By their contents; and by the log's ids for the others, unless the two disagree."""
    found = _by_content(contents, today)
    own = today.full_labels()
    named = _unique_matches(labels, own)
    if not today.names and "0" in own and "0" not in labels:  # `range(n)`, and ids from 1
        named = [None if x.isdecimal() else place for x, place in zip(labels, named, strict=True)]
    elif not _any(found):
        _refuse_shifted_numbers(labels, today)
    pairs = [*zip(found, named, strict=True)]
    if all(place is None or place == other for place, other in pairs):
        found = [other if place is None else place for place, other in pairs]
    if not _any(found):
        example = shorten(json.dumps(contents[0], ensure_ascii=False, default=str), 120)
        _ask_for_names(labels, today, f"give items that hold what the log's do, as {example}, or ")
    return found


def _by_content(contents: Sequence[Fields], today: LabelledValues) -> Positions:
    """Compare all fields of one side with those of the same names, or one text with a field.

    The way that matches the most is used for all items. Numbers are compared only under one name,
    as a bare number may be a position.
    """
    items = [*map(_fields, today.values)]
    theirs, ours = ([*dict.fromkeys(x for y in side for x in y)] for side in (contents, items))
    shared = [name for name in theirs if name in ours]
    best: Positions = [None] * len(contents)
    ways: list[tuple[Iterable[Any], Iterable[Any]]] = []
    if shared and shared != [_WHOLE] and len(shared) == min(len(theirs), len(ours)):
        ways.append(([_key(x, shared) for x in contents], [_key(x, shared) for x in items]))
    elif 1 in (len(theirs), len(ours)):
        ways += [
            ([_text_in(x, their) for x in contents], [_text_in(x, our) for x in items])
            for their in theirs[:_MOST_FIELDS]
            for our in ours[:_MOST_FIELDS]
            if their or our  # Two plain values have been compared as labels.
        ]
    for before, now in ways:
        best = min(best, _unique_matches(before, now), key=lambda found: found.count(None))
    return best


def _fields(item: Any) -> Fields:
    """Those of a dict, a table's row, a named tuple or an object such as inspect_ai's `Sample`."""
    if hasattr(item, "_asdict"):
        return item._asdict()
    if isinstance(item, Mapping) or hasattr(item, "iloc"):
        fields = {str(name): value for name, value in item.items()}
        return fields["vars"] if isinstance(fields.get("vars"), dict) else fields  # of promptfoo
    if isinstance(item, tuple | list):
        return {f"#{place}": value for place, value in enumerate(item[:_MOST_FIELDS])}
    return {_WHOLE: item} if isinstance(item, str) else getattr(item, "__dict__", {})


def _key(fields: Fields, names: list[str]) -> str:
    return json.dumps([fields.get(name) for name in names], default=str)


def _text_in(fields: Fields, name: str) -> str | None:
    value = fields.get(name)
    return value if isinstance(value, str) and not value.isdecimal() else None


def _unique_matches(before: Iterable[Hashable], now: Iterable[Hashable]) -> Positions:
    """A key that either side has twice identifies nothing, and nor does None."""
    before, now = list(before), list(now)
    uses = collections.Counter(before), collections.Counter(now)
    places = {key: place for place, key in enumerate(now) if key is not None}
    return [places.get(key) if uses[0][key] == uses[1][key] == 1 else None for key in before]


def _loose(label: str) -> str:
    return unicodedata.normalize("NFC", plain_spaces(label))


def _any(positions: Positions) -> bool:
    return any(place is not None for place in positions)


def _refuse_shifted_numbers(labels: Sequence[str], today: LabelledValues) -> None:
    """Refuse if one side's numbers seem to count from 0, and the other's from 1.

    Numbers that the user gave as names are believed, unless the table has all of them off by one.
    """
    own = today.full_labels()
    if not all(x.strip().isdecimal() for x in (*labels, *own)):
        return
    theirs, ours = {*map(int, labels)}, {*map(int, own)}
    from_0, from_1 = {*range(len(ours))}, {*range(1, len(ours) + 1)}
    if today.names:
        is_shifted = (theirs, ours) in ((from_0, from_1), (from_1, from_0))
    elif ours == from_0 and 0 not in theirs:
        is_shifted = len(ours) in theirs or theirs == {*range(1, max(len(theirs), 2) + 1)}
    else:
        is_shifted = ours == from_1 and 0 in theirs and len(ours) not in theirs
    if is_shifted:
        _ask_for_names([*map(str, sorted(theirs))], today)


def _refuse_look_alikes(labels: Sequence[str], today: LabelledValues) -> None:
    """Refuse labels such as "#2 <lambda>", which tell different things apart only by position."""
    wanted, alike = {*labels}, collections.defaultdict(list)
    for place, (label, plain) in enumerate(zip(today.full_labels(), today.texts(), strict=True)):
        if label != plain:
            alike[plain].append((label, today.values[place]))
    for group in alike.values():
        used = [label for label, _ in group if label in wanted]
        if used and len({Fingerprint(value).digest for _, value in group}) > 1:
            _ask_for_names(used, today, "reuse the earlier search itself, or ")


def _ask_for_names(labels: Sequence[str], today: LabelledValues, other_way: str = "") -> NoReturn:
    noun, is_frame = today.noun, hasattr(today.values[0], "iloc")
    listed = ", ".join(repr(shorten(x, 40)) for x in labels[:3]) + ", …" * (len(labels) > 3)
    remedy = f"pass {noun}s as a dict from those names to the {noun}s"
    if all(map(str.isdecimal, labels)):
        start = int("0" not in labels)
        each = f"(row for _, row in {noun}s.astype(object).iterrows())" if is_frame else f"{noun}s"
        remedy += f": {noun}s=dict(enumerate({each}, {start})) if they count yours from {start}"
    raise ValueError(
        f"reuse calls its {noun}s {listed}, and nothing says which of these {noun}s they are. "
        f"To match them, {other_way}{remedy}"
    )
