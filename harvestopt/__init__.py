"""Optimal harvesting in discrete time: an answer you can trust, or a clear statement of why not."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harvestopt.analysis.criteria import stability
    from harvestopt.analysis.envelope import sensitivity
    from harvestopt.analysis.equilibria import fixed_points
    from harvestopt.analysis.orbits import bifurcation
    from harvestopt.analysis.pontryagin import optimality_conditions
    from harvestopt.analysis.portraits import phase_portrait
    from harvestopt.analysis.reference import reference_points
    from harvestopt.assessment.fitting import fit
    from harvestopt.comparison import Comparison, compare
    from harvestopt.models.errors import ProblemError
    from harvestopt.models.files.problem_files import catalogue
    from harvestopt.models.problem.problem import Problem
    from harvestopt.models.simulation.run import Run
    from harvestopt.models.simulation.simulate import simulate
    from harvestopt.papers.reproduction import reproduce
    from harvestopt.reports.figures import plot
    from harvestopt.reports.loading import load
    from harvestopt.reports.saving import report, save
    from harvestopt.solvers.dp.solving import feedback
    from harvestopt.solvers.errors import InfeasibleError, SolveError
    from harvestopt.solvers.solution import Solution
    from harvestopt.solvers.solve import solve
    from harvestopt.studies.evaluation import evaluate
    from harvestopt.studies.grid import scenarios
    from harvestopt.studies.receding import receding_horizon
    from harvestopt.transcribe.pyomo_model import to_pyomo

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "InfeasibleError",
    "Problem",
    "ProblemError",
    "Run",
    "Solution",
    "SolveError",
    "bifurcation",
    "catalogue",
    "compare",
    "evaluate",
    "feedback",
    "fit",
    "fixed_points",
    "load",
    "optimality_conditions",
    "phase_portrait",
    "plot",
    "receding_horizon",
    "reference_points",
    "report",
    "reproduce",
    "save",
    "scenarios",
    "sensitivity",
    "simulate",
    "solve",
    "stability",
    "to_pyomo",
]

# Each name is imported on first use: Pyomo, pandas and matplotlib take seconds to load together.
_HOMES = {
    "analysis.criteria": ("stability",),
    "analysis.envelope": ("sensitivity",),
    "analysis.equilibria": ("fixed_points",),
    "analysis.orbits": ("bifurcation",),
    "analysis.pontryagin": ("optimality_conditions",),
    "analysis.portraits": ("phase_portrait",),
    "analysis.reference": ("reference_points",),
    "assessment.fitting": ("fit",),
    "papers.reproduction": ("reproduce",),
    "comparison": ("Comparison", "compare"),
    "models.errors": ("ProblemError",),
    "models.files.problem_files": ("catalogue",),
    "models.problem.problem": ("Problem",),
    "models.simulation.run": ("Run",),
    "models.simulation.simulate": ("simulate",),
    "reports.figures": ("plot",),
    "reports.loading": ("load",),
    "reports.saving": ("report", "save"),
    "solvers.dp.solving": ("feedback",),
    "solvers.errors": ("InfeasibleError", "SolveError"),
    "solvers.solution": ("Solution",),
    "solvers.solve": ("solve",),
    "studies.evaluation": ("evaluate",),
    "studies.grid": ("scenarios",),
    "studies.receding": ("receding_horizon",),
    "transcribe.pyomo_model": ("to_pyomo",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"harvestopt.{home}"), name)
    raise AttributeError(f"module 'harvestopt' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
