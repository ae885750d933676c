"""Look inside the compiled chunk of an algorithm."""

import re
import time

import jax
import numpy as np

from jaxbandit.engine import world
from jaxbandit.engine.step import FAN_OUT, Lane, Program


def chunk(algorithm, arms, pulls=100_000, batch=4, fan_out=FAN_OUT):
    """The program, and the arguments of `advance` that follow the trials."""
    sampler, table, frame = world.prepare(algorithm, arms)
    known = world.known_to(algorithm, frame, arms.sigma, arms.reward_range)
    lanes = jax.tree.map(
        lambda x: np.stack([x] * batch), Lane(np.uint32(0), np.int32(0), np.int32(0), known)
    )._replace(trial=np.arange(batch, dtype=np.int32))
    rest = lanes, table[None], np.array([pulls], np.int32), np.int32(0), np.int32(pulls)
    return Program(algorithm, sampler, arms.n, pulls, fan_out), rest


def compiled(program, rest):
    trials = jax.eval_shape(program.start, rest[0], rest[2])
    return jax.jit(program.advance, donate_argnums=0).lower(trials, *rest).compile()


def state_copies(algorithm, arms, batch=4):
    """Instructions that run at every pull and write out an array with an entry for most arms."""
    return large_writes(
        compiled(*chunk(algorithm, arms, batch=batch)).as_text(), batch * arms.n / 2
    )


def large_writes(text, limit):
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    (step,) = re.findall(r' while\(.*body=%([^,\s]+).*op_name="[^"]*each_pull/while"', text)
    found = []
    for line in bodies[step].splitlines():
        match = re.match(r"\s*(?:ROOT )?%\S+ = \w+\[([\d,]+)\]\S* ([\w-]+)\(", line)
        if not match or np.prod([int(size) for size in match[1].split(",")]) < limit:
            continue
        operation = match[2]
        if operation == "fusion":
            body = bodies[re.search(r"calls=%([^,\s]+)", line)[1]]
            operation = re.search(r"ROOT %\S+ = \S+ ([\w-]+)\(", body)[1]
        if operation not in IN_PLACE:
            found.append(line.strip()[:160])
    return found


IN_PLACE = {"bitcast", "constant", "dynamic-update-slice", "get-tuple-element", "scatter"}


def ns_per_pull(algorithm, arms, pulls=30_000, batch=64, fan_out=FAN_OUT):
    program, rest = chunk(algorithm, arms, pulls, batch, fan_out)
    advance, trials = compiled(program, rest), jax.jit(program.start)(rest[0], rest[2])
    jax.block_until_ready(trials)
    began = time.process_time()
    jax.block_until_ready(advance(trials, *rest))
    return (time.process_time() - began) / pulls / batch * 1e9
