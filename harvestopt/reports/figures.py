"""`plot`: one call for every kind of result."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from harvestopt.analysis.criteria import Stability
from harvestopt.analysis.orbits import Bifurcation
from harvestopt.analysis.portraits import PhasePortrait
from harvestopt.assessment.result import Fit
from harvestopt.comparison import Comparison
from harvestopt.models.errors import ProblemError
from harvestopt.models.simulation.run import Run
from harvestopt.papers.reproduction import Reproduction
from harvestopt.reports import analysis_figures, fit_figures, paper_figures, policy_figures, scenario_figures
from harvestopt.reports.canvas import Figure
from harvestopt.reports.path_figures import comparison_figure, run_figure, solution_figure
from harvestopt.solvers.dp.policy import Policy
from harvestopt.solvers.solution import Solution
from harvestopt.solvers.solve import solve
from harvestopt.studies.evaluation import Evaluation
from harvestopt.studies.receding import RecedingHorizon

_FIGURES: dict[type, Callable[[Any], Figure]] = {
    Comparison: comparison_figure,
    Solution: solution_figure,
    Run: run_figure,
    Bifurcation: analysis_figures.bifurcation_figure,
    PhasePortrait: analysis_figures.portrait_figure,
    Stability: analysis_figures.stability_figure,
    Policy: policy_figures.policy_figure,
    RecedingHorizon: lambda policy: solution_figure(solve(policy._remaining(0))),
    Evaluation: policy_figures.evaluation_figure,
    Fit: fit_figures.fit_figure,
    Reproduction: paper_figures.verdict_figure,
}
_TABLE_FIGURES = {
    "fixed_points": analysis_figures.fixed_points_figure,
    "reference_points": analysis_figures.reference_figure,
    "scenarios": scenario_figures.scenarios_figure,
    "scenario_paths": scenario_figures.paths_figure,
    "sensitivity": analysis_figures.sensitivity_figure,
}


def plot(result: Any) -> Figure:
    """A matplotlib figure of a result. It needs no display: keep it with `savefig`, or open it with `show`."""
    figure = figure_of(result)
    figure.join_pyplot()
    return figure


def figure_of(result: Any) -> Figure:
    """One that pyplot does not know of, for a file."""
    if isinstance(result, pd.DataFrame) and result.attrs.get("result") in _TABLE_FIGURES:
        return _TABLE_FIGURES[result.attrs["result"]](result)
    if hasattr(result, "hamiltonian"):  # not by its type, which would load SymPy for every figure
        return analysis_figures.conditions_figure(result)
    if type(result) not in _FIGURES:
        raise ProblemError(
            f"plot cannot draw a {type(result).__name__}. Give it a result, such as solve(problem)."
        )
    return _FIGURES[type(result)](result)
