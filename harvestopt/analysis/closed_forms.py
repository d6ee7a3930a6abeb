"""Fixed points as formulas in the parameters and the harvest, where SymPy finds them in time."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import sympy

from harvestopt.analysis.algebra import expressions, for_at_most, symbols_of
from harvestopt.models.equations import problem_constants
from harvestopt.models.kernel import Array, Mask
from harvestopt.models.problem import Problem, equations_of


def closed_forms(
    problem: Problem, levels: Array, faces: Iterable[Mask], seconds: float
) -> list[tuple[str, Array]]:
    """Each formula that is real for these numbers, with its value. The smallest faces are tried first."""
    found: list[tuple[str, Array]] = []
    symbols, equations = symbols_of(problem), equations_of(problem)
    states = [symbols[name] for name in problem.states]
    given = problem_constants(problem) | dict(zip(problem.controls, levels.tolist(), strict=True))
    numbers = {symbols[name]: sympy.Float(value) for name, value in given.items()}
    with for_at_most(seconds):
        written = expressions(
            problem, [equations.sources[f'{equations.motion_key}["{x}"]'] for x in problem.states], symbols
        )
        changes = [
            sympy.nsimplify(e if problem.rates else e - x, rational=True)
            for e, x in zip(written, states, strict=True)
        ]
        for face in sorted(faces, key=np.sum):
            for formula in _solve_on(changes, states, face):
                with suppress(TypeError, ArithmeticError):  # not a number: free, or singular for these values
                    point = np.array([complex(part.xreplace(numbers)) for part in formula])
                    if (np.abs(point.imag) <= 1e-9 * np.abs(point)).all():
                        text = ", ".join(f"{x} = {part}" for x, part in zip(states, formula, strict=True))
                        found.append((text.replace("**", "^"), point.real))
    return found


def _solve_on(changes: list[Any], states: list[Any], face: Mask) -> list[list[Any]]:
    absent = {x: sympy.Integer(0) for x, present in zip(states, face, strict=True) if not present}
    changes = [change.xreplace(absent) for change in changes]
    if any(change != 0 for change, present in zip(changes, face, strict=True) if not present):
        return []
    unknowns = [x for x in states if x not in absent]
    remaining = [_reduced(change, unknowns) for change, present in zip(changes, face, strict=True) if present]
    try:
        solutions = _eliminate(remaining, unknowns)
    except (NotImplementedError, sympy.PolynomialError):
        return []
    return [[(solution | absent)[x] for x in states] for solution in solutions]


def _reduced(change: Any, unknowns: list[Any]) -> Any:
    """The numerator, without the factors that vanish only where a stock is absent."""
    factors = sympy.Mul.make_args(sympy.factor_terms(sympy.together(change).as_numer_denom()[0]))
    kept = [factor for factor in factors if factor.as_base_exp()[0] not in unknowns]
    return sympy.Mul(*kept)


def _eliminate(equations: list[Any], unknowns: list[Any]) -> list[dict[Any, Any]]:
    """One unknown at a time, simplest first, as by hand. It is far quicker than solving the system whole."""
    if not unknowns:
        return [{}]

    def difficulty(pair: tuple[Any, Any]) -> tuple[float, int, int]:
        equation, x = pair
        degree = sympy.degree(equation, x) if equation.is_polynomial(x) else 2.5
        return degree, len(equation.free_symbols & set(unknowns)), sympy.count_ops(equation)

    pairs = [(equation, x) for equation in equations for x in unknowns if equation.has(x)]
    if not pairs:
        return []
    equation, x = min(pairs, key=difficulty)
    others, solutions = [y for y in unknowns if y != x], []
    if (slope := equation.diff(x)).has(x):
        roots = sympy.solve(equation, x, check=False, simplify=False, cubics=False, quartics=False)
    else:
        roots = [-equation.xreplace({x: 0}) / slope]
    for root in roots:
        rest = [_reduced(e.xreplace({x: root}), others) for e in equations if e is not equation]
        for solution in _eliminate(rest, others):
            value = root.xreplace(solution)
            tidy = (
                sympy.factor_terms(sympy.powsimp(sympy.expand_mul(value)))
                if sympy.count_ops(value) < 60
                else value
            )
            solutions.append(solution | {x: min(tidy, value, key=sympy.count_ops)})
    return solutions
