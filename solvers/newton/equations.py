"""The linear equations of a Newton step, which the active-set and the interior-point iterations share.

With W the Hessian of the Lagrangian and A the Jacobian of the rows, the move d and the change Δy of the multipliers
solve

    (Σ - W) d - Aᵀ Δy = g        A d + Δy / ρ = -r

(Nocedal & Wright 2006, sections 18.1 and 19.3). Σ is diagonal, and ρ has an entry for each row: large where the row
must hold, and zero where it is left out. The step leads to a maximum only if Σ - W + AᵀρA is positive definite. Where
it is not, a multiple of the identity is added until it is (section 3.4).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import Array

PENALTY = 1e8  # the ρ of a row that must hold: the root of the precision, which balances its error against rounding's
PINNED = 1e30  # in Σ, it keeps a variable from moving
# They are closest together around one, the size of W's own entries.
SHIFTS = (
    1e-13,
    1e-11,
    1e-9,
    1e-7,
    1e-6,
    1e-5,
    1e-4,
    1e-3,
    1e-2,
    0.1,
    0.5,
    2.0,
    10.0,
    1e2,
    1e3,
    1e5,
    1e7,
    1e10,
)


class NewtonSystem(NamedTuple):
    jacobian: Array
    hessian: Array
    diagonal: Array  # Σ
    penalties: Array  # ρ
    gradient: Array  # g
    residuals: Array  # r


class NewtonStep(NamedTuple):
    """NaN for a path on which no shift helps."""

    move: Array
    multipliers: Array
    shifts: Array


def shifts_to_try(last: float, least: float) -> Iterator[float]:
    """After the least, they go on from just below the one that the last step needed."""
    ladder = [shift for shift in SHIFTS if shift >= least]
    below_last = int(np.searchsorted(ladder, last)) - 1 if last > least else 0
    yield from ladder[:1]
    yield from ladder[max(below_last, 1) :]
