"""A problem posed for CasADi and GEKKO, as their experts would pose it.

Each gets the equations as its own expressions, exact derivatives, states and objective scaled to one, a small
first barrier, and no bounds on the states, which slow IPOPT a hundredfold on `fractional`. Each starts from a
simulation of a light constant harvest, and returns its objective. None checks its answer.
"""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import casadi
import numpy as np
from gekko import GEKKO

import harvestopt as ho
from harvestopt.models.expressions.operators import calculate, in_library
from harvestopt.models.expressions.tree import fold_all
from harvestopt.models.problem.problem import equations_of

_IPOPT = {"print_level": 0, "sb": "yes", "mu_init": 1e-4, "bound_mult_init_method": "mu-based", "tol": 1e-8}


class Posed:
    """One period in scaled states, and the numbers that every peer needs."""

    def __init__(self, problem: ho.Problem, varied: Sequence[str] = ()) -> None:
        self.problem, self.periods, self.n = problem, int(problem.horizon), len(problem.states)
        initial = np.array(list(problem.states.values()))
        self.units = np.where(initial > 100, initial, 1.0)
        self.initial = initial / self.units
        self.lower, self.upper = np.array(list(problem.controls.values())).T
        self.guess = self.lower + 0.2 * (self.upper - self.lower)
        self.money = 1.0
        self.money = abs(self.step(self.initial.tolist(), self.guess.tolist(), math)[1])
        self.weights = problem.discount_factor ** np.arange(self.periods, dtype=float)
        self.function = self._function(varied)
        simulation = self.function.mapaccum(self.periods)
        self.simulated = simulation(self.initial, self.guess, [problem.parameters[n] for n in varied])[
            0
        ].full()

    def step(
        self, states: Sequence[Any], controls: Sequence[Any], library: ModuleType | GEKKO, **changed: Any
    ) -> tuple[list[Any], Any]:
        def apply(operation: str, arguments: list[Any]) -> Any:
            if all(isinstance(argument, float) for argument in arguments):
                return calculate(operation, arguments)
            return in_library(library, operation, arguments)

        problem, equations, units = self.problem, equations_of(self.problem), self.units.tolist()
        values = {**problem.parameters, **changed, **dict(zip(problem.controls, controls, strict=True))}
        values |= {
            name: x if u == 1 else x * u for name, x, u in zip(problem.states, states, units, strict=True)
        }
        trees = [*equations.next_states.values(), equations.reward]
        *following, reward = fold_all(trees, equations.definitions, values, apply)
        return [x if u == 1 else x / u for x, u in zip(following, units, strict=True)], reward / self.money

    def _function(self, varied: Sequence[str]) -> casadi.Function:
        x, u, p = (casadi.SX.sym("v", size) for size in (self.n, len(self.lower), len(varied)))
        changed = dict(zip(varied, casadi.vertsplit(p), strict=False))
        following, reward = self.step(casadi.vertsplit(x), casadi.vertsplit(u), casadi, **changed)
        return casadi.Function("step", [x, u, p], [casadi.vertcat(*following), reward], {"cse": True})


def _opti(problem: ho.Problem, *, vectorised: bool = False, inline: bool = False) -> float:
    posed, opti = Posed(problem), casadi.Opti()
    x, u = opti.variable(posed.n, posed.periods + 1), opti.variable(len(posed.lower), posed.periods)
    if vectorised:
        following, rewards = posed.function.map(posed.periods)(x[:, :-1], u, [])
        opti.subject_to(x[:, 1:] == following)
        total = rewards @ posed.weights
    else:
        total = 0
        for t in range(posed.periods):
            if inline:
                parts, reward = posed.step(casadi.vertsplit(x[:, t]), casadi.vertsplit(u[:, t]), casadi)
                following = casadi.vertcat(*parts)
            else:
                following, reward = posed.function(x[:, t], u[:, t], [])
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


def _nlpsol(problem: ho.Problem, varied: Sequence[str], expand: bool) -> Callable[[Sequence[float]], float]:
    posed = Posed(problem, varied)
    periods, free = posed.periods, np.full(posed.n, np.inf)
    z, p = casadi.MX.sym("z", len(posed.lower) + posed.n, periods), casadi.MX.sym("p", len(varied))
    u, x = z[: -posed.n, :], z[-posed.n :, :]
    following, rewards = posed.function.map(periods)(casadi.horzcat(posed.initial, x[:, :-1]), u, p)
    program = {"x": casadi.vec(z), "p": p, "f": -rewards @ posed.weights, "g": casadi.vec(x - following)}
    solver = casadi.nlpsol(
        "solver", "ipopt", program, {"expand": expand, "print_time": False, "ipopt": _IPOPT}
    )
    start = np.vstack([np.tile(posed.guess[:, None], periods), posed.simulated]).ravel("F")
    lower, upper = (
        casadi.DM(np.tile(np.r_[side], periods)) for side in ((posed.lower, -free), (posed.upper, free))
    )

    def solve(values: Sequence[float]) -> float:
        nonlocal start
        result = solver(x0=start, p=values, lbx=lower, ubx=upper, lbg=0, ubg=0)
        start = result["x"]
        return -posed.money * float(result["f"])

    return solve


def nlpsol_mapped(problem: ho.Problem) -> float:
    return _nlpsol(problem, (), expand=False)([])


def nlpsol_again(problem: ho.Problem, varied: Sequence[str], rows: np.ndarray) -> list[float]:
    """One expanded solver, called for each row of parameters from the solution before."""
    return list(map(_nlpsol(problem, varied, expand=True), rows))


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
