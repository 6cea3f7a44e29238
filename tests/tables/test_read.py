"""Every way of saving a table gives the numbers that were saved."""

import gzip
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import wpcg
from wpcg.applications.regression.table import table

NAMES = ["intercept", "age", "größe", "income", "city[São Paulo]", "city[Zürich]"]


def check(problem, frame, names=NAMES):
    cities = [frame.city == "São Paulo", frame.city == "Zürich"]
    expected = np.column_stack([np.ones(len(frame)), frame.iloc[:, :3], *cities])
    assert problem.names == names
    np.testing.assert_allclose(problem.X, expected, rtol=1e-15)
    np.testing.assert_array_equal(problem.y, frame.outcome)


def fit(path, target="outcome", **options):
    return table(str(path), target, standardize=False, **options)


def text(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def grouped(frame, marks):
    return frame.assign(income=[f"{x:,.2f}".translate(marks) for x in frame.income])


FORMS = {
    "plain": text,
    "tabs": lambda f: text(f, sep="\t"),
    "bars": lambda f: text(f, sep="|"),
    "spaces": lambda f: text(f, sep=" "),
    "semicolons": lambda f: text(f, sep=";"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "tabs and decimal commas": lambda f: text(f, sep="\t", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "Excel's sep line": lambda f: "sep=;\n" + text(f, sep=";", decimal=","),
    "thousands": lambda f: text(grouped(f, {})),
    "German thousands": lambda f: text(grouped(f, {44: 46, 46: 44}), sep=";", decimal=","),
    "French thousands": lambda f: text(grouped(f, {44: 0x202F, 46: 44}), sep=";", decimal=","),
    "currency": lambda f: text(f.assign(income=[f"${x:,.2f}" for x in f.income])),
    "all quoted": lambda f: text(f, quoting=1),
    "CRLF": lambda f: text(f, lineterminator="\r\n"),
    "CR": lambda f: text(f, lineterminator="\r"),
    "title rows": lambda f: "Survey, spring 2020\nAll sites\n\n" + text(f),
    "padded title": lambda f: "Survey;;;;\n;;;;\n" + text(f, sep=";", decimal=","),
    "comments": lambda f: "# exported\n# by a script\n" + text(f),
    "empty rows": lambda f: "\n" + text(f).replace("\n", "\n\n,,,,\n", 3) + "\n \n,,,,\n",
    "stray spaces": lambda f: text(f).replace(",", " ,  ").replace("\n", " \n"),
    "no-break spaces": lambda f: text(f).replace(",", "\xa0,"),
    "trailing delimiter": lambda f: text(f).replace("\n", ",\n"),
    "pandas index": lambda f: text(f, index=True),
    "decomposed accents": lambda f: unicodedata.normalize("NFD", text(f)),
    "target in capitals": lambda f: text(f).replace("outcome", "OUTCOME"),
    "gzip": lambda f: gzip.compress(text(f).encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(form, frame, save):
    check(fit(save(FORMS[form](frame))), frame)


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850"],
)
def test_encodings(encoding, frame, save):
    check(fit(save(text(frame, sep="\t"), "t.txt", encoding)), frame)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("wartość", "cp1250"), ("результат", "cp1251"), ("結果", "cp932"), ("结果", "gb18030")],
)
def test_target_name_finds_the_code_page(name, encoding, save):
    problem = fit(save(f"x,{name}\n1,0\n2,1\n4,1\n", encoding=encoding), name)
    assert problem.y.tolist() == [0, 1, 1]
    assert any("not UTF-8" in note for note in problem.notes)


def test_path_with_spaces_and_accents(frame, save):
    check(fit(save(frame, "mes données/été (2) [a].csv")), frame)


def test_parquet_and_excel_are_told_by_content(frame, tmp_path):
    frame.to_parquet(tmp_path / "a.csv")
    frame.to_excel(tmp_path / "b.xlsx", index=False)
    check(fit(tmp_path / "a.csv"), frame)
    check(fit((tmp_path / "b.xlsx").rename(tmp_path / "b.txt")), frame)


def test_old_excel():
    problem = fit(Path(__file__).with_name("old.xls"))
    assert problem.X[:, 1].tolist() == [1.5, 2.5, 4.0] and problem.y.tolist() == [0, 1, 1]


def test_workbook_with_a_title_an_offset_and_other_sheets(frame, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="Notes", index=False)
        frame.astype({"income": str}).to_excel(book, index=False, startrow=3, startcol=2)
        book.sheets["Sheet1"]["A1"] = "Survey"
    check(fit(path), frame)


def test_two_fitting_sheets_need_a_choice(frame, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        frame.head(12).to_excel(book, sheet_name="2019", index=False)
        frame.to_excel(book, sheet_name="2020", index=False)
    with pytest.raises(wpcg.InputError, match=r"several sheets.*'2019', '2020'"):
        fit(path)
    check(fit(path, sheet="2020"), frame)


@pytest.mark.parametrize("target", ["5", "-1", "x5"])
def test_no_header(target, frame, save):
    names = ["intercept", "x1", "x2", "x3", "x4[São Paulo]", "x4[Zürich]"]
    check(fit(save(text(frame, header=False)), target), frame, names)


@pytest.mark.parametrize(
    ("zero", "one"),
    [
        ("no", "yes"),
        ("FALSE", "TRUE"),
        ("1", "2"),
        ("-1", "1"),
        ("nein", "ja"),
        ("control", "case"),
        ("non-smoker", "smoker"),
        ("unemployed", "employed"),
    ],
)
def test_two_valued_targets(zero, one, frame, save):
    path = save(frame.assign(outcome=np.where(frame.outcome, one, zero)))
    check(problem := fit(path), frame)
    assert f"'{one}' is 1".casefold() in " ".join(problem.notes).casefold()
    np.testing.assert_array_equal(fit(path, positive=zero).y, 1 - frame.outcome)


def test_target_in_mixed_case_and_positive_as_yaml_reads_it(frame, save):
    words = np.where(frame.outcome, ["Yes", "YES "] * 12, ["no", "No"] * 12)
    path = save(frame.assign(outcome=words))
    check(fit(path), frame)
    np.testing.assert_array_equal(fit(path, positive="False").y, 1 - frame.outcome)


def test_ambiguous_decimal_mark_is_asked_for(save):
    path = save("x;outcome\n1.234;0\n2.500;1\n17.000;1\n")
    with pytest.raises(wpcg.InputError, match=r"'1.234' in row 2.*1.234 or 1234.*Set decimal"):
        fit(path)
    assert fit(path, decimal=".").X[:, 1].tolist() == [1.234, 2.5, 17]
    assert fit(path, decimal=",").X[:, 1].tolist() == [1234, 2500, 17000]


def test_a_late_decimal_comma_is_still_read(save):
    rows = "".join(f"{i % 7};{i % 2}\n" for i in range(1000))
    assert fit(save(f"x;outcome\n{rows}2,5;1\n")).X[-1, 1] == 2.5


@settings(
    max_examples=40,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.lists(st.floats(-1e9, 1e9).map(lambda x: round(x, 5)), min_size=2, max_size=12),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (",", ",")]),
    st.sampled_from(["", "Title\n\n"]),
)
def test_numbers_survive_any_dialect(save, values, dialect, title):
    values = [*values, 0.25, -7.5]
    frame = pd.DataFrame({"x": values, "outcome": np.arange(len(values)) % 2})
    problem = fit(save(title + text(frame, sep=dialect[0], decimal=dialect[1])))
    np.testing.assert_allclose(problem.X[:, 1], values, rtol=1e-15)


@pytest.mark.parametrize("line", [2, 3000])
def test_a_stray_nul_byte_is_named_with_its_line(tmp_path, line):
    rows = ["x,y", *(f"{k}.5,{k % 2}" for k in range(4000))]
    rows[line - 1] = "12\x0034,1"
    (path := tmp_path / "t.csv").write_text("\n".join(rows))
    with pytest.raises(wpcg.InputError, match=f"NUL byte in line {line:,},"):
        wpcg.read_table(path)


@pytest.mark.parametrize("units", ["kg,", "-,", "(kg),-"])
def test_a_row_of_units_is_skipped_with_a_note(tmp_path, units):
    (path := tmp_path / "t.csv").write_text(f"x,y\n{units}\n" + "1.5,0\n2.5,1\n" * 5)
    found = wpcg.read_table(path)
    assert found.frame.x.tolist() == [1.5, 2.5] * 5 and "units" in found.notes[0]
