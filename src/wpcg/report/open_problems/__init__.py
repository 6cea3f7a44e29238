"""Studies of the open problems in the paper's section 6. They judge none of its claims.

Each module has ``measure``, which gives a table, and ``summary`` and ``draw``, which read it.
"""

from pathlib import Path

import pandas as pd

from wpcg.pipeline.record.files import write_files
from wpcg.report import page
from wpcg.report.open_problems import blocks, escape, transition

STUDIES = {"blocks": blocks, "transition": transition, "escape": escape}


def run(name: str, folder: Path) -> None:
    """Run one study, and store its numbers."""
    write_files(folder, {f"{name}.csv": STUDIES[name].measure().to_csv(index=False).encode()})


def write(folder: Path) -> Path:
    """The page of all the studies whose numbers are in the folder."""
    stored = [name for name in STUDIES if (folder / f"{name}.csv").is_file()]
    return page.write(folder, [_section(name, folder) for name in stored], [])


def _section(name: str, folder: Path) -> page.Section:
    study, runs = STUDIES[name], pd.read_csv(folder / f"{name}.csv")
    summary = study.summary(runs)
    cells = summary.map(_cell).to_numpy().tolist()
    picture = page.Picture.of(study.draw(runs), name, study.CAPTION, f"wpcg open-problems {name}")
    table = page.TextTable(f"A summary of {name}.csv", list(summary), cells)
    return page.Section(name, study.TITLE, study.TEXT, pictures=[picture], tables=[table])


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "–" if pd.isna(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
