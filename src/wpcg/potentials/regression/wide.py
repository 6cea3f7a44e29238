"""Newton's step for many columns, where forming the Hessian would cost the most."""

import numpy as np
from scipy.linalg import lapack
from torch import Tensor

from wpcg.core.marginals import Array
from wpcg.potentials.regression.design import Design

WIDE = 200  # columns


class WideNewton:
    """Conjugate gradients, preconditioned by the Hessian for equal ``weight`` on every row."""

    def __init__(self, design: Design, weight: float, precision: Array) -> None:
        self.design, self.precision = design, precision
        equal = design.gram(design.columns.new_full((design.n,), weight))
        self.factor, self.failed = lapack.dpotrf(equal + np.diag(precision))

    def step(self, weights: Tensor, gradient: Array) -> Array | None:
        """−(Xᵀ diag(weights) X + diag(precision))⁻¹ gradient; None if it is slow to come."""
        from scipy.sparse.linalg import LinearOperator, cg

        if self.failed:
            return None
        columns = self.design.columns

        def whitened(u: Array) -> Array:
            v = lapack.dtrtrs(self.factor, u)[0]
            data = columns @ (weights * (self.design.tensor(v) @ columns))
            product = data.double().cpu().numpy() + self.precision * v
            return np.asarray(lapack.dtrtrs(self.factor, product, trans=1)[0])

        operator = LinearOperator((len(gradient),) * 2, whitened, dtype=float)
        right = lapack.dtrtrs(self.factor, -gradient, trans=1)[0]
        solution, slow = cg(operator, right, rtol=3e-3, maxiter=30)
        return None if slow else np.asarray(lapack.dtrtrs(self.factor, solution)[0])
