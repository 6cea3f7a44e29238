"""The Pima diabetes table, from the ``faraway`` package.

Collected by the US National Institute of Diabetes and Digestive and Kidney Diseases; described by
Smith, Everhart, Dickson, Knowler and Johannes (1988).
"""

import bz2
import hashlib
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array

PREDICTORS = (
    "pregnancies",
    "glucose",
    "blood_pressure",
    "skin_thickness",
    "insulin",
    "bmi",
    "pedigree",
    "age",
)
SHA256 = "6744a40812d7c30fb9c15de21a859b6ffd199aa7faf4225f88014cad13c40323"  # decompressed


def load_pima() -> tuple[Array, Array]:
    """The predictors (768, 8) and the outcomes (768,), 1 for diabetes."""
    package = find_spec("faraway")  # found without importing it, which would load pandas
    if package is None or not package.submodule_search_locations:
        raise InputError("The Pima table comes from the package faraway: pip install faraway")
    path = Path(package.submodule_search_locations[0], "datasets", "pima", "pima.csv.bz2")
    try:
        content = bz2.decompress(path.read_bytes())
    except (OSError, ValueError):
        content = b""
    if hashlib.sha256(content).hexdigest() != SHA256:
        raise InputError(
            f"{path} is missing or is not the expected Pima table: "
            "pip install --force-reinstall faraway==0.0.6"
        )
    table = np.loadtxt(content.decode().splitlines(), delimiter=",", skiprows=1)
    return table[:, :-1], table[:, -1].copy()
