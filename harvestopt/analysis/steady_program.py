"""The best steady state as a nonlinear program, for more states or controls than a sample can cover.

    maximise g(x, u)  subject to  x = δ f(x, u) + (1 - δ) x̄,  with u within its bounds

With δ = 1 that is the best steady payoff. Otherwise its first-order conditions are the golden rule once x = x̄, so it
is solved again with x̄ moved to the x found, until the two agree to 1e-10. Anderson's mixing speeds that up.
"""

from contextlib import suppress
from warnings import catch_warnings

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.optimize import NoConvergence, anderson

from harvestopt.analysis.dynamics import Dynamics
from harvestopt.models.arrays import Array
from harvestopt.models.nlp.program import Block, Kind, Linear, Program, Rows, Variables
from harvestopt.solvers.ipopt.plain import maximise

_SETTLED = 1e-10  # of a state's size
_MOST_ROUNDS = 100


class _Unsolved(Exception):
    pass


def best_steady_state(
    dynamics: Dynamics, discount_factor: float, start: Array, conserved: Array
) -> tuple[Array, Array] | None:
    """Its states and controls, and its costates. The payoff is the one output of `dynamics` after the next states.

    The sums in `conserved` keep their initial values. For δ < 1 the x̄ sees to that.
    """
    count = dynamics.count
    if (latest := maximise(_program(dynamics, 1, start[:count], conserved), start)) is None:
        return None
    sizes, found = np.maximum(np.abs(latest.point[:count]), 1e-3 * dynamics.sizes(start[count:])), [latest]

    def gap(scaled: Array) -> Array:
        program, last = _program(dynamics, discount_factor, scaled * sizes, conserved[:0]), found[-1]
        solved = maximise(program, last.point, last.multipliers[: count + 1]) or maximise(program, last.point)
        if solved is None:
            raise _Unsolved
        found[:] = [solved]
        return solved.point[:count] / sizes - scaled

    # Anderson's differences grow parallel as it converges, which SciPy warns of.
    with (
        suppress(NoConvergence, _Unsolved, ValueError),
        catch_warnings(action="ignore", category=LinAlgWarning),
    ):
        if discount_factor < 1:
            anderson(
                gap,
                latest.point[:count] / sizes,
                alpha=1,
                f_tol=_SETTLED,
                maxiter=_MOST_ROUNDS,
                line_search=None,
            )
        return found[-1].point, found[-1].multipliers[:count] / discount_factor
    return None


def _program(dynamics: Dynamics, discount_factor: float, anchor: Array, conserved: Array) -> Program:
    """`anchor` is the x̄. Each row of the dynamics is divided by δ."""
    problem, count = dynamics.problem, dynamics.count
    names, states = np.array([*problem.states, *problem.controls], object), np.arange(count)
    variables = Variables(
        names,
        np.zeros(len(names), np.intp),
        np.append(np.where(dynamics.stocks, 0, -np.inf), dynamics.lower),
        np.append(np.full(count, np.inf), dynamics.upper),
        np.arange(len(names)) < count,
    )
    kinds = np.repeat([Kind.DYNAMICS, Kind.OBJECTIVE, Kind.EQUALITY], [count, 1, len(conserved)])
    rows = Rows(
        np.full(len(kinds), "the steady state", object),
        np.zeros(len(kinds), np.intp),
        kinds,
        np.concatenate([(1 / discount_factor - 1) * anchor, [0], -conserved @ dynamics.initial]),
        np.append(states, np.full(1 + len(conserved), -1)),
    )
    sums, terms = np.nonzero(conserved)
    linear = Linear(
        np.append(states, count + 1 + sums),
        np.append(states, terms),
        np.append(np.full(count, -1 / discount_factor), conserved[sums, terms]),
    )
    kernel, columns = dynamics.kernel, np.arange(len(names))[None]
    block = Block(kernel.graph, kernel, columns, np.empty((1, 0)), np.arange(count + 1)[None], np.ones(1))
    return Program(variables, rows, linear, [block], 1.0)
