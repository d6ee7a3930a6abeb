"""The Newton equations by a Riccati recursion, which suits many variables in a period.

The step minimises a quadratic subject to the linearised dynamics dx' = F d + r. Its cost from a period on is
½ dxᵀP dx - pᵀdx. Going backwards, each period adds its own terms to δ times the next one's cost, and eliminates its
controls by a Cholesky factorisation, which fails where the step would not lead to a maximum. A forward pass then gives
the move, and the multipliers change by δ (p - P dx').
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from harvestopt.models.arrays import Array, Indices
from harvestopt.models.clock import checkpoint
from harvestopt.solvers.newton.equations import NewtonStep, NewtonSystem, shifts_to_try
from harvestopt.solvers.newton.stack import Stack

_SPARSE = 0.06  # the share of its entries below which a matrix multiplies quicker as a sparse one
_LEAST_SPARSE_SIZE = 5000  # entries


class _Period(NamedTuple):
    """The controls move by L⁻ᵀ (offset - coupling dx)."""

    factor: Array  # L
    coupling: Array
    offset: Array
    next_hessian: Array  # the next period's P
    next_gradient: Array  # and its p


class _Transposed:
    """Some rows of a period's Jacobian, as the columns of a matrix whose entries are filled in anew for each time."""

    def __init__(self, i: Indices, j: Indices, rows: range, k: int) -> None:
        self._entries = np.flatnonzero((i >= rows.start) & (i < rows.stop))
        self._places = j[self._entries], i[self._entries] - rows.start
        self._matrix: Any = np.zeros((k, len(rows)))
        if len(self._entries) < _SPARSE * self._matrix.size and self._matrix.size > _LEAST_SPARSE_SIZE:
            self._entries = self._entries[np.lexsort(self._places[::-1])]
            self._matrix = sparse.csr_array((np.ones(len(self._entries)), self._places), self._matrix.shape)

    def __call__(self, jacobian: Array) -> Any:
        if isinstance(self._matrix, np.ndarray):
            self._matrix[self._places] = jacobian[self._entries]
        else:
            self._matrix.data = jacobian[self._entries]
        return self._matrix


def solve_by_riccati(
    stack: Stack, equations: NewtonSystem, last_shifts: Array, least_shifts: Array
) -> NewtonStep:
    """Each path's step by a Riccati recursion, in which the dynamics hold exactly."""
    n, recursion = stack.n, _Recursion(stack)
    penalties, residuals = equations.penalties.copy(), equations.residuals
    penalties[:, :, :n] = 0  # the dynamics hold exactly
    right = equations.gradient - stack.gradient(equations.jacobian, penalties * residuals)
    condensed = equations._replace(penalties=penalties, gradient=right)
    move, shifts = np.full(right.shape, np.nan), np.full(len(right), np.nan)
    of_dynamics = np.zeros((*right.shape[:2], n))
    for path in range(len(right)):
        own = NewtonSystem._make(part[path] for part in condensed)
        for shift in shifts_to_try(last_shifts[path], least_shifts[path]):
            if periods := recursion.backward(own, shift):
                move[path], of_dynamics[path] = recursion.forward(own, periods)
                shifts[path] = shift
                break
    multipliers = -penalties * (residuals + stack.row_changes(equations.jacobian, move))
    multipliers[:, :, :n] = of_dynamics
    return NewtonStep(move, multipliers, shifts)


class _Recursion:
    def __init__(self, stack: Stack) -> None:
        self.n, self.k, self.discount_factor = stack.n, stack.k, stack.discount_factor
        i, j, _ = stack.sections.jacobian_pattern
        self.dynamics = _Transposed(i, j, range(self.n), self.k)
        self.constraints = _Transposed(i, j, range(self.n + 1, stack.sections.count), self.k)
        i, j, _ = stack.sections.hessian_pattern
        self.mirrored = np.flatnonzero(i != j)
        self.places = i * self.k + j, (j * self.k + i)[self.mirrored]

    def backward(self, equations: NewtonSystem, shift: float) -> list[_Period] | None:
        """Each period's feedback, from the last to the first; nothing if the shift is too small."""
        n, k, periods = self.n, self.k, []
        hessian, gradient = np.zeros((n, n)), np.zeros(n)
        for own in map(NewtonSystem._make, zip(*(part[::-1] for part in equations), strict=True)):
            checkpoint()
            dynamics = self.dynamics(own.jacobian)
            hessian, gradient = self.discount_factor * hessian, self.discount_factor * gradient
            square = dynamics @ np.ascontiguousarray((dynamics @ hessian).T)
            right = own.gradient + dynamics @ (gradient - hessian @ own.residuals[:n])
            if (penalties := own.penalties[n + 1 :]).any():
                constraints = self.constraints(own.jacobian)
                dense = constraints if isinstance(constraints, np.ndarray) else constraints.toarray()
                square += constraints.dot(penalties[:, None] * dense.T)
            flat = square.reshape(-1)
            flat[self.places[0]] -= own.hessian
            flat[self.places[1]] -= own.hessian[self.mirrored]
            flat[:: k + 1] += own.diagonal + shift

            factor, failed = dpotrf(square[n:, n:].T, lower=1, clean=0)
            if failed:
                return None
            coupling = dtrsm(1.0, factor, square[:n, n:].T, lower=1)
            offset = dtrsv(factor, right[n:], lower=1)
            periods.append(_Period(factor, coupling, offset, hessian, gradient))
            hessian, gradient = square[:n, :n] - coupling.T @ coupling, right[:n] - offset @ coupling
            hessian = (
                hessian + hessian.T
            ) / 2  # an unstable stock would amplify what rounding leaves of a difference
        return periods[::-1]

    def forward(self, equations: NewtonSystem, periods: list[_Period]) -> tuple[Array, Array]:
        """The move, and the change in the multipliers of the dynamics."""
        n = self.n
        move, multipliers = np.zeros((len(periods), self.k)), np.zeros((len(periods), n))
        for t, period in enumerate(periods[:-1]):
            move[t, n:] = dtrsv(
                period.factor, period.offset - period.coupling @ move[t, :n], lower=1, trans=1
            )
            move[t + 1, :n] = move[t] @ self.dynamics(equations.jacobian[t]) + equations.residuals[t, :n]
            multipliers[t] = period.next_gradient - period.next_hessian @ move[t + 1, :n]
        return move, multipliers
