"""``wpcg.glm`` builds the posterior that it describes, from any kind of array."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import wpcg
from wpcg.applications.paper.logistic import logistic
from wpcg.applications.paper.pima import pima

RNG = np.random.default_rng(0)
X = RNG.normal([5.0, -1.0], [2.0, 0.1], (40, 2))
Z = np.column_stack([np.ones(40), (X - X.mean(0)) / X.std(0)])
BINARY, COUNTS = RNG.integers(0, 2, 40), RNG.poisson(3, 40)
MEASURED, EXPOSURE = RNG.normal(size=40), RNG.uniform(1, 4, 40)
THETA = np.array([0.3, -0.5, 0.2])


def log_joint(problem, point):
    return -float(problem.potential(*torch.tensor(point)[:, None]))


@pytest.mark.parametrize(("df", "prior"), [(None, stats.norm(0, 3)), (4, stats.t(4, 0, 3))])
@pytest.mark.parametrize(
    ("y", "options", "likelihood"),
    [
        (BINARY, {}, stats.bernoulli(special.expit(Z @ THETA)).logpmf),
        (
            COUNTS,
            {"family": "poisson", "exposure": EXPOSURE, "offset": MEASURED},
            stats.poisson(EXPOSURE * np.exp(Z @ THETA + MEASURED)).logpmf,
        ),
        (MEASURED, {"family": "linear", "noise_sd": 0.7}, stats.norm(Z @ THETA, 0.7).logpdf),
    ],
)
def test_potential_is_the_log_joint_density(y, options, likelihood, df, prior):
    problem = wpcg.glm(X, y, prior_sd=3.0, prior_df=df, **options)
    assert problem.names == ["intercept", "x1", "x2"]
    expected = likelihood(y).sum() + prior.logpdf(THETA).sum()
    assert log_joint(problem, THETA) == pytest.approx(expected, rel=1e-12)


def test_unknown_noise_has_an_inverse_gamma_prior_on_its_square():
    problem = wpcg.glm(X, MEASURED, "linear", 3.0, noise_prior=(2, 5))
    assert problem.names[-1] == "noise_sd" and problem.blocks[-1].bounds == (0, None)
    expected = stats.norm(Z @ THETA, 0.7).logpdf(MEASURED).sum()
    expected += stats.norm(0, 3).logpdf(THETA).sum()
    expected += stats.invgamma(2, scale=5).logpdf(0.7**2) + np.log(2 * 0.7)
    assert log_joint(problem, [*THETA, np.float64(0.7)]) == pytest.approx(expected, rel=1e-12)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-8, 8), st.floats(-8, 8))
def test_default_linear_priors_follow_the_units(x_power, y_power):
    a, b = 10**x_power, 10**y_power
    plain, scaled = (
        wpcg.glm(x * X, y * MEASURED, "linear", standardize=False) for x, y in [(1, 1), (a, b)]
    )
    np.testing.assert_allclose(scaled.priors.scale, plain.priors.scale * b / [1, a, a], rtol=1e-9)
    assert scaled.noise_prior[1] == pytest.approx(plain.noise_prior[1] * b**2, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "convert", [np.asfortranarray, torch.tensor, np.ndarray.tolist, pd.DataFrame]
)
def test_kinds_of_array(convert):
    problem = wpcg.glm(convert(X), convert(BINARY.astype(bool)))
    np.testing.assert_allclose(problem.X, Z, atol=1e-13)
    np.testing.assert_array_equal(problem.y, BINARY)


def test_the_callers_arrays_are_neither_changed_nor_kept():
    mine, y = np.asfortranarray(X), BINARY.astype(float)
    problem = wpcg.glm(mine, y)
    np.testing.assert_array_equal(mine, X)
    mine[:], y[:] = 0, 0
    np.testing.assert_allclose(problem.X, Z, atol=1e-13)
    np.testing.assert_array_equal(problem.y, BINARY)


def test_a_large_matrix_is_copied_once():
    large = np.random.default_rng(1).normal(size=(200_000, 20))
    y = large[:, 0] > 5 * large[:, 1]
    tracemalloc.start()
    wpcg.glm(large, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * large.nbytes


def test_notes_give_the_scale():
    assert "standardised scale" in wpcg.glm(X, BINARY).notes[0]
    assert "original scale" in wpcg.glm(X, BINARY, standardize=False).notes[0]


def test_a_prior_that_fights_the_data_warns():
    with pytest.warns(wpcg.WpcgWarning, match="prior fights the data"):
        wpcg.glm(X, 300_000 + 1000 * MEASURED, "linear", prior_sd=2.0)


@pytest.mark.filterwarnings("error")
def test_an_exposure_given_as_an_offset_warns_but_its_logarithm_does_not():
    people = np.geomspace(100, 10**6, 40)
    cases = np.round(people / 100)
    wpcg.glm(X, cases, "poisson", offset=np.log(people))
    with pytest.raises(wpcg.WpcgWarning, match="give it as exposure"):
        wpcg.glm(X, cases, "poisson", offset=people)


def test_parameters_that_the_data_leave_open_warn():
    with pytest.warns(wpcg.WpcgWarning, match="3 rows for 3 coefficients.*priors alone"):
        wpcg.glm(X[:3], MEASURED[:3], "linear")
    groups = pd.DataFrame({"g": list("ab") * 20})
    with pytest.warns(wpcg.WpcgWarning, match="0 in every row where 'g' is 'b'"):
        wpcg.glm(groups, COUNTS * (groups.g == "a"), "poisson")
    with pytest.warns(wpcg.WpcgWarning, match="the same in every row where 'g' is 'a'"):
        wpcg.glm(groups, BINARY | (groups.g == "a"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": BINARY[:-1]}, "one value for each of the 40 rows"),
        ({"X": np.where(X[3, 1] == X, np.nan, X)}, "'x2' has a missing value in row 3 "),
        ({"X": X[:, [0, 0]]}, "'x2' duplicates 'x1'"),
        ({"X": Z}, "'x1' is constant.*intercept of its own"),
        ({"X": "t.csv"}, "read_table"),
        ({"y": MEASURED}, "choose the family linear"),
        ({"y": MEASURED, "family": "poisson"}, "needs counts"),
        ({"y": COUNTS, "family": "poisson", "exposure": 0 * EXPOSURE}, "above zero"),
        ({"family": "probit"}, "family must be one of"),
        ({"noise_sd": 1.0}, "belongs to the linear family"),
        ({"prior_sd": 0}, "prior_sd must be a positive number"),
        ({"batch_size": 0}, "batch_size must be a whole number"),
        ({"X": {"x": X[:, 0], "y": BINARY}, "y": "y", "offset": "y"}, "cannot be the offset"),
        ({"positive": 5}, "positive is 5"),
        ({"X": pd.DataFrame(X), "y": pd.Series(BINARY)[::-1]}, "different order"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(wpcg.InputError, match=message):
        wpcg.glm(**{"X": X, "y": BINARY} | arguments)


def test_pima_is_split_by_outcome_and_scaled_on_the_training_rows():
    problem, raw = pima(), pima(test_size=0, standardize=False)
    split = problem.split
    assert raw.X.shape == (768, 9) and raw.y.sum() == 268
    assert sorted([*split.train_rows, *split.test_rows]) == list(range(768))
    assert len(split.y_test) == 68 and split.y_test.sum() == round(68 * 268 / 768)
    train, test = (raw.X[rows, 1:].numpy() for rows in (split.train_rows, split.test_rows))
    np.testing.assert_allclose(split.X_test[:, 1:], (test - train.mean(0)) / train.std(0))


def test_simulated_data_follow_the_true_coefficients():
    problem = logistic(rows=20_000)
    p = special.expit(problem.X.numpy() @ [-1, 1, 0.3, -0.3])
    score = (problem.y.numpy() - p) @ problem.X.numpy()
    assert (np.abs(score) < 4 * np.sqrt(p * (1 - p) @ problem.X.numpy() ** 2)).all()
