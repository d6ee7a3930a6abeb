"""The types of NumPy array that the package passes around, and small aids to working with them."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

TINY = 1e-300  # stands in for zero as a divisor or a size
_FEW_COLUMNS = 4  # which NumPy copies more quickly one by one


def with_columns(rows: Array, constants: Array) -> Array:
    """The rows, each followed by the same constants."""
    if not len(constants):
        return rows
    return np.hstack([rows, np.broadcast_to(constants, (len(rows), len(constants)))])


def side_by_side(*parts: Array) -> Array:
    """Joined along their last axis, with the others broadcast against each other."""
    shape, start = np.broadcast_shapes(*(part.shape[:-1] for part in parts)), 0
    rows = np.empty((*shape, sum(part.shape[-1] for part in parts)))
    for part in parts:
        if (width := part.shape[-1]) > _FEW_COLUMNS:
            rows[..., start : start + width] = part
        else:
            for k in range(width):
                rows[..., start + k] = part[..., k]
        start += width
    return rows


def column_sums(entries: Array | Mask, columns: Indices, count: int) -> Array:
    """In each row, the entries added up into their columns."""
    places = (np.arange(len(entries))[:, None] * count + columns).ravel()
    return (
        np.bincount(places, entries.ravel(), len(entries) * count)
        .reshape(len(entries), count)
        .astype(float, copy=False)
    )
