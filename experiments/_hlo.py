"""Reading the loop over pulls out of a program that XLA has optimised."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxbandit._core.randomness import BLOCK

_FREE = {"bitcast", "constant", "get-tuple-element", "parameter", "tuple", "async-done"}
_IN_PLACE = {"dynamic-update-slice", "scatter"}
_LOOKUPS = {"dynamic-slice", "gather", "slice"}
_MOVES = {"copy", "reshape", "slice", "transpose"}
_CALLED = re.compile(r"(?:calls|to_apply|body|condition|_computations?)=\{?((?:%[\w.-]+(?:, )?)+)")
_INSTRUCTION = re.compile(r"^\s*(ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, .*)?$", re.M)


class Instruction(NamedTuple):
    text: str
    name: str
    operation: str
    is_root: bool
    largest_output: int  # in elements
    output_bytes: int
    operands: list[str]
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
    def pulls_a_turn(self) -> int:
        """How many of a block's pulls one turn of the loop makes."""
        turns = re.search(r"known_trip_count\D+(\d+)", self._loop.text)
        return BLOCK // int(turns[1]) if turns else 1

    @property
    def bytes_moved(self) -> int:
        """What the kernels of a turn read and write, as if no cache held any of it."""
        return sum(map(self._bytes, self.step))

    @property
    def step(self) -> list[Instruction]:
        """What runs at every turn, but for what only names a buffer."""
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

    def _bytes(self, one: Instruction) -> int:
        """Its operands and results; but of an array that it only indexes, just those entries."""
        if one.operation != "fusion":
            return 2 * one.output_bytes
        body = self._bodies[one.calls[0]]
        by_name = {inner.name: inner for inner in body}

        def users(value: Instruction) -> Iterator[Instruction]:
            for inner in body:
                if value.name in inner.operands:
                    yield from users(inner) if inner.operation == "bitcast" else [inner]

        def origin(name: str) -> Instruction:
            inner = by_name[name]
            return origin(inner.operands[0]) if inner.operation == "bitcast" else inner

        def read(operand: Instruction) -> int:
            parts = []
            for user in users(operand):
                is_indexed = origin(user.operands[0]) is operand
                if is_indexed and user.operation in _IN_PLACE:
                    continue
                is_partly_read = is_indexed and user.operation in _LOOKUPS
                parts.append(user.output_bytes if is_partly_read else operand.output_bytes)
            return min(sum(parts), operand.output_bytes)

        def written(result: Instruction) -> int:
            if result.operation == "tuple":
                return sum(written(origin(name)) for name in result.operands)
            if result.operation in _IN_PLACE:
                update = result.operands[2 if result.operation == "scatter" else 1]
                return by_name[update].output_bytes
            return result.output_bytes

        (root,) = (origin(inner.name) for inner in body if inner.is_root)
        return written(root) + sum(read(x) for x in body if x.operation == "parameter")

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
        root, name, result, operation, operands = match.groups()
        shapes = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", result)
        sizes = [math.prod(map(int, filter(None, shape.split(",")))) for _, shape in shapes]
        widths = [int(bits or 8) // 8 for bits, _ in shapes]  # A pred takes a byte.
        yield Instruction(
            text=match[0],
            name=name,
            operation=operation,
            is_root=bool(root),
            largest_output=max(sizes, default=0),
            output_bytes=sum(size * width for size, width in zip(sizes, widths, strict=True)),
            operands=re.findall(r"%([\w.-]+)", operands),
            calls=re.findall(r"%([\w.-]+)", " ".join(_CALLED.findall(match[0]))),
        )
