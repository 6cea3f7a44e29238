"""Recognising divergence before it overflows."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from wpcg.core.errors import DivergenceError
from wpcg.core.state import State
from wpcg.driver.result import Row

PATIENCE = 20


def check_finite(state: State, objective: float) -> None:
    """Refuse an iterate with a NaN or an overflow."""
    if not (
        math.isfinite(objective) and torch.cat([m.mean for m in state.marginals]).isfinite().all()
    ):
        raise DivergenceError("the iterate or its objective became NaN or overflowed")


def check_growth(rows: Sequence[Row]) -> None:
    """Refuse an objective that has risen ever faster for ``PATIENCE`` iterations.

    Rises are taken over two iterations, since an unstable parallel step alternates in sign.
    """
    if len(rows) < PATIENCE + 2:
        return
    values = np.array([row["objective"] for row in rows[-PATIENCE - 2 :]])
    rises = values[2:] - values[:-2]
    if rises[0] > 1e-12 * abs(values[0]) and (rises > 0).all() and (rises[2:] > rises[:-2]).all():
        raise DivergenceError(f"the objective rose ever faster for {PATIENCE} iterations")
