"""Reports of counts as they really arrive: late, twice, in parts, restated, and as totals."""

import contextlib
import sqlite3
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.cli import main
from jaxbandit.exceptions import AnswerWarning, GuaranteeWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ARMS = ["a", "b", "c"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "e.db"


@pytest.fixture
def test(path):
    return jb.Experiment.create(path, jb.good_arm.certify(0.002), ARMS, reward_range=(0, 1))


def report(date=None, **rows):
    frame = pd.DataFrame([(x, *rows[x]) for x in rows], columns=["label", "clicks", "views"])
    return frame.assign(date=date) if date else frame


def counts(experiment):
    table = experiment.table().set_index("label")
    clicks = (table["mean"].fillna(0) * table["count"]).round()
    return {arm: (int(clicks[arm]), int(table["count"][arm])) for arm in ARMS}


def entries(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return database.execute("SELECT * FROM head").fetchall()


@pytest.mark.parametrize("form", ["dated", "undated", "dated totals"])
@pytest.mark.parametrize("seed", range(8))
def test_however_a_history_is_told_it_counts_once_or_is_refused(form, seed, test, path):
    """A refused report is told again later, with its round if the refusal asks for that."""
    rng, days = np.random.default_rng(seed), 5
    views = rng.integers(800, 3_000, (days, 3)) * (rng.random((days, 3)) > 0.15)
    truth = np.stack([rng.binomial(views, 0.05), views], axis=-1)  # [days, arms, 2]
    shown = truth.cumsum(axis=0) if "totals" in form else truth
    told, waiting = np.zeros((days, 3), bool), []

    def call(method, day, arms, rows, **options):
        date = None if form == "undated" else f"2024-05-{day + 1:02}"
        frame, before = report(date, **{ARMS[x]: rows[x] for x in arms}), entries(path)
        try:
            with warnings.catch_warnings(action="ignore", category=AnswerWarning):
                method(frame, **options, totals=True if "totals" in form else None)
        except ValueError:
            assert entries(path) == before
            return False
        return True

    def tell(day, arms, rows):
        """With no date, a user who is asked knows that day d was asked for as round d + 1."""
        return call(test.tell, day, arms, rows) or (
            form == "undated" and call(test.tell, day, arms, rows, round=day + 1)
        )

    for day in range(days + 1):
        if day < days:
            assert len(test.ask(6_000, as_counts=True)) > 1
            order = rng.permutation(3)
            waiting += [(day, part) for part in np.split(order, [rng.integers(1, 4)]) if len(part)]
        for when, arms in list(waiting):
            if day < days and rng.random() < 0.35:
                continue  # It is late.
            waiting = [x for x in waiting if x[1] is not arms]
            is_wrong = rng.random() < 0.3 and "totals" not in form
            first = shown[when] + is_wrong * np.array([3, 17])
            options = {"round": when + 1} if form == "undated" else {}
            if form == "undated" and when < day:  # Nothing in a late report says that it is late.
                assert call(test.tell, when, arms, first, **options)
            else:
                assert tell(when, arms, first)
            if is_wrong and not call(test.correct, when, arms, shown[when]):
                assert form == "undated" and call(test.correct, when, arms, shown[when], **options)
            told[when, arms] = True
        for when in np.flatnonzero(told.any(axis=1) & (rng.random(days) < 0.4)):
            arms = np.flatnonzero(told[when])
            call(test.tell, when, arms, shown[when])
            if "totals" not in form and (form == "dated" or len(arms) > 1):
                rounded = np.stack([shown[when, :, 0], shown[when, :, 1].round(-1)], axis=-1)
                call(test.tell, when, arms, rounded)
    assert counts(test) == dict(zip(ARMS, map(tuple, truth.sum(axis=0)), strict=True))


@pytest.mark.parametrize("row", [{}, {"c": (0, 0)}], ids=["missing", "no views"])
def test_a_row_that_does_not_come_keeps_no_arm_out_and_counts_when_late(row, test):
    test.ask(3_000, as_counts=True)
    test.tell(report(a=(41, 1_003), b=(38, 998), **row))
    assert "c" in [request.label for request in test.ask(3_000, as_counts=True)]
    with pytest.raises(ValueError, match=r"could be of round 1 or round 2\. Say which"):
        test.tell(report(c=(90, 1_001)))
    assert test.tell(report(c=(90, 1_001)), round=1).recorded == 1
    assert test.tell(report(a=(40, 1_000), b=(44, 990), c=(85, 1_012))).notes[-1].endswith("2.")
    assert counts(test)["c"] == (175, 2_013) and test.status().recommendation == "c"


def test_with_a_reference_a_missing_row_holds_up_its_round_only_until_the_next(path):
    test = jb.Experiment.create(path, jb.discovery.evalue_search(0.0), ARMS, reference="old")
    test.ask(4_000, as_counts=True)
    with pytest.warns(
        AnswerWarning, match="round 1 does not count yet, as it has 1 unanswered row"
    ):
        test.tell(report(a=(300, 1_000), b=(50, 1_000), old=(20, 400)))
    test.ask(4_000, as_counts=True)
    assert test.status().discoveries == ["a"]
    test.tell(report(c=(300, 1_000)), round=1)
    assert sorted(test.status().discoveries) == ["a", "c"]


def test_the_date_picks_the_round_to_correct_and_without_one_it_asks(test, tmp_path):
    monday = {"a": (10, 500), "b": (12, 500)}
    test.tell(report("2024-05-06", **monday))
    test.tell(report("2024-05-07", a=(90, 4_000), b=(95, 4_000)))
    restated = report(pd.Timestamp("2024-05-06"), a=(11, 510), b=(0, 0), c=(9, 480))
    with pytest.raises(ValueError, match="use correct to change it"):
        test.tell(restated)
    with pytest.raises(ValueError, match=r"round 1 \(2024-05-06\) or round 2 \(2024-05-07\)"):
        test.correct(restated.drop(columns="date"))
    with pytest.raises(ValueError, match=r"its date says that it is of round 1"):
        test.correct(restated, round=2)
    with pytest.raises(ValueError, match="no report of 2024-05-09 to correct"):
        test.correct(restated.assign(date="2024-05-09"))
    with pytest.raises(ValueError, match=r"round 1 \(2024-05-06\) or a new round 3"):
        test.tell(report("5/6/2024", **monday))
    assert test.correct(restated).recorded == 3
    assert counts(test) == {"a": (101, 4_510), "b": (95, 4_000), "c": (9, 480)}

    test.void(round="2024-05-07")
    assert counts(test) == {"a": (11, 510), "b": (0, 0), "c": (9, 480)}
    with pytest.raises(ValueError, match="was voided"):
        test.tell(report("2024-05-07", a=(90, 4_000)))
    test.export(log := tmp_path / "log.csv")
    assert test.tell(log).recorded == 0 and "2024-05-07" in log.read_text("utf-8")
    test.export(log)


def test_an_old_report_under_a_new_date_gets_a_warning(test):
    old = report("06/05/2024", a=(41, 1_003), b=(38, 998))
    assert test.tell(old).recorded == test.tell(old.assign(date="6/5/2024")).repeated == 2
    with pytest.warns(AnswerWarning, match=r"those of round 1 \(6/5/2024\).*void this round"):
        test.tell(old.assign(date="07/05/2024"))
    test.void(round="07/05/2024")
    assert counts(test)["a"] == (41, 1_003)


def test_a_day_with_no_views_at_all_changes_nothing(test):
    test.tell(report(a=(41, 1_003), b=(38, 998)))
    assert test.tell(report(a=(0, 0), b=(0, 0))) == (0, 0, 2)


def test_a_file_that_grows_by_a_day_counts_each_day_once(test):
    days = [report(f"week {i}", a=(30 + i, 900), b=(35 - i, 950)) for i in range(3)]
    for end in 1, 2, 3:
        assert test.tell(pd.concat(days[:end]).rename(columns={"date": "when"}), date="when")[
            :2
        ] == (2, 2 * end - 2)
    assert test.tell(days[0].assign(clicks=20), round="week 0 of the next year").recorded == 2


def test_a_round_whose_report_never_comes_can_be_voided(test):
    test.ask(3_000, as_counts=True), test.ask(3_000, as_counts=True)
    with pytest.raises(ValueError, match="voiding a round whose report will never come"):
        test.tell(today := report(a=(41, 1_003), b=(38, 998), c=(40, 999)))
    test.void(round=1)
    assert test.tell(today).recorded == 3 and "voided" not in test.status().guarantee


def totals(day):
    return report(a=(20 * day + day % 2, 500 * day + 3), b=(27 * day, 500 * day + 7))


@pytest.mark.parametrize("asks", [False, True])
def test_running_totals_are_noticed_and_the_option_takes_their_differences(asks, path, capsys):
    test = jb.Experiment.create(path, jb.good_arm.certify(0.002), ARMS[:2], reward_range=(0, 1))
    last = 2 if asks else 3
    with pytest.warns(GuaranteeWarning, match=r"running totals.*--totals"):
        for day in range(1, last + 1):
            test.ask(1_000, as_counts=True) if asks else None
            test.tell(totals(day))
    with pytest.warns(GuaranteeWarning):
        assert test.status().guarantee.startswith("Withdrawn")
    totals(last).to_csv(file := path.with_name("last.csv"), index=False)
    assert main(["live", "tell", str(path), str(file), "--totals"]) == 0
    assert not capsys.readouterr().err and test.status().observations == 1_000 * last + 10

    assert test.tell(totals(5)).recorded == 2  # The option is remembered.
    assert test.tell(totals(1)).recorded == 0
    with pytest.warns(AnswerWarning, match="adds nothing"):
        test.tell(totals(4))
    test.correct(report(a=(25, 600)), round=1)
    assert (test.status().observations, test.status().warnings) == (5_010, [])
    test.void(round=1)
    assert test.status().observations == 5_010 - 600 - 507


def test_traffic_that_really_grows_can_be_declared(test):
    test.tell(totals(1)), test.tell(totals(2))
    with pytest.warns(GuaranteeWarning, match="--no-totals"):
        test.tell(totals(3))
    test.tell(totals(3), totals=False)
    assert (test.status().observations, test.status().warnings) == (6_030, [])


def test_drift_is_said_at_once_with_a_remedy_that_this_test_can_follow(test, path):
    rng = np.random.default_rng(0)

    def days(*rates):
        return report(**{x: (rng.binomial(9_000, rates).sum(), 9_000 * len(rates)) for x in ARMS})

    test.tell(days(0.03))
    with pytest.warns(GuaranteeWarning, match=r"in round 2.*such as a week\.$"):
        test.tell(days(0.06))
    with pytest.warns(GuaranteeWarning, match="drift"):
        jb.Experiment(path).ask(3_000, as_counts=True)
    path.unlink()
    weekly = jb.Experiment.create(path, jb.good_arm.certify(0.002), ARMS, reward_range=(0, 1))
    for _ in range(3):
        weekly.tell(days(*[0.03] * 5, 0.06, 0.06))


def test_a_restated_total_says_when_the_overall_counts_stay(test):
    test.tell(report("2024-05-01", a=(20, 500), b=(0, 0)), totals=True)
    test.tell(report("2024-05-02", a=(45, 1_000)))
    receipt = test.correct(report("2024-05-01", a=(18, 450), b=(0, 0)))
    assert receipt.notes[0] == "1 row had no views."
    assert "have not changed" in receipt.notes[-1] and counts(test)["a"] == (45, 1_000)
    receipt = test.correct(report("2024-05-02", a=(43, 950)))
    assert "have not changed" not in receipt.notes[-1] and counts(test)["a"] == (43, 950)


def test_a_rate_that_is_not_explained_is_clicks_over_views(test):
    test.tell(report(a=(49, 1_970), b=(102, 2_170), c=(113, 2_250)))
    status = test.status()
    assert status.mean < 0.0501 and "rate 5.02%" in status.summary()


def test_status_gives_rates_as_percentages_and_names_the_beaten(test):
    test.tell(report(a=(30, 3_000), b=(180, 3_000), c=(186, 3_000)))
    status = test.status()
    assert status.beaten == ["a"] and 'Beaten: "a"' in status.summary()
    assert "rate 6." in status.summary() and status.summary().count("%") == 2
    assert test.table()["verdict"].tolist() == ["recommended", "undecided", "beaten"]
