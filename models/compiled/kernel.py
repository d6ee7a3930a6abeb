"""Equations differentiated once, then evaluated for many periods at a time. Every method works from these."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.clock import checkpoint
from harvestopt.models.compiled.derivatives import hessian_of, jacobian_of, with_kinks_written_out
from harvestopt.models.compiled.machine_code import HAS_LLVM, MachineCode, Recursion
from harvestopt.models.compiled.repeats import Repeats
from harvestopt.models.compiled.vectorised import Vectorised
from harvestopt.models.expressions.evaluator import Entries, Evaluator, Function
from harvestopt.models.expressions.graph import INPUT, Graph

# Measured costs, as work: the time that NumPy takes for one operation on one row, a few nanoseconds.
_NUMPY_WORK_PER_CALL = 250  # for each operation, on top of its rows
_SYMENGINE_WORK = 10  # for each operation and row, without LLVM
_LLVM_WORK_TO_START, _LLVM_WORK_PER_OPERATION = 600_000, 6000  # compiling; running then costs next to nothing
_WORK_FOR_LLVM = 100_000  # in one call, of which a solve makes ten or more
_MANY_ROWS = 500
_FEW_ROWS, _LITTLE_WORK = 20, 1000  # below either, SymEngine's own code is quicker than NumPy
_FEW_OPERATIONS = 3000  # more take too long to compile, unless there are many rows
_FEW_TO_DIFFERENTIATE = 150  # nodes; with fewer, finding the equations that repeat saves nothing
_TOO_MANY_TO_COMPILE = 2000  # nodes of a recursion; NumPy then does so many at once that it is as quick
_LONG_HORIZON = 2000  # over so many periods a dying stock can become a denormal number


class Kernel(Evaluator):
    def __init__(self, graph: Graph, rows: int = 1) -> None:
        super().__init__(graph, rows)
        self._recursions: dict[tuple[bool, bool], Recursion] = {}
        self._known_repeats: dict[Graph, Repeats] = {}

    def iterate(self, tables: Array, *, smoothed: bool = False) -> None:
        """Follow the recursion in each table: see `Recursion`."""
        smoothed, long = smoothed and self.kinks > 0, tables.shape[1] > _LONG_HORIZON
        if len(self.graph.nodes) > _TOO_MANY_TO_COMPILE and not long:
            _iterate_by_rows(self.smoothed if smoothed else self.exact, tables, len(self.graph.outputs) - 1)
            return
        llvm = len(self.graph.nodes) * max(self._rows, len(tables) * tables.shape[1]) > _WORK_FOR_LLVM
        recursion = self._recursions.get((smoothed, long))
        if recursion is None or (llvm and not recursion.llvm):
            graph = with_kinks_written_out(self._smoothed_graph) if smoothed else self.graph
            recursion = self._recursions[smoothed, long] = Recursion(graph, llvm=llvm, flush=long)
        recursion(tables)

    def _values(self, graph: Graph, rows: int) -> Function:
        return _Compiled(with_kinks_written_out(graph), rows)

    def _jacobian(self, graph: Graph, rows: int) -> Entries:
        whole = partial(_differentiated, jacobian_of)
        return repeats.jacobian(whole, rows) if (repeats := self._repeats(graph)) else whole(graph, rows)

    def _hessian(self, graph: Graph, rows: int) -> Entries:
        whole = partial(_differentiated, hessian_of)
        return repeats.hessian(whole, rows) if (repeats := self._repeats(graph)) else whole(graph, rows)

    def _repeats(self, graph: Graph) -> Repeats | None:
        if len(graph.nodes) < _FEW_TO_DIFFERENTIATE:
            return None
        if graph not in self._known_repeats:
            self._known_repeats[graph] = Repeats(graph)
        return self._known_repeats[graph] if self._known_repeats[graph].are_many else None


def _iterate_by_rows(function: Function, tables: Array, count: int) -> None:
    for t in range(tables.shape[1] - 1):
        checkpoint()
        outputs = function(tables[:, t, :-1])
        tables[:, t + 1, :count], tables[:, t, -1] = outputs[:, :count], outputs[:, count]


def _differentiated(
    derivative: Callable[[Graph], tuple[list[tuple[int, int]], Graph]], graph: Graph, rows: int
) -> Entries:
    places, entries = derivative(graph)
    return places, _Compiled(with_kinks_written_out(entries), rows)


class _Compiled:
    """A graph run in the way that is quickest for its size. With no rows expected, that is always NumPy."""

    def __init__(self, graph: Graph, rows: int) -> None:
        self._graph, self._operations = graph, [node for node in graph.needed() if node.operation != INPUT]
        count = len(self._operations)
        small = rows > 0 and 0 < count < _FEW_OPERATIONS
        self._few_rows = max(_FEW_ROWS, _LITTLE_WORK / count) if small else 0
        # LLVM is started once the slower ways have cost as much as compiling would. With many rows the choice is
        # made at once, so that scenarios give the same bits however they are shared out.
        self._work_before_llvm = math.inf
        if HAS_LLVM and rows >= _MANY_ROWS and count * rows > _WORK_FOR_LLVM:
            self._work_before_llvm = 0
        elif HAS_LLVM and rows < _MANY_ROWS and small:
            self._work_before_llvm = _LLVM_WORK_TO_START + _LLVM_WORK_PER_OPERATION * count

    def __call__(self, rows: Array) -> Array:
        if not (len(rows) and self._graph.outputs):
            return np.empty((len(rows), len(self._graph.outputs)))
        few = len(rows) < self._few_rows
        work = _SYMENGINE_WORK * len(rows) if few else _NUMPY_WORK_PER_CALL + len(rows)
        self._work_before_llvm -= work * len(self._operations)
        if self._work_before_llvm <= 0:
            return self._by_llvm(rows)
        return self._by_symengine(rows) if few else self._by_numpy(rows)

    @cached_property
    def _by_llvm(self) -> MachineCode:
        return MachineCode(self._graph, llvm=True)

    @cached_property
    def _by_symengine(self) -> MachineCode:
        return MachineCode(self._graph, llvm=False)

    @cached_property
    def _by_numpy(self) -> Vectorised:
        return Vectorised(self._graph, self._operations)
