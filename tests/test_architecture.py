"""The rules of docs/reference/architecture.md: who imports what, and how to add an algorithm."""

import ast
import collections
import dataclasses
import graphlib
import importlib
import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit._claims import Claim
from jaxbandit._core.capabilities import Capabilities, Plates, Tags
from jaxbandit._core.steps import Steps
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit._goals import GOOD_ARM
from jaxbandit._traits import Traits
from jaxbandit.cli import main
from jaxbandit.protocol import Recommendation
from tests.support import ROOT
from tests.support.algorithms import DEFAULTS
from tests.support.engine import brackets_of

LAYERS = [
    {"_calls", "_console", "exceptions"},
    {"_checks", "_claims", "_files", "_flags", "_jax", "_text", "_version"},
    {"_goals", "_objective", "_shares"},
    {"arms", "_traits"},
    {"protocol", "tables"},
    {"confidence", "synthetic", "deconvolution", "_overwrite"},
    {"_core", "results", "data"},
    {"good_arm", "discovery"},
    {"top_k"},
    {"_catalog"},
    {"_noise"},
    {"engine", "log"},
    {"searching"},
    {"live"},
    {"planning", "datasets", "complexity", "custom"},
    {"cli"},
    {"", "__main__"},
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "jaxbandit").rglob("*.py")
}
ALGORITHM_PACKAGES = "good_arm", "discovery", "top_k", "custom", "_core"


def package_of(name):
    return ".".join(name.split(".")[1:2])


def imports(module):
    """The full name of all that it imports from the package, in functions and for types too."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxbandit"):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (x.name for x in node.names if x.name.startswith("jaxbandit."))


def nodes(kind, outside=()):
    for module, tree in MODULES.items():
        if package_of(module) not in outside:
            yield from ((module, node) for node in ast.walk(tree) if isinstance(node, kind))


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def test_imports_point_down():
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    pairs = {(package_of(x), package_of(name)) for x in MODULES for name in imports(x)}
    assert [(a, b) for a, b in pairs if a != b and height[b] >= height[a]] == []


def test_no_imports_go_round_in_a_circle():
    def home(name):
        return name if name in MODULES else name.rpartition(".")[0]

    graph = {module: {*map(home, imports(module))} for module in MODULES}
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(MODULES)


def test_no_package_imports_what_is_private_to_another():
    """A top-level name such as `_core` is private to jaxbandit, so all of it may use that."""
    reaching = [
        f"{module} imports {name}"
        for module in MODULES
        for name in imports(module)
        if package_of(name) != package_of(module) and any(map(is_private, name.split(".")[2:]))
    ]
    assert reaching == []


def test_no_package_touches_the_private_members_of_another():
    defined = collections.defaultdict(set)
    for module, node in nodes(ast.FunctionDef | ast.AsyncFunctionDef | ast.Attribute | ast.Name):
        if not isinstance(getattr(node, "ctx", None), ast.Load):
            name = getattr(node, "name", None) or getattr(node, "attr", None) or node.id
            defined[package_of(module)].add(name)
    of_named_tuples = {"_asdict", "_fields", "_make", "_replace"}
    defined["_core"].add("_steps")  # `Steps` sets and reads it, and `Algorithm` only carries it.
    defined["searching"].add("_client")  # Dask's
    reaching = [
        f"{module} touches {node.attr}"
        for module, node in nodes(ast.Attribute)
        if is_private(node.attr) and node.attr not in defined[package_of(module)] | of_named_tuples
    ]
    assert reaching == []


def test_only_the_algorithm_packages_know_names_and_settings():
    """Others ask `traits_of`, `objective_of` or the catalog."""
    names = {algorithm.name for algorithm in DEFAULTS}
    looked_up = re.compile(r"(settings|options|params)(\.get\(|\[)'|' in \S*(settings|options)\b")
    outside = ALGORITHM_PACKAGES
    assert [x for x, node in nodes(ast.Constant, outside) if node.value in names] == []
    found = [
        f"{module}: {ast.unparse(node)}"
        for module, node in nodes(ast.Call | ast.Subscript | ast.Compare, outside)
        if looked_up.search(ast.unparse(node))
        and not isinstance(getattr(node, "ctx", None), ast.Store)
        and re.search(r"'(\w+)'", ast.unparse(node))[1] in {k for x in DEFAULTS for k in x.settings}
    ]
    assert found == ["jaxbandit.results._storage: 'bound' in settings"]  # to read old files


def test_the_lab_takes_only_its_declarations_from_search():
    """It needs them to open a search's file."""
    taken = {name for x in MODULES if package_of(x) == "live" for name in imports(x)}
    assert {x.rpartition(".")[2] for x in taken if package_of(x) == "searching"} == {
        "SEARCH",
        "SearchLedger",
    }


def test_no_two_classes_have_one_name():
    uses = collections.Counter(node.name.lstrip("_") for _, node in nodes(ast.ClassDef))
    assert [name for name, count in uses.items() if count > 1] == []


@pytest.mark.parametrize(
    "name",
    [
        "arms.gaussian",
        "data.deconvolution.Deconvolution",
        "data.deconvolution.deconvolve",
        "data.scores.replay",
        "data.tables.read_arms",
        "engine.api.simulate",
        "engine.trace.Trace",
        "live.Status",
        "planning.Plan",
        "results.records.Setup",
        "searching.Found",
    ],
)
def test_released_import_paths_work(name):
    module, _, member = name.rpartition(".")
    found = getattr(importlib.import_module(f"jaxbandit.{module}"), member)
    assert found.__name__ == member and found is getattr(jb, member, found)


@dataclasses.dataclass(frozen=True)
class RoundRobin(Steps):
    """With `round_robin`, all that the file of a new algorithm would hold."""

    goal = GOOD_ARM

    @property
    def capabilities(self):
        return Capabilities(plates=Plates(self.withhold), tags=Tags(Table.arm_in))

    def init(self, context, key):
        return Table.shuffled(context, key, context.n, Tally, due=jnp.inf, mean=-jnp.inf)

    def select(self, context, arms):
        return arms.pull(arms.best("due"))

    def absorb(self, context, arms, pull, reward):
        seen = arms[pull.tag].add(reward)
        return arms.set(pull.tag, seen, due=seen.least_pulled_score, mean=seen.mean)

    def report(self, context, arms):
        mean, slot = arms.best("mean")
        return Recommendation(arms.arm_in(slot), mean, jnp.float32(-jnp.inf), jnp.bool_(False))

    def withhold(self, context, arms, pull):
        return arms.without(pull.tag)


def round_robin():
    traits = Traits(claim=Claim.nothing("It is a toy."))
    return RoundRobin().algorithm("good_arm.round_robin", traits, params={}, options={})


def test_one_export_makes_a_new_algorithm_work_everywhere(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(jb.good_arm, "round_robin", round_robin, raising=False)
    monkeypatch.setattr(jb.good_arm, "__all__", [*jb.good_arm.__all__, "round_robin"])
    monkeypatch.chdir(tmp_path)
    means = [0.1, 0.9, 0.5]

    result = jb.simulate(round_robin(), jb.gaussian(means, 0.01), pulls=30, trials=2)
    assert (result.recommendation().tolist(), result.guarantee) == ([1, 1], "It is a toy.")

    experiment = jb.Experiment.create("e.db", round_robin(), list("abc"), sigma=0.01)
    experiment.tell({request: means[request.arm] for request in experiment.ask(3)})
    status = jb.Experiment("e.db").status()
    assert status.recommendation == "b" and status.guarantee.startswith("It is a toy.")

    assert jb.search(float, means, budget=9, algorithm=round_robin()).best == 0.9

    Path("arms.csv").write_text("label,mean,sigma\na,0.1,0.01\nb,0.9,0.01\nc,0.5,0.01\n")
    for command in "run arms.csv --pulls 30 --trials 2", "live init f.db arms.csv --sigma 1":
        assert main([*command.split(), "--algorithm", "round-robin", "--json"]) == 0
        assert "good_arm.round_robin" in json.dumps(json.loads(capsys.readouterr().out))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("options", "evalue"),
    [({}, "symmetric"), ({"kind": "bernoulli"}, "auto"), ({"sigma": 0.3}, "auto")],
    ids=["guessed rates", "stated rates", "stated sigma"],
)
def test_a_plan_and_an_experiment_choose_the_same_evalue(options, evalue, tmp_path):
    table = pd.DataFrame({"label": list("abc"), "mean": [0.2, 0.5, 0.9], "count": 40})
    arms = jb.read_arms(table, **options)
    plan = jb.plan(arms, threshold=0.6, budget=50, trials=20, deconvolve=False)
    experiment = jb.Experiment.create(tmp_path / "e.db", jb.discovery.evalue_search(0.6), arms)
    assert plan.results["evalue_search"].settings["evalue"] == evalue
    assert f"evalue={evalue!r}" in experiment.status().algorithm
    assert ("--kind bernoulli" in " ".join(plan.summary().split())) == (evalue == "symmetric")


def test_the_pages_plain_algorithm_makes_the_pulls_of_the_engine():
    page, plain = (ROOT / "docs/reference/architecture.md").read_text("utf-8"), {}
    exec(re.search(r"```python\n(.*?)\nkeys, means =", page, re.S)[1], plain)
    n, pulls = plain["N"], plain["PULLS"]
    arms = jb.gaussian(np.linspace(0, 2, n))
    trace = jb.trace(jb.good_arm.infinite_ucb(preset="theory"), arms, pulls=pulls)
    assert (
        trace.brackets.opened_at[trace.brackets.opened_at > 0].tolist() == plain["OPENS"].tolist()
    )

    drawn = brackets_of(trace.initial_state.arms)[: len(plain["SIZES"])]
    start = plain["init"](jax.random.key(0))._replace(
        arms=np.array([np.resize(x, n) for x in drawn])
    )
    means, noise = jnp.asarray(arms.means), jnp.asarray(trace.rewards - arms.means[trace.arms])
    _, made = jax.lax.scan(lambda state, x: plain["step"](state, means, x), start, noise)
    np.testing.assert_array_equal(made, (trace.arms, trace.recommended))
