"""Equations differentiated once, then evaluated for many periods at a time. Every method works from these."""

from functools import cached_property

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.derivatives import hessian_of, jacobian_of, with_kinks_written_out
from harvestopt.models.compiled.machine_code import HAS_LLVM, MachineCode, Recursion
from harvestopt.models.compiled.vectorised import Vectorised
from harvestopt.models.expressions.evaluator import Entries, Evaluator, Function
from harvestopt.models.expressions.graph import INPUT, Graph

# Measured break-even points. Work is operations times rows, in one call.
_WORK_FOR_LLVM = 100_000  # it takes some milliseconds to start
_ROWS_FOR_LLVM = 500  # it takes as long to compile an operation as NumPy takes over some thousand rows of it
_FEW_ROWS, _LITTLE_WORK = 20, 1000  # below either, NumPy's cost per call outweighs its speed
_FEW_OPERATIONS = 3000  # that are worth compiling for so few rows
_LONG_HORIZON = 2000  # over so many periods a dying stock can become a denormal number


class Kernel(Evaluator):
    def __init__(self, graph: Graph, rows: int = 1) -> None:
        super().__init__(graph, rows)
        self._recursions: dict[tuple[bool, bool], Recursion] = {}

    def iterate(self, tables: Array, *, rounded: bool = False) -> None:
        """Follow the recursion in each table: see `Recursion`."""
        rounded, long = rounded and self.kinks > 0, tables.shape[1] > _LONG_HORIZON
        llvm = len(self.graph.nodes) * max(self._rows, len(tables) * tables.shape[1]) > _WORK_FOR_LLVM
        recursion = self._recursions.get((rounded, long))
        if recursion is None or (llvm and not recursion.llvm):
            graph = with_kinks_written_out(self._rounded_graph) if rounded else self.graph
            recursion = self._recursions[rounded, long] = Recursion(graph, llvm=llvm, flush=long)
        recursion(tables)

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
        self._graph = graph
        self._operations = [node for node in graph.needed() if node.operation != INPUT]
        count = len(self._operations)
        self._llvm = HAS_LLVM and rows >= _ROWS_FOR_LLVM and count * rows > _WORK_FOR_LLVM
        self._few_rows = max(_FEW_ROWS, _LITTLE_WORK / count) if rows and 0 < count < _FEW_OPERATIONS else 0

    def __call__(self, rows: Array) -> Array:
        if not (len(rows) and self._graph.outputs):
            return np.empty((len(rows), len(self._graph.outputs)))
        compiled = self._llvm or len(rows) < self._few_rows
        return self._machine_code(rows) if compiled else self._vectorised(rows)

    @cached_property
    def _machine_code(self) -> MachineCode:
        return MachineCode(self._graph, llvm=self._llvm)

    @cached_property
    def _vectorised(self) -> Vectorised:
        return Vectorised(self._graph, self._operations)
