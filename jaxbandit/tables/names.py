"""What columns may be called, for every reader of tables, and how names are compared.

Case, spaces, separators and units do not matter: "Success rate (%)" is "success rate".
"""

import functools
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
OTHER_LABELS = (
    "group", "test group", "ab group", "bucket", "condition", "version", "model", "prompt", "agent",
    "ad", "creative", "headline", "idea", "product", "sku", "drug", "candidate", "action", "policy",
)  # fmt: skip
"""Arms often go by these names too, but so do other things."""
PLAIN_LABELS = ("label", "arm", "variant", "treatment")
"""Beside one of these, a column can be the label only if it has an arm's name too."""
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
FREQUENCIES = ("count", "counts", "n", "freq", "frequency", "cases")
"""Beside single measurements, such a column may say how often each was seen."""
TRAFFIC = ("views", "impressions", "visitors", "users", "sessions")
AMOUNT_WORDS = ("total", "sum", "revenue", "sales", "spend", "profit", "amount")
"""Beside a count, a column with one of these words may hold a sum, and not a mean."""
FAILURES = ("failures", "failure", "misses", "losses", "negatives")
RATES = ("rate", "probability", "proportion", "success rate", "conversion rate", "ctr")
MEANS = ("mean", "means", "average", "avg", "mu", "mean reward", "mean score", *RATES)
SIGMAS = ("sigma", "sd", "std", "stdev", "std dev", "standard deviation")
CONTEST_RATINGS = ("funny", "somewhat funny", "unfunny")
PLAIN_SCORES = ("mean", "means", "mean reward", "mean score", "successes", *REWARDS.sure)
"""Beside one of these, a column can be the score only if it has a score's name too."""
METRIC = re.compile(r".*(accuracy|score|loss|reward|auc)|error|(val|test)?acc|f1|rl|rouge.*")
"""Matches the keys of names such as "val_loss"."""
SETTINGS = ("rate", "probability", "proportion", "mu")
"""Names of means that may also be those of settings, as in a learning rate."""
SUMMARIES = ("total", "totals", "grandtotal", "sum", "average", "mean", "overall")

# Columns that hold neither arms nor scores.
BATCHES = (
    "date", "datetime", "time", "timestamp", "day", "weekday", "week", "month", "quarter", "year",
    "hour", "period", "batch", "plate", "wave", "round",
)  # fmt: skip
SUBJECTS = (
    "user", "visitor", "customer", "session", "request", "event", "row", "ticket", "seed", "email",
    "uid", "guid",
)  # fmt: skip
PEOPLE = ("user", "visitor", "customer", "session", "email", "uid", "participant", "patient")
"""Two measurements of one of these are not independent."""
REMARKS = ("status", "note", "comment", "remark", "link", "url")
REPEATS = ("epoch", "repeat", "repetition", "replicate", "rep", "run", "trial", "attempt", "seed")
IDENTIFIER_WORDS = ("id", "idx", "index", "uid", "uuid", "guid", "hash", "no", "number")
"""The last word of a name, as in "film_id"."""
CIRCUMSTANCE_WORDS = (
    "seed", "rank", "ranking", "epoch", "time", "timestamp", "date", "at", "week", "year",
    "duration", "latency", "runtime", "elapsed", "seconds", "secs", "sec", "ms", "minutes",
)  # fmt: skip
"""The last word of a name, as in "random_seed" and "created_at"."""
CIRCUMSTANCE_PREFIXES = (
    "rank", "param", "params", "time", "latency", "duration", "elapsed", "runtime",
)  # fmt: skip
"""The first word of a name, as in "rank_test_score"."""

# In a matrix of scores.
CANDIDATES = ("model", "prompt", "agent", "candidate", "system", "config", "method", "policy")
ITEMS = ("item", "question", "task", "example", "instance", "problem", "doc", "case", "fold")
OTHER_ITEMS = ("test case", "sample", "seed", "q")
SCORES = (
    "score", "reward", "correct", "resolved", "passed", "outcome", "result", "value", "rating",
    "stars",
)  # fmt: skip
PROPERTY_WORDS = (
    "cost", "price", "tokens", "size", "length", "temperature", "temp", "lr", "difficulty",
    "weight",
)  # fmt: skip
"""The last word of a name that more often describes an arm or an item than scores it."""

_STANDARD_ERROR = re.compile(r"(?<![a-z])(sem?|(std|standard)[ _]?err(or)?)(?![a-z])")
_UNIT = re.compile(r"\(.*\)|\[.*\]|[%#:]")


def plain_spaces(text: str) -> str:
    """The text with an ordinary space for every other kind, and without invisible ones.

    Its lines end in a line feed, since programs that save a table change the other line ends.
    """
    text = re.sub("\r+\n|\r", "\n", text)
    text = re.sub("[\xa0\u2000-\u200a\u202f\u205f\u3000]", " ", text)
    return re.sub("[\u200b\u2060\ufeff]", "", text).strip()


@functools.lru_cache(maxsize=2**12)
def key(name: str) -> str:
    """What is left of a name when case, spaces and word separators are ignored."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


@functools.lru_cache(maxsize=2**12)
def bare(name: str) -> str:
    """The key of a name without its unit: "Rate (%)" is "rate"."""
    return key(_UNIT.sub("", name))


def words(name: str) -> list[str]:
    """The words and numbers in a name, without its unit. There is always at least one.

    >>> words("trialIndex"), words("split0_fit_time (s)")
    (['trial', 'index'], ['split', '0', 'fit', 'time'])
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _UNIT.sub("", name))
    return re.findall(r"\d+|[^\W\d_]+", spaced.casefold()) or [""]


def subject_of_error(name: str) -> str | None:
    """The "acc" of "acc_stderr", or None if the name is not that of a standard error."""
    rest, found = _STANDARD_ERROR.subn("", name.lower().replace(".", ""))
    return bare(rest) if found else None
