"""Fixed points by Newton's method from many starts, on each face of the non-negative orthant.

On a face the absent stocks are zero, and the others solve f(x)/x = 1 in the logarithm of x. That hides the
solutions of smaller faces, makes units irrelevant, and reaches points many decades from the start.

Steps use the pseudo-inverse and are at most one long (Nocedal & Wright 2006, chapter 11). A start has converged when
its step is below 1e-7 and its residual below 1e-9.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import svd

from harvestopt.analysis.dynamics import Dynamics
from harvestopt.models.arrays import Array, Indices, Mask

_MOST_FACES = 64
_FLAT = 1e-10  # a singular value below this is zero
_LEAST_STEP = 1e-7  # about the root of the precision, which is as close as a double root can be approached
_SOLVED = 1e-9  # the largest relative residual of a fixed point
_ZERO = 1e-14  # of a signed state's size
_MOST_STEPS = 80
_ESCAPED = 60  # in the logarithm of a state over its size: it is on its way to zero or infinity
_ANYWHERE = 1e100  # times its size: before the search, a signed state may yet go to any value
_REMOTE = 6  # decades from its size
_SAME_POINT = 1e-5  # relatively; well above the error left at a double root


class Roots(NamedTuple):
    points: Array
    origin: Indices  # the start that each came from
    flat: Array  # a direction in which the equations do not change, or zeros


def faces(dynamics: Dynamics) -> Iterator[Mask]:
    """Which states are present: every choice for up to six stocks, beyond that the emptiest and the fullest."""
    stocks, given = np.flatnonzero(dynamics.stocks), 0
    for few in range(len(stocks) // 2 + 1):
        for size in dict.fromkeys([few, len(stocks) - few]):
            for chosen in combinations(stocks, size):
                if (given := given + 1) > _MOST_FACES:
                    return
                yield ~dynamics.stocks | np.isin(np.arange(dynamics.count), chosen)


def scattered(dynamics: Dynamics, sizes: Array, count: int) -> Array:
    """Starts around the sizes: most within a decade or two, some as far as twelve."""
    random = np.random.default_rng(0)
    spread = random.choice([0.3, 1, 2, 5], (count, 1))
    decades = spread * (random.normal(size=(count, 1)) + 0.6 * random.normal(size=(count, dynamics.count)))
    signs = np.where(dynamics.stocks, 1, random.choice([-1, 1], decades.shape))
    return signs * sizes * 10 ** np.clip(decades, -12, 12)


def roots_on(dynamics: Dynamics, face: Mask, starts: Array, settings: Array, sizes: Array) -> Roots:
    """The fixed points reached from the starts. `settings` holds the rest of the row, for each start."""
    count, stocks = dynamics.count, dynamics.stocks[face]
    points = np.where(face, starts, 0.0)
    settings = np.broadcast_to(settings, (len(starts), settings.shape[-1]))
    flat = np.zeros_like(points)
    settled = np.full(len(points), not face.any())

    def stay_absent(tolerance: float) -> Mask:
        return dynamics.stay_absent(np.hstack([points, settings]), ~face, tolerance * sizes)

    going = np.flatnonzero(~settled & stay_absent(_ANYWHERE))
    for _ in range(_MOST_STEPS):
        if not len(going):
            break
        rows, here = np.hstack([points[going], settings[going]]), points[going][:, face]
        unit = np.where(stocks, here, np.abs(here) + sizes[face])
        growth = dynamics.values(rows)[:, :count][:, face] / unit
        residual = growth - here / unit
        jacobians = dynamics.jacobians(rows)[:, face][:, :, face] * unit[:, None] / unit[:, :, None]
        jacobians -= np.eye(len(stocks)) * np.where(stocks, growth, 1)[:, None]
        defined = np.isfinite(residual).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
        going = going[defined]
        here, unit, residual, jacobians = here[defined], unit[defined], residual[defined], jacobians[defined]

        left, singular, right = _singular_values(jacobians)
        inverse = np.where(singular > _FLAT, 1 / singular, 0)
        step = -np.einsum("rkj,rk->rj", right, inverse * np.einsum("rik,ri->rk", left, residual))
        length = np.abs(step).max(axis=1, initial=0)
        step /= np.maximum(length, 1)[:, None]
        points[np.ix_(going, face)] = np.where(stocks, here * np.exp(step), here + unit * step)
        flat[np.ix_(going, face)] = right[:, -1] * unit * (singular[:, -1:] <= _FLAT)
        settled[going] = (length < _LEAST_STEP) & (np.abs(residual).max(axis=1, initial=0) < _SOLVED)
        going = going[
            (length >= _LEAST_STEP) & (np.abs(np.log(unit / sizes[face])).max(axis=1, initial=0) < _ESCAPED)
        ]

    # Equations also go flat on the way to zero or infinity, where there is no fixed point.
    remote = (face & dynamics.stocks & (np.abs(np.log10(points / sizes)) > _REMOTE)).any(axis=1)
    found = np.flatnonzero(settled & stay_absent(_SOLVED) & ~(remote & flat.any(axis=1)))
    points[~dynamics.stocks & (np.abs(points) < _ZERO * sizes)] = 0
    return Roots(points[found], found, flat[found])


def _singular_values(matrices: Array) -> tuple[Array, ...]:
    """With their vectors. NumPy's method can fail where the entries span a hundred decades, and the slower one not."""
    try:
        return tuple(np.linalg.svd(matrices))
    except np.linalg.LinAlgError:
        return tuple(
            map(np.array, zip(*(svd(each, lapack_driver="gesvd") for each in matrices), strict=True))
        )


def distinct(points: Array, scales: Array) -> Indices:
    """The first of each group of rows that agree, relative to themselves or to the scales."""
    remaining, firsts = np.arange(len(points)), []
    while len(remaining):
        firsts.append(first := remaining[0])
        apart = np.abs(points[remaining] - points[first]) > _SAME_POINT * np.maximum(
            np.abs(points[first]), scales
        )
        remaining = remaining[apart.any(axis=1)]
    return np.array(firsts, dtype=np.intp)
