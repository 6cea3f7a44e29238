"""``wpcg fit`` is ``wpcg run problem=glm``, with nothing to quote twice."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from omegaconf import OmegaConf

import wpcg
from tests.pipeline.conftest import cli, empty_folder  # noqa: F401
from tests.pipeline.support import OFFLINE, only, run_folders

# ruff: noqa: F811
TABLE = "dose mg,1.1,1.10,y\n1,0.5,2,1\n2,0.1,7,3\n3,0.9,1,2\n4,0.4,4,5\n5,0.7,3,4\n"


def test_a_fit_is_the_run_of_its_long_form(cli):
    Path("my, data.csv").write_text(TABLE)
    keys = ["family=linear", "noise_sd=1", "prior_sd=2", "standardize=false", "level=0.9"]
    rest = [*OFFLINE, "figures=true", "reference=none"]
    output = cli("fit", "my, data.csv", "y ~ 0 + `dose mg`", *keys, *rest)
    assert "could not be made" not in output
    assert output.splitlines()[1].split() == ["mean", "sd", "5%", "95%", "ess"]
    folder = only(run_folders())
    precision = 55 + 1 / 4  # Σx² + 1/prior_sd², and Σxy = 53
    for name in ("posterior.csv", "coefficients.csv"):
        found = pd.read_csv(folder / name)[["mean", "corrected_sd"]].to_numpy()
        assert found == pytest.approx(np.array([[53 / precision, precision**-0.5]]), abs=0.01)
    assert (folder / "figures/predictive.png").exists()
    long = ["problem=glm", "problem.data=my, data.csv", "problem.formula=y ~ 0 + `dose mg`"]
    assert "Skipped" in cli("run", *long, *(f"problem.{key}" for key in keys), *rest)


@pytest.mark.parametrize("file", ["1.10", "null", "a,b.csv", "${x} [1].csv", "it's \\.csv"])
def test_the_file_and_the_formula_stay_text(cli, file):
    formula = "p(k, n) ~ I(x**2) + C(g, Treatment('a')) + `$\\{`"
    shown = cli("fit", file, formula, "seed=3", "--cfg", "job")
    config = OmegaConf.create(yaml.safe_load(shown))
    assert (config.problem.data, config.problem.formula, config.seed) == (file, formula, 3)


def test_the_column_that_is_dropped_is_the_one_named(cli):
    Path("d.csv").write_text(TABLE)
    words = ["problem=glm", "problem.data=d.csv", "problem.target=y", "problem.family=poisson"]
    cli("run", *words, "problem.drop=[1.10]", "iterations=0", "infer=false", *OFFLINE)
    assert list(wpcg.load(only(run_folders())).marginals) == ["intercept", "dose mg", "1.1"]


def test_a_formula_without_quotes_is_explained(cli):
    assert "in quotes" in cli("fit", "d.csv", "y", "/home/me", "x", status=2)
