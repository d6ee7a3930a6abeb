"""A sparse nonlinear program with a time structure.

    maximise  Σ δ^period(r) · c_r(z)  over the objective rows r
    subject to  c_r(z) = 0 or c_r(z) >= 0  for the other rows,  lower <= z <= upper

Multipliers y are in current value, so that none underflows however long the horizon: the Lagrangian is
Σ δ^period(r) · y_r · c_r, with y_r = 1 on objective rows and y_r >= 0 on inequalities.
"""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from harvestopt.models.arrays import Array, Indices, Mask, with_columns
from harvestopt.models.expressions.evaluator import Evaluator
from harvestopt.models.expressions.graph import Graph
from harvestopt.models.expressions.kinks import SHARP
from harvestopt.models.indexed.names import stem

FEASIBILITY_TOLERANCE = 1e-7  # of a constraint's size; IPOPT's own tolerance is ten times tighter
_LARGEST_LOG_WEIGHT = 575  # about 1e250, which leaves room to multiply without overflow
_Table = TypeVar("_Table", "Variables", "Rows")


class Kind(IntEnum):
    OBJECTIVE = 0
    DYNAMICS = 1  # f(x, u) - x'
    EQUALITY = 2
    INEQUALITY = 3


@dataclass(frozen=True)
class Variables:
    name: NDArray[Any]  # variables of one name share a unit
    period: Indices
    lower: Array
    upper: Array  # equal to lower for a fixed variable
    is_state: Mask

    @cached_property
    def free(self) -> Mask:
        return self.lower < self.upper

    @cached_property
    def group(self) -> Indices:
        return pd.factorize(self.name)[0]

    @cached_property
    def stem_group(self) -> Indices:
        """Likewise, with the members of an indexed name in one group."""
        return pd.factorize(pd.Index(pd.unique(self.name)).map(stem))[0][self.group]


@dataclass(frozen=True)
class Rows:
    name: NDArray[Any]
    period: Indices
    kind: Indices
    offset: Array  # the constant term
    state: Indices  # the variable x' of a dynamics row, else -1


class Linear(NamedTuple):
    """The terms that are a multiple of one variable."""

    rows: Indices
    columns: Indices
    coefficients: Array


@dataclass(frozen=True)
class Block:
    """Terms of one shape, a row of each array per term. A term adds its outputs to rows of one period."""

    graph: Graph  # the terms as they were written
    evaluator: Evaluator
    columns: Indices
    data: Array
    rows: Indices
    coefficients: Array

    def inputs(self, point: Array) -> Array:
        variables = point.take(self.columns)
        return np.concatenate([variables, self.data], axis=1) if self.data.size else variables


class Program:
    """Derivatives are entries of sparse matrices, in which repeated positions add up."""

    copies = 1  # of one pattern, end to end and independent of each other

    def __init__(
        self, variables: Variables, rows: Rows, linear: Linear, blocks: list[Block], discount_factor: float
    ) -> None:
        self.variables, self.rows, self.linear, self.blocks = variables, rows, linear, blocks
        self.discount_factor = discount_factor
        self.has_kinks = any(block.evaluator.kinks for block in blocks)
        self.widths = [np.full(block.evaluator.kinks, SHARP) for block in blocks]

    @cached_property
    def jacobian_rows(self) -> Indices:
        return _joined([self.linear.rows, *(b.rows[:, b.evaluator.jacobian.i] for b in self.blocks)])

    @cached_property
    def jacobian_columns(self) -> Indices:
        return _joined([self.linear.columns, *(b.columns[:, b.evaluator.jacobian.j] for b in self.blocks)])

    @cached_property
    def hessian_pattern(self) -> tuple[Indices, Indices, Indices]:
        """For each entry of one triangle: its two variables, and the period of the row it comes from."""
        none = np.empty(0, np.intp)
        periods = [np.repeat(self.rows.period[b.rows[:, 0]], len(b.evaluator.hessian.i)) for b in self.blocks]
        return (
            _joined([none, *(block.columns[:, block.evaluator.hessian.i] for block in self.blocks)]),
            _joined([none, *(block.columns[:, block.evaluator.hessian.j] for block in self.blocks)]),
            _joined([none, *periods]),
        )

    def values(self, point: Array, *, exact: bool = False) -> Array:
        """Each row's value, with kinks smoothed unless `exact`."""
        count = len(self.rows.kind)
        total = self.rows.offset + sums(
            self.linear.rows, self.linear.coefficients * point[self.linear.columns], count
        )
        for block, widths in zip(self.blocks, self.widths, strict=True):
            if exact:
                outputs = block.evaluator.exact(block.inputs(point))
            else:
                outputs = block.evaluator.smoothed(with_columns(block.inputs(point), widths))
            total += sums(block.rows.ravel(), (outputs * block.coefficients[:, None]).ravel(), count)
        return total

    def objective(self, values: Array) -> Array:
        """Of each copy, from the values of the rows."""
        terms = self.rows.kind == Kind.OBJECTIVE
        present = self.discount(self.rows.period[terms]) * values[terms]
        return present.reshape(self.copies, -1).sum(axis=1)

    def jacobian(self, point: Array) -> Array:
        parts = [self.linear.coefficients]
        for block, widths in zip(self.blocks, self.widths, strict=True):
            entries = block.evaluator.jacobian.values(with_columns(block.inputs(point), widths))
            parts.append(entries * block.coefficients[:, None])
        return _joined(parts)

    def hessian(self, point: Array, weights: Array) -> Array:
        """Of the sum of the rows with these weights."""
        parts = [np.empty(0)]
        for block, widths in zip(self.blocks, self.widths, strict=True):
            if not len(block.evaluator.hessian.i):
                continue
            inputs = [
                with_columns(block.inputs(point), widths),
                weights[block.rows] * block.coefficients[:, None],
            ]
            parts.append(block.evaluator.hessian.values(np.concatenate(inputs, axis=1)))
        return _joined(parts)

    def discount(self, periods: NDArray[Any]) -> Array:
        if self.discount_factor == 1:
            return np.ones(len(periods))
        return np.exp(np.minimum(periods * np.log(self.discount_factor), _LARGEST_LOG_WEIGHT))

    def copy_of(self, count: int) -> Indices:
        """The copy to which each of the variables, or each of the rows, belongs."""
        return np.arange(self.copies).repeat(count // self.copies)

    def worst(self, values: Array) -> Array:
        """The largest value in each copy, given one for each variable or each row."""
        return values.reshape(self.copies, -1).max(axis=1, initial=0)

    def kink_scales(self, point: Array, scales: Array) -> list[Array]:
        return [
            block.evaluator.kink_scales(block.inputs(point), scales[block.columns]) for block in self.blocks
        ]

    def smoothed(self, kink_scales: list[Array], width: float) -> Self:
        """The program with each kink smoothed over `width` times its scale."""
        program = copy.copy(self)
        program.widths = [width * scale for scale in kink_scales]
        return program

    def part(self, rows: Mask) -> tuple["Program", Indices]:
        """The program of some rows alone, and the variables that it keeps. Terms must have one output."""
        blocks = [(b, w, rows[b.rows[:, 0]]) for b, w in zip(self.blocks, self.widths, strict=True)]
        blocks = [entry for entry in blocks if entry[2].any()]
        linear = Linear._make(array[rows[self.linear.rows]] for array in self.linear)
        kept = np.unique(_joined([linear.columns, *(block.columns[terms] for block, _, terms in blocks)]))
        row_number = np.cumsum(rows) - 1
        chosen = _select(self.rows, rows)
        program = Program(
            _select(self.variables, kept),
            replace(chosen, state=np.where(chosen.state < 0, -1, kept.searchsorted(chosen.state))),
            Linear(row_number[linear.rows], kept.searchsorted(linear.columns), linear.coefficients),
            [
                Block(
                    b.graph,
                    b.evaluator,
                    kept.searchsorted(b.columns[k]),
                    b.data[k],
                    row_number[b.rows[k]],
                    b.coefficients[k],
                )
                for b, _, k in blocks
            ],
            self.discount_factor,
        )
        program.widths = [widths for _, widths, _ in blocks]
        return program, kept

    def evaluated_by(self, evaluators: Iterable[Evaluator]) -> "Program":
        """The same program, with another evaluator for each block."""
        blocks = [replace(b, evaluator=each) for b, each in zip(self.blocks, evaluators, strict=True)]
        return Program(self.variables, self.rows, self.linear, blocks, self.discount_factor)

    def with_bounds(self, lower: Array, upper: Array) -> Self:
        program = copy.copy(self)
        program.variables = replace(self.variables, lower=lower, upper=upper)
        return program


def sums(indices: Indices, values: Array, count: int) -> Array:
    return np.bincount(indices, values, count).astype(float, copy=False)


def maxima(indices: Indices, values: Array, count: int) -> Array:
    """The largest of the values at each index, ignoring NaN; zero where there is none."""
    result = np.zeros(count)
    np.maximum.at(result, indices, np.where(np.isnan(values), 0, values))
    return result


def _joined(parts: list[Any]) -> Any:
    return np.concatenate([part.ravel() for part in parts])


def _select(table: _Table, which: Mask | Indices) -> _Table:
    return replace(table, **{field.name: getattr(table, field.name)[which] for field in fields(table)})
