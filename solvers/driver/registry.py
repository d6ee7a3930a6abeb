"""The methods, in the order in which `compare` runs them. A new one is a folder and a line here."""

from harvestopt.models.errors import require_known
from harvestopt.solvers import constant, dp, ipopt, newton, sweep
from harvestopt.solvers.method import Method, Scope

_DECLARED = (
    ipopt.METHOD,
    sweep.METHOD,
    newton.METHOD,
    dp.METHOD,
    constant.METHOD,
)
METHODS = {method.name: method for method in _DECLARED}
DEFAULT = _DECLARED[0]
BATCHED = next(method for method in _DECLARED if method.batch_solver)
BEST_CONSTANT = next(method for method in _DECLARED if method.scope is Scope.BASELINE)


def method_named(name: str) -> Method:
    require_known([name], METHODS, "a method")
    return METHODS[name]


def scope_of(label: str) -> Scope:
    """Of a solution's `method`, which for a given constant harvest is that harvest's label."""
    return METHODS[label].scope if label in METHODS else Scope.BASELINE
