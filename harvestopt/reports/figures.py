"""`plot`: one call for every kind of result."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from harvestopt.comparison import Comparison
from harvestopt.models.errors import ProblemError
from harvestopt.models.run import Run
from harvestopt.reports.path_figures import comparison_figure, run_figure, solution_figure
from harvestopt.solvers.solution import Solution

_FIGURES: dict[type, Callable[[Any], Figure]] = {
    Comparison: comparison_figure,
    Solution: solution_figure,
    Run: run_figure,
}


def plot(result: Any) -> Figure:
    """A matplotlib figure of a result. It needs no display: keep it with `savefig`, or show it in Jupyter."""
    if type(result) not in _FIGURES:
        raise ProblemError(
            f"plot cannot draw a {type(result).__name__}. Give it a result, such as solve(problem)."
        )
    return _FIGURES[type(result)](result)
