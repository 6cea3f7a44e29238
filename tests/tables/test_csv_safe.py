import csv

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from wpcg.tables.csv_safe import read_csv, write_csv

TEXT = st.text("=+-@'\",\n\r\t 1e.aé", min_size=1, max_size=5) | st.sampled_from(["NA", "True"])


@settings(max_examples=100, deadline=None, derandomize=True)
@given(TEXT, st.lists(st.tuples(TEXT, st.floats(allow_nan=False)), min_size=1, max_size=4))
def test_text_is_never_a_formula_and_reads_back(tmp_path_factory, name, rows):
    path = tmp_path_factory.getbasetemp() / "safe.csv"
    write_csv(pd.DataFrame(rows, columns=[name, "value"]), path)
    with path.open(encoding="utf-8", newline="") as file:
        assert not any(row[0].lstrip().startswith(tuple("=+-@")) for row in csv.reader(file))
    back = read_csv(path)
    assert list(back.columns) == [name, "value"]
    assert list(back.itertuples(index=False, name=None)) == rows
