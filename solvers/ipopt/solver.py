"""The default method: IPOPT on the program read from the Pyomo model, then a Newton polish.

IPOPT is a primal-dual interior-point method with a filter line search (Wächter & Biegler 2006). It stops at a scaled
KKT error of 1e-8. If the polish then leaves more than 1e-7, IPOPT runs again from there, scaled anew and with a
tighter tolerance. Whether the answer stands is for the certificate to say.
"""

from typing import Any

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.clock import expired
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.nlp.program import FEASIBILITY_TOLERANCE, Program
from harvestopt.models.nlp.sizes import variable_sizes
from harvestopt.models.nlp.stagewise import as_path, as_point
from harvestopt.models.problem.timeline import Path
from harvestopt.solvers.attempt import Attempt, Failure, Start, unbounded
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.certificate.costates import adjoint_multipliers
from harvestopt.solvers.errors import InfeasibleError
from harvestopt.solvers.ipopt.absent import absent_states
from harvestopt.solvers.ipopt.barrier import solve_by_windows
from harvestopt.solvers.ipopt.call import Ending, Ipopt, Iterate
from harvestopt.solvers.ipopt.elastic import Violation, least_violation
from harvestopt.solvers.ipopt.judging import Judge
from harvestopt.solvers.ipopt.multipliers import with_least_multipliers
from harvestopt.solvers.ipopt.polish import polish
from harvestopt.solvers.method import Options
from harvestopt.solvers.schedule import KINK_WIDTHS, predict
from harvestopt.solvers.solver import ModelResults, Solver
from harvestopt.transcribe.origin import outcomes_of
from harvestopt.transcribe.reader import Reading, read_problem
from harvestopt.transcribe.suffixes import fill_suffixes

_MOST_RERUNS = 2
_ELASTIC_KINK_WIDTH = 1e-4  # sharp enough to judge feasibility by, and smooth enough for one run


class IpoptSolver(Solver):
    def __init__(self, stage: Stage, options: Options, model: Any = None) -> None:
        super().__init__(stage, options)
        self.ipopt = Ipopt(options)
        self.reading = read_problem(stage.problem, stage.periods) if model is None else Reading(model)
        self.judge = Judge(stage, self.reading, edited=model is not None)

    def path_in_model(self) -> Path:
        return as_path(self.stage, self.reading.values())

    def write_back(self, attempt: Attempt) -> ModelResults:
        reading, before = self.reading, self.reading.values()
        reading.write(attempt.point)
        outcomes = outcomes_of(reading.model)
        if attempt.failure:
            reading.write(before)
        else:
            fill_suffixes(reading, attempt.multipliers, attempt.bound_multipliers)
        return ModelResults(reading.sign, outcomes)

    def improve(self, start: Start) -> Attempt:
        self.ipopt.history = []
        point = self._point(start.path)
        sizes = variable_sizes(self.reading.program, point)
        if start.stationary and not (attempt := self._check(point, sizes)).failure:
            return attempt
        attempt = self._optimise(point, sizes, close=start.close)
        if start.close and attempt.failure and not attempt.failure.final and not expired():
            attempt = self._optimise(point, sizes)
        if attempt.feasible or (attempt.failure and attempt.failure.final) or expired():
            return attempt
        program = self.reading.program
        program = program.rounded(program.kink_scales(point, sizes), _ELASTIC_KINK_WIDTH)
        if (closest := least_violation(self.ipopt, program, point, sizes)) is None:
            return attempt
        point, violation = closest
        if violation is None:
            return self._optimise(point, variable_sizes(program, point))
        without_multipliers = Conditions(program, point, np.zeros(len(program.rows.kind)))
        attempt = self.judge(without_multipliers, self.ipopt.history, (point, sizes))
        attempt.failure = self._infeasible(violation)
        return attempt

    def _point(self, start: Path) -> Array:
        """The start, with the user's own variables at their values and long sums at theirs."""
        program = self.reading.program
        variables, point = program.variables, as_point(start)
        if len(point) < len(variables.name):
            known = len(point)
            point = np.concatenate([point, np.nan_to_num(self.reading.values()[known:])])
            totals = program.rows.state >= known
            point[program.rows.state[totals]] += np.nan_to_num(program.values(point, exact=True)[totals])
        return np.clip(point, variables.lower, variables.upper)

    def _check(self, point: Array, sizes: Array) -> Attempt:
        """Polish the point without the barrier, which would first move away from it."""
        program = self.reading.program
        program = program.rounded(program.kink_scales(point, sizes), KINK_WIDTHS[-1])
        iterate = Iterate(point, adjoint_multipliers(program, point), program.variables.is_state)
        return self.judge(with_least_multipliers(polish(program, iterate)), [], (point, sizes))

    def _optimise(self, point: Array, sizes: Array, *, close: bool = False) -> Attempt:
        whole = self.reading.program
        measured_at = point, sizes
        scales = whole.kink_scales(*measured_at)
        absent = absent_states(whole, point, sizes)
        present = whole.with_bounds(
            np.where(absent, 0, whole.variables.lower), np.where(absent, 0, whole.variables.upper)
        )

        program = present.rounded(scales, KINK_WIDTHS[0])
        first = solve_by_windows(
            self.ipopt, program, point, adjoint_multipliers(program, point) if close else None
        )
        conditions, ending = self._refine(program, first)
        optima = [conditions.point]
        for width in KINK_WIDTHS[1:] if whole.has_kinks else ():
            if ending is not Ending.CONVERGED:
                break
            if len(optima) == 1:
                measured_at = conditions.point, variable_sizes(whole, conditions.point)
                scales = whole.kink_scales(*measured_at)
            guess = Iterate(predict(optima), conditions.multipliers, first.relaxed)
            conditions, ending = self._refine(present.rounded(scales, width), guess)
            optima.append(conditions.point)
        if absent.any():
            final = whole.rounded(conditions.program.widths, 1)
            multipliers = adjoint_multipliers(final, conditions.point, conditions.multipliers, absent)
            conditions = Conditions(final, conditions.point, multipliers)

        attempt = self.judge(with_least_multipliers(conditions), self.ipopt.history, measured_at)
        if attempt.failure and ending is Ending.ITERATION_LIMIT and "max_iter" in self.ipopt.options:
            reason = (
                f"IPOPT stopped at max_iter = {self.ipopt.options['max_iter']}. Raise it, or leave it out."
            )
            attempt.failure = Failure(f"{reason} {attempt.failure.message}", final=True)
        elif attempt.failure:
            attempt.failure = unbounded(conditions, sizes) or attempt.failure
        return attempt

    def _refine(self, program: Program, iterate: Iterate) -> tuple[Conditions, Ending]:
        """Polish, and while that leaves a residual, run IPOPT again from the iterate."""
        if iterate.ending is not Ending.CONVERGED:
            return Conditions(program, iterate.point, iterate.multipliers), iterate.ending
        best = polish(program, iterate)
        for _ in range(_MOST_RERUNS):
            if best.kkt_error <= FEASIBILITY_TOLERANCE or expired():
                break
            point = np.clip(iterate.point, program.variables.lower, program.variables.upper)
            iterate = solve_by_windows(self.ipopt, program, point, warm=iterate.multipliers)
            best = min(best, polish(program, iterate), key=lambda c: c.kkt_error)
        return best, Ending.CONVERGED

    def _infeasible(self, violation: Violation) -> Failure:
        period = self.stage.problem.first_period + violation.period
        others = f" ({violation.others} more are missed, there or later)" if violation.others else ""
        return Failure(
            f'No path was found that meets "{violation.constraint}" in period '
            f"{period}: the closest misses it by {violation.amount:.4g}{others}. "
            "Relax that constraint, widen the bounds on the controls, or allow more time to meet it.",
            InfeasibleError,
        )
