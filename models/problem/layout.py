"""A problem's initial states and bounds as arrays, in the order of its names."""

import numpy as np

from harvestopt.models.arrays import Mask
from harvestopt.models.problem.problem import Problem


class Layout:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.initial = np.array(list(problem.states.values()))
        self.stocks: Mask = np.array([state not in problem.signed_states for state in problem.states])
        self.lower, self.upper = np.array(list(problem.controls.values())).reshape(-1, 2).T
        self.origin = np.clip(0.0, self.lower, self.upper)  # the nearest to no harvest that the bounds allow
