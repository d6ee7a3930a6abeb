"""Optimal harvesting in discrete time: an answer you can trust, or a clear statement of why not."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harvestopt.comparison import Comparison, compare
    from harvestopt.models.errors import ProblemError
    from harvestopt.models.files import catalogue
    from harvestopt.models.problem import Problem
    from harvestopt.models.run import Run
    from harvestopt.models.simulation import simulate
    from harvestopt.reports.figures import plot
    from harvestopt.reports.loading import load
    from harvestopt.reports.saving import save
    from harvestopt.solvers.errors import InfeasibleError, SolveError
    from harvestopt.solvers.solution import Solution
    from harvestopt.solvers.solve import solve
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
    "catalogue",
    "compare",
    "load",
    "plot",
    "save",
    "simulate",
    "solve",
    "to_pyomo",
]

# Each name is imported on first use: Pyomo, pandas and matplotlib take seconds to load together.
_HOMES = {
    "comparison": ("Comparison", "compare"),
    "models.errors": ("ProblemError",),
    "models.files": ("catalogue",),
    "models.problem": ("Problem",),
    "models.run": ("Run",),
    "models.simulation": ("simulate",),
    "reports.figures": ("plot",),
    "reports.loading": ("load",),
    "reports.saving": ("save",),
    "solvers.errors": ("InfeasibleError", "SolveError"),
    "solvers.solution": ("Solution",),
    "solvers.solve": ("solve",),
    "transcribe.pyomo_model": ("to_pyomo",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"harvestopt.{home}"), name)
    raise AttributeError(f"module 'harvestopt' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
