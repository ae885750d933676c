"""What evaluation tools write: promptfoo, inspect_ai, lm-evaluation-harness and scikit-learn.

These formats say which field is the candidate, the item and the score, so nothing is guessed.
"""

import collections
import json
import re
from collections.abc import Iterable
from pathlib import PurePath
from typing import Any, NamedTuple

import pandas as pd

from jaxbandit.tables.cells import Cells
from jaxbandit.tables.suggestions import Options

Record = dict[str, Any]

_PROMPTFOO_ERROR = 2  # a `failureReason`: the call failed, so its score of 0 measures nothing
_SPLIT = re.compile(r"split\d+_test_(.+)")


class LogRow(NamedTuple):
    """One candidate's result on one item."""

    candidate: tuple[str, ...]  # the parts of its name, such as the model and the prompt
    item: tuple[str, ...]  # likewise, such as the task and the question's number
    scores: Record  # by the name of the scorer or metric
    details: Record  # other fields, which the user may ask for by name


def rows_of(values: list[Any], path: PurePath) -> list[LogRow]:
    """The rows in a file's JSON values, or none if no known tool wrote the file."""
    try:
        return _promptfoo(values) or _inspect(values) or _harness(values, path)
    except (KeyError, TypeError, AttributeError, IndexError):  # It only looked like such a log.
        return []


def fill(cells: Cells, rows: list[LogRow]) -> None:
    """Make a table with the columns "candidate", "item", and "score" or one for each metric."""
    metrics = list(dict.fromkeys(name for row in rows for name in row.scores))
    if not metrics:
        raise ValueError("this log holds no scores")
    columns: Record = {
        "candidate": _joined([row.candidate for row in rows]),
        "item": _joined([row.item for row in rows]),
    }
    columns |= {name: [row.scores.get(name) for row in rows] for name in metrics}
    if len(metrics) == 1:
        columns["score"], metrics = columns[metrics[0]], ["score"]
    for name in dict.fromkeys(name for row in rows for name in row.details):
        columns.setdefault(name, [row.details.get(name) for row in rows])
    cells.format = "json"
    cells.fill(list(columns), pd.DataFrame(columns, dtype=object))
    cells.readings = [{"label": "candidate", "item": "item", "reward": name} for name in metrics]


def cross_validation_readings(cells: Cells) -> list[Options]:
    """For scikit-learn's `cv_results_`, each metric's columns of test scores, one a split."""
    splits = collections.defaultdict(list)
    for title in cells.header:
        if match := _SPLIT.fullmatch(title):
            splits[match[1]].append(title)
    label = {"label": "params"} if "params" in cells.header else {}
    return [label | {"replicates": titles} for titles in splits.values() if len(titles) > 1]


def _joined(names: list[tuple[str, ...]]) -> list[str]:
    """Names from their parts. A part that is the same throughout is left out, unless all are."""
    if len({len(name) for name in names}) > 1:
        raise ValueError("these logs were written by different tools: read them apart")
    varying = [i for i, parts in enumerate(zip(*names, strict=True)) if len(set(parts)) > 1]
    return [" / ".join(name[i] for i in varying or [0]) for name in names]


def _flat(record: Record, fields: Iterable[str]) -> Record:
    """These fields of a record, with "vars.city" for a field within a field."""
    flat: Record = {}
    for field in fields:
        if isinstance(value := record.get(field), dict):
            flat |= {f"{field}.{name}": inner for name, inner in value.items()}
        elif field in record:
            flat[field] = value
    return flat


def _promptfoo(values: list[Any]) -> list[LogRow]:
    """The output of `promptfoo eval`. A candidate is a provider with a prompt."""
    results: Any = values if len(values) > 1 else values[0]
    while isinstance(results, dict) and "results" in results:
        results = results["results"]
    if not isinstance(results, list) or not {"provider", "score"} <= results[0].keys():
        return []
    if not isinstance(results[0]["provider"], dict):
        return []

    def name(result: Record) -> tuple[str, str]:
        provider, prompt = result["provider"], result.get("prompt", {})
        return provider.get("label") or provider["id"], prompt.get("label", "")

    # One provider may be listed twice with other settings, and then only `promptIdx` differs.
    listings = collections.defaultdict(set)
    for result in results:
        listings[name(result)].add(result.get("promptIdx"))
    details = "provider", "prompt", "testIdx", "vars", "success", "namedScores", "cost", "latencyMs"
    rows = []
    for result in results:
        provider, prompt = name(result)
        if len(listings[provider, prompt]) > 1:
            provider += f" #{result['promptIdx']}"
        item = result["testIdx"] if "testIdx" in result else json.dumps(result["vars"])
        score = None if result.get("failureReason") == _PROMPTFOO_ERROR else result["score"]
        other = _flat(result, details)
        rows.append(LogRow((provider, prompt), (str(item),), {"score": score}, other))
    return rows


def _inspect(values: list[Any]) -> list[LogRow]:
    """An inspect_ai log: one model on one task, with a sample for each item and epoch."""
    log = values[0]
    if not (isinstance(log, dict) and "eval" in log and "samples" in log):
        return []
    run = log["eval"]
    settings = run.get("task_args"), run.get("model_generate_config")
    variant = ", ".join(f"{k}={v}" for part in settings for k, v in (part or {}).items())
    candidate = run["model"], run.get("solver") or "", variant
    rows = []
    for sample in log["samples"]:
        scores = {name: score["value"] for name, score in (sample.get("scores") or {}).items()}
        item = str(sample["id"]), run.get("task", "")
        details = {"model": run["model"]} | _flat(sample, ("id", "epoch", "input", "metadata"))
        rows.append(LogRow(candidate, item, _flat(scores, scores), details))
    return rows


def _harness(values: list[Any], path: PurePath) -> list[LogRow]:
    """What lm-evaluation-harness writes to MODEL/samples_TASK_DATE.jsonl under `--log_samples`.

    A question has a record for each filter, which is a way to extract the model's answer. These
    are no repeats. As in the harness's own results, they become metrics: "exact_match,strict".
    """
    records = values[0] if isinstance(values[0], list) else values
    if not {"doc_id", "filtered_resps"} <= records[0].keys() or "model" in records[0]:
        return []
    task = re.sub(r"^samples_|_\d{4}-\d\d-\d\dT.*|\.jsonl?(\.gz)?$", "", path.name)
    model, has_filters = path.parent.name or task, len({x.get("filter") for x in records}) > 1
    rows: dict[tuple[Any, int], LogRow] = {}
    seen: collections.Counter[Any] = collections.Counter()
    for record in records:
        numbers = [name for name, value in record.items() if isinstance(value, int | float)]
        metrics = record.get("metrics") or [x for x in numbers if x not in ("doc_id", "target")]
        question, suffix = record["doc_id"], f",{record['filter']}" if has_filters else ""
        seen[question, suffix] += 1
        details = {"model": model, "task": task} | _flat(record, ("doc_id", "doc"))
        row = LogRow((model,), (str(question), task), {}, details)
        row = rows.setdefault((question, seen[question, suffix]), row)
        row.scores.update({name + suffix: record.get(name) for name in metrics})
    return list(rows.values())
