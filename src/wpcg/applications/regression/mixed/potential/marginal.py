"""The posterior of θ with the group effects integrated out, and its mode.

The integral is the variational bound in which each nest's effects are one Gaussian factor
(Goplerud, Papaspiliopoulos and Zanella's partial factorisation), under the working model. It is
exact for a linear model with one nest, and costs time in proportion to rows plus groups.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch

from wpcg.applications.regression.mixed.potential.model import MixedModel
from wpcg.applications.regression.mixed.potential.nesting import Nest
from wpcg.applications.regression.mixed.potential.working import ROUNDING, NestModel, WorkingModel
from wpcg.core.marginals import Array
from wpcg.numerics.newton import backtrack

Batched = Callable[[Array], Array]  # from points (batch, m) to values (batch,)

ROUNDS = 40  # of the search for the mode, at most; the sampler needs it only as a start
TOLERANCE = 0.1  # in posterior sds of θ, and in η: a smaller step ends the search
LONGEST_STEP = 1.5  # in a log sd, and in η: longer ones overshoot where the loss is exponential
WIDEST_ETA = 4.0  # the largest variance of η that the working weights are averaged over
SOLVER_STEPS, SOLVER_TOLERANCE = 300, 1e-3  # of conjugate gradients, in posterior sds
DIFFERENCE = 2e-3  # the step of the finite differences in θ
FLATTEST = 0.25  # the least curvature trusted in θ; a half-normal prior alone gives 2
CELLS = 2**20  # in the largest array made for a batch of points
_NODES, _WEIGHTS = np.array([-math.sqrt(3), 0, math.sqrt(3)]), np.array([1, 4, 1]) / 6  # Hermite


class MarginalPotential:
    """V(θ) = −log ∫ posterior d(effects), up to a constant, expanded about one θ.

    Attributes:
        fixed: The coefficients' mean at that θ, (1, p). V holds them there.
        precision: Their precision there, (p, p), with all effects integrated out.
        effects: The effects' mean there, (1, q).
    """

    def __init__(
        self, working: WorkingModel, nests: list[Nest], theta: Array, fixed: Array
    ) -> None:
        self.working, self.model = working, (model := working.model)
        self._parts = [NestModel(working, nest) for nest in nests]
        covariances, tau = model.covariances(theta), model.tau(theta)
        self._factors = [part.cholesky(covariances, tau) for part in self._parts]
        scale = tau.item()

        def precision(x: Array) -> Array:
            out = np.multiply(scale, (working.ZZ @ x.T).T, order="C")
            for t, covariance in covariances.items():
                model.of_term(out, t)[:] += covariance.precision @ model.of_term(x, t)
            return out

        def precondition(x: Array) -> Array:
            out = np.empty_like(x)
            for nest, L in zip(nests, self._factors, strict=True):
                out[:, nest.inside] = L.backward(L.forward(x.take(nest.inside, 1)[None]))[0]
            return out

        right = scale * np.vstack([working.XZ, working.Zr])
        solved = _conjugate_gradients(precision, precondition, right)
        # This form of the Schur complement errs only by the square of the solver's error.
        mixed = right @ solved.T
        explained = (mixed + mixed.T - precision(solved) @ solved.T)[:-1]
        matrix, linear = (part[0] for part in model.normal_prior(fixed))
        self.precision = matrix + scale * working.XX * (1 + ROUNDING) - explained[:, :-1]
        linear = linear + scale * working.Xr - explained[:, -1]
        self.fixed = np.linalg.solve(self.precision, linear)[None]
        self.effects = solved[-1:] - self.fixed @ solved[:-1]

    def __call__(self, theta: Array) -> Array:
        """V at a batch of points. A dispersion does not enter it: see ``Mode``."""
        return _in_pieces(self._values, theta, self.model.q)

    def _values(self, theta: Array) -> Array:
        model, count = self.model, len(theta)
        covariances, tau = model.covariances(theta), model.tau(theta)
        fixed, effects = self.fixed.repeat(count, 0), self.effects.repeat(count, 0)
        value = -model.covariance_density(covariances)
        for part in self._parts:  # one sweep towards the effects' mean at this θ
            L, right = part.cholesky(covariances, tau), part.given(effects).at(fixed).Zr
            effects[:, part.nest.inside] = L.backward(L.forward(right * tau))[:, 0]
            value += L.log_det()
        value += model.penalty(effects, covariances) + tau[:, 0, 0] * self.working.loss(
            fixed, effects
        )
        return value - model.own_density(theta) if model.gaussian else value

    def row_variance(self) -> Array:
        """Roughly the variance that the effects give each row's η, (rows,)."""
        variances = np.empty(self.model.q)
        for L in self._factors:
            variances[L.nest.inside] = L.diagonal[0, 0] ** -2
        return self.model.Z.power(2) @ variances


@dataclass(frozen=True, eq=False)
class Mode:
    """The mode of V, with the working model that belongs to it.

    Attributes:
        potential: V.
        theta: θ at the mode, (1, m).
        curvature: ∇²V in θ, (m, m), made positive definite.
        dispersion: For a family that has one, the potential of its log (batch, 1), which gives
            its entry of ``curvature``.
        settled: Whether the search ended by itself.
    """

    potential: MarginalPotential
    theta: Array
    curvature: Array
    dispersion: Batched | None
    settled: bool


@np.errstate(all="ignore")  # trial points can overflow, and are then passed over
def find_mode(model: MixedModel) -> Mode:
    """Alternate the effects' mean, the working model and Newton's step in θ."""
    theta, fixed, nests = _first_theta(model), np.zeros((1, model.p)), _disjoint(model)
    eta, variance = model.first_eta, np.zeros(model.rows)
    exact = WorkingModel.exact(model) if model.gaussian else None
    for _ in range(ROUNDS):
        V = MarginalPotential(exact or _averaged(model, theta, eta, variance), nests, theta, fixed)
        fixed, moved, dispersion = V.fixed, 0.0, None
        step, curvature = _newton_step(V, theta)
        if not model.gaussian:
            change = model.predictor(fixed, V.effects)[:, 0] - eta
            eta, moved = eta + change.clip(-LONGEST_STEP, LONGEST_STEP), np.abs(change).max()
            variance = (variance + V.row_variance().clip(max=WIDEST_ETA)) / 2
            if model.has_own:
                dispersion = _dispersion_potential(model, eta, variance)
                step[-1:], curvature[-1:, -1:] = _newton_step(dispersion, theta[:, -1:])
        theta = theta + step
        if settled := bool(max(moved, math.sqrt(step @ curvature @ step)) < TOLERANCE):
            break
    return Mode(V, theta, curvature, dispersion, settled)


def _first_theta(model: MixedModel) -> Array:
    """Sds of half the natural unit, unless the prior is narrower; no correlations."""
    theta = np.zeros((1, model.m))
    for term, slot in zip(model.terms, model.slots, strict=True):
        sds = np.minimum(model.unit / 2 / np.sqrt((term.Z**2).mean(0)), term.prior_scale)
        theta[0, slot.start : slot.start + term.d] = np.log(sds)
    if model.has_own:
        theta[0, -1] = math.log(model.unit / 2)
    return theta


def _disjoint(model: MixedModel) -> list[Nest]:
    """The nests, with each term kept only in the first that holds it."""
    seen: set[int] = set()
    nests = []
    for nest in model.nests:
        if members := [t for t in nest.terms if t not in seen]:
            nests.append(nest if members == nest.terms else Nest(model.terms, members))
        seen.update(members)
    return nests


def _averaged(model: MixedModel, theta: Array, eta: Array, variance: Array) -> WorkingModel:
    """The working model for normal η."""
    nodes = torch.from_numpy(eta + np.sqrt(variance) * _NODES[:, None])
    both = model.family.derivatives(nodes, torch.from_numpy(model.y), model.own_tensors(theta))
    return WorkingModel.around(model, eta, *(_WEIGHTS @ part.numpy() for part in both))


def _dispersion_potential(model: MixedModel, eta: Array, variance: Array) -> Batched:
    """From the expected loss, η being one sd to either side of its mean."""
    sides = torch.from_numpy(eta + np.sqrt(variance) * np.array([[-1], [1]]))

    def expected(log: Array) -> Array:
        own = [value[:, None, None] for value in model.own_tensors(log)]
        losses = model.family.loss(sides, torch.from_numpy(model.y), own).mean(1)
        return losses.numpy() @ model.weights - model.own_density(log)

    return lambda log: _in_pieces(expected, log, 2 * model.rows)


def _in_pieces(function: Batched, points: Array, cells: int) -> Array:
    size = max(CELLS // cells, 1)
    return np.concatenate([function(points[i : i + size]) for i in range(0, len(points), size)])


def _newton_step(function: Batched, point: Array) -> tuple[Array, Array]:
    """A step that lowers the function, and its Hessian with the eigenvalues made positive."""
    m = point.shape[1]
    axes, corners = DIFFERENCE * np.eye(m), list(combinations(range(m), 2))
    offsets = np.vstack([np.zeros(m), axes, -axes, *(axes[i] + axes[j] for i, j in corners)])
    values = function(point + offsets)
    up, down, both = np.split(np.nan_to_num(values[1:] - values[0], posinf=0, neginf=0), [m, 2 * m])
    hessian = np.diag(up + down)
    for (i, j), value in zip(corners, both, strict=True):
        hessian[i, j] = hessian[j, i] = value - up[i] - up[j]
    bends, vectors = np.linalg.eigh(hessian / DIFFERENCE**2)
    bends, gradient = np.abs(bends).clip(min=FLATTEST), (up - down) / (2 * DIFFERENCE)
    step = -vectors @ (gradient @ vectors / bends).clip(-LONGEST_STEP, LONGEST_STEP)
    level = np.nan_to_num(values[0], nan=np.inf, neginf=np.inf)
    # The next round changes the function, so a step that must be far shorter is not worth taking.
    _, length, lower = backtrack(
        lambda t: function(point + t * step)[0], lambda new, _: -np.inf < new < level, tries=4
    )
    return lower * length * step, vectors * bends @ vectors.T


def _conjugate_gradients(matrix: Batched, precondition: Batched, right: Array) -> Array:
    """Solve one symmetric system for each row of ``right``."""
    tiny = np.finfo(float).tiny
    x, residual, direction = np.zeros_like(right), right, precondition(right)
    size = first = np.vecdot(residual, direction)[:, None]
    for _ in range(SOLVER_STEPS):
        image = matrix(direction)
        step = size / np.vecdot(direction, image)[:, None].clip(min=tiny)
        x, residual = x + step * direction, residual - step * image
        scaled = precondition(residual)
        size, before = np.vecdot(residual, scaled)[:, None], size
        if (size <= SOLVER_TOLERANCE**2 * first.clip(max=1.0)).all():
            break
        direction = scaled + size / before.clip(min=tiny) * direction
    return x
