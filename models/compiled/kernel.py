"""Equations differentiated once, then evaluated for many periods at a time in compiled code."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import symengine

from harvestopt.models.arrays import Array, Indices, Mask, with_columns
from harvestopt.models.clock import checkpoint
from harvestopt.models.compiled.symbolic import Algebra, off_the_edges
from harvestopt.models.errors import ProblemError
from harvestopt.models.expressions.tree import Tree, expanded_shape, fold_all

# LLVM takes about 10 ms to start and then runs five times faster; this many operations a call repay it.
_WORTH_LLVM = 30_000
# Over so many periods a dying stock can stick at a denormal number, which slows the processor tenfold.
_LONG, _DENORMAL = 2000, 1e-300


class Compiled:
    """Expressions as a function from rows of inputs to rows of outputs."""

    def __init__(self, inputs: list[Any], expressions: list[Any], edges: set[Any], *, work: float) -> None:
        self._inputs, self._edges, self._work = inputs, edges, work
        self._expressions = [symengine.sympify(expression) for expression in expressions]
        self._recursion: Compiled | None = None

    @cached_property
    def raw(self) -> Any:
        checkpoint()
        options = (
            {"backend": "llvm", "opt_level": 1}
            if self._work > _WORTH_LLVM and symengine.have_llvm
            else {"backend": "lambda"}
        )
        try:
            return symengine.Lambdify(self._inputs, self._expressions, cse=True, **options)
        except RuntimeError as error:
            raise ProblemError(
                f"An equation has no real value or derivative ({error}). "
                "Look for a negative number raised to a variable power."
            ) from None

    def __call__(self, rows: Array) -> Array:
        result = np.empty((len(rows), len(self._expressions)))
        if result.size:
            assert rows.shape[1] == len(self._inputs)  # the call below does not check
            self.raw.unsafe_eval(rows, result.ravel(), len(rows))
        return result

    def iterate(self, tables: Array) -> None:
        """Follow a recursion whose last output is a reward and whose others are the next row's first inputs.

        Each table has a row per time, with the inputs and then a column for the reward, and is filled in place.
        The loop runs in compiled code: the outputs are written over the inputs' own memory, shifted so that
        the rest of a row lands on itself and the next states on the row after.
        """
        *following, reward = self._expressions
        count = len(following)
        if self._recursion is None:
            if tables.shape[1] > _LONG:
                following = [symengine.Piecewise((0, abs(x) < _DENORMAL), (x, True)) for x in following]
            inputs, outputs = [*self._inputs, symengine.Symbol("reward")], [reward, *following]
            self._recursion = Compiled(inputs, self._inputs[count:] + outputs, set(), work=self._work)
        assert tables.flags.c_contiguous
        assert tables.shape[2] == len(self._inputs) + 1
        tables[:, 1:, :count] = np.nan
        evaluate, steps = self._recursion.raw.unsafe_eval, tables.shape[1] - 1
        for memory in tables.reshape(len(tables), -1):
            evaluate(memory, memory[count:], steps)

    def in_the_limit(self, rows: Array) -> Array:
        """As a call, but where an edge makes a value undefined and it has a limit (x log x at 0), that."""
        result = self(rows)
        if (failed := self._failed(result)) is not None:
            near, nearer = (self._beside(rows[failed], offset) for offset in (1e-100, 1e-150))
            settled = np.isclose(near, nearer, rtol=1e-9, atol=1e-9) & ~np.isfinite(result[failed])
            result[failed] = np.where(settled, np.where(np.abs(nearer) < 1e-30, 0, nearer), result[failed])
        return result

    def kept_finite(self, rows: Array) -> Array:
        """As a call, but an infinite slope at an edge (sqrt x at 0) is merely steep."""
        result = self(rows)
        if (failed := self._failed(result)) is not None:
            result[failed] = self._beside(rows[failed], 1e-40)
        return result

    def _failed(self, result: Array) -> Mask | None:
        if not self._edges or np.isfinite(result).all():
            return None
        return np.asarray(~np.isfinite(result).all(axis=1))

    def _beside(self, rows: Array, offset: float) -> Array:
        return self._off_the_edges(np.column_stack([rows, np.full(len(rows), offset)]))

    @cached_property
    def _off_the_edges(self) -> "Compiled":
        offset = symengine.Symbol("offset")
        expressions = off_the_edges(self._expressions, self._edges, offset)
        return Compiled([*self._inputs, offset], expressions, set(), work=0)


class Derivative(NamedTuple):
    """The entries of a sparse matrix that are not identically zero: `values(rows)[:, k]` is at `i[k], j[k]`."""

    i: Indices
    j: Indices
    values: Callable[[Array], Array]


def _derivative(entries: dict[tuple[int, int], Any], compiled: Compiled) -> Derivative:
    i, j = np.array(list(entries), dtype=np.intp).reshape(-1, 2).T
    return Derivative(i, j, compiled.kept_finite)


class Kernel:
    """Outputs as functions of `variables`, which are differentiated, and of `data`, which is not.

    A row of inputs holds the variables, then the data. Rounded values and derivatives take the width of
    each kink after those, and the Hessian, which is of a weighted sum of the outputs, the weights last.
    `rows` is the number of rows expected in a call.
    """

    def __init__(
        self,
        outputs: Iterable[Tree],
        definitions: Mapping[str, Tree],
        variables: Sequence[str],
        data: Sequence[str],
        constants: Mapping[str, float],
        rows: int,
    ) -> None:
        self._outputs, self._definitions = list(outputs), definitions
        # Numbered symbols keep users' names away from SymEngine's own (E, I, x0).
        self._inputs = [symengine.Symbol(f"input{k}") for k in range(len(variables) + len(data))]
        self._variables = self._inputs[: len(variables)]
        self._names = {**constants, **dict(zip([*variables, *data], self._inputs, strict=True))}
        self.size = sum(size for size, _ in expanded_shape(self._outputs, definitions, self._names))
        self._work = self.size * rows
        self._algebra = Algebra(rounded=True)
        self._rounded = self._fold(self._algebra)
        self.kinks, self.has_edges = len(self._algebra.kink_widths), bool(self._algebra.edges)

    @cached_property
    def exact(self) -> Compiled:
        if not self.kinks:
            return self.rounded
        algebra = Algebra(rounded=False)
        return Compiled(self._inputs, self._fold(algebra), algebra.edges, work=self._work)

    @cached_property
    def rounded(self) -> Compiled:
        return self._compile(self._rounded)

    @cached_property
    def jacobian(self) -> Derivative:
        entries = self._gradients(self._rounded)
        return _derivative(entries, self._compile(entries.values(), growth=len(self._variables) / 2))

    @cached_property
    def hessian(self) -> Derivative:
        """The lower triangle."""
        weights = [symengine.Symbol(f"weight{k}") for k in range(len(self._rounded))]
        total = symengine.Add(
            *(weight * output for weight, output in zip(weights, self._rounded, strict=True))
        )
        entries = self._gradients([total.diff(variable) for variable in self._variables], triangle=True)
        return _derivative(entries, self._compile(entries.values(), weights, growth=len(entries)))

    def kink_scales(self, rows: Array, sizes: Array) -> Array:
        """For each kink, the most that its argument moves when the variables move by their sizes."""
        scales = np.full(self.kinks, 1e-50)
        if self.kinks:
            slopes = self._kink_slopes
            inputs = with_columns(rows, scales)
            moves = np.nan_to_num(np.abs(slopes.values(inputs)) * sizes[..., slopes.j], posinf=0)
            np.maximum.at(scales, slopes.i, moves.max(axis=0, initial=0))
        return scales

    @cached_property
    def _kink_slopes(self) -> Derivative:
        entries = self._gradients(list(self._algebra.kink_widths))
        return _derivative(entries, self._compile(entries.values()))

    def _fold(self, algebra: Algebra) -> list[Any]:
        return [
            symengine.sympify(e) for e in fold_all(self._outputs, self._definitions, self._names, algebra)
        ]

    def _gradients(self, expressions: list[Any], *, triangle: bool = False) -> dict[tuple[int, int], Any]:
        entries = {}
        for i, expression in enumerate(expressions):
            checkpoint()
            for j, variable in enumerate(self._variables[: i + 1] if triangle else self._variables):
                if not (slope := expression.diff(variable)).is_Number or not slope.is_zero:
                    entries[i, j] = slope
        return entries

    def _compile(
        self, expressions: Iterable[Any], weights: Sequence[Any] = (), growth: float = 1
    ) -> Compiled:
        """`growth` guesses how much larger the expressions are than the outputs."""
        inputs = [*self._inputs, *self._algebra.kink_widths.values(), *weights]
        return Compiled(inputs, list(expressions), self._algebra.edges, work=self._work * growth)
