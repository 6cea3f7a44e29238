import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.pipeline.support import OFFLINE, SDE, only
from wpcg.pipeline import latex


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("50% of a_b & $1", r"50\% of a\_b \& \$1"),
        (r"\input{x}", r"\texttt{\char92}input\{x\}"),
        ("τ×2", r"\ensuremath{\tau}\ensuremath{\times}2"),
        ("é W₂² 中", r"\'{e} W\textsubscript{2}\textsuperscript{2} {[U+4E2D]}"),
        ("[1]--a\n\nb", "{[}1{]}-{}-a  b"),
    ],
)
def test_text_stays_text(text, expected):
    assert latex.escape(text) == expected


@given(st.text())
def test_any_text_is_one_cell_in_ascii(text):
    lines = latex.tables([("", ["a", "b"], [[text, "2.5e-07 (1e+03 to x1e-05)"]])]).decode("ascii")
    row = lines.split("\\hline\n")[2].replace(r"\&", "")
    assert row.count("&") == row.count("\n") == 1
    assert row.endswith(r"& $2.5\times10^{-7}$ ($10^{3}$ to x1e-05) \\" + "\n")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("preamble", ["", r"\usepackage{graphicx}"])
def test_pdflatex_sets_every_row_of_a_long_table_of_any_characters(preamble):
    letters = [chr(code) for code in (*range(0x500), *range(0x1E00, 0x2300), 0xFF3C, 0x1F600)]
    rows = [[a + b, "1e-06"] for a, b in zip(letters[::2], letters[1::2], strict=True)]
    Path("table.tex").write_bytes(latex.tables([("τ ≤ 1% of #1 ^ é²", ["_", "b"], rows)]))
    body = r"\begin{document}\input{table}\end{document}"
    Path("main.tex").write_text(rf"\documentclass{{article}}{preamble}{body}")
    done = subprocess.run(["pdflatex", "-interaction=batchmode", "main"], capture_output=True)
    log = Path("main.log").read_text(errors="replace")
    assert done.returncode == 0 and "Missing character" not in log and "too large" not in log, log
    assert Path("table.tex").read_text().count("10^{-6}") == len(rows)


def test_a_sweep_stores_its_table_and_a_pdf_for_each_panel(cli):
    cli("run", "-m", *SDE, "scheme=parallel,sequential", *OFFLINE, "figures=null")
    sweep = only(Path("outputs/sweeps").glob("[!.]*"))
    table = (sweep / "ranking.tex").read_text()
    assert "& parallel &" in table and "& sequential &" in table and r"w2\_sq" in table
    names = {path.name for path in sweep.glob("figures/*.pdf")}
    assert names >= {"comparison-iteration.pdf", "comparison-seconds.pdf", "ranking-seconds.pdf"}
