"""What promptfoo, inspect_ai, lm-evaluation-harness and scikit-learn write."""

import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pytest

import jaxbandit as jb
from jaxbandit.tables.scores import read_score_rows
from tests.support.logs import inspect_run, promptfoo_run, save, save_harness_run
from tests.tables.conftest import means, remedies, said

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCORES = {"elk": [1, 0, 0, 1], "yak": [1, 1, 0, 1]}
MEANS = {"elk": 0.5, "yak": 0.75}


def promptfoo_results(columns):
    """`columns` are (provider, prompt) pairs, which score as elk and yak do."""
    return [
        {
            "id": f"r{place}{test}", "cost": 0.01 * test, "latencyMs": 30 + test,
            "promptIdx": place, "testIdx": test, "vars": {"city": f"city {test}"},
            "provider": {"id": provider, "label": ""}, "prompt": {"raw": "...", "label": prompt},
            "score": score, "success": bool(score), "failureReason": 1 - score, "namedScores": {},
            "gradingResult": {"pass": bool(score), "score": score}, "response": {"output": "..."},
        }
        for place, (provider, prompt) in enumerate(columns)
        for test, score in enumerate([*SCORES.values()][place])
    ]  # fmt: skip


def promptfoo(results):
    prompts = [{"label": "p", "metrics": {"score": 2}}] * 2
    return {"evalId": "e", "results": {"version": 3, "prompts": prompts, "results": results}}


@pytest.mark.parametrize("flags", ["", "--reward score", "--replay"])
@pytest.mark.parametrize(
    ("columns", "labels"),
    [
        ([("elk", "p"), ("yak", "p")], ["elk", "yak"]),
        ([("m", "elk"), ("m", "yak")], ["elk", "yak"]),
        ([("m", "p"), ("n", "q")], ["m / p", "n / q"]),
        ([("m", "p"), ("m", "p")], ["m #0", "m #1"]),
    ],
)
def test_promptfoo(tmp_path, describe, flags, columns, labels):
    results = promptfoo_results(columns)
    for path in save(tmp_path / "a.json", promptfoo(results)), save(tmp_path / "a.jsonl", *results):
        described = describe(path, flags)
        assert means(described) == dict(zip(labels, [0.5, 0.75], strict=True))
        assert said(described) == ""


def test_a_failed_call_in_promptfoo_is_no_score_of_zero(tmp_path, describe):
    results = promptfoo_results([("elk", "p"), ("yak", "p")])
    results[1] |= {"failureReason": 2, "error": "rate limit"}
    path = save(tmp_path / "a.json", promptfoo(results))
    assert remedies(describe(path)) == ["--allow-missing"]
    rows = read_score_rows(path, item="vars.city")
    assert rows[rows.label == "elk"].item.tolist() == ["city 0", "city 2", "city 3"]


def inspect_log(model, scorers=("match",)):
    samples = [
        {
            "id": i + 1, "epoch": epoch, "input": f"Question {i}", "target": "4", "metadata": {},
            "scores": {name: {"value": "IC"[score], "answer": f"{epoch}"} for name in scorers},
        }
        for epoch in (1, 2)
        for i, score in enumerate(SCORES[model])
    ]  # fmt: skip
    header = {"version": 2, "status": "success", "eval": {"task": "sums", "model": model}}
    return header | {"results": {"scores": [{"name": "match"}]}}, samples


def save_eval(path, header, samples, is_finished):
    members = {f"samples/{x['id']}_epoch_{x['epoch']}.json": x for x in samples}
    members |= {"_journal/start.json": header}
    members |= {"header.json": header, "summaries.json": samples} if is_finished else {}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in members.items():
            archive.writestr(name, json.dumps(value))


@pytest.mark.parametrize("form", ["json", "finished", "running"])
def test_inspect(tmp_path, describe, form):
    for model in SCORES:
        header, samples = inspect_log(model)
        if form == "json":
            save(path := tmp_path / f"{model}.json", header | {"samples": samples})
        else:
            save_eval(path := tmp_path / f"{model}.eval", header, samples, form == "finished")
    assert means(describe(path, "--reward score")) == {"yak": 0.75}
    assert jb.replay(tmp_path).scores.tolist() == list(SCORES.values())
    assert jb.read_arms(tmp_path).counts.tolist() == [8, 8]
    assert len(read_score_rows(tmp_path)) == 16


def test_inspect_with_two_scorers(tmp_path, describe):
    header, samples = inspect_log("elk", ("match", "judge"))
    path = save(tmp_path / "log.json", header | {"samples": samples})
    assert remedies(describe(path, "--replay")) == ["--reward match", "--reward judge"]


@pytest.mark.skipif(sys.version_info >= (3, 14), reason="zipfile reads Zstandard itself")
def test_inspect_with_zstandard(tmp_path):
    header, samples = inspect_log("elk")
    with zipfile.ZipFile(path := tmp_path / "log.eval", "w") as archive:
        for name, value in {"header.json": header, "summaries.json": samples}.items():
            archive.writestr(name, pyarrow.compress(json.dumps(value).encode(), "zstd", True))
            archive.getinfo(name).compress_type = 93
    assert jb.replay(path).scores.tolist() == [SCORES["elk"]]


def save_harness(folder, task, filters):
    """Under the filter "strict", every answer is wrong."""
    for model, scores in SCORES.items():
        records = [
            {
                "doc_id": i, "doc": {"question": f"Q{i}", "label": 2}, "target": "2",
                "resps": [["2"]], "filtered_resps": ["2"], "filter": name, "doc_hash": f"h{i}",
                "metrics": ["exact_match"], "exact_match": float(score and name != "strict"),
            }
            for name in filters
            for i, score in enumerate(scores)
        ]  # fmt: skip
        save(folder / model / f"samples_{task}_2025-03-01T10-00-00.123456.jsonl", *records)
        save(folder / model / "results_2025-03-01T10-00-00.123456.json", {"results": {task: {}}})


def test_harness(tmp_path, describe):
    save_harness(tmp_path, "sums", ["none"])
    assert means(describe(next(tmp_path.glob("yak/samples*")))) == {"yak": 0.75}
    save_harness(tmp_path, "more_sums", ["none"])
    arms = jb.replay(tmp_path)
    assert arms.labels.tolist() == list(SCORES)
    assert arms.scores.tolist() == [row * 2 for row in SCORES.values()]


@pytest.mark.parametrize("flags", ["", "--replay"])
def test_the_filters_of_the_harness_are_no_repeats(tmp_path, describe, flags):
    save_harness(tmp_path, "sums", ["strict", "loose"])
    readings = [describe(tmp_path, f"{flags} {x}") for x in remedies(describe(tmp_path, flags))]
    assert list(map(means, readings)) == [{"elk": 0, "yak": 0}, MEANS]


@pytest.mark.parametrize(
    ("setting", "name"),
    [
        (lambda x: {"solver": "ask", "solver_args": {"hints": x}}, "hints"),
        (lambda x: {"model_args": {"revision": x, "api_key": f"secret {x}"}}, "revision"),
        (lambda x: {"model_generate_config": {"temperature": x}}, "temperature"),
        (lambda x: {"model_roles": {"grader": {"model": x}}}, "model"),
        (lambda x: {"task_args": {"shots": x}}, "shots"),
        (lambda x: {"task_version": x}, "task_version"),
        (lambda x: {"config": {"token_limit": x, "max_samples": x}}, "token_limit"),
        (lambda x: {"plan": {"steps": [{"solver": "ask", "params": {"hints": x}}]}}, "hints"),
    ],
)
def test_inspect_runs_that_differ_in_a_setting_are_two_arms(tmp_path, describe, setting, name):
    for value, scores in enumerate(SCORES.values()):
        save(tmp_path / f"{value}.json", inspect_run(scores, **setting(value)))
    assert means(describe(tmp_path)) == {f"elk / {name}=0": 0.5, f"elk / {name}=1": 0.75}


def test_inspect_runs_of_one_model_are_one_arm_and_a_retry_adds_no_scores(tmp_path):
    for number, task in enumerate(["sums", "sums", "words"]):
        settings = {"task_args": {task: 1}, "model_generate_config": {"max_connections": number}}
        save(tmp_path / f"{number}.json", log := inspect_run(SCORES["elk"], task=task, **settings))
    save(tmp_path / "retry.json", log)
    arms = jb.read_arms(tmp_path)
    assert (arms.labels.tolist(), arms.counts.tolist()) == (["elk"], [24])


def test_samples_that_were_numbered_after_a_shuffle_are_paired_by_their_input(tmp_path):
    save(tmp_path / "a.json", inspect_run(SCORES["elk"]))
    save(tmp_path / "b.json", inspect_run(SCORES["yak"], "yak", order=[2, 0, 3, 1]))
    assert jb.replay(tmp_path).scores.tolist() == list(SCORES.values())


def test_promptfoo_repeats_are_one_item_and_other_settings_another_arm(tmp_path):
    for value, scores in enumerate(SCORES.values()):
        save(tmp_path / f"{value}.json", promptfoo_run({"p": scores}, 3, {"top_p": value}))
    arms = jb.replay(tmp_path)
    assert arms.labels.tolist() == ["echo / top_p=0", "echo / top_p=1"]
    assert arms.scores.tolist() == list(SCORES.values())


def test_harness_runs_in_one_folder_go_by_their_results_files(tmp_path, describe):
    save_harness_run(tmp_path, 1, SCORES["elk"], "elk", ["sums"])
    save_harness_run(tmp_path, 2, SCORES["elk"], "elk", ["words", "sums"])
    save_harness_run(tmp_path, 3, SCORES["yak"], "yak", ["words", "sums"])
    assert means(describe(tmp_path, "--replay")) == MEANS
    save_harness_run(tmp_path, 4, [1] * 4, "yak", arguments=",dtype=half")
    save_harness_run(tmp_path, 5, [0] * 4, "yak", arguments=",dtype=half", shots=5)
    assert means(describe(tmp_path)) == {
        "elk": 0.5,
        "yak / dtype=None": 0.75,
        "yak / dtype=half, num_fewshot=0": 1,
        "yak / dtype=half, num_fewshot=5": 0,
    }


def test_harness_runs_without_their_results_files_are_kept_apart(tmp_path, describe):
    for day, scores in enumerate(SCORES.values(), 1):
        save_harness_run(tmp_path, day, scores, tasks=["words", "sums"]).unlink()
    assert list(means(describe(tmp_path, "--replay")).values()) == [0.5, 0.75]


def cv_results(*metrics):
    results = {
        "mean_fit_time": np.array([0.2, 0.9]),
        "std_fit_time": np.array([0.01, 0.02]),
        "param_depth": np.ma.masked_array([2, 8], dtype=object),
        "params": [{"depth": 2}, {"depth": 8}],
    }
    for place, metric in enumerate(metrics):
        splits = np.array([[0.4, 0.5, 0.6], [0.7, 0.8, 0.75]]) / (place + 1)
        results |= {f"split{i}_test_{metric}": splits[:, i] for i in range(3)}
        results |= {f"split{i}_train_{metric}": np.ones(2) for i in range(3)}
        results |= {f"mean_test_{metric}": splits.mean(1), f"rank_test_{metric}": np.array([2, 1])}
    return results


def test_cross_validation(tmp_path):
    frame = pd.DataFrame(results := cv_results("score"))
    frame.to_csv(path := tmp_path / "cv.csv")
    for source in (results, frame, path):
        for arms in (jb.replay(source), jb.read_arms(source)):
            assert arms.labels.tolist() == ["{'depth': 2}", "{'depth': 8}"]
            np.testing.assert_allclose(arms.means, [0.5, 0.75])


def test_cross_validation_with_two_metrics(tmp_path, describe):
    pd.DataFrame(cv_results("auc", "f1")).to_csv(path := tmp_path / "cv.csv")
    readings = [describe(path, f"--replay {x}") for x in remedies(describe(path, "--replay"))]
    assert [list(means(x).values()) for x in readings] == [[0.5, 0.75], [0.25, 0.375]]


def test_other_json_with_several_lists(tmp_path, describe):
    runs = [{"model": {"name": k}, "score": x} for k, row in SCORES.items() for x in row]
    path = save(tmp_path / "a.json", {"out": {"hosts": [{"cores": 2}] * 9, "runs": runs}})
    described = describe(path, "--reward score")
    assert means(described) == MEANS and "'out.hosts'" in said(described)


def test_a_folder_without_logs(tmp_path, describe):
    save(tmp_path / "a.json", {"a": 1})
    assert "holds no evaluation logs" in describe(tmp_path)
