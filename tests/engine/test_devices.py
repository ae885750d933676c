import socket
from types import SimpleNamespace
from unittest import mock

import jax
import pytest

import jaxbandit as jb
from jaxbandit.engine import _devices, _job
from tests.support.engine import ARMS, RUN, assert_same, greedy, python

SHARDED = """
import sys, jax
jax.config.update("jax_num_cpu_devices", 8)
import jaxbandit as jb
from tests.support.engine import ARMS, chunks
folder, algorithm = sys.argv[1], jb.good_arm.lucb(0.5)
run = dict(pulls=2000, trials=11, chunk_size=200, checkpoint=f"{folder}/checkpoint")
try:
    with chunks(interrupt_at=2):
        jb.simulate(algorithm, ARMS, **run)
except KeyboardInterrupt:
    jb.simulate(algorithm, ARMS, **run, devices=2).save(f"{folder}/resumed.npz")
jb.simulate(algorithm, ARMS, pulls=2000, trials=11).save(f"{folder}/eight.npz")
"""

DISTRIBUTED = """
import sys, jax
folder, port, index = sys.argv[1:]
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
import jaxbandit as jb
from tests.support.engine import ARMS, RUN, chunks, greedy, pulls_in
run = {**RUN, "trials": 5, "checkpoint": f"{folder}/checkpoint"}
with chunks() as log:
    jb.simulate(greedy(), ARMS, **run).save(f"{folder}/{index}.npz")
assert pulls_in(log) == RUN["pulls"] * (3 - int(index))
with chunks() as log:  # The stored cell gets another number, and so is shared out otherwise.
    grown = jb.sweep(greedy, ARMS, grid={"share": [0.9, 0.3]}, **run)
assert pulls_in(log) == RUN["pulls"] * (3 - int(index))
assert [result.trials for result in grown.results] == [5, 5]
try:  # Ctrl-C on one host stops both, long before the end
    with chunks(interrupt_at=2 if index == "1" else None) as log:
        jb.simulate(jb.good_arm.ucb(), ARMS, pulls=1e6, trials=4, chunk_size=10)
    sys.exit("not interrupted")
except KeyboardInterrupt:
    assert len(log) == 2

import pytest
from unittest import mock
from jaxbandit.engine import _runner
for step in ("place", "advance", "by_cell"):  # an error on one host, before, in or after the loop
    failing = mock.Mock(wraps=getattr(_runner, step))
    if index == "1":
        failing.side_effect = OSError("β is unplugged")
    expected = OSError if index == "1" else RuntimeError
    with mock.patch.object(_runner, step, failing), pytest.raises(expected, match="β is unplugged"):
        jb.simulate(jb.good_arm.ucb(), ARMS, pulls=100, trials=4, chunk_size=10)
assert jb.simulate(jb.good_arm.ucb(), ARMS, pulls=100, trials=4).trials == 4  # still in step
"""

UNSTARTED = """
import jax, numpy as np
jax.config.update("jax_platforms", None)
from jax.extend.backend import register_backend_factory
started = []
register_backend_factory("accelerator", lambda: started.append(1), fail_quietly=True)
import jaxbandit as jb

def search():
    found = jb.search(lambda x: x, [0.1, 0.9, 0.5], budget=30, reward_range=(0, 1), noisy=True)
    assert found.best == 0.9 and repr(found)

search()
assert not started
offsets = jax.numpy.arange(3.0)  # JAX's own devices still work, also beside ours
arms = jb.from_prior(lambda key: 9 * offsets + jax.random.uniform(key, (3,)))
assert (jb.simulate(jb.good_arm.ucb(), arms, pulls=9, trials=2).recommendation() == 2).all()
search()
assert started
"""


def finish(*processes):
    try:
        assert [process.wait(timeout=300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def test_a_search_starts_no_accelerator():
    finish(python(UNSTARTED))


def test_one_two_and_eight_devices_agree(tmp_path):
    finish(python(SHARDED, tmp_path))
    expected = jb.simulate(jb.good_arm.lucb(0.5), ARMS, pulls=2000, trials=11, devices=1)
    assert expected.record.stopped_at.max() > 400
    assert_same(jb.load(tmp_path / "eight.npz"), expected)
    assert_same(jb.load(tmp_path / "resumed.npz"), expected)


def test_two_processes_share_the_work_and_both_get_the_whole_and_both_stop(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    finish(*(python(DISTRIBUTED, tmp_path, port, index) for index in range(2)))
    expected = jb.simulate(greedy(), ARMS, **{**RUN, "trials": 5})
    for index in range(2):
        assert_same(jb.load(tmp_path / f"{index}.npz"), expected)
        assert (tmp_path / f"checkpoint.{index + 1}-of-2").exists()


@pytest.mark.parametrize(
    ("algorithm", "trials", "devices", "platform"),
    [
        (jb.good_arm.ucb(), 1023, None, "cpu"),
        (jb.good_arm.ucb(), 1024, None, "gpu"),
        (jb.good_arm.ucb(), 5, "gpu", "gpu"),
        (jb.good_arm.ucb(), 5000, "cpu", "cpu"),
        (greedy(), 5, None, "gpu"),
    ],
)
def test_a_small_job_passes_an_accelerator_over_and_says_so(
    algorithm, trials, devices, platform, capsys
):
    cpus, gpus = jax.local_devices(), [SimpleNamespace(platform="gpu")]
    job = _job.build([(algorithm, ARMS)], pulls=10, trials=trials)
    with mock.patch("jax.local_devices", lambda backend=None: cpus if backend == "cpu" else gpus):
        ((device, *_),) = _devices.for_each_group(devices, job)
    assert device.platform == platform
    said = capsys.readouterr().err
    assert said.count("\n") == ("devices='gpu'" in said) == (trials == 1023)
