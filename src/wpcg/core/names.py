"""How the entries of array-valued parameters are named."""

from collections.abc import Sequence

import numpy as np

JOINED = " & "  # between the coordinates' names in the name of a block of several parameters


def entry_names(name: str, shape: Sequence[int]) -> list[str]:
    """``a`` for a scalar, else ``a[0]``, ``a[1]`` or ``a[0,0]``, ``a[0,1]`` and so on."""
    return [f"{name}[{','.join(map(str, i))}]" if i else name for i in np.ndindex(*shape)]
