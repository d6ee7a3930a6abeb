"""What is returned when a feasible path that was met, such as the guess, earns more than the method's own result."""

from dataclasses import replace

from harvestopt.solvers.attempt import Attempt, Failure
from harvestopt.solvers.errors import SolveError
from harvestopt.solvers.given import judge_baseline
from harvestopt.solvers.method import Scope
from harvestopt.solvers.search.findings import Findings, beats
from harvestopt.solvers.solver import Solver

HANDED_OVER = (
    "The solution is the best feasible path that was met: take it from the error, or with check=False."
)


def best_seen(solver: Solver, scope: Scope, findings: Findings, own: Attempt) -> tuple[Attempt, str]:
    """That path, as a failure unless it can be certified as it is; and anything to say of a success."""
    if scope is Scope.BASELINE:
        return own, f"The guess earns more, {findings.start_objective:.10g}, but is no constant harvest."
    seen = findings.best_feasible()
    if findings.start and beats(findings.start_objective, seen):
        seen = solver.as_it_is(findings.start)
    if seen is None or not seen.feasible or not beats(seen.objective, own):
        return own, ""
    if scope is Scope.GRID and not own.failure:
        guess = replace(judge_baseline(solver.stage, seen.path, own.history)[0], grid_error=own.grid_error)
        return guess, "The guess earns more than the grid's own path, so this is the guess."
    if not seen.failure:
        findings.attempts.append(seen)
    elif own.failure:  # a claim that no path is feasible no longer stands
        reason = (own.failure if own.failure.error is SolveError else seen.failure).message
        seen.failure = Failure(f"{reason} {HANDED_OVER}")
    else:
        seen.failure = Failure(
            f"A feasible path does {seen.objective - own.objective:.4g} better than the best certified optimum, "
            f"but could not be certified itself: {seen.certificate.reason}. {HANDED_OVER}"
        )
    return seen, ""
