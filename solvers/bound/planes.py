"""A function of the states that is a plane on each cell of a grid, and may jump between cells.

Coarser grids, each with half the cells along every axis, hold planes that lie above it. So any box of states, however
large, is covered by two cells along each axis of one of the grids.
"""

from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import Array, Indices, Mask
from harvestopt.solvers.bound.enclosures import OUTWARD_ROUNDING
from harvestopt.solvers.bound.intervals import Interval


class Planes(NamedTuple):
    """Each about its cell's centre. A value of -inf says that no feasible path passes there."""

    values: Array
    slopes: Array  # by axis first
    ceilings: Array  # a second, level bound; beside a jump a plane overshoots, and that must not compound


class Cover(NamedTuple):
    """The parts into which cells cut some boxes, by part and box. The last two are by axis first."""

    cells: Indices  # among those of all the grids
    centres: Array
    radii: Array


class Cells:
    def __init__(self, edges: Array) -> None:
        """`edges` has a row for each axis, with a power of two of cells."""
        self.edges, self.dimensions, self.per_axis = edges, len(edges), edges.shape[1] - 1
        self.count = self.per_axis**self.dimensions
        grids = [self._boxes(edges[:, :: 2**level]) for level in range(self.per_axis.bit_length())]
        self.boxes, self._starts = grids[0], np.cumsum([0, *(grid.low.shape[1] for grid in grids)])
        self.all_centres, self._all_radii = Interval(
            *map(np.hstack, zip(*grids, strict=True))
        ).middle_and_radius()
        self.centres, self.radii = self.all_centres[:, : self.count], self._all_radii[:, : self.count]
        self.magnitudes = np.abs(edges).max(axis=1)

    def containing(self, states: Array) -> Indices:
        """`states` are by axis first."""
        return np.ravel_multi_index(tuple(self._places(states)), [self.per_axis] * self.dimensions)

    def meeting(self, box: Array) -> Mask:
        """The box is a row of lower ends and a row of upper ends."""
        return np.asarray(((box[0] <= self.boxes.high.T) & (box[1] >= self.boxes.low.T)).all(axis=1))

    def at(self, planes: Planes, states: Array, cells: Indices) -> Array:
        return planes.values[cells] + (planes.slopes[:, cells] * (states - self.centres[:, cells])).sum(
            axis=0
        )

    def upper_limit(self, planes: Planes, state: Array) -> float:
        cell = self.containing(state[:, None])
        on_plane = self.at(planes, state[:, None], cell)[0] + OUTWARD_ROUNDING * self.size_of(planes)
        return float(min(on_plane, planes.ceilings[cell[0]]))

    def size_of(self, planes: Planes) -> float:
        """The most that the terms of any plane come to, which bounds the rounding in working with them."""
        values = np.abs(planes.values, where=np.isfinite(planes.values), out=np.zeros(len(planes.values)))
        return float((values + 4 * self.magnitudes @ np.abs(planes.slopes)).max())

    def cover(self, boxes: Interval) -> Cover:
        """The boxes must lie within the edges."""
        first, last = self._places(boxes.low), self._places(boxes.high)
        level = np.zeros(first.shape[1], np.intp)
        while (wide := ((last >> level) - (first >> level) > 1).any(axis=0)).any():
            level += wide
        cells, lows, highs = [], [], []
        for ends in product((first, last), repeat=self.dimensions):
            places = np.array([end[axis] for axis, end in enumerate(ends)]) >> level
            strides = (self.per_axis >> level) ** np.arange(self.dimensions)[::-1, None]
            cells.append(self._starts[level] + (places * strides).sum(axis=0))
            lows.append(np.maximum(boxes.low, np.take_along_axis(self.edges, places << level, 1)))
            highs.append(np.minimum(boxes.high, np.take_along_axis(self.edges, (places + 1) << level, 1)))
        return Cover(np.array(cells), *Interval(np.stack(lows, 1), np.stack(highs, 1)).middle_and_radius())

    def on_all_grids(self, planes: Planes) -> Planes:
        grids = [planes]
        for children, offsets, child_radii, radii in self._merges:
            finer = Planes(*(part[..., children] for part in grids[-1]))
            grids.append(_above_children(finer, offsets, child_radii, radii))
        return Planes(*map(np.hstack, zip(*grids, strict=True)))

    def children(self, parents: Indices) -> Indices:
        """By child and parent, the cells that those of a grid with half as many along each axis are cut into."""
        return _children(parents, self.per_axis // 2, self.dimensions)

    @cached_property
    def _merges(self) -> list[tuple[Indices, Array, Array, Array]]:
        merges = []
        for level in range(1, len(self._starts) - 1):
            own = slice(self._starts[level], self._starts[level + 1])
            children = _children(np.arange(own.stop - own.start), self.per_axis >> level, self.dimensions)
            among_all = self._starts[level - 1] + children
            offsets = self.all_centres[:, among_all] - self.all_centres[:, None, own]
            merges.append((children, offsets, self._all_radii[:, among_all], self._all_radii[:, own]))
        return merges

    def _places(self, states: Array) -> Indices:
        return np.array(
            [axis[1:-1].searchsorted(x, "right") for axis, x in zip(self.edges, states, strict=True)]
        )

    @staticmethod
    def _boxes(edges: Array) -> Interval:
        ends = (np.meshgrid(*part, indexing="ij") for part in (edges[:, :-1], edges[:, 1:]))
        return Interval(*(np.reshape(end, (len(edges), -1)) for end in ends))


def above(choices: list[Planes], radii: Array, starts: Indices, groups: Indices) -> tuple[Planes, Array]:
    """For each run of boxes on one cell, a plane above them all; and how high each box forces it to be.

    Each box has a choice of planes, of which any one will do. The slopes are chords between the cell's faces.
    """

    def highest_of_lowest(values: list[Array]) -> Array:
        return np.maximum.reduceat(reduce(np.minimum, values), starts, axis=-1)

    own_radii = radii[:, groups]
    rises = [each.slopes * own_radii for each in choices]
    faces = [
        highest_of_lowest([each.values + side * rise for each, rise in zip(choices, rises, strict=True)])
        for side in (1, -1)
    ]
    chord = _finite((faces[0] - faces[1]) / (2 * radii))
    of_chord = chord[:, groups] * own_radii
    heights = [
        each.values + np.abs(rise - of_chord).sum(axis=0) for each, rise in zip(choices, rises, strict=True)
    ]
    tilt = (np.abs(chord) * radii).sum(axis=0)
    values = _rounded_up(highest_of_lowest(heights), tilt)
    ceilings = np.minimum(
        highest_of_lowest([each.ceilings for each in choices]), _rounded_up(values + tilt, tilt)
    )
    level = ceilings <= values
    return Planes(np.where(level, ceilings, values), chord * ~level, ceilings), reduce(np.minimum, heights)


def with_ceilings(values: Array, slopes: Array, radii: Array) -> Planes:
    tilt = (np.abs(slopes) * radii).sum(axis=0)
    return Planes(values, slopes, _rounded_up(values + tilt, tilt))


def _above_children(children: Planes, offsets: Array, child_radii: Array, radii: Array) -> Planes:
    """With the chords between opposite faces as slopes, or across a jump with those of the highest child."""
    values, slopes, ceilings = children

    def with_slopes(tried: Array) -> Planes:
        heights = values + (np.abs(slopes - tried[:, None]) * child_radii - tried[:, None] * offsets).sum(
            axis=0
        )
        terms = ((np.abs(slopes) + np.abs(tried[:, None])) * radii[:, None]).sum(axis=0).max(axis=0)
        return with_ceilings(_rounded_up(heights.max(axis=0), terms), tried, radii)

    faces = [
        np.where(side * offsets > 0, values + side * slopes * child_radii, -np.inf).max(axis=1)
        for side in (1, -1)
    ]
    highest = with_slopes(np.take_along_axis(slopes, values.argmax(axis=0)[None, None], 1)[:, 0])
    chord = with_slopes(_finite((faces[0] - faces[1]) / (2 * radii)))
    use_chord = chord.values + 2 * chord.ceilings < highest.values + 2 * highest.ceilings
    return Planes(
        np.where(use_chord, chord.values, highest.values),
        np.where(use_chord, chord.slopes, highest.slopes),
        ceilings.max(axis=0),
    )


def _children(parents: Indices, per_axis: int, dimensions: int) -> Indices:
    places = np.array(np.unravel_index(parents, [per_axis] * dimensions))
    corners = np.array(list(product((0, 1), repeat=dimensions))).T
    return np.ravel_multi_index(tuple(2 * places[:, None] + corners[:, :, None]), [2 * per_axis] * dimensions)


def _rounded_up(values: Array, terms: Array) -> Array:
    return values + OUTWARD_ROUNDING * (_finite(np.abs(values)) + terms)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)
