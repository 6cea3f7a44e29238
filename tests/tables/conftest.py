import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    """A small table with whole numbers, decimals, an accented name and a text column."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "age": rng.integers(20, 70, 24),
            "größe": rng.normal(170, 10, 24).round(2),
            "income": rng.lognormal(9, 1, 24).round(2),
            "city": rng.permutation(["Zürich", "São Paulo", "Oslo"] * 8),
            "outcome": rng.permutation([0, 1] * 12),
        }
    )


@pytest.fixture
def save(tmp_path):
    def write(content, name="table.csv", encoding="utf-8"):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False, lineterminator="\n")
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return str(path)

    return write
