"""What the reader makes of exports as tools write them, and that its remedies work."""

import json
import re

import pytest

from jaxbandit.cli import main
from tests.tables.conftest import means, remedies

AB = {"a": 0.5, "b": 1}
COUNTED = {"a": 0.1, "b": 0.2, "c": 0.5}
ROWS = "a,1,10 / b,4,20 / c,5,10"
MISSING = "--allow-missing --sigma 1"
READ = {
    "log with row numbers": ("id,engine,success / 1,a,1 / 2,a,0 / 3,b,1 / 4,b,1", "", AB, None),
    "log with times": (
        "at,side,clicked / 2025-01-02 10:00,a,1 / 2025-01-02 10:00,a,0 / 2025-01-02 11:00,b,1",
        "", AB, None,
    ),
    "log with people": ("name,variant,reward / Al,a,1 / Bo,a,0 / Cy,b,1", "", AB, None),
    "log with returning users": (
        "user_id,skin,converted / u1,a,1 / u1,a,0 / u2,b,1 / u2,b,1", "", AB, "2 row.*user_id"
    ),
    "log with numbered arms": (
        ",timestamp,item_id,position,click,segment / 0,2025-01-02 10:00:01,7,1,1,x / "
        "1,2025-01-02 10:00:02,7,2,0,y / 2,2025-01-02 10:00:03,9,1,1,x",
        "--reward click", {"7": 0.5, "9": 1}, "--label segment or --label position",
    ),
    "log with two groupings": (
        "skin,city,reward / a,x,1 / a,y,0 / b,x,1", "", AB, "--label city"
    ),
    "log with a nameless row": ("arm,reward / a,1 / ,1 / a,0 / b,1", "", AB, "no label.*row 3"),
    "one observation each": ("prompt,reward / a,0 / b,1", "", {"a": 0, "b": 1}, None),
    "kinds of space": (
        "arm,reward / a\u202fz,0 / a z,1 / b\u200b,1 / b,1", "", {"a z": 0.5, "b": 1}, None
    ),
    "pass and fail": ("test,result / a,Passed / a,Failed / b,Passed", "", AB, None),
    "true and false": ("test,success / a,TRUE / a,FALSE / b,TRUE", "", AB, None),
    "total first": (f"ad,wins,n / Summe,10,40 / {ROWS}", "", COUNTED, "total.*row 2"),
    "total last": (f"ad,wins,n / {ROWS} / 合計,10,40", "", COUNTED, "total.*row 5"),
    "nameless total": (f"ad,wins,n / {ROWS} / ,10,40", "", COUNTED, "total.*row 5"),
    "two totals": (f"ad,wins,n / {ROWS} / All,10,40 / Account,10,40", "", COUNTED, "2 total"),
    "subtotals": (
        "ad,wins,n / a,1,10 / b,4,20 / Subtotal,5,30 / c,5,10 / Subtotal,5,10 / Alle,10,40",
        "", COUNTED, "3 total",
    ),
    "an arm that is called total": (
        "ad,wins,n / Total Gym,1,2 / b,2,2 / All,3,4", "", {"Total Gym": 0.5, "b": 1}, "1 total"
    ),
    "a total under the dates": (
        "date,skin,wins,n / 01.03.25,a,1,1 / 01.03.25,b,2,2 / 02.03.25,a,1,3 / 02.03.25,b,1,1 / "
        "Total,,5,7", "", AB, "1 total",
    ),
    "daily counts with row numbers": (
        "id,day,model,wins,n / 1,1,a,1,1 / 2,1,b,2,2 / 3,2,a,1,3 / 4,2,b,1,1", "", AB, None
    ),
    "arms within an account": ("account,skin,wins,n / x,a,1,2 / x,b,2,2", "", AB, None),
    "log with written times": (
        "at,side,clicked / Mar 1 09:00:05,a,1 / Mar 1 09:00:05,a,0 / Mar 1 09:00:07,b,1",
        "", AB, None,
    ),
    "log whose days may be the arms": (
        "date,sky,reward / 2025-01-01,a,1 / 2025-01-01,b,1 / 2025-01-02,a,0 / 2025-01-02,b,1",
        "", AB, "--label date",
    ),
    "labels like yes and no": (
        "model,ctr,maker / y,0.5,x / n,1,x", "", {"y": 0.5, "n": 1}, None
    ),
    "other marks of a missing mean": (
        "name,loss / a,0.5 / s,n.d. / t,#NV / u,#¡REF! / v,\\N / w,? / x,OOM / y,FAILED / b,1",
        MISSING, AB, "7 row",
    ),
    "errors among passes": (
        "test,outcome / a,pass / a,ERROR / a,fail / b,skipped / b,pass", MISSING, AB, "2 row"
    ),
    "small percentages": (
        "ad,ctr / a,2.5 / b,0.8 / c,1.5 / d,0.4", "",
        {"a": 0.025, "b": 0.008, "c": 0.015, "d": 0.004}, "percentages",
    ),
    "total of excluded rows too": (
        f"ad,wins,n / {ROWS} / blank,1,5 / All,11,45", "--exclude blank", COUNTED, "total.*row 6"
    ),
    "total of rates": (
        "ad,ctr,n / a,0.1,10 / b,0.2,20 / c,0.5,10 / All,0.25,40", "", COUNTED, "total.*row 5"
    ),
    "counts that add up by chance": (
        "ad,ctr,n / a,0.1,10 / b,0.2,20 / c,0.5,30", "", COUNTED, None
    ),
    "means that add up by chance": (
        "ad,ctr / a,0.1 / b,0.2 / c,0.3", "", {"a": 0.1, "b": 0.2, "c": 0.3}, None
    ),
    "total of means": ("ad,ctr / a,0.1 / b,0.2 / c,0.5 / Total: ads,0.8", "", COUNTED, "row 5"),
    "total of replicates": (
        "gene,rep1,rep2 / a,1,3 / b,2,4 / c,5,3 / Σ,8,10", "", {"a": 2, "b": 3, "c": 4}, "row 5"
    ),
    "two equal arms": ("ad,wins,n / a,1,2 / b,1,2", "", {"a": 0.5, "b": 0.5}, None),
    "a sum that is an arm": (
        "ad,wins,n / a,1,2 / b,2,2 / c,3,4", "--arm-per row", AB | {"c": 0.75}, None
    ),
    "daily counts": (
        "when,skin,wins,n / 1/2/2025,a,1,1 / 1/2/2025,b,0,0 / 2/2/2025,a,1,3 / 2/2/2025,b,5,5",
        "", AB, None,
    ),
    "one arm in two batches": ("batch,name,wins,n / 1,a,1,1 / 1,b,2,2 / 2,a,1,3", "", AB, None),
    "daily totals": (
        "day,name,wins,n / 1,a,1,1 / 1,b,2,2 / 1,All,3,3 / 2,a,1,3 / 2,b,1,1 / 2,All,2,4",
        "", AB, "2 total",
    ),
    "daily rates": ("week,name,ctr,n / 1,a,1,1 / 1,b,1,2 / 2,a,0.375,4", "", AB, None),
    "batches of ratings": (
        "item,1 star,5 stars / a,1,0 / b,0,1 / a,0,3 / b,0,2", "", {"a": 4, "b": 5}, "pooled"
    ),
    "pooling on request": ("name,wins,n / a,1,1 / b,2,2 / a,1,3", "--arm-per label", AB, None),
    "days as arms": (
        "date,wins,n,sky / 2025-01-01,1,2,sun / 2025-01-02,2,2,sun", "",
        {"2025-01-01": 0.5, "2025-01-02": 1}, None,
    ),
    "remarks beside numbered arms": (
        "sku,wins,n,notes / 7,1,2,ok / 9,2,2,", "", {"7": 0.5, "9": 1}, None
    ),
    "nameless arm": ("name,wins,n / a,1,2 / ,2,2", "", {"a": 0.5, "row 3": 1}, "no label.*row 3"),
    "missing replicates": (
        "gene,rep1,rep2,rep3 / a,NA,0.5,#N/A / b,null,NaN,1", MISSING, AB, "4 empty"
    ),
    "a replicate that failed": ("gene,rep1,rep2 / a,0.5,FAILED / b,1,FAILED", MISSING, AB, "2 em"),
    "a replicate of fails": (
        "test,run1,run2 / a,PASS,FAIL / b,FAIL,FAIL", "", {"a": 0.5, "b": 0}, None
    ),
    "replicates beside their spread": (
        "gene,rep1,rep2,rep1_sd,rep2_sd / a,0,1,3,4 / b,1,1,5,6", "", AB, None
    ),
    "no replicate at all": ("gene,rep1,rep2 / a,0,1 / x,NA, / b,1,1", MISSING, AB, "row 3"),
    "missing observation": ("arm,reward / a,0.5 / x,NA / b,1", MISSING, AB, "row 3"),
    "missing mean": ("name,mean / a,0.5 / x,FAILED / b,1", MISSING, AB, "row 3"),
    "missing count": (
        "name,wins,n / a,1,2 / x,NA,2 / y,0,0 / b,2,2", "--allow-missing", AB, "2 row"
    ),
    "missing rating": ("item,1 star,2 stars / b,2,0 / x,-,1", "--allow-missing", {"b": 1}, "row 3"),
    "failed trials": (
        "trial,loss,begun,state / 0,0.5,2025-01-02,FINISHED / 1,9,2025-01-02,CRASHED / "
        "2,,2025-01-03,RUNNING / 3,1,2025-01-03,FINISHED",
        f"--mean loss {MISSING}", {"0": 0.5, "3": 1}, "failed.*row 3",
    ),
    "arms keep their numbers": ("mean / 0.5 / NA / 1", MISSING, {"0": 0.5, "2": 1}, "row 3"),
    "links for a count": ("name,ctr,samples / a,0.5,http://x / b,1,http://y", "", AB, None),
    "a count with a gap": ("name,ctr,n / a,0.5,4 / b,1,", "", AB, "no count.*row 3"),
    "notes for an outcome": ("arm,outcome,reward / a,odd,0 / a,fine,1 / b,odd,1", "", AB, None),
    "percent without a sign": (
        "name,solved / a,50 / b,100", "--mean solved --kind bernoulli", AB, "percentages"
    ),
    "a rate in percent": ("name,conversion rate / a,50 / b,100", "", AB, "percentages"),
    "a rate beside a number": ("name,rate,cost / a,0.5,1.5 / b,1,2.5", "", AB, "--mean cost"),
    "a NUL": ("name,wins,n / a,1,2 / \0b,2,2", "", AB, "NUL.*row 3"),
    "row names": ("wins\tn / a\t1\t2 / b\t2\t2", "", AB, None),
    "row names with commas": ('"ctr","n" / "a",0.5,2 / "b",1,2', "", AB, None),
    "row numbers and spaces": ('"name" "ctr" / "1" "a" 0.5 / "2" "b" 1', "", AB, None),
    "aligned with spaces": ("  name   ctr /      a   0.5 /      b   1.0 ", "", AB, None),
    "arms in columns": (
        "day,a,b / 1,1,1 / 2,0,1 / 3,,1", "--arm-per column --allow-missing", AB, "row 4"
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", READ)
def test_reads(command, case):
    table, flags, expected, warning = READ[case]
    described = command(table, flags)
    assert means(described) == expected and len(described["arms"]) == len(expected)
    said = " ".join(described["reading"]["warnings"])
    assert re.search(warning, said) if warning else said == ""


ASKED = {
    "two rewards": (
        "arm,Reward (raw),Reward (norm) / a,10,1 / a,30,0", {"a": 20}, {"a": 0.5}
    ),
    "a setting called rate": (
        "name,rate,val_loss / a,0.1,2 / b,0.2,3", {"a": 2, "b": 3}, {"a": 0.1, "b": 0.2}
    ),
    "two conditions": (
        "gene,rep1 [wt],rep2 [wt],rep1 [ko],rep2 [ko] / a,1,3,5,9", {"a": 2}, {"a": 7}
    ),
    "two conditions, unnamed": ("gene,rep1,rep2,rep1,rep2 / a,1,3,5,9", {"a": 2}, {"a": 7}),
    "two conditions, numbered on": (
        "gene,rep1 (wt),rep2 (wt),rep3 (ko),rep4 (ko) / a,1,3,5,9", {"a": 2}, {"a": 7}
    ),
    "two conditions, by prefix": (
        "gene,wt_rep1,wt_rep2,ko_rep1,ko_rep2 / a,1,3,5,9", {"a": 2}, {"a": 7}
    ),
    "two conditions, one unnamed": (
        "gene,rep1,rep2,ko_rep1,ko_rep2 / a,1,3,5,9", {"a": 2}, {"a": 7}
    ),
    "two conditions, saved by pandas": (
        "gene,rep1,rep2,rep1.1,rep2.1 / a,1,3,5,9", {"a": 2}, {"a": 7}
    ),
    "two times, with letters": ("gene,T0_A,T0_B,T18_A,T18_B / a,1,3,5,9", {"a": 2}, {"a": 7}),
    "ROUGE alone": ("model,R-1,R-2 / a,40,20", {"a": 40}, {"a": 20}, {"a": 30}),
    "a label for each row": (
        "label,model,success / x,a,1 / y,a,0 / z,b,1", {"x": 1, "y": 0, "z": 1}, AB
    ),
    "ROUGE": ("model,R1,R2,score / a,40,20,7", {"a": 7}, {"a": 40}, {"a": 20}, {"a": 30}),
    "two labels": ("id,skin,city,reward / 1,a,x,1 / 2,a,y,0 / 3,b,x,1", AB, {"x": 1, "y": 0}),
    "tasks that repeat": ("id,model,success / 1,a,1 / 2,a,0 / 1,b,1", {"1": 1, "2": 0}, AB),
    "IDs alone": ("id,reward / 11,1 / 25,0", {"11": 1, "25": 0}),
    "times alone": ("time,reward / 10:01,1 / 10:02,0", {"10:01": 1, "10:02": 0}),
    "a log of scores": (
        "id,skin,score / 1,a,1 / 2,a,0 / 3,b,1", AB, {"1": 1, "2": 0, "3": 1}
    ),
    "a decimal comma": ("name\tmean / a\t1,500", {"a": 1500}, {"a": 1.5}),
    "a missing value": ("name,mean / a,2 / b,#N/A", {"a": 2}),
    "a count of zero": ("name,wins,n / a,1,2 / b,0,0", {"a": 0.5}),
}  # fmt: skip


@pytest.mark.parametrize("case", ASKED)
def test_a_refusal_gives_the_flags_for_each_reading(command, case):
    table, *readings = ASKED[case]
    assert [means(command(table, flags)) for flags in remedies(command(table, ""))] == readings


@pytest.mark.parametrize(
    "table",
    [
        "a,b,c / 1,1,0 / 0,1,0",
        "a,b / 0,1 / 1,1 / 0,1 / 1,1",
        "a,b / 0.25,0.5 / 0.75,1.5",
        "a,b / 0,0 / 1,2",
    ],
)
def test_arms_in_columns_are_suggested_first(command, table):
    assert AB.items() <= means(command(table, remedies(command(table, ""))[0])).items()


@pytest.mark.parametrize(
    "table",
    ["gene,guide,wins,n / x,a,1,2 / x,b,2,2 / y,c,0,2 / y,d,1,4", "kind,wins,n / x,1,2 / x,2,2"],
)
def test_rows_that_are_no_batches_stay_apart(command, table):
    assert [arm["mean"] for arm in command(table, "")["arms"]][:2] == [0.5, 1]


def test_identical_captions_stay_apart(command):
    described = command("caption,funny,somewhat_funny,unfunny / Ha,1,0,1 / Ha,1,1,0", "")
    assert [(arm["label"], arm["mean"]) for arm in described["arms"]] == [("Ha", 0.5), ("Ha", 1)]
    assert described["reading"]["repeated_labels"] == 1


@pytest.mark.parametrize("flags", ["", "--json"])
def test_a_command_says_which_columns_it_used(tmp_path, capsys, flags):
    (path := tmp_path / "ads.csv").write_text("ad,clicks,views\na,1,2\nb,2,2\n")
    assert main(["live", "init", str(tmp_path / "e.db"), str(path), *flags.split()]) == 0
    printed = capsys.readouterr()
    line = "Read ads.csv: label from 'ad'; successes from 'clicks'; count from 'views'"
    assert line in (printed.err if flags else printed.out).splitlines()
    assert not flags or json.loads(printed.out)["arms"] == 2
