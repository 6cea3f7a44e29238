"""The frames that a user gets, and the central intervals in them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.tables.table import Table

CELLS = 2**20  # draws × columns worked on at once


def tail_levels(level: float) -> Array:
    """The levels (2, 1) of a central interval's ends."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95; not {level!r}.")
    return np.array([[0.5 - level / 2], [0.5 + level / 2]])


def summarise(values: Array, level: float) -> dict[str, Array]:
    """``mean``, ``sd``, ``lower`` and ``upper`` of draws (draws, columns)."""
    tails, size, parts = tail_levels(level)[:, 0], max(CELLS // len(values), 1), []
    for start in range(0, values.shape[1], size):
        part = values[:, start : start + size].T.astype(float, order="C")
        part.sort(1)
        sd = part.std(1, ddof=min(1, len(values) - 1))
        parts.append([part.mean(1), sd, *np.quantile(part, tails, axis=1)])
    return dict(zip(("mean", "sd", "lower", "upper"), np.hstack(parts), strict=True))


def coefficient_frame(
    names: Sequence[str], mean: Array, sd: Array, lower: Array, upper: Array
) -> pd.DataFrame:
    columns = {"mean": mean, "corrected_sd": sd, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=pd.Index(names, name="parameter"))


def prediction_frame(labels: Any, columns: Sequence[Array]) -> pd.DataFrame:
    """The expected outcome and its interval; then a new outcome's, if ``columns`` goes on."""
    names = ("mean", "mean_lower", "mean_upper", "lower", "upper")
    return pd.DataFrame(dict(zip(names, columns, strict=False)), index=labels)


def with_cells(predictions: pd.DataFrame, rows: Table) -> pd.DataFrame:
    """Predictions beside their file's own columns, so that an ID identifies each."""
    predictions = predictions.rename_axis("row").reset_index()
    names: list[str] = []
    for name in rows.columns:
        while name in predictions.columns or name in names:
            name += "_"
        names.append(name)
    given = _as_written(rows).set_axis(names, axis=1).reset_index(drop=True)
    return pd.concat([predictions, given], axis=1)


def _as_written(rows: Table) -> pd.DataFrame:
    """The cells, with a column as text where its numbers are codes, such as 007."""
    frame = rows.frame.copy(deep=False)
    for name in rows.columns:
        if (
            frame[name].dtype.kind in "iu"
            and (text := rows.text(name)) is not None
            and text.str.match(r"0\d").any()
        ):
            frame[name] = text
    return frame
