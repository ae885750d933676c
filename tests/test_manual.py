"""The README, the docs and the notebooks are run as they are written."""

import contextlib
import doctest
import functools
import inspect
import io
import pkgutil
import re
import shlex
import sys
import types
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import jaxbandit as jb
from jaxbandit.cli import main
from tests.test_package import RETURNED, names

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
ALL_NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
INSTALL = nbformat.read(ALL_NOTEBOOKS[0], as_version=4).cells[1].source
NOTEBOOKS = [  # One that needs optional libraries also downloads a model.
    path
    for path in ALL_NOTEBOOKS
    if "optional_libraries" not in nbformat.read(path, as_version=4).metadata
]
EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```(?:\s*^```text\n(.*?)^```)?", re.M | re.S)
"""An example's language, its code, and the output that is pasted directly below it, if any."""
COMMAND = re.compile(r"^\$ jaxbandit (.*)\n((?:[^$\n].*\n|\n)*)", re.M)
"""A command's arguments, and the output that is shown between it and the next command."""
METHODS = (types.FunctionType, classmethod, staticmethod, property, functools.cached_property)


@pytest.fixture(autouse=True)
def offline_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXBANDIT_DATA", str(tmp_path))


def by_name(path):
    return path.name


def is_shown_by(pasted, printed):
    """Spacing is free, and "..." in the pasted output stands for any text, such as a time."""
    leeway = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(pasted, printed, leeway)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=by_name
)
def test_examples_run_and_print_what_is_shown(page):
    namespace = {"__name__": "__main__"}
    for language, code, pasted in EXAMPLE.findall(page.read_text("utf-8")):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as screen:
                exec(compile(code, page.name, "exec"), namespace)
            printed = screen.getvalue()
            assert not pasted or is_shown_by(pasted, printed), f"{code}\nprinted:\n{printed}"
        for command, shown in COMMAND.findall(code.replace("\\\n", "")):
            with (
                contextlib.redirect_stdout(io.StringIO()) as screen,
                contextlib.redirect_stderr(screen),
            ):
                status = main(shlex.split(command, comments=True))
            printed = screen.getvalue()
            assert status == 0, f"{command}\nprinted:\n{printed}"
            assert not shown or is_shown_by(shown, printed), f"{command}\nprinted:\n{printed}"
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=by_name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", EXAMPLE.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_shows_the_output_of_its_examples():
    simulating, stepping = EXAMPLE.findall(PAGES[0].read_text("utf-8"))
    for _, _, pasted in simulating, stepping:
        assert pasted and "..." not in pasted
        assert not is_shown_by(pasted, re.sub(r"\d", "0", pasted))


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    names = [page.relative_to(ROOT).as_posix() for page in PAGES[1:]]
    assert [name for name in names if f"({name})" not in readme] == []


def test_pages_that_the_code_names_exist():
    sources = ["jaxbandit/**/*.py", "experiments/**/*.py", "notebooks/*.ipynb", "tests/**/*.py"]
    named = {
        (path.relative_to(ROOT).as_posix(), page)
        for pattern in sources
        for path in ROOT.glob(pattern)
        for page in re.findall(r"\bdocs/[\w/-]+\.md", path.read_text("utf-8"))
    }
    assert named
    assert sorted((path, page) for path, page in named if not (ROOT / page).exists()) == []


def public(item):
    """`item` and, if it is a module, all the public modules, classes and functions within it."""
    if inspect.ismodule(item) or callable(item):
        yield item
    for name in item.__all__ if inspect.ismodule(item) else ():
        yield from public(getattr(item, name))


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    shown = {jb, jb.results}  # Their contents are spread over the page.
    for path, members in re.findall(r"^::: (\S+)(?:\s+options:\s+members: \[(.*)\])?", page, re.M):
        item = pkgutil.resolve_name(path)
        listed = [getattr(item, name) for name in members.split(", ")] if members else [item]
        shown |= {item, *(inner for member in listed for inner in public(member))}
    assert {*public(jb), *RETURNED} - shown == set()


def is_described(kind, name):
    """Whether a method has a docstring, or a field is among the `Attributes` of its class."""
    member = inspect.getattr_static(kind, name, None)
    if isinstance(member, METHODS):
        return bool(inspect.getdoc(getattr(kind, name)))
    return any(re.search(rf"^ +{name}: ", base.__doc__ or "", re.M) for base in kind.__mro__)


def test_every_public_name_is_described():
    """The API page leaves out whatever no docstring describes."""
    items = {*public(jb), *RETURNED}
    assert [item for item in items if not item.__doc__] == []
    members = (
        (kind, path.removeprefix("."))
        for kind in filter(inspect.isclass, items)
        for path in names(kind, "")
        if re.fullmatch(r"\.\w+", path)
    )
    assert [member for member in members if not is_described(*member)] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=by_name)
def test_notebooks_run_and_draw(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.delenv("XLA_FLAGS")  # They make too many pulls for unoptimised code.
    source = path.read_text("utf-8")
    for many, fewer in {
        "1_000_000)": "2_000)",
        '2_000, \\"pairing': '20, \\"pairing',
        "4_096": "128",
    }.items():
        source = source.replace(many, fewer)
    notebook = NotebookClient(nbformat.reads(source, as_version=4), timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", ALL_NOTEBOOKS, ids=by_name)
def test_notebooks_can_be_read_without_being_run(path):
    """`make notebooks` stores their outputs."""
    opening, install, *cells = nbformat.read(path, as_version=4).cells
    assert opening.cell_type == "markdown" and opening.source.startswith("# ")
    assert install.source == INSTALL and not install.outputs
    code = [cell for cell in cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(2, len(code) + 2))
    assert not any(cell.metadata for cell in code)  # where timings go
    outputs = [output for cell in code for output in cell.outputs]
    pictures = [output.get("data", {}).pop("image/png", None) for output in outputs]
    assert any(pictures) and path.stat().st_size < 200_000
    assert not re.search(r"stderr|ename|pulls/s|/(tmp|home|Users)/|site-packages", str(outputs))


@pytest.mark.parametrize("place", ["installed", "colab", "folder", "elsewhere"])
def test_the_install_cell_is_not_fooled_by_the_unzipped_project(place, tmp_path, monkeypatch):
    (tmp_path / "jaxbandit").mkdir()
    wheel, cell = "jaxbandit-1-py3-none-any.whl", INSTALL
    if place == "installed":
        (tmp_path / "jaxbandit-1.dist-info").mkdir()
    elif place == "colab":
        colab = mock.Mock(**{"files.upload.return_value": {wheel: b""}})
        monkeypatch.setitem(sys.modules, "google.colab", colab)
    elif place == "folder":
        cell = cell.replace('SOURCE = ""', 'SOURCE = "jaxbandit"')
    refusal = pytest.raises(AssertionError, match="Set SOURCE")
    with (
        mock.patch.object(sys, "path", [str(tmp_path)]),
        mock.patch("subprocess.check_call") as pip,
        refusal if place == "elsewhere" else contextlib.nullcontext(),
    ):
        exec(cell, {})
    expected = {"colab": [wheel], "folder": ["jaxbandit"]}.get(place, [])
    assert [call.args[0][-1] for call in pip.mock_calls] == [tmp_path / x for x in expected]
