"""The Newton equations by one banded Cholesky factorisation for each path, which suits few variables in a period.

Eliminating the multipliers leaves (Σ - W + AᵀρA) d = g - Aᵀρr. Ordered by time that matrix is banded, so LAPACK
factorises it in one call, however long the horizon.
"""

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs

from harvestopt.models.arrays import Array
from harvestopt.solvers.newton.equations import PENALTY, NewtonStep, NewtonSystem, shifts_to_try
from harvestopt.solvers.newton.stack import Stack

_LEAST_SHIFT = 1e-9  # a shift that only covers what the penalty leaves of the precision


def solve_banded(
    stack: Stack, equations: NewtonSystem, last_shifts: Array, least_shifts: Array
) -> NewtonStep:
    """Each path's step by a banded Cholesky factorisation, with the shift that this needs."""
    jacobian, penalties, residuals = equations.jacobian, equations.penalties, equations.residuals
    band = _band(stack, equations)
    right = equations.gradient - stack.gradient(jacobian, penalties * residuals)
    move, shifts = np.full(right.shape, np.nan), np.full(len(right), np.nan)
    # The matrix is symmetric in variables weighted by the root of their discount, which may underflow.
    # So the weights go into the factors, as the ratio from one period to the next.
    k, height = band.shape[2:]
    ratios = np.where(np.add.outer(np.arange(k), np.arange(height)) >= k, np.sqrt(stack.discount_factor), 1)
    for path, matrix in enumerate(band):
        for shift in shifts_to_try(last_shifts[path], max(least_shifts[path], _LEAST_SHIFT)):
            factor = matrix.copy()
            factor[..., 0] += shift
            if not dpbtrf(factor.reshape(-1, height).T, lower=1, overwrite_ab=1)[1]:
                forward, backward = (
                    (factor, factor) if stack.discount_factor == 1 else (factor / ratios, factor * ratios)
                )
                half, _ = dtbtrs(forward.reshape(-1, height).T, right[path].reshape(-1, 1), "L", "N")
                whole, _ = dtbtrs(backward.reshape(-1, height).T, half, "L", "T")
                move[path], shifts[path] = whole.reshape(-1, k), shift
                break
    return NewtonStep(move, -penalties * (residuals + stack.row_changes(jacobian, move)), shifts)


def _band(stack: Stack, equations: NewtonSystem) -> Array:
    """By path, time and variable: that column of the matrix from its diagonal down, as LAPACK keeps it."""
    (paths, times, k), n = equations.gradient.shape, stack.n
    in_jacobian, in_hessian = stack.sections.jacobian_pattern, stack.sections.hessian_pattern
    jacobian = np.zeros((paths, times, stack.sections.count, k))
    jacobian[..., in_jacobian.i, in_jacobian.j] = equations.jacobian
    weighted = np.zeros((paths, times, k, stack.sections.count))
    weighted[..., in_jacobian.j, in_jacobian.i] = equations.jacobian * equations.penalties[..., in_jacobian.i]
    square = weighted @ jacobian
    square[..., in_hessian.j, in_hessian.i] -= equations.hessian

    band = np.zeros((paths, times, k, k + n + 1))
    # Read in rows one shorter, that memory is each time's block and the one that joins it to the next states.
    blocks = band.reshape(paths, times, -1)[:, :, : k * (k + n)].reshape(paths, times, k, k + n)
    np.multiply(square, np.tri(k).T, out=blocks[..., :k])
    np.multiply(weighted[..., :n], -1 / np.sqrt(stack.discount_factor), out=blocks[..., k:])
    band[..., 0] += equations.diagonal
    band[:, 1:, :n, 0] += PENALTY / stack.discount_factor
    return band
