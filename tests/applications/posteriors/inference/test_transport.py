"""A map's inverse, volume and chain rule agree with differences of the map itself."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from wpcg.applications.posteriors.inference.funnels import ConditionalLayer
from wpcg.applications.posteriors.inference.profiles import SCORES, Quantiles, increasing_cubic
from wpcg.applications.posteriors.inference.transport import KNOTS, Affine, Splines, TransportMap


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 5))
def test_a_composed_map(seed, dim):
    rng = np.random.default_rng(seed)

    def affine(size):
        return Affine(rng.normal(size=size), np.eye(size) + 0.2 * rng.normal(size=(size, size)))

    table = 0.3 * rng.normal(size=(6, 2 * dim - 2))
    transport = TransportMap(()).then(
        ConditionalLayer(0, np.arange(1, dim), affine(dim - 1), np.linspace(-3, 3, 6), table / 3),
        Affine(rng.normal(size=dim), rng.uniform(0.5, 1, dim)),
        affine(dim),
        Quantiles((increasing_cubic(SCORES + rng.uniform(0, 0.5) * np.exp(SCORES / 2)),)),
        Splines(rng.normal(-2.5, 0.1, dim), rng.uniform(0.3, 1.5, (len(KNOTS), dim))),
    )
    u, slope, step = 2 * rng.normal(size=(1, dim)), rng.normal(size=(1, dim)), 1e-6 * np.eye(dim)
    x, volume, pull = transport.forward(u)
    above, below = transport.forward(u + step), transport.forward(u - step)
    jacobian = (above[0] - below[0]) / 2e-6
    np.testing.assert_allclose(transport.inverse(x), u, atol=1e-7)
    np.testing.assert_allclose(volume, np.linalg.slogdet(jacobian)[1], atol=1e-5)
    expected = jacobian @ slope[0] + (above[1] - below[1]) / 2e-6
    np.testing.assert_allclose(pull(slope)[0], expected, rtol=1e-4, atol=1e-5)
