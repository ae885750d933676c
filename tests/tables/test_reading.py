"""Each layout and each source of a table, and what is refused."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxbandit.arms import MAX_ARMS
from jaxbandit.tables import _typed
from jaxbandit.tables.reading import read_arms, read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "pilot.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


CLEAN = "label,mean,count\n007,0.123,1200\nNA,0.5,30\nSEPT2,0.75,2500\nCafé,0.25,8\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without bom": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "crlf, declared and blank": ("sep=;\n" + SEMICOLONS + "\n;;\n").replace("\n", "\r\n"),
    "crlf and spaces": CLEAN.replace(",", "  ").replace("\n", " \r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "declared delimiter": "sep=;\n" + SEMICOLONS,
    "percentages": "label,mean,count\n007,12.3%,1200\nNA,50 %,30\nSEPT2,75%,2500\nCafé,25%,8",
    "percent header": "label,Mean (%),n\n007,12.3%,1200\nNA,50%,30\nSEPT2,75%,2500\nCafé,25%,8",
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("2500", '"2,500"'),
    "thousands points": SEMICOLONS.replace("1200", "1.200").replace("2500", "2.500"),
    "thousands spaces": SEMICOLONS.replace("1200", "1\u202f200").replace("2500", "2 500"),
    "full-width digits": CLEAN.replace("0.123", "１２．３％")
    .replace("0.5,", "50%,")
    .replace("0.75", "75%")
    .replace("0.25", "25%"),
    "case": CLEAN.replace("label,mean,count", "LABEL,Mean,COUNT"),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "spaces around quotes": CLEAN.replace("NA,", ' "NA" ,'),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": "Pilot, 3 March\n\n" + CLEAN,
    "title and decimal commas": "Pilot, 2024\nPlate 1, 2\n" + SEMICOLONS,
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "quoted line breaks": CLEAN.replace("count", "count,note").replace(
        ",30", ',30,"one\ntwo, too"'
    ),
}


def assert_clean(arms):
    assert list(arms.labels) == ["007", "NA", "SEPT2", "Café"]
    assert list(arms.means) == [0.123, 0.5, 0.75, 0.25]
    assert list(arms.counts) == [1200, 30, 2500, 8]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_arms(save, form):
    assert_clean(read_arms(save(FORMS[form]), kind="bernoulli"))


def test_a_guessed_code_page_is_announced(save):
    with pytest.warns(UserWarning, match="Windows-1252.*Café"):
        assert_clean(read_arms(save(CLEAN.encode("cp1252")), kind="bernoulli"))
    path = save("name,rate\nЖук,0.5\n".encode("cp1251"))
    assert read_arms(path, encoding="cp1251").labels[0] == "Жук"


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    page = book.create_sheet("Data")
    rows = [[7, 0.123, 1200], ["NA", 0.5, 30], [], ["SEPT2", 0.75, "2,500"], ["Café", 0.25, 8]]
    for row in [["Pilot"], [], ["label", "mean", "count"], *rows]:
        page.append(row)
    page["A4"].number_format = "000"
    book.save(path := tmp_path / "pilot.xlsx")
    assert_clean(read_arms(path, kind="bernoulli", sheet="data"))
    with pytest.warns(UserWarning, match="sheet 'Data' was read"):
        assert_clean(read_arms(path, kind="bernoulli"))
    with pytest.raises(ValueError, match="no sheet 'x'"):
        read_arms(path, sheet="x")


def test_data_frame(save):
    frame = pd.read_csv(save(CLEAN), dtype={"label": str}, keep_default_na=False)
    assert_clean(read_arms(frame, kind="bernoulli"))
    assert_clean(read_arms(frame.set_index("label"), kind="bernoulli", decimal=","))
    frame.loc[1, "mean"] = np.nan
    with pytest.raises(ValueError, match="row 2, column 'mean': the cell is empty"):
        read_arms(frame)


def test_npy(tmp_path):
    np.save(path := tmp_path / "pilot.npy", [1.234, -2e-9])
    assert list(read_arms(path, sigma=2).means) == [1.234, -2e-9]
    np.save(path, [[1, 3], [5, 7], [0, 2]])
    with pytest.warns(UserWarning, match="3 rows were read as arms"):
        assert list(read_arms(path).means) == [2, 6, 1]
    np.save(path, np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="Python objects"):
        read_arms(path)


def test_means_state_their_noise_model(save):
    with pytest.warns(UserWarning, match="success rates"):
        assert read_arms(save("mean\n0,5\n0,25\n")).kind == "bernoulli"
    with pytest.warns(UserWarning, match="sigma 1"):
        assert read_arms(save("mean\n5\n0.25\n")).kind == "gaussian"
    arms = read_arms(save(CLEAN), sigma=3)
    assert (arms.kind, arms.sigma, arms.name) == ("gaussian", 3, "pilot.csv")
    assert list(read_arms(save("mean,sd\n0.5,2\n0.1,3\n")).sigma) == [2, 3]


def test_a_file_without_a_header_keeps_its_first_row(save):
    with pytest.warns(UserWarning, match="row 1 was read as data"):
        assert list(read_arms(save("a,1.5\nb,2.5\n"), sigma=1).means) == [1.5, 2.5]


def test_successes(save):
    path = save("who,good,great,bad,asked\na,1,2,7,10\na,0,1,3,4\n" + "b,0,0,1,1\n")
    for total in ({"count": "Asked"}, {"failures": "bad"}):
        arms = read_arms(path, successes=["good", "great"], **total)
        assert list(arms.labels) == ["a", "a", "b"]
        assert (list(arms.means), list(arms.counts)) == ([0.3, 0.25, 0], [10, 4, 1])


def test_ratings(save):
    path = save("item,5 stars,1 star\na,3,1\nb,0,2\n")
    arms = read_arms(path)
    assert (arms.kind, list(arms.means), list(arms.counts)) == ("categorical", [4, 1], [4, 2])
    assert list(read_arms(path, values=[1, 0]).means) == [0.75, 0]


def test_replicates_pool_their_noise(save):
    path = save("gene,rep1,rep2,rep3\na,1,2,3\nempty,,,\nb,4,8,\n")
    with pytest.warns(UserWarning, match="1 empty cell.*row 4, column 'rep3'"):
        arms = read_arms(path, exclude="empty", allow_missing=True)
    assert (list(arms.means), list(arms.counts)) == ([2, 6], [3, 2])
    assert arms.sigma == pytest.approx(np.sqrt((2 + 8) / 3))


def test_observations(save):
    arms = read_arms(save("arm,reward\nb,1\na,0\nb,0\n"))
    assert (arms.kind, list(arms.labels), list(arms.means)) == ("bernoulli", ["b", "a"], [0.5, 0])
    assert list(read_arms(save("arm,converted\nb,TRUE\na,false\n")).means) == [1, 0]
    arms = read_arms(save("arm,reward\nb,1\na,0\nb,3\n"))
    assert (arms.sigma, list(arms.counts)) == (pytest.approx(np.sqrt(2)), [2, 1])


def test_unquoted_text_in_the_last_column(save):
    captions = ["Well, well, well", '"Open', "plain", 'shut"', '"Half" of it', "last"]
    path = save("wins,n,caption\n" + "".join(f"1,4,{caption}\n" for caption in captions))
    with pytest.warns(UserWarning, match="unquoted"):
        assert list(read_arms(path).labels) == captions


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('wins,n,name\n1,4,"open\n2,4,shut"\n', "row 2 has a quoted cell"),
        ("name,rate\na,0.1\nb,0.4\nTotal,0.3\n", "row 4.*'Total' was read as an arm"),
        ("name,rate\na,0.1\na,0.2\n", "most labels"),
        ("arm,reward\na,1\nA,0\n", "different arms"),
        ("x,0.3\nname,rate\na,0.1\n", "row 1 is above the header"),
    ],
)
def test_doubts_are_announced(save, text, message):
    with pytest.warns(UserWarning, match=message):
        read_arms(save(text))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("name,mean\na,1\n\nb,\n", {}, "row 4, column 'mean': the cell is empty"),
        ("name,mean\na,1\nb,NaN\n", {}, "row 3, column 'mean': 'NaN' is not a number"),
        ("name,mean\na,1e999\n", {}, "too large"),
        ("name,mean\na,5%\nb,7\n", {}, "row 3.*no % sign"),
        ("name;mean\na;0,5\nb;0.25\n", {}, "row 3.*decimal mark"),
        ('name,mean\na,"1,234"\n', {}, "row 2.*give decimal"),
        ("name,mean\na,0,5\nb,0,7\n", {}, "row 2 has more cells"),
        ("name\tmean\na\t0.5\t100\nb\t0.7\t200\n", {}, "row 2 has more cells"),
        ("name,mean,note\na,0,5,ok\nb,1,ok\n", {}, "row 2 has more cells"),
        ("name,mean\na,2\n", {"kind": "bernoulli"}, "row 2.*not a probability"),
        ("name,wins,n\na,5,4\n", {}, "row 2, column 'wins': 5 successes are above"),
        ("name,wins,n\na,0,0\n", {}, "row 2, column 'n': the count is zero"),
        ("name,wins,n\na,1.5,4\n", {}, "row 2, column 'wins'.*not a count"),
        ("name,wins,n\na,1,4\n", {"sigma": 1}, "sigma does not apply"),
        ("name,wins,clicks,n\na,1,2,4\n", {}, "could be any of"),
        ("name,mean,Mean\na,1,2\n", {"mean": "MEAN"}, "both called"),
        ("name,x,y\na,1,2\n", {}, "name the columns.*'x', 'y'"),
        ("name,x\na,1\na,2\n", {}, "labels repeat"),
        ("name,rep1,rep2\na,2,2\n", {}, "give sigma"),
        (CLEAN, {"mean": "score"}, "no column 'score'"),
        (CLEAN, {"exclude": "control"}, "exclude names 'control'"),
        (CLEAN, {"mean": "mean", "reward": "count"}, "only one of"),
        ("name,mean\n", {}, "no rows"),
        ("", {}, "empty"),
        ("name,mean\nCrème brûlée,1\n".encode() + b"\xe9,2\n", {}, "line 3 is not utf-8"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (b"\xd0\xcf\x11\xe0", {}, "save the table as"),
    ],
)
def test_refusals(save, text, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        read_arms(save(text), **options)
    assert "\n" not in str(caught.value)


def test_decimal_settles_an_ambiguous_column(save):
    path = save("name\tmean\na\t1,234\n")
    assert read_arms(path, decimal=",", sigma=1).means[0] == 1.234
    assert read_arms(path, decimal=".", sigma=1).means[0] == 1234


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_CELLS", "MAX_BYTES"])
def test_size_limits(save, monkeypatch, limit):
    monkeypatch.setattr(_typed, limit, 3)
    with pytest.raises(ValueError, match="the limit is 3"):
        read_arms(save(CLEAN))


def test_account(save):
    account = json.loads(json.dumps(read_table(save("Pilot\n" + SEMICOLONS)).account))
    assert (account["delimiter"], account["decimal"], account["header_row"]) == (";", ",", 2)
    assert account["columns"] == {"label": ["label"], "mean": ["mean"], "count": ["count"]}
    assert (account["layout"], len(account["warnings"])) == ("means", 1)


def test_reading_loads_no_jax():
    check = "import sys, jaxbandit.tables.reading; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


@pytest.mark.skipif("JAXBANDIT_DATA" not in os.environ, reason="JAXBANDIT_DATA is not set")
def test_real_files():
    folder = Path(os.environ["JAXBANDIT_DATA"])
    contest = read_arms(folder / "641_summary_KLUCB.csv")
    assert (contest.n, round(contest.means.mean(), 4)) == (9061, 0.2127)
    assert read_arms(folder / "652_summary_KLUCB.csv").n == 10025
    assert read_arms(folder / "559_summary_RandomSamping.csv").n == 138
    with pytest.warns(UserWarning, match="unquoted"):
        assert read_arms(folder / "510_dashboard_export.csv").n == 3905
    replicates = ["1 z w/o controls", "2 z w/o controls"]
    fly = read_arms(folder / "flyData.txt", replicates=replicates, exclude="empty")
    assert (fly.n, len(set(fly.labels))) == (13071, 13045)


@pytest.mark.parametrize("title", ["S.E.M.", "Std. Error", "mean_se"])
def test_a_standard_error_is_scaled_by_the_count(save, title):
    path = save(f"name,mean,{title},n\na,5,0.5,16\nb,7,2,9\n")
    assert list(read_arms(path).sigma) == list(read_arms(path, sigma=title).sigma) == [2, 6]


def test_the_median_stands_in_for_a_sigma_of_zero(save):
    with pytest.warns(UserWarning, match="median of the others, 3, stands in.*row 3"):
        arms = read_arms(save("name,mean,sd\na,5,2\nb,7,0\nc,1,4\nd,1,NA\n"))
    assert list(arms.sigma) == [2, 3, 4, 3]


def test_an_array_of_as_many_arms_as_are_allowed(tmp_path):
    means = np.zeros(MAX_ARMS, np.float16)
    means[-1] = 1
    np.save(path := tmp_path / "pilot.npy", means)
    arms = read_arms(path, kind="bernoulli")
    assert (arms.n, arms.means.argmax()) == (MAX_ARMS, MAX_ARMS - 1)


@pytest.mark.parametrize(
    ("last", "message"),
    [("z,1,5,9", "row 302 has more cells"), ("z,1,x", "row 302, column 'n': 'x' is not a number")],
)
def test_a_fault_far_below_the_header_is_found(save, last, message):
    with pytest.raises(ValueError, match=message):
        read_arms(save("name,wins,n\n" + "".join(f"a{i},1,4\n" for i in range(300)) + last))


def test_text_far_below_the_header_stays_as_typed(save):
    rows = "".join(f"{i}\t1\t4\n" for i in range(300))
    arms = read_arms(save(f"sku\twins\tn\n{rows}007\t3\t1.200\n"))
    assert (arms.labels[-1], arms.counts[-1]) == ("007", 1200)
