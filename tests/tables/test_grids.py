"""The grids of plate readers."""

import numpy as np
import pandas as pd
import pytest

from jaxbandit.tables.grids import read_grid

WELLS = ["A1", "A2", "A3", "B1", "B2", "B3"]
READINGS = [0.5, 1.25, 2.0, 3.5, np.nan, 6.0]
FRAME = pd.DataFrame(np.reshape(READINGS, (2, 3)), ["A", "B"], [1, 2, 3])


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "grid.txt").write_bytes(text.encode(encoding))
        return tmp_path / "grid.txt"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "windows-1252"])
@pytest.mark.parametrize(
    "text",
    [
        'Run\t5" tray, 37 °C\n\n\t1\t2\t3\nA\t0.5\t1.25\t2\nB\t3.5\t\t6\n\nEnd\t12:00\n',
        "<>;01;02;03\r\nA;0,5;1,25;2\r\n\r\nB;3,5;NA;6\r\n",
        ",,1,2,3,\n,A,0.5,1.25,2,450\n,B,3.5,,6,450\nA note\n",
        "Plate\n    1    2    3\na  0.5 1.25  2\nb  3.5   -   6\n",
    ],
    ids=["notes", "decimal commas", "indented and tagged", "aligned"],
)
def test_a_grid_is_found_among_other_text(saved, text, encoding):
    grid = read_grid(saved(text, encoding))
    assert grid.wells == WELLS
    np.testing.assert_array_equal(grid.readings(), READINGS)


def test_a_grid_is_found_in_a_frame_and_on_any_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "run.xlsx") as book:
        pd.DataFrame({"gain": [50]}).to_excel(book, sheet_name="Settings")
        FRAME.to_excel(book, sheet_name="Read", startrow=7, startcol=2)
    for source in path, FRAME, FRAME.reset_index():
        np.testing.assert_array_equal(read_grid(source).readings(), READINGS)


def test_a_part_of_a_plate_keeps_its_wells(saved):
    assert read_grid(saved(",7,8\nC,1,2\nE,3,4\n")).wells == ["C7", "C8", "E7", "E8"]


@pytest.mark.parametrize("text", ["ticket,label,reward\n1,A,2\n2,B,3\n", "x,1,2\nowl,1,2\n", ""])
def test_other_tables_are_no_grids(saved, text):
    assert read_grid(saved(text)) is None


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Run\n,1,2\nA,1,2\n\nB,OVER,4\n", "row 5, column '1': 'OVER' is not a number"),
        (",1,2\nA,1,2\nB,3,4\n\n,1,2\nA,5,6\nB,7,8\n", "2 grids, in rows 1, 5"),
        (",1,2\nA,0,5,0,7\nB,0,3,0,4\n", "more readings than column numbers"),
    ],
)
def test_what_could_be_misread_is_refused(saved, text, said):
    with pytest.raises(ValueError, match=said):
        read_grid(saved(text)).readings()
