"""Compile the engine's programs for accelerators that are absent, and hold them to limits.

Nothing is run, so this says nothing of speed. `make accelerators` installs the compilers, and
starts this without a network, since the TPU's would otherwise ask a cloud's metadata service.
"""

import argparse
import inspect
import itertools
import os
import re
import socket
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import jaxbandit as jb
from experiments._hlo import Loop
from experiments.own_algorithms import ucb_index
from jaxbandit._core.records import is_records
from jaxbandit.engine import _job, _memory
from jaxbandit.engine._placement import Placement, place
from jaxbandit.protocol import goal_of

TRIALS, PULLS = 4096, 10**6
OUTPUT = Path("output", "accelerators")
MOST_KERNELS = {
    "good_arm.ucb": 12,
    "good_arm.ucb-10": 12,
    "good_arm.ucb-100": 12,
    "index_policy-ucb": 12,
    "good_arm.infinite_lucb": 16,
    "good_arm.empirical_bayes": 16,
    "discovery.evalue_search": 18,
    "discovery.infinite_ucb": 30,
}
MOST_T4_KERNELS = {"good_arm.ucb-10": 4, "good_arm.ucb-100": 10}
MOST_T4_BYTES = {"good_arm.ucb-10": 500}  # a pull
MOST_CYCLES = {"good_arm.ucb-10": 15, "good_arm.ucb-100": 45}  # a pull on the v5e, with no gather
ROOMIER = {  # They pass over all the arms between blocks, to build rankings or a plate.
    "discovery.infinite_ucb-fwpd": 2.5,
    "good_arm.certify": 2.25,
    "discovery.evalue_search-plates": 2.25,
}
LEAST_T4_BATCH = 15_000  # trials of ILUCB
MOST_TPU_MEMORY = 2.0  # times the state without padding

_GPU = """platform_name: "CUDA" device_description_str: "{name}" gpu_device_info {{
    cuda_compute_capability {{ major: {major} minor: {minor} }} core_count: {cores}
    threads_per_core_limit: {threads} shared_memory_per_core: {shared} l2_cache_size: {l2}
    memory_bandwidth: {bandwidth} device_memory_size: {memory} clock_rate_ghz: 1.41
    threads_per_block_limit: 1024 threads_per_warp: 32 fpus_per_core: 64
    shared_memory_per_block: 49152 shared_memory_per_block_optin: 65536
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
    registers_per_core_limit: 65536 registers_per_block_limit: 65536 }}"""
MEMORY = {"t4": 15_828_320_256, "a100": 42_298_834_944, "v5e": int(15.75 * 2**30)}
GPUS = {
    "t4": {
        "major": 7,
        "minor": 5,
        "cores": 40,
        "threads": 1024,
        "shared": 65536,
        "l2": 4 << 20,
        "bandwidth": 320 * 10**9,
    },
    "a100": {
        "major": 8,
        "minor": 0,
        "cores": 108,
        "threads": 2048,
        "shared": 167936,
        "l2": 40 << 20,
        "bandwidth": 1555 * 10**9,
    },
}
_JAX_GPU_SHARE = 0.75  # of a GPU's memory, which JAX reserves by default


class Case(NamedTuple):
    algorithm: jb.Algorithm
    plate: int | None = None
    items: int = 0  # of a replay
    arms: int = 0  # if they are few


def cases() -> dict[str, Case]:
    """Every algorithm with its defaults, and the variants that take other code."""
    needed = {"threshold": 0.0, "epsilon": 0.1, "budget": PULLS, "k": 5}
    found, kinds = {}, (jb.good_arm, jb.discovery, jb.top_k)
    for factory in (getattr(kind, name) for kind in kinds for name in kind.__all__):
        keywords = inspect.signature(factory).parameters.values()
        algorithm = factory(**{x.name: needed[x.name] for x in keywords if x.default is x.empty})
        found[algorithm.name] = algorithm
    few = {f"{name}-10": Case(algorithm, arms=10) for name, algorithm in found.items()}
    few["good_arm.ucb-100"] = Case(jb.good_arm.ucb(), arms=100)
    del found["good_arm.track_and_stop"]  # It is for few arms, and every pull rewrites them all.
    found |= {
        "index_policy-ucb": jb.index_policy(ucb_index),
        "good_arm.infinite_lucb-independent": jb.good_arm.infinite_lucb(draw="independent"),
        "good_arm.lucb-epsilon": jb.good_arm.lucb(0.1),
        "discovery.evalue_search-symmetric": jb.discovery.evalue_search(0.0, evalue="symmetric"),
        "discovery.infinite_ucb-nested": jb.discovery.infinite_ucb(0.0, draw="nested"),
        "discovery.infinite_ucb-fwpd": jb.discovery.infinite_ucb(0.0, control="fwer-fwpd"),
    }
    return {name: Case(algorithm) for name, algorithm in found.items()} | {
        **few,
        "discovery.evalue_search-plates": Case(jb.discovery.evalue_search(0.0), plate=5_000),
        "good_arm.certify-items": Case(jb.good_arm.certify(0.02), items=500),
    }


def absent(name: str) -> Any:
    if name in GPUS:
        config = _GPU.format(name=name, memory=MEMORY[name], **GPUS[name])
        return topologies.get_topology_desc(
            platform="cuda", target_config=config, topology="1x1x1"
        ).devices[0]
    if [x for _, x in socket.if_nameindex()] != ["lo"] or not os.environ.get("TPU_SKIP_MDS_QUERY"):
        raise SystemExit(
            "the TPU's compiler is run only under `unshare -n`, with TPU_SKIP_MDS_QUERY=1"
        )
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]


def placed(
    case: Case, device: str, trials: int = TRIALS, fan_out: int | str | None = None
) -> Placement:
    """As `simulate` would compile it, on as many arms as the paper's two data sets have."""
    is_screen = goal_of(case.algorithm).tests_arms
    arms = jb.synthetic.screen(13071) if is_screen else jb.synthetic.captions(9061)
    if case.arms:
        arms = jb.bernoulli(np.linspace(0.3, 0.6, case.arms))
    if case.items:
        arms = jb.replay(np.eye(arms.n, case.items))
    job = _job.build(
        [(case.algorithm, arms)], pulls=PULLS, trials=trials, plate=case.plate, fan_out=fan_out
    )
    budget = MEMORY[device] * (_JAX_GPU_SHARE if device in GPUS else 1) * _memory.ACCELERATOR_SHARE
    return place(job, job.groups[0], trials, (absent(device),), memory=int(budget))


def unpadded_bytes(placement: Placement) -> int:
    """The state of a batch, with each set of records at its logical size."""

    def size(node: Any) -> int:
        if is_records(node):
            return node.size * sum(dtype.itemsize for dtype in node.dtypes)
        return int(node.size * node.dtype.itemsize)

    return placement.batch * sum(map(size, jax.tree.leaves(placement.compiled.shapes, is_records)))


def traffic(loop: Loop, placement: Placement) -> tuple[float, float]:
    """The kernels that a GPU launches for one pull of a batch, and the bytes for each trial's."""
    pulls = loop.pulls_a_turn
    return len(loop.step) / pulls, loop.bytes_moved / pulls / placement.batch


def crossing(known: dict[str, Case]) -> None:
    """The counts from which a GPU's limit between the dense layout and trees is set."""
    print("| algorithm | arms | dense: kernels | bytes | trees: kernels | bytes |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, arms in itertools.product(["good_arm.ucb", "discovery.evalue_search"], [8, 16, 24]):
        cells = []
        for fan_out in "dense", 32:
            placement = placed(known[name]._replace(arms=arms), "t4", fan_out=fan_out)
            kernels, moved = traffic(Loop(placement.compiled.advance.as_text() or ""), placement)
            cells += [f"{kernels:g}", f"{moved:,.0f}"]
        print(f"| `{name}` | {arms} | {' | '.join(cells)} |", flush=True)


def examine(name: str, case: Case, device: str) -> list[str]:
    """Print a row of the table, and give the limits that were passed."""
    placement = placed(case, device)
    program, peak = placement.compiled.advance.as_text() or "", placement.compiled.peak
    (OUTPUT / device).mkdir(parents=True, exist_ok=True)
    (OUTPUT / device / f"{name}.txt").write_text(program, "utf-8")
    loop, ratio = Loop(program), peak / unpadded_bytes(placement)
    sizes = {placement.batch * leaf.size for leaf in jax.tree.leaves(placement.compiled.shapes)}
    copies = loop.state_copies(sizes, placement.batch * placement.group.n / 2)
    limits = {"has a loop or branch in its step": not loop.branches}
    if not case.arms:  # Among few arms, a step may rewrite all its state.
        limits["copies per-arm state in the loop"] = not copies
    if device in GPUS:
        kernels, moved = traffic(loop, placement)
        cost, most = f"{kernels:g} kernels; {moved:,.0f} bytes", MOST_KERNELS.get(name, kernels)
        if device == "t4":
            most, most_bytes = MOST_T4_KERNELS.get(name, most), MOST_T4_BYTES.get(name, moved)
            limits[f"moves more than {most_bytes} bytes a pull"] = moved <= most_bytes
        limits["has no known trip count"] = loop.has_known_trip_count
        limits[f"launches more than {most} kernels"] = kernels <= most
    else:
        estimates = re.findall(r'"estimated_cycles":"(\d+)"', "".join(x.text for x in loop.step))
        cycles, moves = sum(map(int, estimates)) / placement.batch, loop.gathers_and_scatters
        cost = f"{cycles:,.0f} cycles a pull; {moves} gathers and scatters"
        if name in MOST_CYCLES:
            limits[f"takes over {MOST_CYCLES[name]} cycles a pull"] = cycles <= MOST_CYCLES[name]
            limits["has a gather or a scatter"] = not moves
        if not case.arms:
            room = ROOMIER.get(name, MOST_TPU_MEMORY)
            limits[f"takes over {room:g} times its state"] = ratio <= room
    memory = f"{placement.batch:,} | {peak / 2**30:.2f} | {ratio:.2f}"
    print(f"| {device} | `{name}` | {memory} | {cost} |", flush=True)
    return [f"{name} on the {device} {fault}" for fault, held in limits.items() if not held]


def main() -> None:
    known = cases()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", nargs="+", choices=MEMORY, default=list(MEMORY))
    parser.add_argument(
        "--algorithms", nargs="+", choices=known, default=list(known), metavar="NAME"
    )
    parser.add_argument("--main", action="store_true", help="only those with a limit on kernels")
    parser.add_argument("--no-tpu", action="store_true", help="where it cannot be run offline")
    parser.add_argument("--crossing", action="store_true", help="dense against trees, on the T4")
    args = parser.parse_args()
    if args.crossing:
        return crossing(known)
    args.devices = [device for device in args.devices if device in GPUS or not args.no_tpu]
    names = list(MOST_KERNELS) if args.main else args.algorithms
    print(
        "| device | algorithm | trials | GiB | over the state | a pull |\n|---|---|--:|--:|--:|--:|"
    )
    faults = [
        x for device in args.devices for name in names for x in examine(name, known[name], device)
    ]
    if "t4" in args.devices and "good_arm.infinite_lucb" in names:
        batch = placed(known["good_arm.infinite_lucb"], "t4", trials=10**6).batch
        print(f"\nA T4 takes {batch:,} trials of ILUCB in a batch.")
        faults += [f"that is under {LEAST_T4_BATCH:,}"] * (batch < LEAST_T4_BATCH)
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
