"""Several kernels as one function of a path. Each gives some of the outputs, at some of the times."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import Array, Indices, Mask, with_columns
from harvestopt.models.compiled.kernel import Kernel


class Section(NamedTuple):
    kernel: Kernel
    times: range
    outputs: slice


class Pattern(NamedTuple):
    """The places in a period's matrix at which any kernel has an entry."""

    i: Indices
    j: Indices
    positions: list[Indices]  # of each kernel's entries among them


class Sections:
    """Rows of inputs run over paths and then times, from time `first`. `widths` are those of each kernel's kinks.

    Results run likewise, and are zero where no kernel applies.
    """

    def __init__(self, sections: Sequence[Section]) -> None:
        self.sections = sections
        self.count = max((section.outputs.stop for section in sections), default=0)

    def applies(self, periods: int) -> Mask:
        """By time and output."""
        mask = np.zeros((periods + 1, self.count), bool)
        for _, times, outputs in self.sections:
            mask[times.start : times.stop, outputs] = True
        return mask

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        return _merged([(k.jacobian.i + outputs.start, k.jacobian.j) for k, _, outputs in self.sections])

    @cached_property
    def hessian_pattern(self) -> Pattern:
        """The lower triangle."""
        return _merged([(kernel.hessian.i, kernel.hessian.j) for kernel, _, _ in self.sections])

    def values(self, rows: Array, widths: Sequence[Array], first: int = 0) -> Array:
        result = np.zeros((*rows.shape[:2], self.count))
        for number, times, inputs in self._inputs(rows, widths, first):
            kernel, _, outputs = self.sections[number]
            result[:, times, outputs] = _by_path(kernel.smoothed(inputs), rows)
        return result

    def jacobian(self, rows: Array, widths: Sequence[Array], first: int = 0) -> Array:
        pattern = self.jacobian_pattern
        result = np.zeros((*rows.shape[:2], len(pattern.i)))
        for number, times, inputs in self._inputs(rows, widths, first):
            entries = self.sections[number].kernel.jacobian.values(inputs)
            result[:, times, pattern.positions[number]] = _by_path(entries, rows)
        return result

    def hessian(self, rows: Array, weights: Array, widths: Sequence[Array], first: int = 0) -> Array:
        """Of the sum of each time's outputs with these weights."""
        pattern = self.hessian_pattern
        result = np.zeros((*rows.shape[:2], len(pattern.i)))
        for number, times, inputs in self._inputs(rows, widths, first):
            kernel, _, outputs = self.sections[number]
            if len(kernel.hessian.i):
                own = weights[:, times, outputs].reshape(len(inputs), -1)
                entries = kernel.hessian.values(np.concatenate([inputs, own], axis=1))
                result[:, times, pattern.positions[number]] += _by_path(entries, rows)
        return result

    def _inputs(self, rows: Array, widths: Sequence[Array], first: int) -> Iterator[tuple[int, slice, Array]]:
        for number, section in enumerate(self.sections):
            start, stop = max(section.times.start - first, 0), min(section.times.stop - first, rows.shape[1])
            if start < stop:
                inputs = rows[:, start:stop].reshape(-1, rows.shape[2])
                yield number, slice(start, stop), with_columns(inputs, widths[number])


def _by_path(results: Array, rows: Array) -> Array:
    return results.reshape(len(rows), len(results) // len(rows), results.shape[1])


def _merged(places: list[tuple[Indices, Indices]]) -> Pattern:
    """Sorted by row, and then by column."""
    i, j = (np.concatenate([np.empty(0, np.intp), *(each[axis] for each in places)]) for axis in (0, 1))
    width = int(j.max(initial=0)) + 1
    keys, positions = np.unique(i * width + j, return_inverse=True)
    return Pattern(keys // width, keys % width, np.split(positions, np.cumsum([len(i) for i, _ in places])))
