"""Every method and every baseline on one problem, and whether they agree."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from harvestopt.models.clock import TIME_LIMIT
from harvestopt.models.errors import require_known
from harvestopt.models.printable import Printable
from harvestopt.models.problem import fields
from harvestopt.models.problem.problem import Problem, require_problem
from harvestopt.models.simulation.run import shock_notes
from harvestopt.solvers.constant.baseline import hold_constant
from harvestopt.solvers.dp.method import quick_points
from harvestopt.solvers.errors import NotApplicable
from harvestopt.solvers.solution import Solution
from harvestopt.solvers.solve import METHODS, solve

NO_HARVEST = "no harvest"
OPTIMISERS = tuple(method for method in METHODS if method != "constant")
_LOCAL = tuple(method for method in OPTIMISERS if method != "dp")
_FINE_GRID = 1e-3  # a coarser one cannot vouch for an optimum
_SAME_OBJECTIVE = 1e-6
_SAME_CONTROLS = 1e-4
log = logging.getLogger("harvestopt")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable):
    """`solutions` holds the rows that succeeded.

    `agree` needs two independent optimisers at one objective, and none beaten.
    """

    problem: Problem
    solutions: dict[str, Solution]
    agree: bool
    verdict: str
    _table: pd.DataFrame

    @property
    def best(self) -> Solution | None:
        return _best(self.solutions)

    def to_frame(self) -> pd.DataFrame:
        """By method. `gap` and `control_distance` are relative to the best row's objective and controls."""
        return self._table.copy()

    def summary(self) -> str:
        return "\n".join([f"{self.problem.name or 'Problem'}: {self.verdict}", *shock_notes(self.problem)])

    def __repr__(self) -> str:
        formats = {"objective": "{:.9g}", "gap": "{:.1e}", "control_distance": "{:.1e}", "seconds": "{:.2f}"}
        table = (
            self._table.drop(columns="note")
            .rename_axis(None)
            .to_string(formatters={column: style.format for column, style in formats.items()}, na_rep="-")
        )
        notes = [f"{method}: {note}" for method, note in self._table["note"].items() if note]
        return "\n\n".join([self.summary(), table, "\n".join(notes)]).rstrip()


def compare(
    problem: Problem,
    constants: Iterable[float | Mapping[str, float]] = (),
    *,
    methods: Iterable[str] | None = None,
    starts: int = 1,
    time_limit: float | None = TIME_LIMIT,
) -> Comparison:
    """Solve by every method, beside the best constant harvest, the given constants and no harvest.

    A constant is a number, which every control takes, or a number for each control by name.
    By default `methods` are all of them, with dp only where it takes a second or two.
    `starts` and `time_limit` apply to each method. A method that fails gets a row that says why.
    """
    require_problem(problem, "compare")
    baselines = dict(
        fields.several(constants, "constants", lambda value, where: _read_constant(problem, value, where))
    )
    baselines[NO_HARVEST] = np.zeros(len(problem.controls))
    results: dict[str, Solution | str] = {}
    for method, options in _read_methods(problem, methods).items():
        try:
            results[method] = solve(
                problem, method, starts=starts, time_limit=time_limit, check=False, options=options
            )
        except (NotApplicable, ImportError) as error:
            results[method] = str(error)
    log.info("baselines")
    results |= {label: hold_constant(problem, level, label) for label, level in baselines.items()}

    solutions = {label: r for label, r in results.items() if isinstance(r, Solution) and r.converged}
    best = _best(solutions)
    table = pd.DataFrame(
        [_row(result, best) for result in results.values()], pd.Index(results, name="method")
    )
    return Comparison(problem, solutions, *_verdict(table, best, solutions), table)


def has_optimum(comparison: Comparison) -> bool:
    """Whether any row but a baseline succeeded."""
    return not comparison.solutions.keys().isdisjoint(OPTIMISERS)


def _read_methods(problem: Problem, methods: Any) -> dict[str, Any]:
    """Each method to run, with its options."""
    if methods is not None:
        require_known(asked := fields.several(methods, "methods", fields.text), METHODS, "a method")
        return {method: None for method in METHODS if method in (*asked, "constant")}
    points = quick_points(problem) if problem.controls else None
    return {
        method: {"points": points} if method == "dp" else None
        for method in METHODS
        if points or method != "dp"
    }


def _read_constant(problem: Problem, value: Any, where: str) -> tuple[str, Any]:
    if hasattr(value, "items"):
        levels = fields.table(value, where, fields.number)
        require_known(levels, problem.controls, "a control")
    else:
        levels = dict.fromkeys(problem.controls, fields.number(value, where))
    complete = {name: levels.get(name, 0.0) for name in problem.controls}
    return _label(complete, digits=12), np.array(list(complete.values()))


def _label(levels: Any, digits: int) -> str:
    return ", ".join(f"{name}={level:.{digits}g}" for name, level in levels.items())


def _best(solutions: Mapping[str, Solution]) -> Solution | None:
    """The first of those that tie for the highest objective, to within what the methods resolve."""
    top = max((solution.objective for solution in solutions.values()), default=math.nan)
    return next((s for s in solutions.values() if s.objective >= top - 1e-8 * abs(top)), None)


def _row(result: Solution | str, best: Solution | None) -> dict[str, Any]:
    row = dict.fromkeys(("objective", "gap", "control_distance"), math.nan)
    if isinstance(result, str):
        return row | {"converged": False, "iterations": 0, "seconds": 0.0, "note": result}
    note = result.message
    if result.converged and best:
        controls, reference = result.controls.to_numpy(), best.controls.to_numpy()
        sizes = np.maximum(np.abs(reference).max(axis=0), np.abs(controls).max(axis=0))
        row = {
            "objective": result.objective,
            "gap": max(best.objective - result.objective, 0) / (abs(best.objective) or 1),
            "control_distance": float((np.abs(controls - reference) / np.where(sizes > 0, sizes, 1)).max()),
        }
        if result.method == "constant":
            note = f"best constant, {_label(result.controls.iloc[0], digits=6)}"
        elif result.method == "dp":
            note = f"best on a grid, to about {result.grid_error:.0e}"
        elif result.method in _LOCAL:
            met = f"best of {len(result.optima)} local optima met" if len(result.optima) > 1 else ""
            note = "; ".join(filter(None, [result.certificate.second_order, met, note]))
    return row | {
        "converged": result.converged,
        "iterations": result.iterations,
        "seconds": result.seconds,
        "note": note,
    }


def _verdict(
    table: pd.DataFrame, best: Solution | None, solutions: Mapping[str, Solution]
) -> tuple[bool, str]:
    dp = solutions.get("dp")
    optima = table[table.index.isin(_LOCAL) & table["converged"]]
    if best is None or (optima.empty and dp is None):
        return False, "No method found an optimum; the notes say why."
    if optima.empty:
        return False, "Only dp found an answer, so it is as good as its grid and not cross-checked."
    names = _joined(optima.index)
    if optima["gap"].min() > _SAME_OBJECTIVE:
        winner = "dp" if best is dp else f'The baseline "{best.method}"'
        return False, (
            f"{winner} does better than {names}, which ended at a poorer local optimum. "
            "Search more widely with starts=20."
        )
    if optima["gap"].max() > _SAME_OBJECTIVE:
        return False, (
            f"The methods end at different local optima. {optima['gap'].idxmin()} has the best, and "
            f"{optima['gap'].idxmax()} is {optima['gap'].max():.1e} below it, relatively. "
            "A better one may exist: search with starts=20."
        )
    margin = max(dp.grid_error, _SAME_OBJECTIVE) if dp else math.nan
    confirmed = bool(margin <= _FINE_GRID and table["gap"]["dp"] <= margin)
    witnesses = _independent([solutions[method] for method in [*optima.index, *["dp"] * confirmed]])
    if len(optima) == 1 and not confirmed:
        return (
            False,
            f"Only {names} found an optimum, so it is certified but not cross-checked. No baseline beats it.",
        )
    helped = "; ".join(
        f"{method} needed the help of {_joined(solutions[method]._helpers)}"
        for method in optima.index
        if method not in witnesses and solutions[method]._helpers
    )
    if len(witnesses) < 2:
        return False, f"The optimum is certified but not cross-checked: {helped}. No baseline beats it."
    local = [method for method in witnesses if method != "dp"]
    if len(local) == 1:
        verdict = (
            f"{local[0]} and dp agree on {best.objective:.9g}, to the accuracy of dp's grid. "
            "No baseline beats it."
        )
    else:
        verdict = (
            f"{_joined(local)} agree on a local optimum of {best.objective:.9g}, and no baseline beats it."
        )
        verdict += " dp finds none better." * ("dp" in witnesses)
    if helped:
        verdict += f" Not counted: {helped}."
    if optima["control_distance"].max() > _SAME_CONTROLS:
        verdict += " Their controls differ, so more than one path earns that much."
    return True, verdict


def _independent(solutions: list[Solution]) -> list[str]:
    """The most methods of which no two rest on the same one. Those that needed no help are preferred."""
    for count in range(len(solutions), 0, -1):
        for group in sorted(combinations(solutions, count), key=lambda g: sum(len(s._helpers) for s in g)):
            sources = [source for solution in group for source in (solution.method, *solution._helpers)]
            if len(set(sources)) == len(sources):
                return [solution.method for solution in group]
    return []


def _joined(names: Iterable[str]) -> str:
    return " and ".join(", ".join(names).rsplit(", ", 1))
