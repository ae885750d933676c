"""The package as a whole: its layers, its public surface, and its installed form."""

import argparse
import ast
import inspect
import subprocess
import sys
import sysconfig
from pathlib import Path

import jaxbandit as jb
from jaxbandit import cli

ROOT = Path(__file__).parent.parent
SURFACE = ROOT / "tests" / "fixtures" / "public-surface.txt"
LAYERS = [
    {"_checks", "_files", "_iterated_log", "_version"},
    {"arms", "protocol"},
    {"confidence", "synthetic"},
    {"_core"},
    {"good_arm", "discovery"},
    {"results"},
    {"engine", "data", "_levels"},
    {"planning", "live", "datasets", "complexity"},
    {"cli"},
    {"__init__", "__main__"},
]


def test_imports_point_down():
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    upward = []
    for path in (ROOT / "jaxbandit").rglob("*.py"):
        home = path.relative_to(ROOT / "jaxbandit").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxbandit"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    if name != home and height[name] >= height[home]:
                        upward.append(f"{path.name} imports {name}")
    assert upward == []


def names(owner, prefix):
    for name in owner.__all__:
        item = getattr(owner, name)
        yield f"{prefix}.{name}"
        if inspect.ismodule(item):
            yield from names(item, f"{prefix}.{name}")
        elif inspect.isclass(item) and not issubclass(item, Exception):
            members = {*dir(item), *inspect.get_annotations(item)} - {*dir(tuple)}
            yield from (f"{prefix}.{name}.{member}" for member in members if member[0] != "_")
        elif inspect.isfunction(item):
            for place, argument in enumerate(inspect.signature(item).parameters.values()):
                where = "" if argument.kind is argument.KEYWORD_ONLY else f"{place}: "
                yield f"{prefix}.{name}({where}{argument.name})"


def commands(parser):
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                yield from commands(child)


def surface():
    flags = (
        f"{parser.prog} {flag}"
        for parser in commands(cli.parser())
        for action in parser._actions
        for flag in action.option_strings
    )
    return sorted({*names(jb, "jb"), *flags})


def test_the_public_surface_is_the_listed_one():
    """Lines may be added to the list (`python tests/test_package.py`), but never removed."""
    assert surface() == SURFACE.read_text("utf-8").splitlines()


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
