import sys

import pytest
import torch

import wpcg
from wpcg.applications.posteriors.densities.file import model_file

DENSITY = "def log_density(mu, y, scale=1.0):\n    return -((y - mu) ** 2).sum() / scale\n"
ONE = torch.ones(1, dtype=torch.float64)


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (folder := tmp_path / "mon modèle").mkdir()

    def write(name, text, encoding="utf-8"):
        (folder / name).write_bytes(text.encode(encoding))
        return str(folder / name)

    return write


def test_data_and_arguments_reach_the_function(write):
    file = write("m.py", DENSITY.replace("\n", "\r\n"), "utf-8-sig")
    problem = model_file(file, data=write("d.csv", "id;Y\na;1,5\nb;3\n"), arguments={"scale": 2})
    assert problem.names == ["mu"] and problem.potential(ONE) == (0.5**2 + 2**2) / 2


def test_a_function_may_return_a_problem(write):
    source = "import wpcg\ndef make(k):\n"
    source += "    return wpcg.Problem([wpcg.Block('a')], lambda a: k * a[..., 0])"
    assert model_file(write("m.py", source), arguments={"k": 3}).potential(ONE) == 3


def test_the_hash_follows_data_that_the_file_reads_itself(write):
    source = "from pathlib import Path\ny = float(Path(__file__).with_name('y.txt').read_text())\n"
    file = write("m.py", source + "def f(mu):\n    return -(mu - y) ** 2\n")
    hashes = [write("y.txt", y) and model_file(file).data_hash for y in ("1", "1", "1.001")]
    assert hashes[0] == hashes[1] != hashes[2]


def test_the_file_imports_its_neighbours_and_skips_its_main_block(write):
    write("neighbour_of_m.py", "CENTRE = 4\n")
    source = "from neighbour_of_m import CENTRE\nif __name__ == '__main__':\n    1 / 0\n"
    file = write("m.py", source + "def f(mu):\n    return -(mu - CENTRE) ** 2\n")
    assert model_file(file).potential(ONE) == 9


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (DENSITY, {"function": "logp"}, "no function 'logp': m.py defines 'log_density'"),
        (DENSITY + "def other(): pass", {}, "Set function: m.py defines 'log_density', 'other'"),
        (DENSITY, {"arguments": {"scal": 1}}, "arguments has 'scal'"),
        ("x = 1\ndef f(:\n", {}, r"SyntaxError.*line 2"),
        ("x = 1\nimport no_such_package\n", {}, "at line 2 of m.py: No module named"),
        ("raise SystemExit(3)", {}, "SystemExit"),
        ("def f():\n    pass", {}, "set pyro to true"),
    ],
)
def test_mistakes_get_advice(source, options, message, write):
    with pytest.raises(wpcg.InputError, match=message):
        model_file(write("m.py", source), **options)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_other_encodings_are_named(encoding, write):
    with pytest.raises(wpcg.InputError, match="Save it with the encoding UTF-8"):
        model_file(write("m.py", "name = 'größe'\n" + DENSITY, encoding))
