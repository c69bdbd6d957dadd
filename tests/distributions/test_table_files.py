"""A table is found in a text file or a workbook, or the cause is named."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pymc_reweight as pmr

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("error::UserWarning")]

VALUES = np.random.default_rng(0).normal(size=(40, 2)).round(3)
TABLE = [["mu", "sigma"], *VALUES.tolist()]


def respelt(spell):
    return [TABLE[0], *([spell(value) for value in row] for row in TABLE[1:])]


LAYOUTS = {
    "title": [["My fit"], [], *TABLE],
    "settings": [["seed", 12], ["chains", 1], [], *TABLE],
    "units": [TABLE[0], ["[m]", "-"], *TABLE[1:]],
    "groups": [["Values", "Values"], *TABLE],
    "empty rows": [TABLE[0], [], *TABLE[1:20], [], [], *TABLE[20:], []],
    "offset": [[], *([None, None, *row] for row in TABLE)],
    "joined": [["My fit"], [], *TABLE[:21], ["My fit"], [], TABLE[0], *TABLE[21:]],
    "note below": [*TABLE, [], ["Source: run 7"]],
    "note beside": [[*row, None, "see me" if k == 3 else None] for k, row in enumerate(TABLE)],
    "row numbers": [[None, *TABLE[0]], *([k, *row] for k, row in enumerate(TABLE[1:]))],
    "minus sign": respelt(lambda x: f"\N{MINUS SIGN}{-x}" if x < 0 else x),
    "decimal commas": respelt(lambda x: str(x).replace(".", ",")),
}


@pytest.fixture(params=[",", ";", "workbook"])
def saved(request, tmp_path):
    def saved(rows):
        if request.param == "workbook":
            return workbook(tmp_path, rows)
        width = max(map(len, rows))
        with (tmp_path / "draws.csv").open("w", newline="", encoding="utf-8") as file:
            padded = (row + [None] * (width - len(row)) for row in rows)
            csv.writer(file, delimiter=request.param).writerows(padded)
        return tmp_path / "draws.csv"

    return saved


def workbook(folder, *sheets):
    book = openpyxl.Workbook(write_only=True)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(folder / "draws.xlsx")
    return folder / "draws.xlsx"


def columns_of(path):
    return {name: x.values.ravel().tolist() for name, x in pmr.as_fit(path)["posterior"].items()}


CLEAN = dict(zip(TABLE[0], VALUES.T.tolist()))
NUMBERED, SUMS = LAYOUTS["row numbers"], VALUES.sum(axis=0).round(2).tolist()
DESCRIBED = pd.DataFrame(VALUES).describe().reset_index().to_numpy().tolist()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_clean_table(saved, layout):
    assert columns_of(saved(LAYOUTS[layout])) == CLEAN


@pytest.mark.parametrize(
    ("rows", "doubt"),
    [
        ([[None, *row] for row in TABLE] + [["Mean", 0.1, 0.2]], "end before.*Mean"),
        ([*LAYOUTS["row numbers"], ["mean", 0.1, 0.2]], "end before.*mean"),
        ([*NUMBERED, [], NUMBERED[0], *DESCRIBED], "end before.*count"),
        ([NUMBERED[0], *DESCRIBED, *NUMBERED[1:]], "start after.*max"),
        ([*NUMBERED, [None, 0.1, 0.2]], "end before"),
        ([*TABLE, [0.1, 0.2, "Mean"]], "end before.*Mean"),
        ([*TABLE, *(row[1:] for row in DESCRIBED)], "counts the others.*last 8"),
        ([*TABLE, SUMS], "adds up.*last 1"),
        ([TABLE[0], [*SUMS, "Total"], *TABLE[1:]], "adds up.*first 1"),
        ([TABLE[0], ["m", "kg"], *TABLE[1:]], "header is taken to be .'mu'"),
    ],
)
def test_a_row_that_is_left_out_on_a_guess_is_named(saved, rows, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert columns_of(saved(rows)) == CLEAN


def test_what_is_kept_on_a_guess_is_named(saved):
    with pytest.warns(UserWarning, match="set apart"):
        pmr.as_fit(saved([*TABLE, [], [0.1, 0.2]]))
    with pytest.warns(UserWarning, match="'state' holds text"):
        pmr.as_fit(saved([[*TABLE[0], "state"], *([*row, "on"] for row in TABLE[1:])]))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (respelt(lambda x: f"({-x})" if x < 0 else x), r"real numbers.*\(0\.536\)"),
        ([TABLE[0], ["about 3", 1.5], *TABLE[1:]], "about 3"),
        ([*TABLE, [], ["a", "b"], *TABLE[1:]], "'a'"),
        (TABLE[1:], "no names"),
        (TABLE[:1], "no rows"),
        ([["mu", None], *TABLE[1:]], "column 2 has numbers, and no name"),
        ([[None, "sigma"], *TABLE[1:]], "column 1 has numbers, and no name"),
        ([[*TABLE[0], None], *([*row, 3] for row in TABLE[1:])], "column 3 has numbers"),
        ([*NUMBERED[:20], ["Total", 1.5, 2.5], *NUMBERED[20:]], "Total.*starts unlike"),
        (
            [["variable", "value"], ["A", 1.5], *(["ab"[int(x > 0)], x] for x in VALUES[:, 0])],
            "'A' on 1",
        ),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(saved, rows, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        pmr.as_fit(saved(rows))


def test_the_sheet_of_draws_is_found(tmp_path):
    notes = [["Notes"], ["seed", 12], ["See the next sheet"]]
    assert columns_of(workbook(tmp_path, [], notes, TABLE, notes)) == CLEAN
    with pytest.warns(UserWarning, match="'Sheet' is read, and not .'Sheet1'"):
        assert columns_of(workbook(tmp_path, TABLE, TABLE + TABLE[1:])) == CLEAN


def test_an_index_in_merged_cells_gives_the_chains(tmp_path):
    index = pd.MultiIndex.from_product([range(2), range(20)], names=["chain", "draw"])
    pd.DataFrame(CLEAN, index).to_excel(tmp_path / "draws.xlsx", startrow=3, startcol=2)
    found = pmr.as_fit(tmp_path / "draws.xlsx")["posterior"]["mu"]
    np.testing.assert_array_equal(found, VALUES[:, 0].reshape(2, 20))


@pytest.mark.parametrize("law", ["standard_cauchy", "standard_normal", "poisson"])
def test_no_draw_or_row_number_is_taken_for_a_total(tmp_path, rng, law):
    for numbered in [True, False] * 10:
        x = getattr(rng, law)(size=50)
        pd.DataFrame({"x": x}).to_csv(tmp_path / "draws.csv", index=numbered)
        assert columns_of(tmp_path / "draws.csv") == {"x": x.tolist()}


def test_a_histogram_whose_first_bar_is_half_of_it_keeps_that_bar(saved):
    rows = [[k, 2 ** (30 - k)] for k in range(30)]
    assert columns_of(saved([["k", "height"], *rows]))["k"] == list(range(30))


def test_a_workbook_keeps_its_numbers_and_dates(tmp_path):
    days = pd.date_range("2024-01-01", periods=2)
    rows = [[day, 1.234, f"0,{k + 1}"] for k, day in enumerate(days)]
    found = pmr.as_fit(workbook(tmp_path, [["day", "a", "b"], *rows]))["posterior"]
    assert (found["day"].values == days.values).all()
    assert found["a"].values.tolist() == [[1.234] * 2] and found["b"].values.tolist() == [
        [0.1, 0.2]
    ]


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("x\n5123,25\n4870,5\n6001,75\n", [5123.25, 4870.5, 6001.75]),
        ("x\n1,25\n2,5\n3,75\n", [25, 5, 75]),
        ("#     x     y\n    1.5  -2.5\n   10.5   3.0\n", [1.5, 10.5]),
        (
            "x,y\n1,1.5,\n2,2.5,\n3,3.5,\n4,4.5,\n5,5.5,7\n6,6.5,\n7,7.5,\n",
            [k + 1.5 for k in range(7)],
        ),
        ('"wrapped\nname",x\n1,1.5\n3,2.5\n', [1.5, 2.5]),
        ("My fit\nx,y\n1.5,1\n2.5,2\n3.5,3\n", [1.5, 2.5, 3.5]),
        ("# (Intercept) x\n1 1.5\n3 2.5\n", [1.5, 2.5]),
        ('"x"\n"1" 2,1257\n"2" -0,5\n"3" 1,25\n', [2.1257, -0.5, 1.25]),
        ("x b[a,c]\n1,5 2,25\n2,5 -3,5\n", [1.5, 2.5]),
        (",x\nrun 1,5\nrun 2,7\n", [5, 7]),
        ("x,b[1,1],b[1,2]\n1.5,2,3\n2.5,3,4\n", [1.5, 2.5]),
    ],
)
def test_text_whose_separator_is_in_doubt(tmp_path, text, wanted):
    (tmp_path / "draws.txt").write_text(text)
    assert columns_of(tmp_path / "draws.txt")["x"] == wanted


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-be", "utf-32"])
def test_names_survive_the_encoding(tmp_path, encoding):
    table = pd.DataFrame(VALUES, columns=["España", "µ"])
    table.to_csv(tmp_path / "draws.csv", encoding=encoding)
    assert columns_of(tmp_path / "draws.csv") == table.to_dict("list")


def test_another_code_page_is_not_misread_in_silence(tmp_path):
    pd.DataFrame(VALUES, columns=["mu", "Москва"]).to_csv(tmp_path / "x.csv", encoding="cp1251")
    with pytest.warns(UserWarning, match="save it as UTF-8"):
        assert columns_of(tmp_path / "x.csv")["mu"] == CLEAN["mu"]
