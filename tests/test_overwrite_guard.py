"""No writer replaces an experiment, a checkpoint or a plate with answers."""

import gzip
import io
from pathlib import Path

import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit._files import replacing
from jaxbandit.cli import main
from tests.support import FIXTURES
from tests.support import made_up_results as made

PLATE = '"ticket","label","reward"\n1,"a, b",""\n2,"c",{}\n'
EXPORT = "ticket,label,reward,status\n1,a,0.5,answered\n2,c,{},pending\n"
PROTECTED = {
    "an experiment": (FIXTURES / "experiment-v1.db").read_bytes(),
    "a checkpoint": (FIXTURES / "checkpoint-v1.npz").read_bytes(),
    "a plate with answers": PLATE.format(0).encode("utf-8-sig"),
}


def saved(writer, reward, **options):
    plate = pd.DataFrame({"ticket": [1, 2], "label": ["a", "7"], "reward": [None, reward]})
    getattr(plate, writer)(file := io.BytesIO(), index=False, **options)
    return file.getvalue()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_work(monkeypatch):
    for name in ("simulate", "sweep", "plan"):
        monkeypatch.setitem(vars(jb), name, lambda *_, **__: pytest.fail("the work was started"))


def is_replaced(content, **options):
    Path("file").write_bytes(content)
    try:
        with replacing("file", **options) as file:
            file.write(b"new")
    except FileExistsError:
        assert Path("file").read_bytes() == content
    assert list(Path().iterdir()) == [Path("file")]
    return Path("file").read_bytes() == b"new"


@pytest.mark.parametrize("kind", PROTECTED)
def test_save_refuses_by_content_and_through_a_link(kind):
    Path("kept.npz").write_bytes(PROTECTED[kind])
    Path("link").symlink_to("kept.npz")
    for result, path in (made.screen(), "kept.npz"), (made.grid(), "link"):
        with pytest.raises(FileExistsError, match=f"{path} is {kind}"):
            result.save(path)
    assert Path("kept.npz").read_bytes() == PROTECTED[kind]


@pytest.mark.parametrize("kind", PROTECTED)
def test_a_checkpoints_writer_replaces_only_a_checkpoint(kind):
    assert is_replaced(PROTECTED[kind], checkpoint=True) == (kind == "a checkpoint")


@pytest.mark.parametrize(
    "content",
    [
        b"Ticket;Label;Reward\r\n1;caf\xe9;\r\n2;b;0,5\r\n",
        "ticket\tlabel\treward\r\n1\ta\t1\r\n".encode("utf-16"),
        b"Plate 3\r\rwell, reward, ticket\rA1, 2.5, 1\r",
        (PLATE.format("") + '3,"d",\n' * 20_000 + '4,"e",1\n').encode(),
        EXPORT.format(1).encode(),
        PROTECTED["a checkpoint"][:-100],
    ],
    ids=["semicolons", "utf-16", "retyped", "last row", "filled-in export", "cut checkpoint"],
)
def test_other_forms_are_kept_too(content):
    assert not is_replaced(content)


@pytest.mark.parametrize(
    "content",
    [
        saved("to_excel", 0.5),
        saved("to_parquet", 0.5),
        saved("to_json", 0.5, orient="records"),
        saved("to_csv", 0.5, compression="zip"),
        gzip.compress(PLATE.format(1).encode()),
        b"Result, March\ngene,ticket,Reward (raw)\na,1,pass\n",
        b"gene\tvalue\na\t0.5\n",
    ],
    ids=["xlsx", "parquet", "json", "zip", "gzip", "title", "other names"],
)
def test_a_plate_is_kept_in_any_form_that_can_be_told(content):
    assert not is_replaced(content)


def test_a_workbook_is_replaced_if_it_is_blank_or_was_told():
    assert is_replaced(saved("to_excel", None))
    assert is_replaced(saved("to_excel", 0.5), is_told=lambda *answer: answer == (2, "7", 0.5))


@pytest.mark.parametrize(
    "content",
    [
        b"",
        bytes(range(256)),
        b"PK\x03\x04 and no archive",
        (FIXTURES / "result-v1.npz").read_bytes(),
        PLATE.format("").encode("utf-8-sig"),
        EXPORT.format("").encode("utf-8-sig"),
    ],
    ids=["empty", "binary", "damaged archive", "result", "blank plate", "export"],
)
def test_what_can_be_made_again_is_replaced(content):
    assert is_replaced(content)


@pytest.mark.parametrize("kind", PROTECTED)
@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("run synthetic:screen --output kept", "kept.npz"),
        ("sweep synthetic:screen --grid delta=0.01,0.05 --output kept", "kept.png"),
        ("plan synthetic:screen --budget 9 --plot kept.svg", "kept.svg"),
    ],
)
def test_commands_refuse_before_any_work(command, name, kind, capsys, no_work):
    Path(name).write_bytes(PROTECTED[kind])
    assert main(command.split()) == 1
    assert f"{name} is {kind}" in capsys.readouterr().err
    assert Path(name).read_bytes() == PROTECTED[kind]


@pytest.mark.parametrize("checkpoint", ["run.npz", "./other/../run.png"])
def test_a_run_does_not_write_over_its_own_checkpoint(checkpoint, capsys, no_work):
    assert main(["run", "synthetic:screen", "--output", "run", "--checkpoint", checkpoint]) == 1
    assert "--checkpoint" in capsys.readouterr().err


def test_the_default_output_steps_around_the_checkpoint(monkeypatch):
    monkeypatch.setitem(vars(jb), "simulate", lambda *_, **__: made.learner())
    assert main(["run", "synthetic:screen", "--checkpoint", "output/run-1.npz"]) == 0
    assert sorted(path.name for path in Path("output").iterdir()) == ["run-2.npz", "run-2.png"]
