"""``summary`` and ``to_arviz``, on Gaussians whose mean-field solution is known."""

import numpy as np
import pytest
import torch
from scipy import stats

import wpcg

CENTRES = torch.arange(6.0).reshape(2, 3)


@pytest.fixture(scope="module")
def result():
    def log_density(a, chain, w):
        return -((a - 7) ** 2 + (a - 7) * chain + chain**2) - 2 * ((w - CENTRES) ** 2).sum()

    return wpcg.minimize(wpcg.model(log_density, {"w": {"shape": (2, 3)}}))


def test_summary(result):
    summary = result.summary()
    assert list(summary.columns) == ["mean", "sd", "corrected_sd", "2.5%", "50%", "97.5%"]
    assert list(summary.index[:4]) == ["a", "chain", "w[0,0]", "w[0,1]"]
    mean, sd = np.r_[7, 0, 0:6], np.r_[[0.5**0.5] * 2, [0.5] * 6]
    true_sd = np.r_[[(2 / 3) ** 0.5] * 2, sd[2:]]
    quantiles = stats.norm(mean, sd).ppf([[0.025], [0.5], [0.975]])
    np.testing.assert_allclose(summary.T, [mean, sd, true_sd, *quantiles], atol=1e-3)


def test_a_joint_block_has_a_row_for_each_number():
    def log_density(a, b):
        return -((a - 7) ** 2 + (a - 7) * b + b**2)

    summary = wpcg.minimize(wpcg.model(log_density, joint=[["b", "a"]])).summary()
    assert list(summary.index) == ["b", "a"]
    law = stats.norm([0, 7], (2 / 3) ** 0.5)
    expected = [law.mean(), law.std(), law.std(), *law.ppf([[0.025], [0.5], [0.975]])]
    np.testing.assert_allclose(summary.T, expected, atol=0.01)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_arrays_in_their_shapes(result):
    pytest.importorskip("arviz")
    posterior = result.to_arviz(draws=500, chains=2)["posterior"]
    assert set(posterior.data_vars) == {"a", "chain_", "w"}
    assert posterior["w"].shape == (2, 500, 2, 3)
    np.testing.assert_allclose(posterior["w"].mean(("chain", "draw")), CENTRES, atol=2 / 1000**0.5)
    assert float(posterior["a"].std()) == pytest.approx(0.5**0.5, rel=0.1)
