"""Columns that come as arrays, tensors or lists, and the checks on them. Needs no pandas."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import torch

from wpcg.core import limits
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array

Where = Callable[[int], str]  # a row's position, to its name in a message


def by_index(i: int) -> str:
    return f"row {i} (counting from 0)"


def is_labelled(data: Any) -> bool:
    """Whether predictors come with names: a table, a frame, a series, a dict or records."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return isinstance(data, Mapping) or hasattr(data, "columns") or hasattr(data, "to_frame")


def as_array(name: str, data: Any) -> Array:
    """An array, a tensor, a series or nested lists as an array, without a copy if possible."""
    if isinstance(data, torch.Tensor):
        data = data.detach().cpu().to_dense()
        return (data.float() if data.dtype == torch.bfloat16 else data).numpy()
    if hasattr(data, "toarray"):
        raise InputError(f"{name} is sparse; pass {name}.toarray().")
    if isinstance(data, np.ndarray) and hasattr(data, "mask"):
        return np.ma.filled(data.astype(float), np.nan)
    try:
        return np.asarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array: {error}") from error


def as_matrix(data: Any) -> Array:
    """Predictors as (n, p); one predictor may come flat."""
    if isinstance(data, str | PathLike):
        raise InputError(f"X must hold data: read the file with wpcg.read_table({str(data)!r}).")
    matrix = as_array("X", data)
    if matrix.ndim not in (1, 2) or not len(matrix):
        raise InputError(f"X must have shape (rows, predictors), not {matrix.shape}.")
    return matrix[:, None] if matrix.ndim == 1 else matrix


def as_vector(name: str, data: Any, rows: int) -> Array:
    """One value a row."""
    vector = as_array(name, data)
    if vector.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"{name} must hold one value for each of the {rows:,} rows, but has shape "
            f"{vector.shape}."
        )
    return vector.reshape(rows)


def is_numeric(array: Array) -> bool:
    return array.dtype.kind in "biuf"


def check_finite(name: str, values: Array, where: Where) -> None:
    if not (finite := np.isfinite(values)).all():
        i = int(finite.argmin())
        if np.isnan(values[i]):
            raise InputError(
                f"Column {name!r} has a missing value in {where(i)}. Fill it in, or set "
                "missing='drop' to leave such rows out."
            )
        raise InputError(f"Column {name!r} is infinite in {where(i)}.")


def check_size(rows: int, columns: int, source: str = "The design matrix") -> None:
    """Refuse a table above the limits."""
    for count, most, unit in (
        (rows, limits.MAX_ROWS, "rows"),
        (columns, limits.MAX_COLUMNS, "columns"),
        (rows * columns, limits.MAX_CELLS, "cells (rows × columns)"),
    ):
        if count > most:
            raise InputError(f"{source} has {count:,} {unit} or more; the limit is {most:,}.")


def check_growth(unpacked: int, stored: int, source: str) -> None:
    """Refuse a small file that would fill the memory."""
    if unpacked > max(limits.MAX_UNPACKED, limits.MAX_GROWTH * stored):
        raise InputError(
            f"{source} has {stored:,} bytes but would fill {unpacked:,} or more, over "
            f"{limits.MAX_GROWTH} times as many. If the table is really so large, save it as "
            "uncompressed CSV, with every delimiter of every row."
        )
