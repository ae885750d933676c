"""Refusals and warnings that suggest options, and the check that each suggestion works.

A *remedy* is a dict of options, such as `{"label": "model"}`, which the user would add to those
already given. A reader proposes remedies freely. `with_tried_remedies` then reads the table with
each of them, so that a message offers only those that lead to a result.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

Options = dict[str, Any]
Spelling = Callable[[Options], str]
_Result = TypeVar("_Result")

_MOST_SHOWN = 8  # remedies in one message
_MOST_ATTEMPTS = 40  # readings that are made to check one message
_LONGEST_CHAIN = 3  # refusals in a row that one remedy may have to settle


def as_keywords(options: Options) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def _worded(problem: str, remedies: Iterable[Options], spell: Spelling, lead: str) -> str:
    choices = " or ".join(map(spell, remedies))
    return f"{problem}; {lead} {choices}" if choices else problem


def _worked_around(problem: str, remedies: Iterable[Options], workaround: str) -> str:
    return f"{_worded(problem, remedies, as_keywords, 'it can be read with')}, but {workaround}"


class Unclear(ValueError):
    """A refusal to read a table, with the remedies that would settle it, if there are any.

    Its notes, which are printed below it, may describe the table's columns.
    """

    def __init__(
        self, problem: str, remedies: Iterable[Options], table: str = "", notes: Iterable[str] = ()
    ) -> None:
        self.problem, self.remedies, self.table = problem, tuple(remedies), table
        self.__notes__ = list(notes)
        super().__init__(problem, self.remedies)

    def __str__(self) -> str:
        return self.spelt(as_keywords)

    def spelt(self, spell: Spelling) -> str:
        problem = f"{self.table}: {self.problem}" if self.table else self.problem
        return _worded(problem, self.remedies, spell, "give")


class Doubt(str):
    """A warning, with the remedies that would change or confirm what it describes."""

    problem: str
    remedies: tuple[Options, ...]

    def __new__(cls, problem: str, *remedies: Options) -> Self:
        doubt = super().__new__(cls, _worded(problem, remedies, as_keywords, "if need be, give"))
        doubt.problem, doubt.remedies = problem, remedies
        return doubt

    def spelt(self, spell: Spelling) -> str:
        return _worded(self.problem, self.remedies, spell, "if need be, give")


class Rivals(Doubt):
    """A warning that other columns could be meant. It lapses if none gives another result."""


def with_tried_remedies(
    read: Callable[[Options], _Result],
    options: Options,
    warnings_of: Callable[[_Result], list[str]] = lambda _: [],
    are_same: Callable[[_Result, _Result], bool] = lambda *_: False,
    workaround: str = "",
) -> _Result:
    """Call `read(options)`, and keep only the working remedies in its refusal or its warnings.

    Args:
        read: Reads one table with the options that it is given.
        options: The user's options.
        warnings_of: Gives a result's list of warnings, which is edited in place.
        are_same: Whether two results are so alike that the user need not choose between them.
        workaround: What the user can do where the table is an argument that comes with no options,
            as `pilot` does. Messages then say this, and do not ask for the remedies.
    """
    try:
        result = read(options)
    except Unclear as refusal:
        attempts, problem = _Attempts(read, options), refusal.problem
        remedies = _shown(remedy for remedy, _ in attempts.working(refusal.remedies))
        if remedies and workaround:
            problem, remedies = _worked_around(problem, remedies, workaround), []
        elif not remedies and attempts.obstacle not in ("", problem):
            problem += f". No option settles that, because {attempts.obstacle}"
        raise Unclear(problem, remedies, refusal.table, refusal.__notes__) from None

    checked: list[str] = []
    for warning in warnings_of(result):
        if isinstance(warning, Doubt) and warning.remedies:
            is_choice = isinstance(warning, Rivals)
            remedies = _shown(
                remedy
                for remedy, other in _Attempts(read, options).working(warning.remedies)
                if not (is_choice and are_same(result, other))
            )
            if is_choice and not remedies:
                continue
            if workaround and remedies:
                warning = type(warning)(_worked_around(warning.problem, remedies, workaround))
            else:
                warning = type(warning)(warning.problem, *remedies)
        checked.append(warning)
    warnings_of(result)[:] = checked
    return result


class _Attempts:
    """Readings of one table with remedies added to the user's options."""

    def __init__(self, read: Callable[[Options], Any], options: Options) -> None:
        self._read, self._options = read, options
        self._tried: list[Options] = [{}]
        self.obstacle = ""  # the first refusal that no option could settle

    def working(
        self, remedies: Iterable[Options], chain: int = _LONGEST_CHAIN
    ) -> Iterator[tuple[Options, Any]]:
        """Each remedy that reads, and its result.

        A remedy that meets a second `Unclear` is completed with a remedy for that one too. So a
        column with gaps is suggested as `mean='loss', allow_missing=True`.
        """
        for remedy in remedies:
            for name in remedy.keys() & {"exclude", "skip_rows"}:  # They add to what was given.
                given = self._options.get(name) or []
                given = [given] if isinstance(given, str | int) else list(given)
                remedy = remedy | {name: list(dict.fromkeys(given + remedy[name]))}
            if remedy in self._tried or len(self._tried) > _MOST_ATTEMPTS:
                continue
            self._tried.append(remedy)
            try:
                with warnings.catch_warnings(action="ignore"):  # They concern no real reading.
                    result = self._read(self._options | remedy)
            except Unclear as refusal:
                longer = [remedy | further for further in refusal.remedies if chain > 1]
                if not refusal.remedies:
                    self.obstacle = self.obstacle or refusal.problem
                yield from itertools.islice(self.working(longer, chain - 1), 2)
            except ValueError as error:
                self.obstacle = self.obstacle or str(error)
            else:
                yield remedy, result


def _shown(remedies: Iterable[Options]) -> list[Options]:
    return list(itertools.islice(remedies, _MOST_SHOWN))
