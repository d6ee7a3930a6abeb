"""A Pyomo model, as it stands after any edits, read into a sparse program."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression

from harvestopt.models.arrays import Array, Indices
from harvestopt.models.clock import checkpoint
from harvestopt.models.errors import ProblemError
from harvestopt.models.nlp.program import Block, Kind, Linear, Program, Rows, Variables
from harvestopt.transcribe.shapes import Term, Unsupported, blocks_of, role_of, value_of

_LONGEST_UNSPLIT_SUM = 12
_UNKNOWN = np.iinfo(np.intp).max  # a period still to be inferred
_UNDERSTOOD = {
    *(pyo.Block, pyo.BuildAction, pyo.BuildCheck, pyo.Constraint, pyo.Expression, pyo.Objective),
    *(pyo.Param, pyo.RangeSet, pyo.Set, pyo.SetOf, pyo.Suffix, pyo.Var),
}


class Reading:
    """The program in a model. Its variables are the states by time, the controls by period, then any others."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._sources: list[Any] = []  # a Pyomo variable, or a long sum that stands as one
        self._columns: dict[int, int] = {}
        self._variables: list[tuple[str, int, float, float, bool]] = []
        self._rows: list[tuple[str, int, Kind, int]] = []
        self._offsets: list[float] = []
        self._linear: list[tuple[int, int, float]] = []
        self._terms: list[Term] = []
        _refuse_other_components(model)
        with PauseGC():
            for component, names, times in (
                (model.state, model.states, model.times),
                (model.control, model.controls, model.periods),
            ):
                variables, names = dict(component.items()), list(names)
                for t in times:
                    checkpoint()
                    for name in names:
                        self._add_variable(variables[name, t], name, t, is_state=component is model.state)
            for constraints in model.component_objects(pyo.Constraint, active=True):
                self._read_constraints(constraints)
            objective = _only_objective(model)
            self.sign = 1.0 if objective.sense == pyo.maximize else -1.0
            self._add_terms(objective.expr, None, self.sign)
            self.program = self._assemble(self._compile())

    def values(self) -> Array:
        """The model's present values; NaN where it has none."""
        return np.array(
            [source.value if role_of(source) == "variable" else None for source in self._sources], dtype=float
        )

    def write(self, point: Array) -> None:
        for source, value in zip(self._sources, point.tolist(), strict=True):
            if role_of(source) == "variable" and not source.fixed:
                source.set_value(None if math.isnan(value) else value, skip_validation=True)

    def _add_variable(self, variable: Any, name: str, period: int, *, is_state: bool = False) -> None:
        lower, upper = variable.bounds
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        if variable.fixed:
            if variable.value is None or not math.isfinite(variable.value):
                raise ProblemError(
                    f"{variable.name} is fixed at {variable.value}. Fix it at a number, or unfix it."
                )
            lower = upper = variable.value
        elif not variable.is_continuous():
            raise ProblemError(
                f"{variable.name} is an integer or binary variable, which IPOPT cannot solve for. "
                "Fix it, or give it the domain Reals with bounds."
            )
        elif not lower <= upper:
            raise ProblemError(
                f"{variable.name} has its lower bound {lower:g} above its upper bound {upper:g}. Correct one."
            )
        self._register(variable, (name, period, lower, upper, is_state))

    def _register(self, source: Any, variable: tuple[str, int, float, float, bool]) -> None:
        self._columns[id(source)] = len(self._sources)
        self._sources.append(source)
        self._variables.append(variable)

    def _column_of(self, node: Any) -> int:
        if (column := self._columns.get(id(node))) is not None:
            return column
        column = len(self._sources)
        if role_of(node) != "variable":
            name = f"a long sum (number {column})"
            self._register(node, (name, _UNKNOWN, -math.inf, math.inf, True))
            row = self._add_row(name, _UNKNOWN, Kind.DYNAMICS, column)
            self._linear.append((row, column, -1.0))
            self._add_terms(node, row, 1.0)
        elif node.model() is self.model:
            self._add_variable(node, f"model.{node.parent_component().name}", _UNKNOWN)
        else:
            raise ProblemError(f"{node.name} belongs to another model. Use this model's variables.")
        return column

    def _add_row(self, name: str, period: int, kind: Kind, state: int = -1) -> int:
        self._rows.append((name, period, kind, state))
        self._offsets.append(0.0)
        return len(self._rows) - 1

    def _read_constraints(self, component: Any) -> None:
        for index, constraint in component.items():
            if not constraint.active:
                continue
            checkpoint()
            relation = constraint.expr
            kind = Kind.EQUALITY if isinstance(relation, EqualityExpression) else Kind.INEQUALITY
            sides: Any = getattr(relation, "args", ())
            if not isinstance(relation, EqualityExpression | InequalityExpression | RangedExpression):
                sides = (0, 0) if pyo.value(relation) else (1, 0)  # Constraint.Feasible or Infeasible
            elif (
                component is self.model.dynamics
                and kind == Kind.EQUALITY
                and self._is_next_state(sides[0], *index)
            ):
                column = self._columns[id(sides[0])]
                row = self._add_row(f"the dynamics of {index[0]}", index[1], Kind.DYNAMICS, column)
                self._linear.append((row, column, -1.0))
                self._add_terms(sides[1], row, 1.0)
                continue
            for low, high in pairwise(sides):
                if not (_is_no_limit(low, -math.inf) or _is_no_limit(high, math.inf)):
                    row = self._add_row(_label(self.model, component, index), _UNKNOWN, kind)
                    self._add_terms(high, row, 1.0)
                    self._add_terms(low, row, -1.0)

    def _is_next_state(self, node: Any, name: str, t: int) -> bool:
        return id(node) in self._columns and self._variables[self._columns[id(node)]][:2] == (name, t + 1)

    def _compile(self) -> list[Block]:
        blocks = []
        while self._terms:  # a long sum found on the way brings terms of its own
            terms, self._terms = self._terms, []
            try:
                blocks += blocks_of(terms, self._column_of)
            except Unsupported as error:
                what, row = error.args
                raise ProblemError(
                    f"{self._rows[row][0]} uses {what}, which is not supported. "
                    "Write it with + - * / **, exp, log, log10, sqrt, sin, cos, tanh and abs."
                ) from None
        return blocks

    def _add_terms(self, node: Any, row: int | None, factor: float) -> None:
        """Add `factor * node` to a row. With no row it is part of the objective, where each term gets one."""
        role = role_of(node)
        if role == "named":
            self._add_terms(node.expr, row, factor)
        elif role == "neg":
            self._add_terms(node.arg(0), row, -factor)
        elif role == "+" and (row is None or node.nargs() > _LONGEST_UNSPLIT_SUM):
            for term in node.args:
                checkpoint()
                self._add_terms(term, row, factor)
        elif role == "*" and row is None and (period := self._discount_power(node.arg(0))) is not None:
            self._add_terms(node.arg(1), self._add_row("the reward", period, Kind.OBJECTIVE), factor)
        elif role == "*" and _is_constant(node.arg(0)):
            self._add_terms(node.arg(1), row, factor * value_of(node.arg(0)))
        else:
            row = self._add_row("the objective", 0, Kind.OBJECTIVE) if row is None else row
            if role == "variable":
                self._linear.append((row, self._column_of(node), factor))
            elif _is_constant(node):
                self._offsets[row] += factor * value_of(node)
            else:
                self._terms.append(Term(node, row, factor))

    def _discount_power(self, node: Any) -> int | None:
        """The t of `model.discount_factor**t`, kept apart because the weight itself may underflow."""
        if node is self.model.discount_factor:
            return 1
        base, power = node.args if hasattr(node, "args") and node.getname() == "pow" else (None, None)
        return power if base is self.model.discount_factor and isinstance(power, int) else None

    def _assemble(self, blocks: list[Block]) -> Program:
        names, periods, lower, upper, is_state = zip(*self._variables, strict=True)
        variables = Variables(
            np.array(names, dtype=object),
            np.array(periods),
            np.array(lower, float),
            np.array(upper, float),
            np.array(is_state),
        )
        names, periods, kinds, states = zip(*self._rows, strict=True)
        rows = Rows(
            np.array(names, dtype=object),
            np.array(periods),
            np.array(kinds),
            np.array(self._offsets),
            np.array(states),
        )
        entries = np.array(self._linear).reshape(-1, 3)
        linear = Linear(entries[:, 0].astype(np.intp), entries[:, 1].astype(np.intp), entries[:, 2])
        _infer_periods(variables.period, rows.period, linear, blocks)
        return Program(variables, rows, linear, blocks, value_of(self.model.discount_factor))


def _infer_periods(of_variables: Indices, of_rows: Indices, linear: Linear, blocks: list[Block]) -> None:
    """A user's row belongs to the earliest period of its variables, and a user's variable to that of its rows."""
    rows = np.concatenate([linear.rows, *(np.repeat(b.rows, b.columns.shape[1]) for b in blocks)])
    columns = np.concatenate([linear.columns, *(block.columns.ravel() for block in blocks)])
    open_rows, open_columns = of_rows[rows] == _UNKNOWN, of_variables[columns] == _UNKNOWN
    np.minimum.at(of_rows, rows[open_rows], of_variables[columns[open_rows]])
    np.minimum.at(of_variables, columns[open_columns], of_rows[rows[open_columns]])
    of_variables[of_variables == _UNKNOWN] = 0
    late = of_rows[rows] == _UNKNOWN
    np.minimum.at(of_rows, rows[late], of_variables[columns[late]])
    of_rows[of_rows == _UNKNOWN] = 0


def _is_constant(node: Any) -> bool:
    return role_of(node) == "constant"


def _is_no_limit(side: Any, infinity: float) -> bool:
    return side is None or (_is_constant(side) and value_of(side) == infinity)


def _label(model: Any, component: Any, index: Any) -> str:
    if component is model.constraints:
        return str(index[0])
    if component is model.terminal_constraints:
        return str(index)
    return str(component.name if index is None else f"{component.name}[{str(index).strip('()')}]")


def _only_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        found = " and ".join(objective.name for objective in objectives) or "none"
        raise ProblemError(
            f"The model needs exactly one active objective, and has {found}. "
            "To replace the objective, call model.objective.deactivate() and add another."
        )
    return objectives[0]


def _refuse_other_components(model: Any) -> None:
    for kind in model.collect_ctypes(active=True) - _UNDERSTOOD:
        for component in model.component_objects(kind, active=True):
            raise ProblemError(
                f"{component.name} is a {kind.__name__}, which IPOPT cannot solve. "
                "Remove it, or state it with continuous variables and constraints."
            )
