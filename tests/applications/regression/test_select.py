"""A fault in a table is named, with its row and column, and nothing is dropped unasked."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

import wpcg
from tests.tables.conftest import frame, save  # noqa: F401
from wpcg.applications.regression.table import table
from wpcg.core import limits

# ruff: noqa: F811


def with_cell(frame, column, value, row=5):
    """Row 5 of a frame is row 7 of its file."""
    frame = frame.astype({column: object})
    frame.loc[row, column] = value
    return frame


FAULTS = [
    (lambda f: with_cell(f, "age", ""), "'age' has a missing value in row 7 "),
    (lambda f: with_cell(f, "age", "N/A"), r"'age' has a missing value \('N/A'\) in row 7 "),
    (lambda f: with_cell(f, "city", "?"), "'city' has a missing value .* row 7 "),
    (lambda f: with_cell(f, "outcome", ""), "'outcome' has a missing value in row 7 "),
    (lambda f: with_cell(f, "age", "old"), "'age' should hold numbers, but has 'old' in row 7 "),
    (lambda f: with_cell(f, "age", "inf"), "'age' is infinite in row 7 "),
    (lambda f: with_cell(f, "income", "12,5"), "'income' mixes decimal marks.*'12,5' in row 7 "),
    (lambda f: with_cell(f, "income", "5%"), "'income' mixes units.*'5%' in row 7 "),
    (lambda f: with_cell(f, "city", "OSLO."), "'OSLO.' in row 7 .*Spell them alike"),
    (lambda f: with_cell(f, "outcome", 2), "3 different values.*'2' in row 7 "),
    (lambda f: f.assign(outcome=1), "'outcome' has only one class"),
    (lambda f: f.assign(label=f.outcome), "'label' duplicates the target"),
    (lambda f: f.assign(day=pd.date_range("2020", periods=24)), "'day' holds dates"),
    (lambda f: f.assign(w=[f"{i} kg" for i in range(24)]), "'w' looks like numbers with text"),
    (lambda f: f.assign(intercept=f.age**2), "two parameters named 'intercept'"),
    (lambda f: f.rename(columns={"income": "age"}), "Columns 1 and 3 .* duplicate name 'age'"),
    (lambda f: f.rename(columns={"outcome": "outcomes"}), "Did you mean 'outcomes'"),
    (lambda f: f.to_csv(index=False, header=False), "no header row.*from 1 to 5"),
    (lambda f: f.to_csv(index=False) + "Total,1,2,,12\n", "Row 26 .*skip_footer=1"),
    (lambda f: f.to_csv(index=False) + "Source: a survey\n", "row 26 .*skip_footer=1"),
    (lambda f: f.to_csv(index=False) + "1,2,3,Oslo,Norway,1\n", "Row 26 .* more cells"),
    (lambda f: f.to_csv(index=False) + '1,2,3,"Oslo,1\n', "quote left open"),
    (lambda f: f.to_csv(index=False).encode() + b"1,2,3,K\xf6ln,1\n", "UTF-8 except in line 26"),
    (lambda f: f.head(0), "no rows of data"),
    (lambda f: "", "is empty"),
    (lambda f: f.to_json(), "HTML, XML or JSON"),
    (lambda f: b"PK\x03\x04 cut short", "damaged"),
    (lambda f: bytes(range(256)), "not a table"),
]


@pytest.mark.parametrize(("change", "message"), FAULTS)
def test_faults_are_named(change, message, frame, save):
    with pytest.raises(wpcg.InputError, match=message):
        table(save(change(frame)), "outcome")


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("site", 3, "constant"),
        ("site", "A", "constant"),
        ("site", "", "empty"),
        ("patient_id", range(100, 124), "ID"),
        ("code", [f"P{i}" for i in range(24)], "ID"),
    ],
)
def test_a_column_without_information_is_left_out_with_a_note(name, cells, reason, frame, save):
    problem = table(save(frame.assign(**{name: cells})), "outcome")
    assert problem.names == wpcg.glm(frame, "outcome").names
    assert any(f"Left out column '{name}'" in note and reason in note for note in problem.notes)


@pytest.mark.parametrize("cell", [3, "A"])
def test_a_constant_column_that_was_asked_for_is_refused(cell, frame):
    with pytest.raises(wpcg.InputError, match="'site' is constant"):
        wpcg.glm(frame.assign(site=cell), formula="outcome ~ age + site")


def test_row_numbers_are_the_spreadsheets(frame, save, tmp_path):
    faulty = with_cell(frame, "age", "old")
    faulty.to_excel(tmp_path / "t.xlsx", index=False, startrow=2)
    for path in (tmp_path / "t.xlsx", save("Title\n\n" + faulty.to_csv(index=False))):
        with pytest.raises(wpcg.InputError, match="'old' in row 9 "):
            table(str(path), "outcome")


def test_rows_are_dropped_only_when_asked(frame, save):
    path = save(with_cell(frame, "age", "NA"))
    problem = table(path, "outcome", standardize=False, missing="drop")
    np.testing.assert_array_equal(problem.X[:, 1], frame.age.drop(5))
    assert any("Left out 1 of 24 rows" in note and "row 7" in note for note in problem.notes)
    assert len(table(path, "outcome", drop="age").y) == 24  # a gap in an unused column is no gap


def test_choice_of_columns(frame, save):
    path = save(frame.assign(id=range(24), dose=[10, 2, 1] * 8))
    problem = table(path, "outcome", columns=["DOSE", "id"], categorical=["dose"])
    assert problem.names == ["intercept", "dose[2]", "dose[10]", "id"]


def test_declared_levels_may_differ_in_case_and_keep_their_order(frame):
    genes = frame.assign(gene=["AA", "Aa", "aa"] * 8)[["gene", "outcome"]]
    assert wpcg.glm(genes, "outcome", categorical=["gene"]).names[1:] == ["gene[Aa]", "gene[aa]"]
    genes["gene"] = pd.Categorical(genes.gene, ["aa", "unused", "Aa", "AA"])
    assert wpcg.glm(genes, "outcome").names[1:] == ["gene[Aa]", "gene[AA]"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(months=12 * f.age), "'months' is a rescaled copy of 'age'"),
        (lambda f: f.assign(n=range(100, 124)), "'n' looks like an ID"),
        (lambda f: f.assign(subject=[1, 2, 3] * 8), r"seems to label groups.*1 \| subject"),
        (lambda f: f.assign(years=f.age), "Left out column 'years': it duplicates 'age'"),
        (lambda f: f.assign(town=f.city), "Left out column 'town': it duplicates 'city'"),
        (lambda f: with_cell(f, "city", "Olso"), "'Olso' only in row 7 "),
    ],
)
def test_doubtful_columns_warn(change, message, frame, save):
    with pytest.warns(wpcg.WpcgWarning, match=message):
        table(save(change(frame)), "outcome")


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(wpcg.InputError, match=r"nothing\.csv does not exist"):
        wpcg.read_table(tmp_path / "nothing.csv")
    with pytest.raises(wpcg.InputError, match="is a folder"):
        wpcg.read_table(tmp_path)


def test_an_archive_is_not_a_workbook(save):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("t.csv", "x,y\n1,0\n")
    with pytest.raises(wpcg.InputError, match="unpack the table first"):
        wpcg.read_table(save(buffer.getvalue()))


@pytest.mark.parametrize(
    ("shape", "unit"), [((10**8, 1), "rows"), ((10, 10**5), "columns"), ((10**7, 100), "cells")]
)
def test_limits_on_arrays_come_before_any_copy(shape, unit):
    with pytest.raises(wpcg.InputError, match=f"{unit}.*the limit is"):
        wpcg.glm(np.broadcast_to(1.0, shape), np.broadcast_to(1.0, shape[0]))


@pytest.mark.parametrize("kind", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize(("limit", "unit"), [("MAX_ROWS", "rows"), ("MAX_COLUMNS", "columns")])
def test_limits_on_files(kind, limit, unit, frame, tmp_path, monkeypatch):
    writer = getattr(frame, f"to_{kind}".replace("xlsx", "excel"))
    writer(path := tmp_path / f"t.{kind}", index=False)
    monkeypatch.setattr(limits, limit, 4)
    with pytest.raises(wpcg.InputError, match=f"{unit} or more; the limit is 4"):
        wpcg.read_table(path)


def test_limit_on_levels():
    frame = pd.DataFrame({"g": [f"g{i % 1001}" for i in range(4004)], "y": [0, 1] * 2002})
    with pytest.raises(wpcg.InputError, match="1,001 levels; the limit is 1,000"):
        wpcg.glm(frame, "y")
