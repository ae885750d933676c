"""Logs in the shapes that evaluation tools write. `scores` has one for each question."""

import itertools
import json

_SERIAL = itertools.count()


def save(path, *values):
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(map(json.dumps, values)))
    return path


def inspect_run(scores, model="elk", task="sums", order=None, plan=None, **spec):
    """Samples are numbered from 1, in the `order` of their questions."""
    samples = [
        {
            "id": number, "epoch": epoch, "input": f"Question {i}", "target": "4", "metadata": {},
            "uuid": f"u{next(_SERIAL)}", "scores": {"match": {"value": "IC"[int(scores[i])]}},
        }
        for epoch in (1, 2)
        for number, i in enumerate(order or range(len(scores)), 1)
    ]  # fmt: skip
    usual = {"run_id": f"r{next(_SERIAL)}", "task": task, "model": model, "model_args": {}}
    plan = {"name": "plan", "steps": [], "config": {}} | (plan or {})
    return {"version": 2, "eval": usual | spec, "plan": plan, "samples": samples}


def promptfoo_run(scores_by_prompt, repeat=1, config=None):
    """Each repeat of a test has a `testIdx` of its own."""
    results = [
        {
            "id": f"r{next(_SERIAL)}", "promptIdx": column, "testIdx": test * repeat + again,
            "provider": {"id": "echo", "label": ""}, "prompt": {"raw": f"{test}", "label": prompt},
            "vars": {"question": f"Question {test}", "sessionId": f"s{next(_SERIAL)}"},
            "testCase": {"vars": {"question": f"Question {test}"}, "assert": [{"type": "is-json"}]},
            "score": int(score), "success": bool(score), "failureReason": 1 - int(score),
        }
        for column, (prompt, scores) in enumerate(scores_by_prompt.items())
        for test, score in enumerate(scores)
        for again in range(repeat)
    ]  # fmt: skip
    prompts = [{"raw": "{{question}}", "label": x, "provider": "echo"} for x in scores_by_prompt]
    providers = [{"id": "echo", "config": config or {}}]
    results = {"version": 3, "prompts": prompts, "results": results}
    return {"evalId": "e", "results": results, "config": {"providers": providers}}


def save_harness_run(folder, day, scores, model="elk", tasks=("sums",), arguments="", shots=0):
    date = f"2025-03-{day:02}T10-00-00.123456"
    for task in tasks:
        records = [
            {
                "doc_id": i, "doc": {"question": f"Question {i}", "task": task}, "filter": "none",
                "filtered_resps": ["2"], "metrics": ["acc"], "acc": float(score),
            }
            for i, score in enumerate(scores)
        ]  # fmt: skip
        save(folder / f"samples_{task}_{date}.jsonl", *records)
    config = {"model": "hf", "model_args": f"pretrained={model}{arguments}", "batch_size": day}
    configs = {x: {"task": x, "num_fewshot": shots, "f": f"<f at 0x{day}>"} for x in tasks}
    results = {"results": {}, "config": config, "configs": configs, "model_name_sanitized": model}
    return save(folder / f"results_{date}.json", results)
