"""`solve`: one entry to every method."""

import time
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from harvestopt.models.clock import TIME_LIMIT, read_time_limit
from harvestopt.models.errors import ProblemError, require_known
from harvestopt.models.problem import fields
from harvestopt.models.problem.problem import Problem, require_controls, require_problem
from harvestopt.models.simulation.run import Run
from harvestopt.models.simulation.simulate import read_controls
from harvestopt.solvers.assembly import as_solution
from harvestopt.solvers.attempt import Options
from harvestopt.solvers.errors import NotApplicable
from harvestopt.solvers.job import Guess, Job
from harvestopt.solvers.memory import REMEDY
from harvestopt.solvers.solution import Solution

METHODS = ("ipopt", "sweep", "newton", "dp", "constant")


@np.errstate(all="ignore")
def solve(
    problem: Problem | Any,
    method: str = "ipopt",
    *,
    starts: int = 1,
    guess: Run | Mapping[str, Any] | None = None,
    time_limit: float | None = TIME_LIMIT,
    check: bool = True,
    options: Options | None = None,
) -> Solution:
    """Find a certified local optimum of a problem, or of a Pyomo model from `to_pyomo`.

    method: "ipopt", "sweep", "newton", "dp" (dynamic programming) or "constant" (the best constant harvest).
    starts: how many seeded starting paths to try; the best result is returned, and `optima` lists all.
    guess: the first starting path: an earlier result, or controls as for `simulate`.
    time_limit: in seconds; None for no limit.
    check: if false, a failed solve returns its last iterate instead of raising `SolveError`.
    options: IPOPT's own options, or else `max_iter`, `tol` and, for the sweep, `relaxation`;
        for dp, `points` and `ranges` as in `feedback`.
    """
    require_known([method], METHODS, "a method")
    if method == "ipopt":
        import_module("harvestopt.solvers.ipopt.method")  # before the clock starts
    began = time.perf_counter()
    model = problem if hasattr(problem, "component_data_objects") else None
    if model is not None:
        if method != "ipopt":
            raise NotApplicable(
                f'Only method="ipopt" can solve a Pyomo model. For "{method}", pass the problem.'
            )
        from harvestopt.transcribe.origin import problem_of

        problem = problem_of(model)
    require_controls(require_problem(problem, "solve"))
    if not isinstance(options, Mapping | None):
        raise ProblemError(f'options is {options!r}. Give a mapping, such as {{"max_iter": 100}}.')
    job = Job(
        problem,
        model,
        method,
        fields.whole_number(starts, "starts", least=1),
        _read_guess(problem, guess),
        options or {},
    )

    try:
        attempt = job.run(read_time_limit(time_limit))
    except MemoryError:
        raise NotApplicable(f'method="{method}" ran out of memory. {REMEDY}') from None
    extra = job.write_back(attempt)
    if not attempt.failure:
        extra |= {"message": job.note, "_helpers": tuple(sorted(job.helpers))}
    solution = as_solution(job.stage, method, attempt, job.search.attempts, began, **extra)
    if attempt.failure and check:
        raise attempt.failure.error(attempt.failure.message, solution)
    return solution


def _read_guess(problem: Problem, guess: Any) -> Guess | None:
    if guess is None:
        return None
    if not isinstance(guess, Run):
        try:
            return Guess(read_controls(problem, guess, "guess"), None)
        except ProblemError:  # a path for other years is still a start
            paths = fields.table(guess, "guess", fields.number_or_series)
            return Guess(read_controls(problem, paths, "guess"), None)
    require_known(guess.controls, problem.controls, "a control of this problem, but is one of the guess")
    same_states = list(guess.states) == list(problem.states)
    controls = {name: tuple(column) for name, column in guess.controls.items()}
    return Guess(controls, guess.states.to_numpy() if same_states else None)
