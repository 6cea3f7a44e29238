import numpy as np
import pytest

import wpcg
from wpcg.applications.paper.flat import flat


def test_parallel_steps_solve_their_polynomial():
    """A block's step solves x^(p−1) + c·Σ(x − x_i) + (x − x_j)/τ = 0."""
    points, coupling, tau = np.array([-1, -0.75, -0.5]), 0.7, 0.3
    result = wpcg.minimize(flat(3, 4, coupling), step=tau, iterations=10, tolerance=0)
    for _ in range(10):
        pulls = coupling * (points.sum() - points) + points / tau
        roots = [np.roots([1, 0, 2 * coupling + 1 / tau, -pull]) for pull in pulls]
        points = np.array([root[abs(root.imag).argmin()].real for root in roots])
    spread = np.square(points[:, None] - points).sum() / 2
    assert [float(m.mean) for m in result.marginals.values()] == pytest.approx(points)
    assert result.objective == pytest.approx((points**4).sum() / 4 + coupling / 2 * spread)


@pytest.mark.parametrize("settings", [{"power": 5}, {"power": 2}, {"blocks": 1}, {"coupling": -1}])
def test_bad_settings_are_named(settings):
    with pytest.raises(wpcg.InputError, match=next(iter(settings))):
        flat(**settings)
