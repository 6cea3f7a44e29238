"""What the quantile solver carries between iterations."""

import math
from dataclasses import dataclass, field

import numpy as np

from wpcg.core.marginals import Array
from wpcg.core.state import Memory, State


@dataclass(frozen=True, eq=False)
class QuantileMemory(Memory):
    origin: Array  # the start's centres and spreads, (2, m)
    history: Array  # recent points and Newton steps for Anderson's method, (2, depth, 2m)
    best: float = math.inf  # the least error since the history was emptied
    # Steps accepted in a row that lowered neither F nor the error.
    failures: int = field(default=0, metadata={"key": "grace"})
    saddle: float = math.inf  # F must stay below this, so as not to return to a saddle
    quadrature: float = 0.0  # how far the last finer rule for V moved the answer, in sds
    modes: Array = field(default_factory=lambda: np.empty((0, 0)), metadata={"key": "rivals"})


QuantileState = State[QuantileMemory]


def forget(state: QuantileState) -> QuantileState:
    """With an empty history, as after a jump."""
    return state.remembering(history=state.memory.history[:, :0], best=math.inf, failures=0)
