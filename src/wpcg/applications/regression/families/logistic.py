"""Two classes: P(y = 1) = sigmoid(η)."""

import math
from collections.abc import Sequence
from functools import cache, partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from wpcg.applications.regression.potential.canonical import CanonicalFamily, Profile, summed
from wpcg.applications.regression.potential.cumulant import CumulantGLM
from wpcg.applications.regression.potential.design_matrix import PIECE
from wpcg.applications.regression.potential.family import Outcome, Own, row_sum
from wpcg.applications.regression.potential.predictor import BROAD, Predictor
from wpcg.core.marginals import Array, Marginal

FOUR_NODES, EIGHT_NODES = 0.02, 1.0  # the largest variance of η that so many nodes resolve
_SPACING, _LAST = 0.05, 30.0  # of a marginal's tabulated characteristic function, in 1/sd
_TABLES: "WeakKeyDictionary[Marginal, Tensor]" = WeakKeyDictionary()
FACTORS = 32  # of 1 + exp(−|η|) that share one logarithm
softplus = partial(torch.nn.functional.softplus, threshold=36)  # exact to float64


class Logistic(CanonicalFamily):
    """A = softplus: each row's mean comes from the cheapest rule that is accurate for it."""

    name, options, potential = "logistic", ("positive", "batch_size"), CumulantGLM
    outcome: Outcome = "binary"
    prior_scale: float | None = 2.0
    fixed_prior = True
    mild, smoothing = 0.75, 0.15

    def loss(self, eta: Tensor, y: Tensor, own: Own = ()) -> Tensor:
        return softplus(eta) - y * eta

    def derivatives(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        p = eta.sigmoid()
        return [p - y, p * (1 - p)]

    def slopes(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        return [eta.sigmoid().sub_(y)]

    def quick_loss(self, eta: Tensor, y: Tensor, own: Own = ()) -> Tensor:
        partition = eta.clamp(max=36).exp_().add_(1).log_()  # twice as fast as softplus
        return partition.clamp_(min=eta).addcmul_(y, eta, value=-1)

    def total(self, eta: Tensor, y: Tensor, weights: Tensor | None, own: Own = ()) -> Tensor:
        """Three times as fast as the sum of ``loss``, whose cost is nearly all logarithms."""
        sizes = eta.abs()  # softplus(η) = (η + |η|)/2 + log(1 + exp(−|η|))
        linear = row_sum(sizes, weights) / 2 + eta @ (
            (0.5 - y) * (1 if weights is None else weights)
        )
        factors = sizes.clamp_(max=40).neg_().exp_().add_(1)  # exp is slow where it underflows
        if weights is None:
            whole = len(y) // FACTORS * FACTORS
            products = factors[..., :whole].unflatten(-1, (FACTORS, -1)).prod(-2)
            factors = torch.cat([products, factors[..., whole:]], -1)
        return linear + row_sum(factors.log_(), weights)

    def mean(self, eta: Array) -> Array:
        return np.asarray(expit(eta))

    def sample(
        self,
        eta: Array,
        own: Sequence[Array],
        rng: np.random.Generator,
        trials: Array | None = None,
    ) -> Array:
        return np.asarray(rng.binomial(1 if trials is None else trials.astype(int), expit(eta)))

    def level(self, y: Array, offset: Array | None, weights: Array | None = None) -> float:
        shift = 0.0 if offset is None else float(np.average(offset, weights=weights))
        ones, count = (y.sum(), len(y)) if weights is None else (y @ weights, weights.sum())
        return math.log((ones + 0.5) / (count - ones + 0.5)) - shift

    def peak(self, y: Tensor) -> Tensor:
        return torch.full_like(y, 0.25)

    def typical_curvature(self, y: Tensor) -> float:
        return 0.25

    def expected(self, law: Predictor, order: int) -> Tensor:
        size = PIECE // 8
        if (n := law.cumulants.shape[1]) > size:
            parts = (law.rows(slice(i, i + size)) for i in range(0, n, size))
            return torch.cat([self.expected(part, order) for part in parts], 1)
        if len(rules := _rules(law)) == 1:
            return rules[0][1].derivatives(order)
        out = law.cumulants.new_empty(order + 1, n)
        for rows, rule in rules:
            out[:, rows] = rule.derivatives(order)
        return out

    def profile(self, law: Predictor, column: Tensor, counts: Tensor) -> Profile:
        parts = [summed(r.loss, column[rows], counts[rows], r.size) for rows, r in _rules(law)]
        return lambda t: sum((part(t) for part in parts[1:]), parts[0](t))


def _rules(law: Predictor) -> list[tuple[Tensor | slice, "Hermite | Edgeworth | Spectrum"]]:
    """The rows that each rule takes. A rule gives E softplus(η + shift), and its derivatives."""
    variance = law.cumulants[1]
    sharp = law.sharp_variance() > 0 if law.sharp else torch.zeros_like(variance, dtype=torch.bool)
    narrow, broad = ~(sharp | (variance > EIGHT_NODES)), ~sharp & (variance > BROAD**2)
    if narrow.all():
        return [(slice(None), Hermite(law))]
    kinds = ((narrow, Hermite), (broad, Edgeworth), (~(narrow | broad), Spectrum))
    chosen = [(rows.nonzero()[:, 0], kind) for rows, kind in kinds if rows.any()]
    return [(rows, kind(law.rows(rows))) for rows, kind in chosen]


class Hermite:
    """Gauss–Hermite nodes with Edgeworth-corrected weights, each (Q, n), for a narrow η."""

    def __init__(self, law: Predictor) -> None:
        mean, variance, third, fourth = law.cumulants
        variance = variance.clamp(min=1e-12)
        self.size = 8 if len(variance) and float(variance.max()) > FOUR_NODES else 4
        nodes, weights, corrections = _hermite_rule(self.size, variance.dtype, variance.device)
        sd = variance.sqrt()
        skew, excess = third / (variance * sd), fourth / (variance * variance)
        self.eta = torch.addcmul(mean, nodes, sd)
        self.weights = torch.addmm(weights, corrections, torch.stack([skew, excess, skew * skew]))

    def loss(self, rows: slice, shifts: Tensor) -> Tensor:
        return (self.weights[:, rows] * softplus(self.eta[:, rows] + shifts[:, None])).sum(1)

    def derivatives(self, order: int) -> Tensor:
        eta, weights = self.eta, self.weights
        p, means = eta.sigmoid(), [(weights * softplus(eta)).sum(0)]
        for _ in range(order):
            weights = weights * p
            means.append(weights.sum(0))
        return _derivative_matrix(order, eta.dtype, eta.device) @ torch.stack(means)


@cache
def _hermite_rule(count: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    weights = (weights / weights.sum())[:, None]
    terms = np.polynomial.hermite_e.hermevander(nodes, 6)[:, [3, 4, 6]] / [6, 24, 72]
    terms *= np.array([3, 4, 6]) < count  # higher polynomials alias on so few nodes
    parts = (nodes[:, None], weights, weights * terms)
    return tuple(torch.from_numpy(part).to(device, dtype) for part in parts)


@cache
def _derivative_matrix(order: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Maps (softplus, p, p², ...) to softplus and its derivatives, by p' = p − p²."""
    matrix = np.zeros((order + 1, order + 1))
    matrix[0, 0] = matrix[1, 1] = 1
    for k in range(2, order + 1):
        scaled = matrix[k - 1] * np.arange(order + 1)
        matrix[k] = scaled - np.roll(scaled, 1)
    return torch.from_numpy(matrix).to(device, dtype)


class Edgeworth:
    """For a broad η. softplus(u) = E max(u + L, 0) for a standard logistic L, and η + L is nearly
    normal, so Edgeworth's series gives that mean in closed form."""

    size = 4

    def __init__(self, law: Predictor) -> None:
        self.mean, variance, third, fourth = law.cumulants
        sd = self.sd = (variance + math.pi**2 / 3).sqrt()
        skew, excess = third / sd**3 / 6, (fourth + 2 * math.pi**4 / 15) / sd**4 / 24
        sixth = 16 * math.pi**6 / 63 / sd**6 / 720
        self.terms = {3: skew, 4: excess, 6: sixth + skew**2 / 2}  # by the order of derivative

    def loss(self, rows: slice, shifts: Tensor) -> Tensor:
        terms = {order: term[rows] for order, term in self.terms.items()}
        return self._series((self.mean[rows] + shifts) / self.sd[rows], terms, 0)[0] * self.sd[rows]

    def derivatives(self, order: int) -> Tensor:
        found = self._series(self.mean / self.sd, self.terms, order)
        return torch.stack([value * self.sd ** (1 - k) for k, value in enumerate(found)])

    @staticmethod
    def _series(z: Tensor, terms: dict[int, Tensor], order: int) -> list[Tensor]:
        density, below = (
            (-z * z / 2).clamp(min=-80).exp() / math.sqrt(2 * math.pi),
            torch.special.ndtr(z),
        )
        density = density * (z.abs() < 12)
        # The derivatives of E max(z + N(0, 1), 0), by Hermite's recurrence.
        normal = [z * below + density, below, density, -z * density]
        for k in range(1, order + 4):
            normal.append(-z * normal[-1] - k * normal[-2])
        return [
            normal[k] + sum(c * normal[k + r] for r, c in terms.items()) for k in range(order + 1)
        ]


class Spectrum:
    """The mean of softplus(η) for any law of η, from its characteristic function.

    softplus(u) = u/2 + log 2 + ∫₀^∞ (1 − cos ωu) / (ω sinh πω) dω. The midpoint rule of spacing
    2π/P gives u/2 + P/4 − Σ_k cos(ω_k u)·(2π/P) / (ω_k sinh πω_k), with error exp(|u| − P).
    """

    def __init__(self, law: Predictor) -> None:
        self.dtype = law.cumulants.dtype
        self.law, (self.mean, variance) = law, law.cumulants[:2].double()
        sd = (variance + law.sharp_variance()).sqrt()
        self.reach = 7 * sd + 18  # beyond it, softplus is its asymptote
        highest = torch.minimum(8 / variance.sqrt(), _LAST / sd).clamp(max=6.0)
        self.size = int((highest * self.reach).nan_to_num(1.0).max() / math.pi) + 1
        self.omega = (math.pi / self.reach)[:, None] * (torch.arange(self.size).to(sd) + 0.5)
        self.amplitude, self.phase = torch.zeros(2, *self.omega.shape).to(sd)
        self.known = torch.zeros_like(sd, dtype=torch.bool)

    def _need(self, wanted: Tensor) -> None:
        """Find these rows' waves. Where classes are nearly separable, few rows ever need them."""
        if not len(rows := wanted[~self.known[wanted]]):
            return
        omega, (variance, third, fourth) = (
            self.omega[rows],
            self.law.cumulants[1:, rows, None].double(),
        )
        odd = third * omega**3 / 6
        weights = torch.complex(1 + fourth * omega**4 / 24 - odd**2 / 2, -odd)
        spacing = 2 * omega[:, :1]
        weights *= (-variance * omega**2 / 2).exp() * spacing / (omega * (math.pi * omega).sinh())
        for term in self.law.sharp.values():
            column = term.column[rows]
            if len(hit := column.nonzero()[:, 0]):
                weights[hit] *= _characteristic(term.marginal, column[hit, None] * omega[hit])
        self.amplitude[rows], self.phase[rows], self.known[rows] = (
            weights.abs(),
            weights.angle(),
            True,
        )

    def loss(self, rows: slice, shifts: Tensor) -> Tensor:
        """E softplus(η_i + shifts[k, i]) for some rows."""
        u, reach = self.mean[rows] + shifts, self.reach[rows]
        losses, (k, i) = u.relu(), (u.abs() < reach).nonzero().T
        row = i + (rows.start or 0)
        self._need(row.unique())
        waves = torch.addcmul(self.phase[row], self.omega[row], u[k, i, None]).cos_()
        losses[k, i] = (u[k, i] + reach[i]) / 2 - (waves * self.amplitude[row]).sum(-1)
        return losses

    def derivatives(self, order: int) -> Tensor:
        """E softplus^(k)(η_i) for k = 0 to ``order``."""
        out = [self.loss(slice(None), self.mean.new_zeros(1, 1))[0]]
        inside = self.mean.abs() < self.reach
        angle, amplitude = (
            self.phase + self.omega * self.mean[:, None],
            self.amplitude * inside[:, None],
        )
        real, imaginary = amplitude * angle.cos(), amplitude * angle.sin()
        for _ in range(order):
            real, imaginary = -self.omega * imaginary, self.omega * real
            out.append(-real.sum(1))
        out[1] += torch.where(inside, 0.5, self.mean > 0)
        return torch.stack(out).to(self.dtype)


def _characteristic(marginal: Marginal, t: Tensor) -> Tensor:
    """E exp(it(x − mean)), by cubic interpolation in a table kept for each marginal."""
    points, weights = (part.double() for part in marginal.nodes())
    centred = points[:, 0] - weights @ points[:, 0]
    scale = 1.25 * float(weights @ centred.abs())  # the sd of a Gaussian; finite for heavy tails
    if marginal not in _TABLES:
        grid = torch.arange(-1, _LAST / _SPACING + 3).to(centred) * (_SPACING / scale)
        table = torch.zeros_like(grid, dtype=torch.complex128)
        for x, w in zip(centred.split(512), weights.split(512), strict=True):
            angles = grid[:, None] * x
            table += torch.complex(angles.cos() @ w, angles.sin() @ w)
        _TABLES[marginal] = table
    table, position = _TABLES[marginal], t.abs() * (scale / _SPACING)
    inside = position < _LAST / _SPACING
    position = position * inside
    i, f = position.long(), position.frac()
    value = (f - 1) * (f - 2) * ((f + 1) / 2 * table[i + 1] - f / 6 * table[i])
    value += f * (f + 1) * ((f - 1) / 6 * table[i + 3] - (f - 2) / 2 * table[i + 2])
    return torch.where(t < 0, value.conj(), value) * inside
