"""Plates that fail, grids of the wrong plate, positive controls, and each warning's remedy."""

import errno
import re
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit import _files
from jaxbandit.cli import main
from jaxbandit.exceptions import AnswerWarning, GuaranteeWarning
from jaxbandit.log.ledger import RequestState
from tests.support import FIXTURES

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GENES = [f"g{i}" for i in range(40)]
EFFECTS = dict.fromkeys(GENES[:6], 2.5) | {"PLK1": -9.0}
SEARCH = jb.discovery.evalue_search(0.0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "e.db"


@pytest.fixture
def screen(path):
    return jb.Experiment.create(path, SEARCH, GENES, reference="mock")


def read(plate, seed=0):
    noise = np.random.default_rng(seed).normal(12, 1, len(plate))
    return {x: EFFECTS.get(x.label, 0) + y for x, y in zip(plate, noise.round(3), strict=True)}


def grid(path, readings, corner="", digits=3, title=""):
    values = np.reshape([*readings.values()], (8, 12)).round(digits)
    frame = pd.DataFrame(values, pd.Index([*"ABCDEFGH"], name=corner), range(1, 13))
    path.write_text(title + frame.to_csv())
    return path


@pytest.mark.parametrize("noise", [0, 0.5], ids=["flat", "noisy"])
def test_a_dead_plate_is_seen_and_voiding_leaves_the_other_four(noise, screen, path, capsys):
    for number in range(1, 6):
        plate = screen.ask(96, repeats=True)
        if number != 3:
            screen.tell(read(plate, number))  # It is said once.
            continue
        shutil.copy(path, copy := path.with_name("without.db"))
        dead = np.random.default_rng(0).normal(5, noise, 96)
        with pytest.warns(AnswerWarning, match=r"plate 3 may have failed.*void FILE --plate 3"):
            screen.tell(zip(plate, dead, strict=True))
    limits = [screen.plot_plate(x).images[0].get_clim() for x in (1, 3)]
    assert limits[0] == limits[1]
    with warnings.catch_warnings(action="default"):
        assert main(["live", "cancel", str(path), "--plate", "3"]) == 0
    assert "live void" in capsys.readouterr().err
    assert main(["live", "void", str(path), "--plate", "3"]) == 0

    # The same file, in which plate 3 was cancelled unread and the later plates are as they were.
    with screen._session.transaction() as ledger:
        later = [ledger.round(i) for i in (3, 4)]
    (without := jb.Experiment(copy)).cancel(without.pending())
    for rows in later:
        asked = {"arm": rows["arm"].tolist(), "tag": rows["tag"].tolist(), "plate_size": 96}
        without._session.append("ask", **asked)
        without.tell(zip(without.pending(), rows["reward"], strict=True))
    pd.testing.assert_frame_equal(screen.table(), without.table())
    status = screen.status()
    assert sorted(status.discoveries) == GENES[:6] and status.observations == 4 * 96
    assert "voided (plate 3) was picked by its controls" in status.guarantee
    screen.export(log := path.with_name("log.csv"))
    assert pd.read_csv(log).query("status == 'voided'")["reward"].tolist() == pytest.approx(dead)
    assert "voided" in screen.plot_plate(3).get_title() and screen.tell(log).recorded == 0
    with pytest.raises(ValueError, match="was voided"):
        screen.correct({2 * 96 + 1: 12.0})


@pytest.mark.parametrize("history", ["cancel", "correct", "void", "none"])
@pytest.mark.parametrize("form", [{}, {"digits": 1}, {"digits": 0}, {"corner": "Plate 1"}], ids=str)
def test_an_old_grid_never_goes_to_the_new_plate(history, form, screen, tmp_path):
    first = read(screen.ask(96, repeats=True))
    if history != "cancel":
        screen.tell(first)
    else:
        screen.cancel(screen.pending())
    if history == "correct":
        screen.correct(read([*first], 7))
    elif history == "void":
        screen.void(1)
    second = screen.ask(96, repeats=True)
    old = grid(tmp_path / "old.csv", first, **form)
    is_known = history != "cancel" or "corner" in form
    for options in [{}, {"plate": 2}][: 1 + is_known]:
        try:
            assert screen.tell(old, **options).recorded == 0
        except ValueError as error:
            assert "plate 1" in str(error) or "before" in str(error) or "voided" in str(error)
        assert screen.pending() == second
    assert screen.tell(grid(tmp_path / "new.csv", read(second, 1), "Plate 2")).recorded == 96


def test_of_two_plates_only_one_that_has_lost_its_signal_is_doubted(screen):
    screen.tell(read(screen.ask(96, repeats=True)))
    second = read(screen.ask(96, repeats=True), 1)
    with pytest.warns(AnswerWarning, match="does not count yet"):
        screen.tell({request: x - 7 for request, x in [*second.items()][1:]})
    with pytest.warns(AnswerWarning, match="plate 2 may have failed"):
        screen.cancel(screen.pending())
    del second[next(iter(second))]
    screen.correct({request: x + 7 for request, x in second.items()})
    with pytest.warns(AnswerWarning, match="plate 2 may have failed"):
        screen.correct({request: x - 7 for request, x in second.items()})


def test_a_title_or_a_file_name_of_another_plate_raises_the_question(screen, tmp_path):
    screen.tell(read(screen.ask(96, repeats=True)))
    second = read(screen.ask(96, repeats=True), 1)
    for file in (
        grid(tmp_path / "plate_1.csv", second),
        grid(tmp_path / "x", second, title="Plate 1\n"),
    ):
        with pytest.raises(ValueError, match="named after plate 1"):
            screen.tell(file)
    assert screen.tell(file, plate=2).recorded == 96


def test_positive_controls_count_for_nothing_and_give_z_prime(path):
    screen = jb.Experiment.create(path, SEARCH, GENES, reference="mock", positive="PLK1")
    readings = read(plate := screen.ask(96, repeats=True))
    positive, mock = ([y for x, y in readings.items() if x.label == z] for z in ("PLK1", "mock"))
    window = np.mean(mock) - np.mean(positive)
    z_prime = 1 - 3 * (np.std(mock, ddof=1) + np.std(positive, ddof=1)) / window
    assert (len(plate), len(mock), len(positive)) == (96, 8, 4)
    assert screen.tell(readings).notes == (f"Plate 1 has a Z' of {z_prime:.2f}.",)
    status, table = screen.status(), screen.table()
    assert status.z_primes == {1: pytest.approx(z_prime)} and "Z' by plate" in status.summary()
    assert table["verdict"].iloc[-1] == "positive control"
    with pytest.warns(AnswerWarning, match="positive controls read much as its reference does"):
        screen.correct({x: y + 9 for x, y in readings.items() if x.label == "PLK1"})
    pd.testing.assert_frame_equal(screen.table()[:-1], table[:-1])
    for options in {}, {"reference": "PLK1"}:
        with pytest.raises(ValueError, match=r"needs a reference|cannot be both"):
            jb.Experiment.create(path.with_name("f.db"), SEARCH, GENES, positive="PLK1", **options)


def skewed(rng, plate):
    return {x: rng.lognormal(0, 1.2) - 4 for x in plate}


def rates(spread, by_round=0.0):
    def measure(rng, plate):
        level = 0.2 + by_round * (plate[0].plate % 2)
        sizes = [x.count if x.well is None else 2_000 for x in plate]
        chances = level + rng.uniform(-spread, spread, len(plate))
        return {x: (rng.binomial(n, p), n) for x, n, p in zip(plate, sizes, chances, strict=True)}

    return measure


def normal(scale, controls=None, transform=float):
    def measure(rng, plate):
        scales = [controls if controls and x.label == "mock" else scale for x in plate]
        return dict(zip(plate, map(transform, rng.normal(0, scales)), strict=True))

    return measure


def as_read(rng, plate):
    return read(plate, rng.integers(99))


def coins(rng, plate):
    return {x: float(rng.random() < 0.2) for x in plate}


UNIT, COUNTS = {"reward_range": (0, 1)}, {"count": 40_000, "as_counts": True}
ABOVE, CERTIFY = jb.discovery.evalue_search(0.5), jb.good_arm.certify(0.001)
MOCK = {"reference": "mock"}
REMEDIES = {  # The warning; a start that gets it; and each start that it advises.
    r"sigma that is 3\.\d times as large, or with the range": [
        (CERTIFY, {"sigma": 0.1}, {}, normal(0.3)),
        (CERTIFY, {"sigma": 0.37}, {}, normal(0.3)),
        (CERTIFY, {"reward_range": (-2, 2)}, {}, normal(0.3)),
    ],
    "such as logarithms, or start an experiment with a reference or a range": [
        (SEARCH, {}, {}, skewed),
        (SEARCH, {}, {}, normal(1.2)),
        (SEARCH, MOCK, {}, skewed),
        (SEARCH, {"reward_range": (-4, 500)}, {}, skewed),
    ],
    "two values.*Start again with their range": [(ABOVE, {}, {}, coins), (ABOVE, UNIT, {}, coins)],
    "evalue_search with a reference at threshold 0": [
        (ABOVE, UNIT, COUNTS, rates(0, 0.1)),
        (SEARCH, MOCK, COUNTS, rates(0, 0.1)),
    ],
    "ask without as_counts": [(CERTIFY, UNIT, COUNTS, rates(0.1)), (CERTIFY, UNIT, {}, rates(0.1))],
    "a reference that is handled as the arms are": [
        (SEARCH, MOCK, {"controls": 24}, normal(1, controls=0.3)),
        (SEARCH, MOCK, {"controls": 24}, normal(1)),
    ],
    "the references differ.*--positive": [
        (SEARCH, {"reference": ["mock", "PLK1"]}, {}, as_read),
        (SEARCH, MOCK | {"positive": "PLK1"}, {}, as_read),
    ],
}


@pytest.mark.parametrize("warning", REMEDIES)
def test_tell_warns_when_an_assumption_fails_and_every_remedy_works(warning, tmp_path):
    for place, (algorithm, options, form, measure) in enumerate(REMEDIES[warning]):
        experiment = jb.Experiment.create(tmp_path / f"{place}.db", algorithm, GENES, **options)
        rng = np.random.default_rng(0)
        with warnings.catch_warnings(record=True, action="always") as caught:
            for _ in range(6):
                plate = experiment.ask(**{"count": 96, "repeats": True} | form)
                experiment.tell(measure(rng, plate) if plate else {})
        said = [str(x.message) for x in caught if x.category is GuaranteeWarning]
        assert not caught if place else any(re.search(warning, x) for x in said)


def test_a_full_disk_says_that_the_requests_were_made(screen, path, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    output = ["--output", str(path.with_name("plate.csv"))]
    with monkeypatch.context() as patch:
        patch.setattr(_files, "_sync", full)
        assert main(["live", "ask", str(path), "--count", "24", *output]) == 1
    assert "`live ask --pending`" in capsys.readouterr().err
    assert main(["live", "ask", str(path), "--pending", *output]) == 0
    assert len(pd.read_csv(output[1])) == 24


def test_a_stored_experiment_of_format_4_opens_whole(path):
    """See tests/support/stored_experiment.py."""
    experiment = jb.Experiment(shutil.copy(FIXTURES / "experiment-v4.db", path))
    status = experiment.status()
    assert (status.discoveries, status.observations, [*status.z_primes]) == (["g7"], 792, [2, 3])
    assert "voided (plate 4)" in status.guarantee
    with experiment._session.transaction() as ledger:
        assert (ledger.dates, ledger.holds_totals) == ({"2024-05-06": 1}, True)
        assert RequestState.LAPSED in ledger.round(0)["state"].tolist()


def test_a_voided_or_unread_plate_says_what_became_of_it(screen, path, capsys):
    screen.tell(file := grid(path.with_name("read.csv"), read(screen.ask(96, repeats=True))))
    screen.void(1)
    assert "Plate 1 was voided, so its answers do not count." in screen.tell(file).notes
    screen.ask(96, repeats=True)
    assert main(["live", "void", str(path), "--plate", "2"]) == 0
    assert "requests were cancelled" in capsys.readouterr().out and not screen.pending()


@pytest.mark.parametrize(
    ("noise", "word"),
    [
        ({"sigma": 2.0}, "sigma = 2."),
        ({"reward_range": (-1, 1)}, "rewards in [-1, 1]."),
        ({"sigma": 0.5, "reward_range": (-1, 1)}, "sigma = 0.5, and rewards in [-1, 1]."),
    ],
)
def test_the_noise_is_assumed_in_one_sentence(noise, word, path):
    text = jb.Experiment.create(path, SEARCH, GENES, **noise)._session.claim().text
    [sentence] = [x for x in text.split(". ") if re.search("σ|sigma|range|rewards", x)]
    assert f"{sentence}.".endswith(word)
