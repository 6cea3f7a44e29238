"""The Pareto check and the corrected covariance, where both are known."""

import numpy as np
import pytest
from scipy import stats

import wpcg
from wpcg.applications.paper.gaussian import gaussian
from wpcg.applications.paper.tightness import tightness
from wpcg.diagnostics.pareto import tail_index
from wpcg.diagnostics.uncertainty import Uncertainty

pytestmark = pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.2])
def test_the_tail_index_of_a_generalised_pareto_law(shape):
    ratios = stats.genpareto.ppf((np.arange(40_000) + 0.5) / 40_000, shape)
    assert tail_index(np.log(ratios)) == pytest.approx(shape, abs=0.03)


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("coupling", [0.0, 0.3, 0.95])
def test_a_gaussian(coupling, black_box):
    found = wpcg.minimize(gaussian(2, correlation=coupling, black_box=black_box)).uncertainty
    covariance = np.linalg.inv([[1, coupling], [coupling, 1]])
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-3, atol=1e-6)
    assert found.pareto_k == pytest.approx(coupling, abs=0.25)  # the ratios' true tail index
    assert any("too narrow" in warning for warning in found.warnings) == (coupling > 0.9)
    restored = Uncertainty.from_arrays(found.to_arrays())
    assert (restored.pareto_k, restored.warnings) == (found.pareto_k, found.warnings)


def test_a_coupling_through_a_kink_is_seen():
    def potential(a, b):
        return (3 * (a - b).abs() + (a * a + b * b) / 50)[..., 0]

    result = wpcg.minimize(wpcg.Problem([wpcg.Block("a"), wpcg.Block("b")], potential))
    sd = 12.5**0.5  # of (a + b)/2, beside which a − b hardly varies
    assert float(result.marginals["a"].sd) < sd / 4
    np.testing.assert_allclose(result.uncertainty.corrected_sd, sd, rtol=0.3)


def test_only_a_posterior_is_assessed():
    assert wpcg.minimize(tightness()).uncertainty is None
