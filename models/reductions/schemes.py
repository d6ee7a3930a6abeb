"""Rates to next-period states.

euler    x + step · f(x)
caputo   x + step^order / Γ(order + 1) · f(x)
rk4      the classical Runge-Kutta step, with the control held and `t` at t, t + ½ and t + 1
"""

from collections.abc import Mapping

from harvestopt.models.expressions.tree import Tree, definitions_used, renamed
from harvestopt.models.parsed.model import Model
from harvestopt.models.reductions.reduction import Reduction

SCHEMES = ("euler", "rk4", "caputo")


class Stepping(Reduction):
    def accepts(self) -> bool:
        return self.model.equations.scheme is not None

    def apply(self) -> Model:
        equations = self.model.equations
        assert equations.scheme
        (name, step, order), rates = equations.scheme, equations.rates
        if name == "rk4":
            next_states, stages = _runge_kutta(rates, equations.definitions, step)
            return self.model.with_equations(
                next_states=next_states, definitions=equations.definitions | stages
            )
        weight = step if name == "euler" else ("/", ("^", step, order), ("gamma", ("+", order, 1.0)))
        return self.model.with_equations(
            next_states={state: ("+", state, ("*", weight, rate)) for state, rate in rates.items()}
        )


def _runge_kutta(
    rates: Mapping[str, Tree], definitions: Mapping[str, Tree], step: Tree
) -> tuple[dict[str, Tree], dict[str, Tree]]:
    """The next value of each state, and the intermediate definitions that those use."""
    # A dot cannot occur in a user's name, so these cannot collide with one.
    stages = {f"k1.{state}": rate for state, rate in rates.items()}
    used = definitions_used(rates.values(), definitions)
    for stage, fraction in ((2, 0.5), (3, 0.5), (4, 1.0)):
        local: dict[str, Tree] = {name: f"at{stage}.{name}" for name in (*rates, *used)}
        local["t"] = ("+", "t", fraction)
        for state in rates:
            stages[f"at{stage}.{state}"] = ("+", state, ("*", ("*", fraction, step), f"k{stage - 1}.{state}"))
        stages |= {f"at{stage}.{name}": renamed(definitions[name], local) for name in used}
        stages |= {f"k{stage}.{state}": renamed(rate, local) for state, rate in rates.items()}

    def advanced(state: str) -> Tree:
        slopes = ("+", f"k1.{state}", ("*", 2.0, ("+", f"k2.{state}", f"k3.{state}")), f"k4.{state}")
        return ("+", state, ("*", ("/", step, 6.0), slopes))

    return {state: advanced(state) for state in rates}, stages
