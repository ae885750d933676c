import dataclasses
import errno
import json
import os

import numpy as np
import pytest

from jaxbandit.results import Sweep, load
from tests.support import FIXTURES
from tests.support import made_up_results as made

LABELS = ["007", "NA", "=1+1", "naïve\n行", "", "end\0", *"abcdefghijklmn"]


def assert_same(first, second):
    assert type(first) is type(second)
    np.testing.assert_equal(dataclasses.asdict(first.setup), dataclasses.asdict(second.setup))
    np.testing.assert_equal(first.record, second.record)


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").tobytes())
    change(header, arrays)
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


@pytest.mark.parametrize(
    "result",
    [
        made.learner(labels=LABELS, interrupted=True),
        made.learner(known=False, settings={"last": None, "first": np.int64(4)}),
        made.minimiser([[0, 1]], [0.5, 0.25], 0.3),
        made.screen(evalues=True, below=True),
        made.discovery([[0]], [0.0], 5),
    ],
    ids=repr,
)
def test_a_result_comes_back_whole_from_the_exact_path(result, tmp_path):
    result.save(str(tmp_path / "run"))
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert_same(load(tmp_path / "run"), result)


def test_a_sweep_stores_shared_arms_once(tmp_path):
    sweep = made.grid(labels=LABELS)
    sweep.save(tmp_path / "grid.npz")
    loaded = load(tmp_path / "grid.npz")
    assert isinstance(loaded, Sweep) and list(loaded.axes.items()) == list(sweep.axes.items())
    for first, second in zip(loaded.results, sweep.results, strict=True):
        assert_same(first, second)
    with np.load(tmp_path / "grid.npz") as archive:
        assert sum(name.startswith(("means", "labels")) for name in archive) == 2


def test_files_of_format_1_still_load():
    result = load(FIXTURES / "result-v1.npz")
    assert result.time_to_good(0.3).tolist() == [1, 4]
    assert result.recommended_label().tolist() == ["γ", "007"]
    cell = load(FIXTURES / "sweep-v1.npz").sel(delta=0.1)
    assert cell.true_discoveries().tolist() == [2, 0]
    assert cell.accepted(0).evalue.round().tolist() == [300, 100]


def test_a_file_of_format_2_loads():
    result = load(FIXTURES / "result-v2.npz")
    assert result.simple_regret().tolist() == [0, 0.25]
    assert result.upper_bound.tolist() == [0.75, 0.75]


def test_only_a_file_that_minimises_is_closed_to_readers_of_format_1(tmp_path):
    highest, lowest = made.good_arm([[0]], [0, 1]), made.minimiser([[0]], [0, 1])
    for saved, version in (highest, 1), (lowest, 2), (Sweep({"a": [1, 2]}, [lowest, highest]), 2):
        saved.save(tmp_path / "run.npz")
        with np.load(tmp_path / "run.npz") as archive:
            assert json.loads(archive["header"].tobytes())["version"] == version
            assert ("cells/0/upper_bound" in archive) == (version == 2)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    made.screen().save(path)

    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*run\.npz"):
        made.learner().save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert_same(load(path), made.screen())


def test_saving_again_keeps_permissions_and_spares_folders(tmp_path):
    path = tmp_path / "run.npz"
    path.touch(0o600)
    made.screen().save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(OSError, match="it is a folder"):
        made.screen().save(tmp_path)


def test_missing_paths_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"run\.npz"):
        made.screen().save(tmp_path / "absent" / "run.npz")
    with pytest.raises(FileNotFoundError, match=r"run\.npz"):
        load(tmp_path / "run.npz")


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_text("label,mean\na,1\n"),
        lambda path: np.savez(path, x=[1]),
        lambda path: np.savez(path, header=[1.5]),
        lambda path: rewrite(path, lambda header, _: header.update(format="other")),
    ],
)
def test_foreign_files_are_refused(write, tmp_path):
    made.screen().save(path := tmp_path / "other.npz")
    write(path)
    with pytest.raises(ValueError, match=r"other\.npz is not a jaxbandit result file"):
        load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(version=5), "is in format 5.*upgrade"),
        (lambda header, _: header["cells"][0].update(n=3), "is damaged"),
        (lambda header, _: header["cells"][0].update(pulls=3), "is damaged"),
        (lambda header, _: header.update(axes={"a": [1, 2]}), "is damaged"),
        (lambda _, arrays: arrays.pop("cells/0/log_evalue"), "is damaged"),
    ],
)
def test_newer_and_inconsistent_files_are_refused(change, message, tmp_path):
    made.screen(evalues=True).save(path := tmp_path / "run.npz")
    rewrite(path, change)
    with pytest.raises(ValueError, match=rf"run\.npz {message}"):
        load(path)


def test_damage_is_refused_or_harmless(tmp_path):
    whole = (FIXTURES / "result-v1.npz").read_bytes()
    original, path = load(FIXTURES / "result-v1.npz"), tmp_path / "run.npz"
    for at in range(4, len(whole), 7):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match=r"run\.npz is damaged"):
            load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :])
        try:
            loaded = load(path)
        except ValueError as error:
            assert "run.npz is" in str(error)
        else:
            assert_same(loaded, original)
