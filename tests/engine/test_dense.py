"""The dense layout in batches, and the rule that chooses it."""

import re
from types import SimpleNamespace
from unittest import mock

import jax
import jax.export
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.engine import _devices, _job, _loops, _placement
from tests.support import hlo
from tests.support.engine import as_on, chunks, cores

ARMS = jb.gaussian([0.0, 1.0, 3.0, 2.5], 0.5)
good, find = jb.good_arm, jb.discovery


def assert_same_events(result, expected):
    for name in "recommended", "last_recommended", "accepted", "stopped_at", "counts":
        np.testing.assert_array_equal(*(getattr(x.record, name, 0) for x in (result, expected)))


@pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])
@pytest.mark.parametrize(
    "algorithm", [good.lucb(0.3), find.evalue_search(2.0)], ids=lambda x: x.name
)
def test_tiles_chunks_and_early_stops_change_no_trial(algorithm, platform, monkeypatch):
    monkeypatch.setattr(_loops, "TILE", 4)
    run = {"pulls": 3_000, "trials": 13, "at": [255, 257], "keep_counts": True}
    with as_on(f"dense {platform}"):
        dense = jb.simulate(algorithm, ARMS, chunk_size=100, batch_size=12, **run)
    assert_same_events(dense, jb.simulate(algorithm, ARMS, **run))
    assert algorithm.goal == "discovery" or len(set(dense.stopping_time // 100)) > 1


def test_a_checkpoint_may_join_trials_that_stopped_with_those_that_went_on(tmp_path):
    run = {"pulls": 3_000, "trials": 12, "fan_out": "dense", "chunk_size": 300}
    algorithm, path = good.lucb(0.05), tmp_path / "run.ckpt"
    with cores(12), chunks(interrupt_at=2), pytest.raises(KeyboardInterrupt):
        jb.simulate(algorithm, ARMS, checkpoint=path, **run)

    resumed = jb.simulate(algorithm, ARMS, checkpoint=path, **run)
    assert_same_events(resumed, jb.simulate(algorithm, ARMS, pulls=3_000, trials=12))


def job_of(algorithm, n, trials, **options):
    return _job.build([(algorithm, jb.bernoulli([0.5] * n))], pulls=1e5, trials=trials, **options)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("platform", "algorithm", "n", "trials", "layout"),
    [
        ("cpu", good.ucb(), 16, 128, "dense"),
        ("cpu", good.ucb(), 17, 128, "cpu"),
        ("cpu", good.ucb(), 10, 127, "cpu"),
        ("cpu", good.infinite_ucb(preset="theory"), 10, 128, "cpu"),
        ("cpu", find.ucb(0.5), 10, 128, "cpu"),
        ("gpu", find.ucb(0.5), 16, 1, "dense"),
        ("gpu", good.ucb(), 17, 1, "gpu"),
        ("tpu", good.ucb(), 129, 1, "tpu"),
        ("METAL", good.ucb(), 129, 1, "in_step"),
    ],
)
def test_the_rule_that_chooses_a_layout(platform, algorithm, n, trials, layout):
    (group,) = job_of(algorithm, n, trials).groups
    assert _devices.style_for(platform, group, trials).layout == layout
    assert _devices.style_for(platform, group, trials, "dense").layout == "dense"


@pytest.mark.parametrize(
    ("n", "devices", "platform"), [(128, None, "tpu"), (129, None, "cpu"), (129, 1, "tpu")]
)
def test_a_tpu_is_used_only_where_it_is_estimated_to_pay(n, devices, platform, capsys):
    cpus, tpus = jax.local_devices(), [SimpleNamespace(platform="tpu")]
    job = job_of(good.ucb(), n, 4_096)
    with mock.patch("jax.local_devices", lambda backend=None: cpus if backend == "cpu" else tpus):
        ((device, *_),) = _devices.for_each_group(devices, job)
    said = capsys.readouterr().err
    assert device.platform == platform
    assert said.count("\n") == ("devices='tpu'" in said) == (platform == "cpu")


def test_a_dense_step_of_ucb_has_no_gather_on_a_tpu():
    _, advance, arguments = hlo.loop(good.ucb(), ARMS, "tpu")
    module = jax.export.export(advance, platforms=["tpu"])(*arguments).mlir_module()
    assert "stablehlo.while" in module
    assert "stablehlo.gather" not in module and "stablehlo.scatter" not in module


def test_a_tile_is_not_split_among_threads():
    arms = jb.bernoulli(np.linspace(0.3, 0.6, 16))

    def is_split(options):
        _, advance, arguments = hlo.loop(good.ucb(), arms, "cpu", "dense", trials=_loops.TILE)
        text = advance.lower(*arguments).compile(options).as_text()
        return bool(re.search(r'"outer_dimension_partitions":\["', text))

    if not is_split({}):
        pytest.skip("XLA splits nothing here, as on a single core")
    assert not is_split(_placement.TILE_OPTIONS)
