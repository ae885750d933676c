"""The package as a whole: its public surface and its installed form."""

import argparse
import inspect
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import jaxbandit as jb
from jaxbandit import cli
from jaxbandit.data.deconvolution import Deconvolution
from jaxbandit.engine.stepper import BracketView, Choice, Pulled, Stepper, View
from jaxbandit.engine.trace import Trace
from jaxbandit.live import Receipt, Request, Status
from jaxbandit.planning import Plan
from jaxbandit.results.bracket_plot import BracketHistory
from jaxbandit.results.records import DiscoveryRecord, Events, GoodArmRecord, Setup
from jaxbandit.searching import Found

ROOT = Path(__file__).parent.parent
SURFACE = ROOT / "tests" / "fixtures" / "public-surface.txt"
RELEASED = ROOT / "tests" / "fixtures" / "released-surface.txt"
"""The list as it was at the last release. Only making a release changes it."""
PLACE_AS_RELEASED = {"jb.policy": 11}  # of `**params`, whose place means nothing to a caller
PLAIN = str | int | float | tuple | None  # defaults whose `repr` is the same in every process

RETURNED = [Deconvolution, Found, Plan, Receipt, Request, Status, Trace]
RETURNED += [DiscoveryRecord, Events, GoodArmRecord, Setup]
RETURNED += [BracketHistory, BracketView, Choice, Pulled, Stepper, View]
"""Types that users meet only as the results of calls."""


def names(item, name):
    yield name
    if inspect.ismodule(item):
        for member in item.__all__:
            held = getattr(item, member)
            listed_elsewhere = item is not jb and held is getattr(jb, member, None)
            yield from names(None if listed_elsewhere else held, f"{name}.{member}")
    elif inspect.isclass(item) and not issubclass(item, Exception):
        inherited = {*dir(tuple)} if item.__base__ is not jb.Result else {*dir(jb.Result)}
        for member in {*dir(item), *inspect.get_annotations(item)} - inherited:
            if member[0] != "_":
                yield from names(getattr(item, member, None), f"{name}.{member}")
    elif inspect.isfunction(item) or inspect.ismethod(item):
        for place, argument in enumerate(inspect.signature(item).parameters.values()):
            if argument.kind is argument.VAR_KEYWORD:
                place = PLACE_AS_RELEASED.get(name, place)
            where = "" if argument.kind is argument.KEYWORD_ONLY else f"{place}: "
            if argument.name != "self":
                yield f"{name}({where}{argument.name})"
            if isinstance(argument.default, PLAIN):
                yield f"{name}({argument.name}={argument.default!r})"


def commands(parser):
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                yield from commands(child)


def flags_of(parser):
    for action in parser._actions:
        yield from (f"{parser.prog} {flag}" for flag in action.option_strings)
        if action.option_strings and action.default not in (None, False, argparse.SUPPRESS):
            yield f"{parser.prog} {action.option_strings[-1]} defaults to {action.default!r}"


def surface():
    flags = (line for parser in commands(cli.parser()) for line in flags_of(parser))
    returned = (name for kind in RETURNED for name in names(kind, kind.__name__))
    return sorted({*names(jb, "jb"), *returned, *flags})


@pytest.mark.quick
def test_the_public_surface_is_the_listed_one():
    """Lines may be added to the list (`python -m tests.test_package`), but never removed."""
    assert surface() == SURFACE.read_text("utf-8").splitlines()


@pytest.mark.quick
def test_no_released_name_argument_or_default_has_gone():
    released = RELEASED.read_text("utf-8").splitlines()
    assert len(released) > 1_000
    assert sorted(set(released) - set(SURFACE.read_text("utf-8").splitlines())) == []


def test_every_command_has_an_example_and_json():
    leaves = [parser for parser in commands(cli.parser()) if parser.get_default("handler")]
    assert len(leaves) >= 9
    for parser in leaves:
        assert parser.prog in parser.epilog and "--json" in parser.format_help()


def test_importing_changes_no_jax_setting():
    code = (
        "import os, jax; before = dict(jax.config.values), dict(os.environ);"
        "from jaxbandit import *; from jax._src import xla_bridge;"
        "assert before[1] == dict(os.environ) and not xla_bridge.backends_are_initialized();"
        "assert before[0].items() <= jax.config.values.items()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_built_wheel_runs_a_users_csv_outside_the_checkout(tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", ".", ROOT)
    run(sys.executable, "-m", "venv", "--without-pip", "env")
    python = tmp_path / "env" / "bin" / "python"
    (wheel,) = tmp_path.glob("*.whl")
    run(
        sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel
    )
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert str(packages) in run(python, "-c", "import jaxbandit; print(jaxbandit.__file__)").stdout
    assert (packages / "jaxbandit" / "py.typed").exists()

    (tmp_path / "ads.csv").write_text("label,mean\nplain,0.1\nbold,0.9\n")
    flags = ["--algorithm", "ucb", "--pulls", "100", "--trials", "2"]
    assert "Saved" in run(python.with_name("jaxbandit"), "run", "ads.csv", *flags).stdout


if __name__ == "__main__":
    SURFACE.write_text("\n".join(surface()) + "\n", "utf-8")
