"""The spline solver under the driver's iteration, against a Gaussian's mean-field fit."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from wpcg.applications.posteriors.inference.fit import batch, measure
from wpcg.applications.posteriors.inference.splines import PulledBack, SplineSolver
from wpcg.applications.posteriors.inference.target import Target
from wpcg.applications.posteriors.inference.transport import TransportMap
from wpcg.applications.posteriors.inference.work import Evaluator
from wpcg.core.schemes import Parallel, Sequential
from wpcg.driver.iteration import Plain

MEAN, PRECISION = np.array([0.5, -1.0]), np.array([[4.0, 0.6], [0.6, 0.5]])


class Normal(Target):
    dim = 2

    def log_density(self, z):
        x = z - torch.tensor(MEAN)
        return -(x @ torch.tensor(PRECISION) * x).sum(1) / 2

    def constrain(self, z, generator):
        return {"x": z}


@pytest.mark.parametrize("scheme", [Parallel(), Sequential()], ids=lambda scheme: scheme.name)
def test_the_iteration_reaches_the_mean_field_fit(scheme):
    density, solver, generator = Evaluator(Normal()), SplineSolver(), torch.Generator()
    start = measure(density, TransportMap(()), batch(density, np.random.default_rng(0)))
    state = solver.init(PulledBack(density, start).problem(), generator, "cpu", torch.float64)
    iterate = Plain(
        scheme, solver.step, lambda view: solver.taus(view.state), lambda: math.inf, solver
    )
    for k in range(1, 31):
        state = iterate(state, k, generator).state
    sds, levels = PRECISION.diagonal() ** -0.5, [0.1, 0.5, 0.9]
    for marginal, mean, sd in zip(state.marginals, MEAN, sds, strict=True):
        exact = stats.norm(mean, sd).ppf(levels)
        np.testing.assert_allclose(marginal.quantile(levels), exact, atol=0.05 * sd)
        assert float(marginal.sd) == pytest.approx(sd, rel=0.03)
    assert solver.objective(state) == pytest.approx(-math.log(2 * math.pi * sds.prod()), abs=0.02)
    assert state.average.energy() == pytest.approx(1, abs=0.03)
    low, high = state.average.field(0)(torch.tensor([[0.5], [1.5]], dtype=torch.float64))
    assert float(high - low) == pytest.approx(PRECISION[0, 0] / 2, abs=0.03)
