"""The Newton equations of a stack of paths, each solved by one banded Cholesky factorisation.

With G the negated Hessian of the Lagrangian and A the Jacobian of the dynamics, eliminating the multipliers
from the KKT system, regularised by 1/ρ, leaves (G + ρAᵀA) d = b. Ordered by time that matrix is banded, and
it has a Cholesky factor exactly when the step leads to a maximum. Where it has none, a multiple of the identity
is added until it has (Nocedal & Wright 2006, section 3.4).

Arrays run over paths, times, and a period's states and controls, all scaled to one and in current value.
"""

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs

from harvestopt.models.arrays import Array, Mask

PENALTY = 1e8  # the ρ: the root of the precision, which balances its error against rounding's
_PINNED = 1e30  # on the diagonal, it keeps a variable from moving
# The first only covers rounding. They are closest together around one, the size of G's own entries.
_SHIFTS = (1e-9, 1e-4, 1e-3, 1e-2, 0.1, 0.5, 2.0, 10.0, 1e2, 1e3, 1e5)


class Banded:
    def __init__(self, jacobian: Array, hessian: Array, active: Mask, discount_factor: float) -> None:
        """`jacobian` is that of the next states, for T periods. `hessian` is G, and like `active` is for T + 1."""
        paths, periods, n, k = jacobian.shape
        transposed = np.ascontiguousarray(jacobian.swapaxes(2, 3))
        root = np.sqrt(discount_factor)
        # LAPACK keeps each column from its diagonal down. Read in rows one shorter, that memory is the blocks.
        band = np.zeros((paths, periods + 1, k, k + n + 1))
        blocks = band.reshape(paths, periods + 1, -1)[:, :, : k * (k + n)].reshape(paths, -1, k, k + n)
        square = hessian.copy()
        square[:, :-1] += (PENALTY * transposed) @ jacobian
        np.multiply(square, np.tri(k).T, out=blocks[..., :k])
        np.multiply(transposed, -PENALTY / root, out=blocks[:, :-1, :, k:])
        band[..., 0] += _PINNED * active
        band[:, 1:, :n, 0] += PENALTY / discount_factor

        self.shifts = np.full(paths, np.inf)  # infinite where none helps
        factors = np.empty_like(band)
        for path, (matrix, factor) in enumerate(zip(band, factors, strict=True)):
            for shift in _SHIFTS:
                factor[...] = matrix
                factor[..., 0] += shift
                if not dpbtrf(factor.reshape(-1, k + n + 1).T, lower=1, overwrite_ab=1)[1]:
                    self.shifts[path] = shift
                    break
        # The matrix is symmetric in variables weighted by the root of their discount, which may underflow.
        # So the weights go into the factors, as the ratio from one period to the next.
        later = np.add.outer(np.arange(k), np.arange(k + n + 1)) >= k
        self._forward_factors, self._backward_factors = (
            factors if root == 1 else factors * np.where(later, ratio, 1) for ratio in (1 / root, root)
        )

    def solve(self, right: Array) -> Array:
        """NaN for a path whose matrix could not be factored."""
        result, height = np.full(right.shape, np.nan), self._forward_factors.shape[-1]
        for path in np.flatnonzero(np.isfinite(self.shifts)):
            half, _ = dtbtrs(
                self._forward_factors[path].reshape(-1, height).T, right[path].reshape(-1, 1), "L", "N"
            )
            whole, _ = dtbtrs(self._backward_factors[path].reshape(-1, height).T, half, "L", "T")
            result[path] = whole.reshape(right.shape[1:])
        return result
