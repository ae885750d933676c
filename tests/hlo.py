"""Look inside the compiled chunk of an algorithm."""

import re

import jax
import numpy as np

from jaxbandit.engine import job


def chunk(algorithm, arms, pulls=100_000, batch=4, platform="cuda"):
    """The program for a platform, and the arguments of `advance` that follow the trials."""
    (group,) = job.build([(algorithm, arms)], platform, pulls=pulls).groups
    lanes = group.lanes(np.zeros(batch, np.int32), np.arange(batch, dtype=np.int32))
    return group.program, (lanes, group.tables, group.times, np.int32(0), np.int32(pulls))


def compiled(program, rest):
    trials = jax.eval_shape(program.start, rest[0], rest[2])
    return jax.jit(program.advance, donate_argnums=0).lower(trials, *rest).compile()


def state_copies(algorithm, arms, platform="cuda"):
    """Instructions that run at every pull and write out an array that grows with the arms."""
    program, rest = chunk(algorithm, arms, pulls=30_000, platform=platform)
    text = compiled(program, rest).as_text()
    return large_writes(text, arms.n / 4 * (1 if program.one_kernel else len(rest[0].trial)))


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
