"""Default runs on problems from the literature converge, within three times the stated accuracy."""

import pytest

import wpcg
from tests.applications.species.literature import CASES

QUICK = {
    "porous medium, m = 1.5, plane",
    "granular medium, m = 2, plane",
    "Newtonian swarm, plane",
    "Kuramoto, critical",
    "Kuramoto, coherent",
    "periodic channel",
    "groundwater",
    "gas around a pillar",
    "queue",
    "restless queue",
    "crowd in a well",
    "layers, line",
    "segregation, line",
    "mixture",
}


@pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")
@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)
def test_the_known_answer_is_found(name):
    case = CASES[name]()
    result = wpcg.minimize(case.problem, diagnostics=0)
    assert result.status == "converged", result.message
    assert case.error(result) < 3 * wpcg.Grid().accuracy
