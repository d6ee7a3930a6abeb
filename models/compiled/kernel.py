"""Equations differentiated once, then evaluated for many periods at a time. Every method works from these."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.derivatives import hessian_of, jacobian_of, with_kinks_written_out
from harvestopt.models.compiled.machine_code import HAS_LLVM, MachineCode, Recursion
from harvestopt.models.expressions.evaluator import Entries, Evaluator, Function
from harvestopt.models.expressions.graph import INPUT, Graph, Operand
from harvestopt.models.expressions.operators import OPERATORS
from harvestopt.models.expressions.singularities import OFF_ZERO, off_zero

# Measured break-even points. Work is operations times rows, in one call.
_WORTH_LLVM = 30_000
_RECURSION_WORTH_LLVM = 3000  # a recursion is called far more often, and NumPy cannot run it
_FEW_ROWS = 20  # for fewer, the cost of a NumPy call outweighs its speed
_LONG_HORIZON = 2000  # over so many periods a dying stock can become a denormal number
_NUMBERS_AT_ONCE = 4_000_000  # operations times rows, which bounds NumPy's memory


class Kernel(Evaluator):
    def __init__(self, graph: Graph, rows: int = 1) -> None:
        super().__init__(graph, rows)
        self._recursions: dict[tuple[bool, bool], Recursion] = {}

    def iterate(self, tables: Array, *, rounded: bool = False) -> None:
        """Follow the recursion in each table: see `Recursion`."""
        rounded, long = rounded and self.kinks > 0, tables.shape[1] > _LONG_HORIZON
        if (rounded, long) not in self._recursions:
            graph = with_kinks_written_out(self._rounded_graph) if rounded else self.graph
            llvm = len(graph.nodes) * self._rows > _RECURSION_WORTH_LLVM
            self._recursions[rounded, long] = Recursion(graph, llvm=llvm, flush=long)
        self._recursions[rounded, long](tables)

    def _values(self, graph: Graph, rows: int) -> Function:
        return _Compiled(with_kinks_written_out(graph), rows)

    def _jacobian(self, graph: Graph, rows: int) -> Entries:
        places, entries = jacobian_of(graph)
        return places, self._values(entries, rows)

    def _hessian(self, graph: Graph, rows: int) -> Entries:
        places, entries = hessian_of(graph)
        return places, self._values(entries, rows)


class _Compiled:
    """A graph run in the way that is quickest for its size. With no rows expected, that is always NumPy."""

    def __init__(self, graph: Graph, rows: int) -> None:
        self._graph, self._rows = graph, rows
        self._nodes = [node for node in graph.needed() if node.operation != INPUT]
        self._llvm = HAS_LLVM and len(self._nodes) * rows > _WORTH_LLVM

    def __call__(self, rows: Array) -> Array:
        if not (len(rows) and self._graph.outputs):
            return np.empty((len(rows), len(self._graph.outputs)))
        if self._llvm or (self._rows and self._nodes and len(rows) < _FEW_ROWS):
            return self._machine_code(rows)
        result = np.empty((len(rows), len(self._graph.outputs)))
        step = max(_FEW_ROWS, _NUMBERS_AT_ONCE // (len(self._nodes) + 1))
        for start in range(0, len(rows), step):
            self._in_numpy(rows[start : start + step], result[start : start + step])
        return result

    @cached_property
    def _machine_code(self) -> MachineCode:
        return MachineCode(self._graph, llvm=self._llvm)

    @cached_property
    def _steps(self) -> list[tuple[Operand, Callable[..., Any], tuple[Operand, ...]]]:
        return [
            (
                node,
                off_zero if node.operation == OFF_ZERO else OPERATORS[node.operation].on_arrays,
                node.arguments,
            )
            for node in self._nodes
        ]

    @np.errstate(all="ignore")
    def _in_numpy(self, rows: Array, result: Array) -> None:
        known: dict[Operand, Any] = dict(zip(self._graph.inputs, np.ascontiguousarray(rows.T), strict=True))
        for node, function, arguments in self._steps:
            known[node] = function(*map(known.get, arguments, arguments))
        for k, output in enumerate(self._graph.outputs):
            result[:, k] = known.get(output, output)
