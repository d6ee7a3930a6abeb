"""What a method makes of one starting path, and what it must offer to be searched with."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.nlp.stagewise import as_path
from harvestopt.models.problem.timeline import Path
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.certificate.costates import shadow_prices
from harvestopt.solvers.certificate.verdict import Certificate, certify, is_feasible
from harvestopt.solvers.errors import SolveError

Options = Mapping[str, Any]
SAME_OBJECTIVE = 1e-8  # relatively; certified results at one optimum agree far more closely


class Start(NamedTuple):
    path: Path
    close: bool = False  # thought to be near an optimum, which the method should not wander from
    stationary: bool = False  # thought to be at one, so that it may only need checking
    helpers: frozenset[str] = frozenset()  # the other methods that it comes from


class Failure(NamedTuple):
    message: str
    error: type[SolveError] = SolveError
    final: bool = False  # another start would end the same way


@dataclass
class Attempt:
    point: Array
    multipliers: Array
    bound_multipliers: Array  # the gradient of the Lagrangian, where a variable is on a bound
    path: Path
    shadow_prices: Array
    objective: float
    feasible: bool
    certificate: Certificate
    history: list[float] = field(default_factory=list)  # the method's own residual after each iteration
    failure: Failure | None = None
    grid_error: float = np.nan
    helpers: frozenset[str] = frozenset()  # the other methods whose path or steps it rests on


class Method(Protocol):
    def improve(self, start: Start) -> Attempt:
        """Climb to a local maximum. When time runs out, return the last iterate or raise `OutOfTime`."""


def is_pulsed(controls: Array) -> bool:
    """Whether a control swings up and down again and again: the sign of a problem with many local optima."""
    changes, span = np.diff(controls, axis=0), np.ptp(controls, axis=0)
    swing = np.maximum(0.4 * span, 1e-3 * np.abs(controls).max(axis=0))
    return bool((np.minimum((changes > swing).sum(axis=0), (changes < -swing).sum(axis=0)) >= 3).any())


def judge(
    stage: Stage,
    conditions: Conditions,
    history: list[float],
    *,
    claimed: float | None = None,
    optimal: bool = True,
    minimised: bool = False,
) -> Attempt:
    """`conditions` must be on a program from `certificate.programs`.

    `claimed` is the objective by the method's own equations, if those are not the stage's.
    """
    path = as_path(stage, conditions.point)
    claimed = float(stage.weights @ stage.rewards(path)) if claimed is None else claimed
    certificate = certify(
        conditions, stage.problem.first_period, claimed, optimal=optimal, minimised=minimised
    )
    return Attempt(
        point=conditions.point,
        multipliers=conditions.multipliers,
        bound_multipliers=np.where(np.logical_or(*conditions.on_bound), conditions.gradient, 0),
        path=path,
        shadow_prices=as_path(stage, shadow_prices(conditions)).states,
        objective=float(conditions.objective[0]),
        feasible=is_feasible(conditions),
        certificate=certificate,
        history=history,
        failure=None if certificate.ok else Failure(f"The result is not certified: {certificate.reason}."),
    )


def unbounded(conditions: Conditions, start: Array) -> Failure | None:
    """The failure of a point at which a control has run away in a direction that has no bound."""
    variables, point = conditions.program.variables, conditions.point
    open_ended = np.isinf(np.where(point > 0, variables.upper, variables.lower)) & ~variables.is_state
    open_ended &= conditions.gradient * point > 0
    growth = np.where(open_ended, np.nan_to_num(np.abs(point) / np.minimum(start, 1e9)), 0)
    if growth.max() < 1e6 or not conditions.infeasibility.max() < 1e-4:  # off the dynamics, it shows nothing
        return None
    index = int(growth.argmax())
    name, (trend, side) = (
        variables.name[index],
        ("grows", "an upper") if point[index] > 0 else ("falls", "a lower"),
    )
    message = (
        f'The objective is unbounded: it keeps improving as the control "{name}" {trend} (it reached '
        f"{point[index]:.3g}). Give {name} {side} bound, a rising cost, or a constraint that ties it to the stock."
    )
    return Failure(message, final=True)
