"""Newton's direction for the coefficients of a map.

Matrices are in units of the cloud (``Local.frame``); their rows run over (coordinate, function).
"""

import torch
from torch import Tensor

from wpcg.core.errors import DivergenceError
from wpcg.solvers.transport.objective import Local
from wpcg.solvers.transport.placement import Basis

MOST_UNKNOWNS = 600  # of a dense Newton matrix; beyond, coordinates are decoupled
PRODUCTS = 2**18  # numbers held at once while the matrix is summed over the particles
RIDGE = 1e-10  # of the diagonal: enough to factorise a flat direction, too little to bend a step


def direction(local: Local, basis: Basis, swirl: float, convex: bool = False) -> Tensor:
    """The Newton step (k, dim), or a damped one where the curvature is not positive.

    Turning a Gaussian leaves it as it is, so at a large τ the true Hessian is nearly singular.
    ``swirl`` in (0, 1] charges a rotation that share of what an equal stretch costs.
    """
    gradient = local.gradient(basis) @ local.frame.T
    k, dim = gradient.shape
    if not gradient.isfinite().all():
        raise DivergenceError("the gradient of the objective became NaN or overflowed")
    if k * dim > MOST_UNKNOWNS and (dim > 2 or len(basis.slopes) == 1):
        return _decoupled(local, basis, gradient) @ local.frame
    definite, rotation, cross = _internal_parts(local, basis)
    vector, fields = gradient.T.flatten(), _field_part(local, basis, convex)
    for attempt in range(3):
        if attempt == 2 and not convex:
            fields = _field_part(local, basis, True)
        matrix = fields + definite + (cross if attempt < 2 or dim == 1 else 0)
        matrix = matrix if attempt else matrix - (1 - swirl) * rotation
        scale = matrix.diagonal().abs() + _floor(local).repeat_interleave(k)
        factor, failed = torch.linalg.cholesky_ex(matrix + (RIDGE * scale).diag())
        if not failed:
            step = torch.cholesky_solve(vector[:, None], factor)
            break
    else:
        step = solve_absolute(matrix, vector, scale)
    return -step.view(dim, k).T @ local.frame


def solve_absolute(matrix: Tensor, vector: Tensor, diagonal: Tensor) -> Tensor:
    """|matrix|⁻¹·vector, with eigenvalues taken in units of ``diagonal``."""
    unit = diagonal.rsqrt()
    scaled = matrix * unit * unit[:, None]
    if not scaled.isfinite().all():
        raise DivergenceError("the curvature of the objective became NaN or overflowed")
    values, vectors = torch.linalg.eigh(scaled)
    solution: Tensor = unit * (vectors @ (vectors.T @ (unit * vector) / (values.abs() + RIDGE)))
    return solution


def _floor(local: Local) -> Tensor:
    """A positive stiffness for each coordinate, even where the objective is flat."""
    own = (local.frame @ local.forces.collective @ local.frame.T).diagonal().abs()
    return local.temperature + own + 1e-100


def _field_part(local: Local, basis: Basis, convex: bool) -> Tensor:
    """Of V_j, W_j and the transport cost."""
    frame, values, (n, k) = local.frame, basis.values, basis.values.shape
    hessian, collective = local.stiffness(convex)
    hessian = torch.einsum("ai,nij,bj->nab", frame, hessian, frame)
    mean = (values * local.link_terms[0][:, :1]).mean(0)
    total = torch.kron((frame @ collective @ frame.T).contiguous(), mean[:, None] * mean)
    if len(own := (local.forces.convex if convex else local.forces).own) > 1:
        uneven = frame @ (own - own.mean(0)) @ frame.T * local.link_terms[0][:, :1, None]
        cross = torch.einsum("nab,nk,l->akbl", uneven, values / n, mean).reshape(total.shape)
        total = total - cross - cross.T
    if len(hessian) == 1:
        return total + torch.kron(hessian[0].contiguous(), values.T @ values / n)
    return total + _weighted_products(hessian, values[:, None]).view(len(frame) * k, -1) / n


def _weighted_products(weights: Tensor, rows: Tensor) -> Tensor:
    """Σ_n weights[n, b, c] · (rows[n]ᵀ rows[n])[k, l], with axes (b, k, c, l)."""
    dim, k = weights.shape[1], rows.shape[2]
    if dim <= 2:
        flat = rows.flatten(0, 1).T
        parts = [flat @ (rows * w[:, None, None]).flatten(0, 1) for w in weights.flatten(1).T]
        total = torch.stack(parts)
    else:
        total, size = rows.new_zeros(dim * dim, k * k), max(1, PRODUCTS // k**2)
        for w, part in zip(weights.flatten(1).split(size), rows.split(size), strict=True):
            total += w.T @ (part.mT @ part).flatten(1)
    return total.view(dim, dim, k, k).transpose(1, 2).contiguous()


def _internal_parts(local: Local, basis: Basis) -> tuple[Tensor, Tensor, Tensor]:
    """The Hessian of H as definite − rotation + cross.

    ``definite`` charges a rotation of the mean Jacobian as it does a stretch, and ``cross`` couples
    the mean Jacobian with the rest. ``Placement`` explains the notation.
    """
    (n, k), dim = basis.values.shape, len(local.root)
    if local.objective.internal is None:
        zero = basis.values.new_zeros(())
        return zero, zero, zero
    at, (first, second) = local.placement, local.pressures

    def swapped(a: Tensor, b: Tensor) -> Tensor:
        """Σ a[·, c, k] · b[·, b, l]: the bilinear form tr(δ_a·δ_b)."""
        products = a.flatten(1).T @ b.flatten(1)
        return products.view(dim, k, dim, k).permute(2, 1, 0, 3).reshape(dim * k, -1)

    mean = basis.slopes.mean(0, keepdim=True)
    definite = local.temperature * torch.kron(torch.eye(dim).to(mean), mean[0].T @ mean[0])
    rotation = definite - local.temperature * swapped(mean, mean)
    swell, cross = mean, torch.zeros_like(definite)
    if len(basis.slopes) > 1:
        weight = first[:, None, None] / n
        bend = basis.slopes - at.relative @ mean[0]
        strain = at.strain_inverse @ bend
        root = torch.linalg.cholesky_ex(at.strain_inverse)[0]
        square = _weighted_products(weight * at.strain_inverse, root.mT @ bend)
        definite = definite + (swapped(weight * strain, strain) + square.view(dim * k, -1)) / 2
        cross = swapped((weight * strain).sum(0, keepdim=True), mean)
        swell, cross = mean + strain, cross + cross.T
    if second.any():
        link = (local.link_terms[1] @ local.frame.T)[..., None] * basis.values[:, None]
        swell = (swell + link).flatten(1)
        definite = definite + (swell.T * second) @ swell / n
    return definite, rotation, cross


def _decoupled(local: Local, basis: Basis, gradient: Tensor) -> Tensor:
    """The step if every particle had the mean curvature, which makes the matrix diagonal."""
    frame, (first, second) = local.frame, local.pressures
    hessian, collective = local.stiffness(convex=True)
    mean = frame @ hessian.mean(0) @ frame.T
    if not mean.isfinite().all():
        raise DivergenceError("the curvature of the objective became NaN or overflowed")
    curvature, axes = torch.linalg.eigh(mean)
    slopes = basis.slopes.flatten(0, 1)
    temperature = float(first.mean() + len(frame) * second.mean().clamp(min=0))
    roughness, modes = torch.linalg.eigh(temperature * slopes.T @ slopes / len(basis.slopes))
    floor = _floor(local)
    diagonal = roughness.abs()[:, None] + curvature.abs() + RIDGE * floor.max()
    step: Tensor = modes @ (modes.T @ gradient @ axes / diagonal) @ axes.T
    shift = mean + frame @ collective @ frame.T  # the first function is the constant
    step[0] = solve_absolute(shift, gradient[0], shift.diagonal().abs() + floor)
    return -step
