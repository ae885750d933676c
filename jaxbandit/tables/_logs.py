"""What evaluation tools write: promptfoo, inspect_ai, lm-evaluation-harness and scikit-learn.

These formats say which field is the candidate, the item and the score, so nothing is guessed.

Two runs are one arm only if all that their tool records to tell runs apart is equal. Those fields
follow inspect_ai 0.3.298 (`task_identifier`), promptfoo 0.121 and lm-evaluation-harness 0.4.13.
"""

import collections
import json
import re
import zlib
from collections.abc import Callable, Hashable, Iterable
from pathlib import PurePath
from typing import Any, NamedTuple

import pandas as pd

from jaxbandit.tables._typed import rare_fields
from jaxbandit.tables.cells import Cells
from jaxbandit.tables.suggestions import Options

Record = dict[str, Any]

_PROMPTFOO_ERROR = 2  # a `failureReason`: the call failed, so its score of 0 measures nothing
_SPLIT = re.compile(r"split\d+_test_(.+)")
_HARNESS_DATE = re.compile(r"_(\d{4}-\d\d-\d\dT[\d.-]*\d)")
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
_SETTING_WIDTH = 40  # of a value in a label
# Settings of how a run was carried out, which change no answer. Credentials are among them.
_INCIDENTAL = re.compile(
    r"max_retries|(attempt_|stream_idle_)?timeout|(max|adaptive)_connections|num_concurrent"
    r"|cache(_prompt)?|use_cache|batch(_sizes?)?|device|bootstrap_iters"
    r"|.*api[_-]?key|(.*_)?token|.*secret.*|password|authorization",
    re.IGNORECASE,
)


class LogRun(NamedTuple):
    """What was evaluated. The settings are flat, as `_settings` makes them."""

    name: tuple[str, ...]  # its parts, such as the model and the prompt
    settings: dict[str, str]
    task: str = ""
    task_settings: dict[str, str] | None = None  # which tell apart only the runs of one task


class LogRow(NamedTuple):
    """One candidate's result on one item."""

    run: LogRun
    item: tuple[str, ...]  # the parts of its name, such as the question's number and the task
    content: Record  # the item itself, by field
    scores: Record  # by the name of the scorer or metric
    details: Record  # other fields, which the user may ask for by name
    uid: str | None = None  # of this very result, which several logs may hold


def rows_of(
    values: list[Any], path: PurePath, summary: Callable[[str], Any] = lambda _: None
) -> list[LogRow]:
    """The rows in a file's JSON values, or none if no known tool wrote the file.

    `summary` gives the JSON in the same folder whose name has a given ending, if there is any.
    """
    try:
        return _promptfoo(values) or _inspect(values) or _harness(values, path, summary)
    except (KeyError, TypeError, AttributeError, IndexError):  # It only looked like such a log.
        return []


def fill(cells: Cells, rows: list[LogRow]) -> None:
    """Make a table with the columns "candidate", "item", and "score" or one for each metric."""
    # A retried run's log repeats the results of the first, and those are no second draws.
    rows = list({(x.uid, x.item) if x.uid else i: x for i, x in enumerate(rows)}.values())
    metrics = list(dict.fromkeys(name for row in rows for name in row.scores))
    if not metrics:
        raise ValueError("this log holds no scores")
    runs = {id(row.run): row.run for row in rows}
    labels = dict(zip(runs, _run_labels(list(runs.values())), strict=True))
    columns: Record = {
        "candidate": [labels[id(row.run)] for row in rows],
        "item": _item_names(rows),
    }
    columns |= {name: [row.scores.get(name) for row in rows] for name in metrics}
    if len(metrics) == 1:
        columns["score"], metrics = columns[metrics[0]], ["score"]
    rare = rare_fields([row.details for row in rows])
    for name in dict.fromkeys(name for row in rows for name in row.details if name not in rare):
        columns.setdefault(name, [row.details.get(name) for row in rows])
    cells.format, cells.item_contents = "json", [row.content for row in rows]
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


def _run_labels(runs: list[LogRun]) -> list[str]:
    """Each run's name, followed by as many settings as tell it from the others of that name."""
    names = _joined([run.name for run in runs])
    overall = _telling_apart(list(names), [run.settings for run in runs])
    tasks = [(name, tuple(x), run.task) for name, x, run in zip(names, overall, runs, strict=True)]
    within_task = _telling_apart(list(tasks), [run.task_settings or {} for run in runs])
    return [
        f"{name} / {', '.join(first + second)}" if first or second else name
        for name, first, second in zip(names, overall, within_task, strict=True)
    ]


def _telling_apart(groups: list[Hashable], settings: list[dict[str, str]]) -> list[list[str]]:
    """For each run, the "name=value" of enough settings to tell it from the rest of its group."""
    told: list[list[str]] = [[] for _ in groups]
    for setting in dict.fromkeys(name for run in settings for name in run):
        keys = [(group, *so_far) for group, so_far in zip(groups, told, strict=True)]
        values = collections.defaultdict(set)
        for key, run in zip(keys, settings, strict=True):
            values[key].add(run.get(setting))
        for key, run, so_far in zip(keys, settings, told, strict=True):
            if len(values[key]) > 1:
                so_far.append(f"{setting.rpartition('.')[2]}={run.get(setting)}")
    return told


def _settings(value: Any, path: str = "") -> dict[str, str]:
    """Nested settings as short texts by their paths, such as {".config.temperature": "0.5"}."""
    if isinstance(value, list) and any(isinstance(x, dict) for x in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        kept = (name for name in value if not _INCIDENTAL.fullmatch(str(name)))
        return {k: v for name in kept for k, v in _settings(value[name], f"{path}.{name}").items()}
    text = _ADDRESS.sub("", str(value))
    if len(text) > _SETTING_WIDTH or text != " ".join(text.split()):
        text = f"{' '.join(text.split())[: _SETTING_WIDTH - 9]}…{zlib.crc32(text.encode()):08x}"
    return {} if value is None else {path: text}


def _item_names(rows: list[LogRow]) -> list[str]:
    """The items' names; or their contents, if the logs number the same items in different ways.

    That happens when a data set is shuffled before it is numbered, or a test is put in.
    """
    names = _joined([row.item for row in rows])
    contents = [json.dumps([row.content, *row.item[1:]], sort_keys=True) for row in rows]
    pairs = set(zip(names, contents, strict=True))
    are_crossed = len(pairs) > max(len(set(names)), len(set(contents)))
    return contents if are_crossed and all(row.content for row in rows) else names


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
    prompts: list[Record] = []
    providers: list[Any] = []
    while isinstance(results, dict) and "results" in results:
        prompts = results.get("prompts") or prompts
        providers = (results.get("config") or {}).get("providers") or providers
        results = results["results"]
    if not isinstance(results, list) or not {"provider", "score"} <= results[0].keys():
        return []
    if not isinstance(results[0]["provider"], dict):
        return []

    def column(result: Record) -> tuple[str, str, Any]:
        provider, prompt = result["provider"], result.get("prompt", {})
        name = provider.get("label") or provider["id"]
        return name, prompt.get("label", ""), result.get("promptIdx")

    # One provider may be listed twice with other settings, and then only `promptIdx` differs.
    runs, columns = {}, {column(result): result["provider"]["id"] for result in results}
    for (name, prompt, index), provider in columns.items():
        listed = [x for x in providers if isinstance(x, dict)]
        configs = [x.get("config") for x in listed if (x.get("label") or x.get("id")) == name]
        template = prompts[int(index)] if index in range(len(prompts)) else {}
        settings = {"provider": provider, "config": configs, "prompt": template.get("raw")}
        is_listed_twice = sum(other[:2] == (name, prompt) for other in columns) > 1
        runs[name, prompt, index] = LogRun(
            (f"{name} #{index}" if is_listed_twice else name, prompt),
            _settings(settings | {"prompt config": template.get("config")}),
        )
    details = "provider", "prompt", "testIdx", "vars", "success", "namedScores", "cost", "latencyMs"
    rows = []
    for result, item in zip(results, _promptfoo_tests(results), strict=True):
        score = None if result.get("failureReason") == _PROMPTFOO_ERROR else result["score"]
        run, other = runs[column(result)], _flat(result, details)
        uid = result.get("id")
        rows.append(LogRow(run, (item,), _variables(result), {"score": score}, other, uid))
    return rows


def _variables(result: Record) -> Record:
    """A test's variables, without those that promptfoo adds as it runs."""
    given = result.get("vars") or {}
    return {name: x for name, x in given.items() if name[:1] != "_" and name != "sessionId"}


def _promptfoo_tests(results: list[Record]) -> list[str]:
    """The name of each result's test: its `testIdx`, unless `--repeat` gave it several of those."""

    def test(result: Record) -> str:
        case = result.get("testCase") or {}
        checks = {name: case[name] for name in ("description", "assert") if case.get(name)}
        return json.dumps([_variables(result) or result.get("testIdx"), checks], sort_keys=True)

    tests, numbers = list(map(test, results)), [result.get("testIdx") for result in results]
    is_numbered = None not in numbers and len(set(numbers)) <= len(set(tests))
    return list(map(str, numbers)) if is_numbered else tests


def _inspect(values: list[Any]) -> list[LogRow]:
    """An inspect_ai log: one model on one task, with a sample for each item and epoch."""
    log = values[0]
    if not (isinstance(log, dict) and "eval" in log and "samples" in log):
        return []
    spec, plan = log["eval"], log.get("plan") or {}
    overall = "model_generate_config", "solver_args", "model_args"
    of_task = "task_args", "task_version", "task_file", "model_roles"
    steps = [{x: step.get(x) for x in ("solver", "params")} for step in plan.get("steps", [])]
    limits = {name: x for name, x in (spec.get("config") or {}).items() if "_limit" in name}
    run = LogRun(
        (spec["model"], spec.get("solver") or ""),
        _settings({name: spec.get(name) for name in overall}),
        spec.get("task", ""),
        _settings([{name: spec.get(name) for name in of_task}, plan.get("config"), steps, limits]),
    )
    rows = []
    for sample in log["samples"]:
        scores = {name: score["value"] for name, score in (sample.get("scores") or {}).items()}
        item, content = (str(sample["id"]), run.task), _inspect_input(sample.get("input"))
        details = {"model": spec["model"]} | _flat(sample, ("id", "epoch", "input", "metadata"))
        rows.append(LogRow(run, item, content, _flat(scores, scores), details, sample.get("uuid")))
    return rows


def _inspect_input(given: Any) -> Record:
    """A sample's input, which is a text or a list of chat messages, as the user's text."""
    if isinstance(given, list):
        parts = [message["content"] for message in given if message.get("role") == "user"]
        given = "\n".join(
            x if isinstance(x, str) else "".join(part.get("text", "") for part in x) for x in parts
        )
    return {"input": given} if given else {}


def _harness(values: list[Any], path: PurePath, summary: Callable[[str], Any]) -> list[LogRow]:
    """What lm-evaluation-harness writes to MODEL/samples_TASK_DATE.jsonl under `--log_samples`.

    A question has a record for each filter, which is a way to extract the model's answer. These
    are no repeats. As in the harness's own results, they become metrics: "exact_match,strict".
    """
    records = values[0] if isinstance(values[0], list) else values
    if not {"doc_id", "filtered_resps"} <= records[0].keys() or "model" in records[0]:
        return []
    run, has_filters = _harness_run(path, summary), len({x.get("filter") for x in records}) > 1
    rows: dict[tuple[Any, int], LogRow] = {}
    seen: collections.Counter[Any] = collections.Counter()
    for record in records:
        numbers = [name for name, value in record.items() if isinstance(value, int | float)]
        metrics = record.get("metrics") or [x for x in numbers if x not in ("doc_id", "target")]
        question, suffix = record["doc_id"], f",{record['filter']}" if has_filters else ""
        seen[question, suffix] += 1
        details = {"model": run.name[0], "task": run.task} | _flat(record, ("doc_id", "doc"))
        content = record["doc"] if isinstance(record.get("doc"), dict) else {}
        row = LogRow(run, (str(question), run.task), content, {}, details)
        row = rows.setdefault((question, seen[question, suffix]), row)
        row.scores.update({name + suffix: record.get(name) for name in metrics})
    return list(rows.values())


def _harness_run(path: PurePath, summary: Callable[[str], Any]) -> LogRun:
    """The run that wrote a file of samples. Only its results_DATE.json says what was evaluated.

    Without that file, the folder names the model, and nothing shows two runs of a task to be alike.
    """
    task = re.sub(r"^samples_|_\d{4}-\d\d-\d\dT.*|\.jsonl?(\.gz)?$", "", path.name)
    date = _HARNESS_DATE.search(path.name)
    results = (date and summary(f"{date[0]}.json")) or {}
    model = results.get("model_name_sanitized") or path.parent.name or task
    if not isinstance(config := results.get("config"), dict):
        return LogRun((model,), {}, task, {"run": date[1] if date else path.name})
    config = {name: value for name, value in config.items() if name != "limit"}
    if isinstance(arguments := config.get("model_args"), str):  # "pretrained=gpt2,dtype=float16"
        config["model_args"] = dict(x.partition("=")[::2] for x in arguments.split(","))
    prompting = "system_instruction", "chat_template_sha", "fewshot_as_multiturn"
    overall = [config, {name: results.get(name) for name in prompting}]
    of_task = {name: (results.get(name) or {}).get(task) for name in ("configs", "versions")}
    return LogRun((model,), _settings(overall), task, _settings(of_task))
