"""A reading is silent only if nothing else could be meant, and every suggestion works."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.live.answers import read_plate
from jaxbandit.tables.lists import read_labels
from jaxbandit.tables.reading import read_arms, read_table
from jaxbandit.tables.scores import read_score_rows, read_scores
from jaxbandit.tables.suggestions import Doubt, Unclear
from tests.tables.conftest import means, remedies, said
from tests.tables.test_guesses import ASKED, READ

AB = {"a": 0.5, "b": 1}
EPOCHS = "a,x,1,1 / a,x,2,0 / a,y,1,0 / a,y,2,1 / b,x,1,1 / b,x,2,1 / b,y,1,1 / b,y,2,1"
FILTERS = EPOCHS.replace(",1,", ",strict,").replace(",2,", ",loose,")

EXPORTS = {
    "headlines within tests": (
        ",made_at,trial_id,teaser,headline,views,clicks,won / "
        "0,2020-05-01 09:00,k,More,a,10,5,False / 1,2020-05-01 09:01,k,More,b,10,10,True / "
        "2,2020-05-02 09:00,m,More,c,20,5,True",
        "", AB | {"c": 0.25}, None,
    ),
    "ratings by numbered people": (
        "reader_id,book_id,rating,timestamp / 7,40,1,99 / 7,55,4,98 / 8,40,2,97 / 8,55,5,96",
        "--replay --label book_id", {"40": 1.5, "55": 4.5}, None,
    ),
    "ratings by users": (
        "userId,songId,rating / 7,40,1 / 7,55,4 / 8,40,2 / 8,55,5",
        "--replay", {"40": 1.5, "55": 4.5}, None,
    ),
    "numbered variants beside a grouping": (
        "Region,Offer,month,spend / N,1,1,2 / N,2,1,4 / S,1,1,6 / S,2,1,9",
        "--reward spend", {"N": 3, "S": 7.5}, "'Region'.*--label Offer$",
    ),
    "a tag after each row": (
        "\t1\t2 / A\t1\t10\tRFU / B\t3\t30\tRFU", "--header-row 1 --arm-per column",
        {"1": 2, "2": 20}, "'RFU'",
    ),
    "a wavelength after each row": (
        "\t1\t2 / A\t1\t10\t450 / B\t3\t30\t450", "--arm-per column --header-row 1",
        {"1": 2, "2": 20}, "'450'",
    ),
    "repeated titles, saved by pandas": (
        "name,Run,Run.1,Run.2 / a,0,0.5,1 / b,3,0,0", "", AB, None
    ),
    "a replicate with a remark": (
        "name,rep1,rep2,rep3 redone / a,0,1,4 / b,1,1,5", "", AB, "rep1 rep2 'rep3 redone'"
    ),
    "a plate's grid": (
        "Protocol;Growth /  / <>;1;2 / A;2,5;3,5 / B;4,5; /  / End of run", "--sigma 1",
        {"A1": 2.5, "A2": 3.5, "B1": 4.5}, "grid",
    ),
    "candidates called A and B": ("model,1,2 / A,0,1 / B,1,1", "--replay", {"A": .5, "B": 1}, None),
    "notes below": (
        "ctr,well / 0.5,a / 1,b / Read by: reader 2, / saved as run.x,", "", AB, "'Read by"
    ),
    "wide notes below": (
        "name,wins,n / a,1,2 / b,2,2 /  / Source: one, two, three, four", "", AB, "'Source"
    ),
    "notes above and below": (
        "# Run 4 / # Gain: high / ctr,well / 0.5,a / 1,b / Read by: reader 2, / * blanked,",
        "", AB, "'Read by",
    ),
    "two ways to write an accent": (
        "arm,reward / \u00e9,1 / e\u0301,0 / b,1", "", {"\u00e9": 0.5, "b": 1}, None
    ),
    "ratings beside remarks": (
        "user_id,song_id,rating,notes, / 7,40,1,ok, / 7,55,4,, / 8,40,2,, / 8,55,5,ok,",
        "--replay", {"40": 1.5, "55": 4.5}, None,
    ),
    "ratings of numbered films": (
        "user,film,rating / 7,40,1 / 7,55,4 / 8,40,2 / 8,55,5",
        "--replay", {"40": 1.5, "55": 4.5}, None,
    ),
    "a long table of bare numbers": (
        "judge,wine,points / 7,40,1 / 7,55,4 / 8,40,3 / 8,55,3", "--replay",
        {"0": 16, "1": 22, "2": 17, "3": 22}, "--label wine --item judge --reward points",
    ),
    "doses beside a grouping": (
        "dose,site,reward / 0.5,a,0 / 0.5,b,1 / 1.5,a,1 / 1.5,b,1", "", AB, "--label dose$"
    ),
    "means that count up": ("yield / 1 / 2 / 3", "--sigma 1", {"0": 1, "1": 2, "2": 3}, None),
    "grades": ("model,task,score / a,x,P / a,y,P / b,x,C / b,y,C", "--replay", AB, None),
    "grades side by side": ("model,x,y,z,w / a,C,I,N,C / b,C,C,C,C", "--replay", AB, None),
    "groups called C and I": ("group,reward / C,1 / C,0 / I,1", "", {"C": 0.5, "I": 1}, None),
    "epochs": (f"model,task,epoch,score / {EPOCHS}", "--replay", AB, None),
    "settings that look like epochs": (
        f"model,task,beams,score / {EPOCHS}", "--replay", AB, r"--label model\+beams"
    ),
    "seeds and times beside scores": (
        "model,random_seed,q1,q2,fit_time,rank / a,7,0,1,3.5,2 / b,9,1,1,4.5,1", "--replay", AB,
        "no scores were read from .*'random_seed', 'fit_time', 'rank'",
    ),
    "scores by seed": ("model,seed_1,seed_2 / a,0,1 / b,1,1", "--replay", AB, None),
    "a seed beside the score": ("name,seed,yield / a,7,0.5 / b,9,1", "--sigma 1", AB, None),
    "revenue beside conversions": (
        "arm,converted,revenue / a,1,9 / a,0,0 / b,1,4", "", AB, "--reward revenue$"
    ),
    "a rate that the counts give": ("ad,clicks,views,ctr / a,1,2,0.5 / b,3,3,1", "", AB, None),
    "a rival with gaps": (
        "name,score,loss / a,0.5,3 / b,1,", "--sigma 1", AB, "--mean loss --allow-missing$"
    ),
    "a second exclusion": (
        "name,ctr / a,0.5 / x,0 / b,1 / Mean,0.7", "--exclude x", AB | {"Mean": 0.7},
        "--exclude x Mean$",
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", EXPORTS)
def test_exports(command, case):
    table, flags, expected, warning = EXPORTS[case]
    described = command(table, flags)
    assert means(described) == expected
    assert re.search(warning, said(described)) if warning else said(described) == ""


CHOICES = {
    "a row for each visitor": (
        "Visitor ID,Variant,Clicks,Conversions / 1,a,4,1 / 2,a,2,0 / 3,b,6,1", "",
        [AB, {"a": 3, "b": 6}],
    ),
    "successes without counts": ("name,good,asked / a,1,2 / b,2,2", "--successes good", [AB]),
    "only a time": ("name,run_time / a,0.5 / b,1", "", [AB]),
    "only an index": (
        '[{"case_id": "x", "trial_index": 0, "stats": [{"mean": 1}]}, '
        '{"case_id": "y", "trial_index": 1, "stats": [{"mean": 0}]}]', "", [],
    ),
    "two identifiers": (
        "reader_id,book_id,rating / 7,40,1 / 7,55,4 / 8,40,2 / 8,55,5", "--replay",
        [{"7": 2.5, "8": 3.5}, {"40": 1.5, "55": 4.5}],
    ),
    "filters": (
        f"model,doc_id,filter,score / {FILTERS}", "--replay",
        [{"a / strict": 0.5, "a / loose": 0.5, "b / strict": 1, "b / loose": 1}, AB, AB],
    ),
    "a mistyped last row": ("name,mean / a,1 / b,see below", "", []),
    "gaps, and then a bad count": ("name,wins,n / a,1,-4 / b,,2", "", []),
}  # fmt: skip


@pytest.mark.parametrize("case", CHOICES)
def test_a_choice_that_rests_on_nothing_is_left_to_the_user(command, case):
    table, flags, readings = CHOICES[case]
    assert isinstance(refusal := command(table, flags), str)
    assert [means(command(table, f"{flags} {x}")) for x in remedies(refusal)] == readings


def test_a_dead_end_is_explained(command):
    assert "'-4' is not a count" in command("name,wins,n / a,1,-4 / b,,2")


def test_a_list_of_labels_suggests_only_what_it_takes(tmp_path):
    (path := tmp_path / "t.csv").write_text("skin,city,clicked,spend\na,x,1,2\na,y,0,3\nb,x,1,5\n")
    labels, account = read_labels(path)
    assert labels == ["a", "b"]
    assert [doubt.remedies for doubt in account["warnings"]] == [({"label": "city"},)]


def test_a_plate_suggests_only_what_can_be_recorded(tmp_path):
    (path := tmp_path / "plate.csv").write_text("ticket,reward,count\n1,2.5,4\n")
    with pytest.raises(Unclear, match=r"; give reward='reward'$"):  # 2.5 cannot be successes.
        read_plate(path)


def test_ratings_that_are_headed_by_numbers_are_suggested(command):
    table = "Product,1,2,3 / tea,1,0,3 / juice,2,2,0"
    assert means(command(table, remedies(command(table))[0])) == {"tea": 2.5, "juice": 1.5}


def test_an_argument_that_takes_no_options_says_what_to_give_it(tmp_path):
    log = pd.DataFrame({"group": list("abab"), "page": list("xxyy"), "reward": [1, 2, 3, 5]})
    start = {"algorithm": jb.discovery.evalue_search(0), "arms": ["a", "b"], "sigma": 1}
    with pytest.warns(UserWarning, match=r"label='page', but pilot takes no options.*'reward'"):
        jb.Experiment.create(tmp_path / "doubtful.db", pilot=log, **start)
    plain = log.rename(columns={"group": "label"})[["label", "reward"]]
    with warnings.catch_warnings(action="error"):
        jb.Experiment.create(tmp_path / "plain.db", pilot=plain, **start)
    scores = pd.DataFrame({"model": ["a", "b"], "task": "x", "score": [0, 1], "reward": [1, 0]})
    with pytest.raises(ValueError, match=r"reward='score'.*, but reuse takes no options"):
        jb.search(lambda *_: 0, ["a", "b"], items=["x"], budget=2, reuse=scores)
    with pytest.raises(ValueError, match=r"mean='accuracy'.*, but plan takes no such options"):
        jb.plan(pd.DataFrame({"name": ["a", "b"], "accuracy": [0, 1], "rate": [1, 0]}), budget=9)


def test_the_released_import_paths_keep_their_names():
    from jaxbandit.data import deconvolution, scores, tables

    frame = pd.DataFrame({"model": ["a", "b"], "q1": [1, 0], "q2": [1, 1]})
    assert isinstance(scores.read_scores(frame), tables.Table) and "item" in scores.TABLE_OPTIONS
    table = tables.read_table(frame, replicates=["q1", "q2"])
    assert isinstance(table, tables.Table) and callable(tables.account_of)
    assert (deconvolution.DEFAULT_GRID_POINTS, deconvolution.MAX_GRID_POINTS) == (161, 2048)


def test_notes_below_a_sheet(tmp_path):
    rows = [["a", 0.5], ["b", 1], ["* measured twice", None]]
    pd.DataFrame(rows, columns=["name", "ctr"]).to_excel(path := tmp_path / "t.xlsx", index=False)
    with pytest.warns(UserWarning, match="notes below"):
        assert read_arms(path).means.tolist() == [0.5, 1]


def test_a_last_cell_of_several_lines_is_no_note(tmp_path):
    (path := tmp_path / "t.csv").write_text('ctr,name\n0.5,a\n1,"b\nNote: c"\n')
    assert read_arms(path).labels.tolist() == ["a", "b\nNote: c"]


def suggested(read, source):
    try:
        doubts = [x for x in read(source).warnings if isinstance(x, Doubt)]
    except Unclear as refusal:
        return refusal.args[1]
    except ValueError:
        return []
    return [remedy for doubt in doubts for remedy in doubt.remedies]


def test_every_suggestion_for_every_table_reads(tmp_path):
    """Each table of these tests, with no options, as arms and as a replay."""
    followed = 0
    for table, *_ in (*READ.values(), *ASKED.values(), *EXPORTS.values(), *CHOICES.values()):
        (path := tmp_path / "t.csv").write_text(table.replace(" / ", "\n") + "\n", "utf-8")
        for read in (read_table, read_scores):
            for remedy in suggested(read, path):
                followed += read(path, **remedy).arms.n > 0
    assert followed > 150


def clean_table(rng):
    """A reader, and a table that it reads with no doubt about the columns."""
    n, label = int(rng.integers(3, 7)), rng.choice(["arm", "name", "model", "skin", "Blend"])
    arms, long = [f"{x}-arm" for x in "uvwxyz"[:n]], 4 * n
    score = rng.choice(["mean", "score", "accuracy", "yield"])
    reward = rng.choice(["reward", "outcome", "converted"])
    items = np.repeat(list("pqrs"), n)
    tables = [
        (read_table, {label: arms, score: rng.normal(size=n)}),
        (read_table, {label: arms, "clicks": rng.integers(9, 50, n), "views": [90] * n}),
        (read_table, {label: arms} | {f"rep{i}": rng.normal(size=n) for i in (1, 2, 3)}),
        (read_table, {label: arms, "1 star": rng.integers(1, 99, n), "5 stars": [7] * n}),
        (read_table, {label: arms * 4, reward: rng.integers(2, size=long)}),
        (read_scores, {label: arms} | {f"q{i}": rng.random(n) for i in range(4)}),
        (read_scores, {label: arms * 4, "question": items, "score": rng.random(long)}),
    ]
    read, columns = tables[rng.integers(len(tables))]
    return read, pd.DataFrame(columns)


def distractors(rows, rng):
    """Columns that real exports carry beside the label and the score, by name."""

    def few(*values):
        return rng.choice(values, rows)

    def distinct(prefix):
        return [f"{prefix}{i}" for i in rng.permutation(rows) + 100]

    return {
        "id": np.arange(rows), "user_id": distinct("u"), "run_id": rng.integers(1e6, size=rows),
        "trialIndex": few(0, 1, 2), "seed": few(1, 7, 42), "random_state": few(1, 7, 42),
        "rank": rng.permutation(rows) + 1, "fit_time": rng.random(rows), "cost": rng.random(rows),
        "latency_ms": rng.integers(20, 900, rows), "price": rng.random(rows) * 50,
        "tokens": rng.integers(2, 80, rows), "value": rng.random(rows), "loss": rng.random(rows),
        "date": few("2025-03-01", "2025-03-02"), "week": few(1, 2, 3), "mobile": few(True, False),
        "country": few("FR", "JP", "BR"), "group": few("old", "new"), "title": distinct("T"),
        "description": distinct("about "), "owner": ["lab"] * rows, "notes": few("", "", "odd"),
        "version": few(1, 2), "store": few(11, 12, 13), "item_id": few(501, 502),
    }  # fmt: skip


def outcome(read, frame):
    """The arms, or None if the table is refused; and all that was said."""
    try:
        table = read(frame)
    except ValueError as refusal:
        return None, str(refusal)
    return (table.arms.labels.tolist(), table.arms.means.tolist()), " ".join(table.warnings)


def distraction(seed):
    """What comes of adding up to three columns to a clean table: "unchanged", or how it is told."""
    rng = np.random.default_rng(seed)
    read, frame = clean_table(rng)
    expected, _ = outcome(read, frame)
    assert expected is not None
    pool = distractors(len(frame), rng)
    added = rng.choice(list(pool), rng.integers(1, 4), replace=False).tolist()
    for name in added:
        frame.insert(int(rng.integers(frame.shape[1] + 1)), name, pool[name])
    found, text = outcome(read, frame)
    if found == expected:
        return "unchanged"
    assert any(repr(name) in text for name in added), f"seed {seed}: {text}\n{frame}"
    return "refused" if found is None else "warned"


def test_a_distracting_column_changes_nothing_or_is_named():
    outcomes = [distraction(seed) for seed in range(300)]
    assert outcomes.count("unchanged") > 150  # Refusing everything would pass the rest.


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("model,question,score\na,x,1\nb,y,0\n", ["a x 1.0", "b y 0.0"]),
        ("model,task,run,score\na,x,1,1\na,x,2,0\nb,x,1,\n", ["a x 1.0", "a x 0.0"]),
        ("model,x,y\n007,1,\nb,0,1\n", ["007 x 1.0", "b x 0.0", "b y 1.0"]),
        ("question,a,b\nx,1,0\ny,,1\n", ["a x 1.0", "b x 0.0", "b y 1.0"]),
        ("label,item,score\na,0,1\n", ["a 0 1.0"]),
    ],
)
def test_rows_of_scores_may_lack_or_repeat_pairs(tmp_path, text, rows):
    (path := tmp_path / "scores.csv").write_text(text)
    with warnings.catch_warnings(action="error"):
        frame = read_score_rows(path)
    assert list(frame) == ["label", "item", "score"]
    assert [" ".join(map(str, row)) for row in frame.to_numpy()] == rows
