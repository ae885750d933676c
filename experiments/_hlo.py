"""Reading the loop over pulls out of a program that XLA has optimised."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_FREE = {"bitcast", "constant", "get-tuple-element", "parameter", "tuple", "async-done"}
_IN_PLACE = {"dynamic-update-slice", "scatter"}
_MOVES = {"copy", "reshape", "slice", "transpose"}
_CALLED = re.compile(r"(?:calls|to_apply|body|condition|_computations?)=\{?((?:%[\w.-]+(?:, )?)+)")
_INSTRUCTION = re.compile(r"^\s*(ROOT )?%\S+ = (.*?) ([a-z][\w-]*)\(.*$", re.M)


class Instruction(NamedTuple):
    text: str
    operation: str
    is_root: bool
    largest_output: int  # in elements
    calls: list[str]


class Loop:
    """The loop that the engine names "each_pull"."""

    def __init__(self, program: str) -> None:
        bodies = re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", program, re.M | re.S)
        self._bodies = {name: list(_parsed(body)) for name, body in bodies}
        (self._loop,) = (
            one
            for body in self._bodies.values()
            for one in body
            if one.operation == "while" and re.search(r'each_pull\)?/while"', one.text)
        )

    @property
    def has_known_trip_count(self) -> bool:
        return "known_trip_count" in self._loop.text

    @property
    def step(self) -> list[Instruction]:
        """What runs at every pull, but for what only names a buffer."""
        return list(self._run_by(re.findall(r"body=%([\w.-]+)", self._loop.text)[0]))

    @property
    def branches(self) -> int:
        """Loops and conditionals within a step."""
        return sum(one.operation in ("while", "conditional") for one in self.step)

    @property
    def gathers_and_scatters(self) -> int:
        """Those within a step, fused or not. A TPU's compiler gives some of them no estimate."""

        def count(one: Instruction) -> int:
            fused = self._bodies[one.calls[0]] if one.operation == "fusion" else []
            return (one.operation in ("gather", "scatter")) + sum(map(count, fused))

        return sum(map(count, self.step))

    def large_writes(self, elements: float) -> list[str]:
        """The step's instructions that write out so large an array, not in place.

        Of those in its loops and branches, which may pass over the arms, only copies count.
        """
        large = [x for x in self.step if x.largest_output >= elements and not self._in_place(x)]
        nested = (inner for one in self.step for inner in self._within(one))
        large += [x for x in nested if x.largest_output >= elements and x.operation == "copy"]
        return [one.text.strip()[:200] for one in large]

    def state_copies(self, sizes: set[int], elements: float) -> list[str]:
        """Of the `large_writes`, those that move data or have one of the state's `sizes`.

        The others are rows that were gathered, which on a TPU are 128 wide.
        """
        large = (x for x in self.step if x.largest_output >= elements and not self._in_place(x))
        return [
            x.text.strip()[:200]
            for x in large
            if x.operation in _MOVES or x.largest_output in sizes
        ]

    def _within(self, one: Instruction) -> Iterator[Instruction]:
        for name in one.calls if one.operation in ("while", "conditional") else ():
            for inner in self._run_by(name):
                yield inner
                yield from self._within(inner)

    def _run_by(self, name: str) -> Iterator[Instruction]:
        for one in self._bodies[name]:
            if one.operation in ("call", "async-start"):
                yield from self._run_by(one.calls[0])
            elif one.operation not in _FREE:
                yield one

    def _in_place(self, one: Instruction) -> bool:
        if one.operation == "fusion":
            return any(map(self._updates, self._bodies[one.calls[0]]))
        return one.operation in {*_IN_PLACE, "while", "conditional"}

    def _updates(self, one: Instruction) -> bool:
        return one.operation in _IN_PLACE or (one.operation == "fusion" and self._in_place(one))


def _parsed(body: str) -> Iterator[Instruction]:
    for match in _INSTRUCTION.finditer(body):
        shapes = re.findall(r"\w\[([\d,]*)\]", match[2])
        sizes = [math.prod(map(int, filter(None, shape.split(",")))) for shape in shapes]
        calls = re.findall(r"%([\w.-]+)", " ".join(_CALLED.findall(match[0])))
        yield Instruction(match[0], match[3], bool(match[1]), max(sizes, default=0), calls)
