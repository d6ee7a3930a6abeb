"""A given constant harvest as a solution, to stand beside the optimised ones."""

import time

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.parsed.horizon import solved_periods
from harvestopt.models.problem.problem import Problem
from harvestopt.solvers.driver.assembly import Outcome, as_solution
from harvestopt.solvers.driver.explanation import final_failure
from harvestopt.solvers.driver.solution import Solution
from harvestopt.solvers.given import follow


@np.errstate(all="ignore")
def hold_constant(problem: Problem, levels: Array, label: str) -> Solution:
    began = time.perf_counter()
    stage = Stage(problem, solved_periods(problem))
    controls = np.where(levels == 0, 0, stage.held(levels))  # no harvest is none, whatever the bounds
    attempt, _ = follow(stage, controls, [])
    attempt.failure = final_failure(stage, attempt, None)
    return as_solution(stage, label, Outcome(attempt, [attempt]), began)
