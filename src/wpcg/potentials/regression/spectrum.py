"""The mean of softplus(η) for any law of η, from its characteristic function.

softplus(u) = u/2 + log 2 + ∫₀^∞ (1 − cos ωu) / (ω sinh πω) dω. The midpoint rule of spacing 2π/P
gives u/2 + P/4 − Σ_k cos(ω_k u)·(2π/P) / (ω_k sinh πω_k), with error exp(|u| − P).
"""

import math
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from wpcg.core.marginals import Marginal
from wpcg.potentials.regression.predictor import Predictor

_SPACING, _LAST = 0.05, 30.0  # of a marginal's tabulated characteristic function, in 1/sd
_TABLES: "WeakKeyDictionary[Marginal, Tensor]" = WeakKeyDictionary()


class Spectrum:
    """Each row's frequencies, and its characteristic function times the rule's weights."""

    def __init__(self, law: Predictor) -> None:
        self.dtype = law.cumulants.dtype
        self.mean, variance, third, fourth = law.cumulants.double()
        sd = (variance + law.sharp_variance()).sqrt()
        self.reach = 7 * sd + 18  # beyond it, softplus is its asymptote
        highest = torch.minimum(8 / variance.sqrt(), _LAST / sd).clamp(max=6.0)
        self.size = int((highest * self.reach).nan_to_num(1.0).max() / math.pi) + 1
        spacing = (math.pi / self.reach)[:, None]
        omega = self.omega = spacing * (torch.arange(self.size).to(spacing) + 0.5)
        odd = third[:, None] * omega**3 / 6
        weights = torch.complex(1 + fourth[:, None] * omega**4 / 24 - odd**2 / 2, -odd)
        weights *= (
            (-variance[:, None] * omega**2 / 2).exp() * spacing / (omega * (math.pi * omega).sinh())
        )
        for term in law.sharp.values():
            rows = term.column != 0
            weights[rows] *= _characteristic(term.marginal, term.column[rows, None] * omega[rows])
        self.amplitude, self.phase = weights.abs(), weights.angle()

    def loss(self, rows: slice, shifts: Tensor) -> Tensor:
        """E softplus(η_i + shifts[k, i]) for some rows."""
        u, reach = self.mean[rows] + shifts, self.reach[rows]
        inside = u.clamp(-reach, reach)
        waves = torch.addcmul(self.phase[rows], self.omega[rows], inside[..., None]).cos_()
        return (inside + reach) / 2 - (waves * self.amplitude[rows]).sum(-1) + (u - reach).relu()

    def derivatives(self, order: int) -> Tensor:
        """E softplus^(k)(η_i) for k = 0 to ``order``."""
        angle = self.phase + self.omega * self.mean.clamp(-self.reach, self.reach)[:, None]
        real, imaginary = self.amplitude * angle.cos(), self.amplitude * angle.sin()
        out = [self.loss(slice(None), self.mean.new_zeros(1, 1))[0]]
        for _ in range(order):
            real, imaginary = -self.omega * imaginary, self.omega * real
            out.append(-real.sum(1))
        out[1] += 0.5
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
