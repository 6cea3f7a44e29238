"""A regression on a table in a file: the ``glm`` problem of the command line."""

from functools import partial
from inspect import signature
from typing import Any

import pandas as pd

from wpcg.core.errors import InputError
from wpcg.data.files import existing_file, file_hash
from wpcg.data.read import read_table
from wpcg.data.table import Table, listed
from wpcg.driver.result import Result
from wpcg.problems.regression.build import check_family, glm
from wpcg.problems.regression.predict import new_rows, tail_levels
from wpcg.problems.regression.problem import Regression


def table(
    data: str | None = None,
    target: str | None = None,
    family: str = "logistic",
    standardize: bool = True,
    prior_sd: float | None = None,
    prior_df: float | None = None,
    intercept: bool = True,
    columns: list[str] | str | None = None,
    drop: list[str] | str | None = None,
    categorical: list[str] | str | None = None,
    positive: str | None = None,
    missing: str = "error",
    offset: str | None = None,
    exposure: str | None = None,
    noise_sd: float | None = None,
    noise_prior: list[float] | None = None,
    predict: str | None = None,
    predict_sheet: str | None = None,
    level: float = 0.95,
    sheet: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    skip_footer: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    init_sd: float | None = None,
    batch_size: int | None = None,
) -> Regression:
    """Regress the column ``target`` of the file ``data`` on the others.

    The arguments are those of ``wpcg.read_table`` and ``wpcg.glm``. A run stores the coefficients
    on their original scale and, for the rows of the file ``predict`` (on its sheet
    ``predict_sheet``), predictions; their intervals hold ``level``.
    """
    options = {k: v for k, v in locals().items() if k in signature(glm).parameters}
    if data is None:
        raise InputError("Name the table to fit: problem.data=my.csv problem.target=outcome")
    check_family(family, exposure, positive, noise_sd, noise_prior)
    tail_levels(level)
    files = [existing_file(path) for path in (data, predict) if path is not None]
    read = partial(read_table, delimiter=delimiter, decimal=decimal, encoding=encoding)
    place: Any = {"sheet": sheet, "header": header, "skip_rows": skip_rows}
    rows = read(
        data, **place, skip_footer=skip_footer, expect=[] if target is None else [str(target)]
    )
    if target is None:
        raise InputError(
            f"Name the column to predict with problem.target: {listed(rows.columns, 20)}."
        )
    problem = glm(rows, target, **options)
    new = None
    if predict is not None:
        new = read(predict, sheet=predict_sheet, expect=[t.name for t in problem.design.terms])
        new_rows(problem.design, problem.offset_columns, new, {})  # refuse a bad file early
        problem.notes += new.notes
    if standardize:
        problem.notes += ("coefficients.csv has the coefficients on the original scale.",)
    problem.name = files[0].stem
    problem.data_hash = file_hash(*files)
    problem.artifacts = partial(_artifacts, problem, new, level)
    return problem


def _artifacts(
    problem: Regression, new: Table | None, level: float, result: Result
) -> dict[str, pd.DataFrame]:
    if result.status not in ("converged", "max_iterations"):
        return {}
    tables = {"coefficients.csv": problem.coefficients(result, level).reset_index()}
    if new is not None:
        predictions = problem.predict(result, new, level=level).rename_axis("row").reset_index()
        # The file's own columns come along, so that an ID identifies each prediction.
        names: list[str] = []
        for name in new.columns:
            while name in predictions.columns or name in names:
                name += "_"
            names.append(name)
        given = new.frame.set_axis(names, axis=1).reset_index(drop=True)
        tables["predictions.csv"] = pd.concat([predictions, given], axis=1)
    return tables
