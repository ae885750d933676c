"""What columns may be called, for every reader of tables, and how names are compared.

Case, spaces, separators and units do not matter: "Success rate (%)" is "success rate".
"""

import re
import unicodedata
from typing import NamedTuple


class Synonyms(NamedTuple):
    """The names for one part of a table, the best first."""

    sure: tuple[str, ...]  # which mean that part even on a plate, beside any other columns
    likely: tuple[str, ...]  # which a plate uses only if it has no column of a sure name

    @property
    def all(self) -> tuple[str, ...]:
        return self.sure + self.likely


LABELS = (
    "label", "arm", "name", "caption", "target name", "gene", "compound", "variant", "option",
    "item", "treatment", "title", "arm id", "target id", "id",
)  # fmt: skip
REWARDS = Synonyms(("reward", "measurement"), ("outcome", "observation", "converted", "clicked"))
VALUES = Synonyms(("value", "result"), ("score", "response", "rating", "effect"))
"""Vague names: such a column may hold single measurements, or means."""
SUCCESSES = Synonyms(
    ("successes", "clicks", "conversions"), ("success", "hits", "wins", "positives")
)
COUNTS = Synonyms(
    ("count", "counts", "trials", "attempts", "views", "impressions", "visitors"),
    ("n", "total", "pulls", "samples", "sample size"),
)
ANSWERS = Synonyms(REWARDS.sure + VALUES.sure, REWARDS.likely + VALUES.likely)
"""Of a plate's readings, where a row is always a single measurement."""
FAILURES = ("failures", "failure", "misses", "losses", "negatives")
RATES = ("rate", "probability", "proportion", "success rate", "conversion rate", "ctr")
MEANS = ("mean", "means", "average", "avg", "mu", "mean reward", "mean score", *RATES)
SIGMAS = ("sigma", "sd", "std", "stdev", "std dev", "standard deviation")
CONTEST_RATINGS = ("funny", "somewhat funny", "unfunny")

# In a matrix of scores.
CANDIDATES = ("model", "prompt", "agent", "candidate", "system", "config", "method", "policy")
ITEMS = ("item", "question", "task", "example", "instance", "problem", "doc", "case", "fold")
SCORES = ("score", "reward", "correct", "resolved", "passed", "outcome", "result", "value")


def plain_spaces(text: str) -> str:
    """The text with an ordinary space for every other kind, and without invisible ones."""
    text = re.sub("[\xa0\u2000-\u200a\u202f\u205f\u3000]", " ", text)
    return re.sub("[\u200b\u2060\ufeff]", "", text).strip()


def key(name: str) -> str:
    """What is left of a name when case, spaces and word separators are ignored."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def bare(name: str) -> str:
    """The key of a name without its unit: "Rate (%)" is "rate"."""
    return key(re.sub(r"\(.*\)|\[.*\]|[%#:]", "", name))
