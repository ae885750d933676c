"""The console: who is watching it, what it can show, and what Ctrl-C does."""

import contextlib
import os
import re
import shlex
import signal
import sys
import threading
import unicodedata
from collections.abc import Iterable, Iterator

_IN_ASCII = {
    "≥": ">=", "≤": "<=", "×": "x", "·": "*", "±": "+/-", "²": "^2", "√": "sqrt ", "…": "...",
    "δ": "delta", "ε": "epsilon", "μ": "mu", "σ": "sigma", "τ": "tau",
}  # fmt: skip


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def is_watched() -> bool:
    """Whether someone would see a progress bar."""
    return in_notebook() or bool(sys.stderr and sys.stderr.isatty())


def for_stdout(text: str) -> str:
    """The text, in characters that `print` can write.

    On Windows, redirected output is in a code page such as cp1252, which has no "≥" or "σ". The
    package's own symbols are then spelt out, and any other character that it lacks is escaped.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for symbol, spelling in _IN_ASCII.items():
        if symbol in text and not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def shell_line(words: Iterable[str]) -> str:
    """The words as a line to paste into this system's shell. cmd.exe knows only double quotes."""
    if sys.platform != "win32":
        return " ".join(map(_posix_word, words))

    def quoted(word: str) -> str:
        word = "".join(x if _is_visible(x) else " " for x in word)  # cmd.exe has no escapes.
        # A program's own parser takes backslashes before a quote as escapes, unless doubled.
        return '"' + re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""') + '"'

    return " ".join(x if re.fullmatch(r"[\w+:./\\-]+", x) else quoted(x) for x in words)


def _posix_word(word: str) -> str:
    """A tab or a line break would not survive being printed and pasted, so it is spelt as bytes."""
    if all(map(_is_visible, word)):
        return shlex.quote(word)
    spelt = (
        x if _is_visible(x) and x not in "\\'" else "".join(map("\\{:03o}".format, os.fsencode(x)))
        for x in word
    )
    return f"$'{''.join(spelt)}'"


def _is_visible(character: str) -> bool:
    """Whether a terminal shows it, and gives it back when it is copied, as any kind of space."""
    return character.isprintable() or unicodedata.category(character) == "Zs"


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Note a first Ctrl-C, for the loop to act on when its state is whole. A second one raises."""
    interrupt = threading.Event()
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupt
        return

    def note(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupt.set()

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupt
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextlib.contextmanager
def interrupt_has_result() -> Iterator[None]:
    """A context whose `KeyboardInterrupt` has the attribute `result`, which is None by default."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        vars(interrupt).setdefault("result", None)
        raise
