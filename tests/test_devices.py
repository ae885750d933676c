import socket

from engine_support import ARMS, RUN, assert_same, greedy, python

import jaxbandit as jb

SHARDED = """
import sys, jax
jax.config.update("jax_num_cpu_devices", 8)
import jaxbandit as jb
from engine_support import ARMS, chunks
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
from engine_support import ARMS, RUN, chunks, greedy, pulls_in
run = {**RUN, "trials": 5, "checkpoint": f"{folder}/checkpoint"}
with chunks() as log:
    jb.simulate(greedy(), ARMS, **run).save(f"{folder}/{index}.npz")
assert pulls_in(log) == RUN["pulls"] * (3 - int(index))
"""


def finish(*processes):
    try:
        assert [process.wait(timeout=300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def test_one_two_and_eight_devices_agree(tmp_path):
    finish(python(SHARDED, tmp_path))
    expected = jb.simulate(jb.good_arm.lucb(0.5), ARMS, pulls=2000, trials=11, devices=1)
    assert expected.record.stopped_at.max() > 400
    assert_same(jb.load(tmp_path / "eight.npz"), expected)
    assert_same(jb.load(tmp_path / "resumed.npz"), expected)


def test_two_processes_share_the_work_and_both_get_the_whole(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    finish(*(python(DISTRIBUTED, tmp_path, port, index) for index in range(2)))
    expected = jb.simulate(greedy(), ARMS, **{**RUN, "trials": 5})
    for index in range(2):
        assert_same(jb.load(tmp_path / f"{index}.npz"), expected)
        assert (tmp_path / f"checkpoint.{index + 1}-of-2").exists()
