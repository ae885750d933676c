"""The layout of `--help`, and the terms that it explains."""

import re
import shutil
import textwrap

_WIDEST = 100
_TERM_WIDTH = 13

TERMS = {
    "arm": "one of the options that are compared, such as a gene, an advert or a prompt",
    "reward": "the number that one measurement of an arm gives",
    "pull": "one measurement of one arm",
    "trial": "one simulated run of an algorithm from start to finish",
    "discovery": "an arm that is declared to have a true mean beyond the threshold",
    "e-value": "a measure of the evidence that an arm is beyond the threshold: 1 is no evidence, "
    "and an arm becomes a discovery once its e-value is high enough",
    "ln e": "the natural logarithm of an e-value: each further 2.3 is ten times the evidence",
    "sigma": "the standard deviation of the noise in one measurement",
    "plate": "a batch of measurements that are chosen together, before any of them is known",
    "well": "the place of one measurement on a plate, such as A1",
    "request": "a measurement that `live ask` has asked for; it is pending until it is answered "
    "or cancelled",
    "ticket": "the number of a request",
    "reference": "the controls, which go on every plate; arms are compared with them, and the "
    "threshold then applies to an arm's mean minus theirs",
    "pilot": "earlier measurements of the same arms",
    "item": "a test case on which arms are scored, such as one question of a benchmark",
}


def paragraphs(*texts: str) -> str:
    return "\n\n".join(textwrap.fill(text, _width(), break_on_hyphens=False) for text in texts)


def with_terms(help: str) -> str:
    """`help`, followed by the meaning of each term that it, or one of those meanings, uses."""
    used: set[str] = set()
    text = help
    while new := {term for term in TERMS.keys() - used if _uses(text, term)}:
        used |= new
        text = " ".join(TERMS[term] for term in new)
    entries = [
        textwrap.fill(
            TERMS[term],
            _width(),
            initial_indent=f"  {term}".ljust(_TERM_WIDTH),
            subsequent_indent=" " * _TERM_WIDTH,
            break_on_hyphens=False,
        )
        for term in TERMS
        if term in used
    ]
    return "\n".join([help, "terms:", *entries, ""]) if entries else help


def _uses(text: str, term: str) -> bool:
    """Whether the term or its plural is in the text, even across the end of a line."""
    words = " ".join(re.sub(r"-\n\s*", "-", text).lower().split())
    return bool(re.search(rf"\b({term}s?|{term.removesuffix('y')}ies)\b", words))


def _width() -> int:
    return max(40, min(shutil.get_terminal_size().columns - 2, _WIDEST))
