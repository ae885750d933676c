"""Every algorithm of the package, with its default settings."""

import inspect

import jaxbandit as jb

REQUIRED = {"threshold": 0.5, "epsilon": 0.5, "budget": 3_000, "k": 3}


def with_defaults(factory):
    parameters = inspect.signature(factory).parameters.values()
    return factory(**{p.name: REQUIRED[p.name] for p in parameters if p.default is p.empty})


DEFAULTS = [
    with_defaults(getattr(family, name))
    for family in (jb.good_arm, jb.discovery, jb.top_k)
    for name in family.__all__
]
