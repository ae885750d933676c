"""No writer replaces an experiment, a checkpoint or a plate with answers."""

import gzip
import io
import os
import stat
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit import _files
from jaxbandit._overwrite import check_replaceable, replacing
from jaxbandit.cli import main
from jaxbandit.tables import _typed, filled_plates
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


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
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


BY_LABEL = b"label,reward\na,0.5\nb,0.7\nc,0.9\n"
AWKWARD = {
    "unquoted decimal commas": BY_LABEL.replace(b".", b","),
    "a wide footer": BY_LABEL + b"\nmean,,0.7,checked,twice\n",
    "a note after the last column": b"ticket,label,OD\n1,a,\n2,b,0.7,smeared,again\n3,c,\n",
    "short rows": b"ticket,label,reward,OD\n1,a,0.5\n2,b,0.7\n",
    "punctuation in a name": b"Ticket.,label,OD600\n1,a,0.5\n",
    "spaces and empty cells": b"label reward\na\nb 0.7\nc\n",
    "Shift JIS": BY_LABEL + "、遺伝,1\n".encode("shift_jis"),
    "cut UTF-16": BY_LABEL.decode().encode("utf-16")[:-1],
    "cut gzip": gzip.compress(BY_LABEL * 1000)[:-9],
    "cut JSON": b'[{"label": "a", "reward": 0.5}, {"lab',
    "JSON of two lists": b'{"plate": [{"label": "a", "reward": 0.5}], "staff": [{"id": 1}]}',
    "cut Parquet": saved("to_parquet", 0.5)[:-10],
    "a formula": saved("to_excel", "=A2/2"),
    "gzip twice": gzip.compress(gzip.compress(BY_LABEL)),
    "nested archives": zipped({"a": zipped({".b": gzip.compress(BY_LABEL)})}),
    "after a damaged member": zipped({"a": b"PK\x03\x04 and no archive", "b": BY_LABEL}),
}


@pytest.mark.parametrize("form", AWKWARD)
def test_a_plate_is_kept_though_it_cannot_be_told_as_it_is(form):
    assert not is_replaced(AWKWARD[form])


def test_a_readers_grid_is_kept_and_a_map_of_labels_is_not():
    assert not is_replaced(b"Read at 450 nm\n\t1\t2\nA\t0.11\t0.52\nB\t0.14\t0.55\n")
    assert is_replaced(b"Plate 1,1,2\nA,TP53,'7\nB,blank,MYC\n")


def test_answers_on_any_sheet_are_kept():
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        pd.DataFrame().to_excel(book, sheet_name="empty")
        pd.DataFrame({"ticket": [1], "reward": [None]}).to_excel(
            book, sheet_name="blank", index=False
        )
        pd.DataFrame({"ticket": [2], "reward": [0.5]}).to_excel(
            book, sheet_name="done", index=False
        )
    assert not is_replaced(file.getvalue())


def test_a_plate_too_large_to_read_is_kept_and_an_unrelated_file_is_not_read(monkeypatch):
    monkeypatch.setattr(_typed, "MAX_BYTES", 1000)
    assert not is_replaced(BY_LABEL * 100)
    monkeypatch.setattr(filled_plates, "_tables_in", lambda *_: pytest.fail("it was read"))
    assert is_replaced(b"label,mean\n" + b"a,1\n" * 10**6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLATE.format(1).encode(), r"is a plate with answers.*in row 3, column 'reward'"),
        (AWKWARD["Shift JIS"], r"may be a plate.*choose another name.*line 5 is not \S+ text"),
    ],
)
def test_a_refusal_says_what_was_seen(content, message):
    Path("file").write_bytes(content)
    with pytest.raises(FileExistsError, match=message):
        check_replaceable("file")


def test_a_checkpoint_does_not_replace_a_result():
    made.screen().save("run.npz")
    with pytest.raises(FileExistsError, match="is a result file, which a checkpoint never"):
        check_replaceable("run.npz", checkpoint=True)


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot sync a folder")
def test_the_file_and_then_its_folder_are_synced_fully_on_a_mock_of_macos(monkeypatch):
    synced = []

    def fcntl(descriptor, command):
        synced.append((command, stat.S_ISDIR(os.fstat(descriptor).st_mode), Path("file").exists()))
        raise OSError("not supported, as on a network share")

    monkeypatch.setattr(_files, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=fcntl, F_FULLFSYNC=51))
    with replacing("file") as file:
        file.write(b"new")
    assert synced == [(51, False, False), (51, True, True)]


def in_a_workbook(grid):
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        pd.DataFrame({"gain": [50]}).to_excel(book, sheet_name="Settings")
        pd.DataFrame(grid, ["A", "B"], [1, 2]).to_excel(book, sheet_name="Read", startrow=4)
    return file.getvalue()


def test_readings_by_well_are_kept_and_blank_plates_and_maps_are_not():
    grid = "Run 7\n\n\t1\t2\nA\t\t\nB\t{}\t\nEnd\n"
    table = "Well,OD600\nA1,\nA2,{}\n"
    for form, encoding in (grid, "utf-8"), (grid, "utf-16"), (table, "utf-8"):
        assert not is_replaced(form.format("0.5").encode(encoding))
        assert is_replaced(form.format("").encode(encoding))
    assert not is_replaced(in_a_workbook([[None, None], [0.5, None]]))
    assert is_replaced(in_a_workbook([["g1", "g2"], ["g3", None]]))
    assert is_replaced(b'"ticket","label","reward","plate","well"\n1,"7","",1,"A1"\n')
    assert is_replaced(b"Plate 1,1,2,3\nA,label,result,'7\nB,g1,g2,\n")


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
