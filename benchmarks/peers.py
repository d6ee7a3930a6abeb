"""Any problem without constraints, posed for CasADi and GEKKO in each of the usual ways.

Each gets the equations as its own expressions, exact derivatives, states and objective scaled to one, a small
first barrier, and no bounds on the states, which slow IPOPT a hundredfold on `fractional`. Each starts from a
simulation of a light constant harvest, and returns its objective. None checks its answer.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import casadi
import numpy as np
from gekko import GEKKO

import harvestopt as ho
from harvestopt.models.expressions.operators import calculate, in_library
from harvestopt.models.expressions.tree import Tree, fold_all
from harvestopt.models.problem.problem import equations_of

_IPOPT = {"print_level": 0, "sb": "yes", "mu_init": 1e-4, "bound_mult_init_method": "mu-based", "tol": 1e-8}


class Posed:
    """One period in scaled states, and the numbers that every peer needs."""

    def __init__(self, problem: ho.Problem) -> None:
        self.problem, self.periods, self.n = problem, int(problem.horizon), len(problem.states)
        self.equations = equations_of(problem)
        initial = np.array(list(problem.states.values()))
        self.units = np.where(initial > 100, initial, 1.0)
        self.initial = initial / self.units
        self.lower, self.upper = np.array(list(problem.controls.values())).T
        self.guess = self.lower + 0.2 * (self.upper - self.lower)
        self.money = 1.0
        self.money = abs(self.step(self.initial.tolist(), self.guess.tolist(), math)[1])
        self.weights = problem.discount_factor ** np.arange(self.periods, dtype=float)
        x, u = casadi.SX.sym("x", self.n), casadi.SX.sym("u", len(self.lower))
        following, reward = self.step(casadi.vertsplit(x), casadi.vertsplit(u), casadi)
        self.function = casadi.Function("step", [x, u], [casadi.vertcat(*following), reward], {"cse": True})
        self.simulated = self.function.mapaccum(self.periods)(self.initial, self.guess)[0].full()

    def evaluate(
        self,
        trees: Sequence[Tree],
        states: Sequence[Any],
        controls: Sequence[Any],
        library: ModuleType | GEKKO,
    ) -> list[Any]:
        def apply(operation: str, arguments: list[Any]) -> Any:
            if all(isinstance(argument, float) for argument in arguments):
                return calculate(operation, arguments)
            return in_library(library, operation, arguments)

        problem, units = self.problem, self.units.tolist()
        values = {**problem.parameters, **dict(zip(problem.controls, controls, strict=True))}
        values |= {
            name: x if u == 1 else x * u for name, x, u in zip(problem.states, states, units, strict=True)
        }
        return fold_all(trees, self.equations.definitions, values, apply)

    def step(
        self, states: Sequence[Any], controls: Sequence[Any], library: ModuleType | GEKKO
    ) -> tuple[list[Any], Any]:
        trees = [*self.equations.next_states.values(), self.equations.reward]
        *following, reward = self.evaluate(trees, states, controls, library)
        units = self.units.tolist()
        return [x if u == 1 else x / u for x, u in zip(following, units, strict=True)], reward / self.money


def _opti(problem: ho.Problem, *, vectorised: bool = False, inline: bool = False) -> float:
    posed, opti = Posed(problem), casadi.Opti()
    x, u = opti.variable(posed.n, posed.periods + 1), opti.variable(len(posed.lower), posed.periods)
    if vectorised:
        following, rewards = posed.function.map(posed.periods)(x[:, :-1], u)
        opti.subject_to(x[:, 1:] == following)
        total = rewards @ posed.weights
    else:
        total = 0
        for t in range(posed.periods):
            if inline:
                parts, reward = posed.step(casadi.vertsplit(x[:, t]), casadi.vertsplit(u[:, t]), casadi)
                following = casadi.vertcat(*parts)
            else:
                following, reward = posed.function(x[:, t], u[:, t])
            opti.subject_to(x[:, t + 1] == following)
            total += posed.weights[t] * reward
    opti.subject_to(x[:, 0] == posed.initial)
    for j, (lower, upper) in enumerate(problem.controls.values()):
        opti.subject_to(opti.bounded(lower, u[j, :], upper))
    opti.minimize(-total)
    opti.set_initial(x, np.column_stack([posed.initial, posed.simulated]))
    opti.set_initial(u, np.tile(posed.guess[:, None], posed.periods))
    opti.solver("ipopt", {"expand": vectorised, "print_time": False, "detect_simple_bounds": True}, _IPOPT)
    return posed.money * opti.solve().value(total)


def opti_loop(problem: ho.Problem) -> float:
    """The equations written out in every period, as is usual."""
    return _opti(problem, inline=True)


def opti_loop_of_calls(problem: ho.Problem) -> float:
    return _opti(problem)


def opti_vectorised(problem: ho.Problem) -> float:
    return _opti(problem, vectorised=True)


def nlpsol_mapped(problem: ho.Problem) -> float:
    posed = Posed(problem)
    n, m, periods = posed.n, len(posed.lower), posed.periods
    w = casadi.MX.sym("w", (n + m) * periods + n)
    stages, final = casadi.reshape(w[:-n], n + m, periods), w[-n:]
    x, u = stages[:n, :], stages[n:, :]
    following, rewards = posed.function.map(periods)(x, u)
    program = {
        "x": w,
        "f": -rewards @ posed.weights,
        "g": casadi.vec(casadi.horzcat(x[:, 1:], final) - following),
    }
    solver = casadi.nlpsol("solver", "ipopt", program, {"print_time": False, "ipopt": _IPOPT})

    def by_time(states: Any, controls: np.ndarray) -> casadi.DM:
        later = np.vstack([np.tile(controls[:, None], periods), np.broadcast_to(states, (n, periods))])
        return casadi.DM(np.append(posed.initial, later.ravel("F")))

    lower, upper = by_time(-np.inf, posed.lower), by_time(np.inf, posed.upper)
    result = solver(x0=by_time(posed.simulated, posed.guess), lbx=lower, ubx=upper, lbg=0, ubg=0)
    return -posed.money * float(result["f"])


def gekko(problem: ho.Problem) -> float:
    posed, model = Posed(problem), GEKKO(remote=False)
    states = posed.initial.tolist()
    for weight, start in zip(posed.weights.tolist(), posed.simulated.T, strict=True):
        controls = [
            model.Var(*numbers) for numbers in zip(posed.guess, posed.lower, posed.upper, strict=True)
        ]
        following, reward = posed.step(states, controls, model)
        states = [model.Var(value) for value in start]
        model.Equations([state == value for state, value in zip(states, following, strict=True)])
        model.Maximize(weight * reward)
    model.options.OTOL = model.options.RTOL = 1e-9
    model.options.MAX_TIME, model.options.MAX_MEMORY = 120, 6
    try:
        model.solve(disp=False)
    finally:
        model.cleanup()
    return -posed.money * model.options.OBJFCNVAL
