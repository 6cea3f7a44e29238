"""Schemes, step rules and metrics that see the state, against coordinate descent in NumPy."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import wpcg
from wpcg.applications.paper.gaussian import gaussian
from wpcg.applications.paper.tightness import tightness
from wpcg.potentials.quadratic import Quadratic

pytestmark = pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")
A = np.array([[2.0, 0.8, -0.5], [0.8, 1.0, 0.3], [-0.5, 0.3, 3.0]])
START = np.array([3.0, 1.0, -4.0])


def points(matrix=A, start=START, **options):
    """Point masses under a quadratic V, on which WPCG is proximal coordinate descent."""
    blocks = [
        wpcg.Block(f"x{j}", internal=None, init=x) for j, x in enumerate(torch.from_numpy(start))
    ]
    potential = Quadratic(torch.from_numpy(matrix), torch.zeros(len(start)).double())
    return wpcg.Problem(blocks, potential, **options)


def means(marginals):
    return np.array([float(m.mean) for m in marginals])


def run(problem, *choices, iterations=4, **options):
    options = {"iterations": iterations, "tolerance": 0, "diagnostics": 0} | options
    return wpcg.minimize(problem, *choices, **options)


def stepped(x, group, taus, matrix=A):
    x, group = x.copy(), list(group)
    x[group] -= (matrix @ x / (matrix.diagonal() + 1 / np.asarray(taus)))[group]
    return x


class Recorded(wpcg.Permutation):
    def choose(self, view):
        view.memory[f"order {view.iteration}"] = order = [j for (j,) in super().choose(view)]
        return [(j,) for j in order]


def test_permutation_visits_each_block_once_in_fresh_orders():
    result, x = run(points(), Recorded(), step=0.3, iterations=30), START
    orders = [tuple(result.checkpoint.memory[f"kept/scheme/order {k}"]) for k in range(1, 31)]
    assert {tuple(sorted(order)) for order in orders} == {(0, 1, 2)} and len(set(orders)) == 6
    for j in np.ravel(orders):
        x = stepped(x, [j], 0.3)
    assert means(result.marginals.values()) == pytest.approx(x, abs=1e-9)


def test_greedy_is_gauss_southwell():
    x = START
    for _ in range(12):
        x = stepped(x, [np.abs(A @ x).argmax()], 0.3)
    found = run(points(), wpcg.Greedy(), step=0.3).marginals.values()
    assert means(found) == pytest.approx(x, abs=1e-9)


class EachItsOwn(wpcg.StepRule):
    def taus(self, view):
        return np.array([0.1, 0.2, 0.3]) * view.iteration


def test_a_rule_may_give_each_block_its_own_step():
    x = START
    for k in range(1, 5):
        x = stepped(x, range(3), np.array([0.1, 0.2, 0.3]) * k)
    assert means(run(points(), step=EachItsOwn()).marginals.values()) == pytest.approx(x)


class Rotating(wpcg.Scheme):
    def choose(self, view):
        view.memory["next"] = j = (view.memory.get("next", 0) + 1) % view.blocks
        yield (j,)


class Wandering(wpcg.StepRule):
    def taus(self, view):
        taus = view.memory.setdefault("next", np.full(view.blocks, 0.2))
        taus *= 1 + torch.rand(view.blocks, generator=view.generator).numpy()
        return taus


@pytest.mark.parametrize("rule", [Wandering(), wpcg.Backtracking()], ids=["own", "backtracking"])
@pytest.mark.parametrize("scheme", [Rotating(), wpcg.Permutation()], ids=["own", "permutation"])
def test_memory_resumes_bit_for_bit(scheme, rule):
    problem = gaussian(blocks=3, mean=[1, -1, 2])
    first = run(problem, scheme, step=rule, iterations=2).checkpoint
    whole, *resumed = (run(problem, scheme, step=rule, resume=c) for c in (None, first, first))
    for again in resumed:
        for column in ("objective", "tau"):
            assert again.history[column].equals(whole.history[column])


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.floats(-3, 3))
def test_backtracking_lowers_f_at_any_scale_without_asking_for_l(seed, log_scale):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 6)) + 2
    matrix, x = 10**log_scale * root @ root.T, rng.normal(size=4)
    problem = points(matrix, x)
    for _ in range(12):  # a cautious step for one who knows the matrix
        x = stepped(x, range(4), 0.25 / np.linalg.norm(matrix, 2), matrix)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Quadratic, "lipschitz", lambda *_: pytest.fail("L was asked for"))
        history = run(problem, step="backtracking", iterations=12).history
    assert (np.diff(history.objective) < 0).all()
    assert history.objective.iloc[-1] < x @ matrix @ x / 2


def test_backtracking_lets_a_short_step_grow():
    taus = run(points(), step=wpcg.Backtracking(1e-4), iterations=6).history.tau[1:]
    assert list(taus) == pytest.approx(1e-4 * 2.0 ** np.arange(1, 7))


@dataclass(frozen=True)
class ExactPoints(wpcg.Solver):
    """The closed-form step of all of ``points``' blocks at once, for large m."""

    def init(self, problem, generator, device, dtype):
        return wpcg.State(problem, tuple(wpcg.Cloud(b.init.view(1, 1)) for b in problem.blocks))

    def x(self, state):
        return state.cached("x", lambda: torch.cat([m.points for m in state.marginals])[:, 0])

    def step(self, state, move):
        matrix = state.problem.potential.matrix.numpy()
        x = stepped(self.x(state).numpy(), move.blocks, move.taus, matrix)
        return [wpcg.Update(wpcg.Cloud(y)) for y in torch.from_numpy(x).view(-1, 1, 1)]

    def objective(self, state):
        return float(self.x(state) @ state.problem.potential.matrix @ self.x(state)) / 2

    def optimality(self, state):
        return float(self.x(state).norm())


@pytest.mark.slow
def test_backtracking_needs_no_l_on_the_tightness_example():
    options = {"solver": ExactPoints(), "iterations": 3000, "diagnostics": 0}
    theory, found = (
        wpcg.minimize(tightness(64), step=step, **options) for step in ("theory", "backtracking")
    )
    assert theory.status == found.status == "converged"
    assert found.iterations <= 1.5 * theory.iterations


def test_the_theory_step_can_be_reused_whatever_the_masses():
    wells, kernel = [lambda x: (x - 1).square().sum(-1) / 2] * 2, lambda y: -y.square().sum(-1) / 2
    problem = wpcg.species(wells, {(0, 1): kernel}, wpcg.Entropy(), dim=1, masses=[4, 0.25])
    rules = "theory", rule_of(lambda view: view.theory_step())
    theory, own = (run(problem, step=rule, iterations=2).history for rule in rules)
    assert own[["objective", "tau"]].equals(theory[["objective", "tau"]])


def test_the_default_step_says_that_it_hides_a_scheme():
    assert "does not test your scheme" in run(points(), scheme_of(lambda _: [])).warnings[0]
    assert run(points(), wpcg.Permutation()).warnings == []


def test_tracked_metrics_are_columns_of_every_row():
    problem = points(track=lambda marginals: {"gap": marginals["x0"].mean - marginals["x1"].mean})
    result, xs = run(problem, step=0.3), [START]
    for _ in range(4):
        xs.append(stepped(xs[-1], range(3), 0.3))
    assert list(result.history["gap"]) == pytest.approx([x[0] - x[1] for x in xs])
    assert result.info["tracked"] == ["gap"]


def scheme_of(choose):
    return type("Own", (wpcg.Scheme,), {"choose": lambda self, view: choose(view)})()


def rule_of(taus):
    return type("Own", (wpcg.StepRule,), {"taus": lambda self, view: taus(view)})()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[
            ({"scheme": scheme_of(lambda _, bad=bad: [bad])}, "distinct block numbers from 0 to 2")
            for bad in (1, (3,), (-1,), (0, 0), (), (0.5,))
        ],
        *[
            ({"step": rule_of(lambda _, bad=bad: bad)}, "one for each of the 3 blocks")
            for bad in (0, math.nan, None, [0.1, 0.1], "fast")
        ],
        ({"scheme": wpcg.Scheme()}, "needs a method choose"),
        ({"scheme": scheme_of(lambda view: view.trial(1.0))}, "Only a step rule"),
        ({"step": rule_of(lambda view: view.memory.update(a={}) or 1.0)}, "numbers or arrays"),
        ({"step": object()}, "wpcg.StepRule"),
        ({"scheme": wpcg.Greedy(), "solver": ExactPoints()}, "custom solver cannot give"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(wpcg.InputError, match=message):
        run(points(), **{"step": 0.1} | options)


@pytest.mark.parametrize(
    ("found", "message"),
    [(1.0, "a dict"), ({"tau": 1}, "name of your own"), ({"a": [1, 2]}, "one number")],
)
def test_bad_metrics_are_named(found, message):
    with pytest.raises(wpcg.InputError, match=message):
        run(points(track=lambda _: found), step=0.1)
