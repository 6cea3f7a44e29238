"""A regression on a table in a file: the ``glm`` problem of the command line."""

import re
import shlex
from functools import cache
from inspect import signature
from typing import Any

import pandas as pd

from wpcg.applications.regression.arguments import Options
from wpcg.applications.regression.base import RegressionModel
from wpcg.applications.regression.build import build
from wpcg.applications.regression.estimates.frames import tail_levels
from wpcg.core.errors import InputError
from wpcg.tables.files import Source, joint_hash
from wpcg.tables.read import read_table
from wpcg.tables.table import Table, listed

READING = ("sheet", "header", "skip_rows", "skip_footer", "delimiter", "decimal", "encoding")


def table(
    data: str | None = None,
    target: str | None = None,
    family: str | None = None,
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
    formula: str | None = None,
    weights: str | None = None,
    trials: str | None = None,
    group_prior_sd: float | None = None,
    na_values: list[str] | str | None = None,
) -> RegressionModel:
    """Fit ``formula`` to the file ``data``, or regress its column ``target`` on the others.

    The arguments are those of ``wpcg.read_table`` and ``wpcg.glm``. A run stores the coefficients
    on their original scale and, for the rows of the file ``predict`` (on its sheet
    ``predict_sheet``), predictions; their intervals hold ``level``.
    """
    options = dict(locals())
    if data is None:
        raise InputError("Name the table to fit: problem.data=my.csv problem.target=outcome")
    tail_levels(level)
    files = [Source(path) for path in (data, predict) if path is not None]
    expected = [str(target)] if target is not None else _outcome_words(formula)

    @cache
    def read(**settings: Any) -> Table:
        rows = read_table(files[0], **settings, expect=expected)
        _ = files[0].sha256  # taken now, so that the file is free to change while the fit runs
        if target is None and formula is None:
            raise InputError(
                f"Name the column to predict with problem.target: {listed(rows.columns, 20)}."
            )
        return rows

    problem = build(
        options | {"y": target, "names": None},
        lambda given: read(**{key: given[key] for key in READING}),
        lambda changed: f"To get past this, run:\n{_command(options | changed)}",
    )
    new, spec = None, problem.specification
    if predict is not None:
        settings: Any = {"delimiter": delimiter, "decimal": decimal, "encoding": encoding}
        needed = spec.coding.formula.predictors
        new = read_table(files[1], sheet=predict_sheet, expect=needed, **settings)
        spec.new_rows(new)  # refuse a bad file early
        problem.notes += new.notes
    problem.name, problem.level = files[0].path.stem.removesuffix(".csv"), level
    problem.data_hash = joint_hash(*(file.sha256 for file in files))
    problem.to_predict, problem.artifacts = new, problem.tables
    return problem


def _outcome_words(formula: str | None) -> list[str]:
    """The outcome's name, if it stands bare or in one function, to find the header by."""
    left = str(formula or "").partition("~")[0].strip()
    name = re.fullmatch(r"(?:\w+\()?`?([^`(),]+)`?(?:,.*)?\)?", left)
    return [name[1].strip()] if name else []


def _command(options: Options) -> str:
    """The command line for these options of ``table``."""
    defaults = {key: value.default for key, value in signature(table).parameters.items()}
    given = {key: value for key, value in options.items() if value != defaults[key]}
    words = ["wpcg", "run", "problem=glm"]
    if "formula" in given:
        words = ["wpcg", "fit", str(given.pop("data")), given.pop("formula")]
    return shlex.join(words + [f"problem.{key}={_spelt(value)}" for key, value in given.items()])


def _spelt(value: Any) -> str:
    """A value in the grammar of Hydra's overrides."""
    if isinstance(value, int | float):
        return str(value).lower()
    if pd.api.types.is_list_like(value):
        return f"[{','.join(map(_spelt, value))}]"
    text = str(value)
    if re.fullmatch(r"(?!(?i:null|true|false|inf|nan)$)[A-Za-z_/][\w./-]*", text, re.ASCII):
        return text
    # Backslashes are escapes only before a quote, the closing one included, and before ${.
    escaped = re.sub(r'(\\*)("|\$\{|$)', lambda m: m[1] * 2 + "\\" * bool(m[2]) + m[2], text)
    return f'"{escaped}"'
