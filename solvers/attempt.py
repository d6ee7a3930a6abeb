"""What a method makes of one starting path, and what it must offer to be searched with."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.stage import Path, Stage
from harvestopt.models.nlp.stagewise import as_path
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.certificate.verdict import Certificate, certify, is_feasible
from harvestopt.solvers.errors import SolveError

Options = Mapping[str, Any]


class Start(NamedTuple):
    path: Path
    close: bool = False  # thought to be near an optimum, which the method should not wander from
    stationary: bool = False  # thought to be at one, so that it may only need checking


class Failure(NamedTuple):
    message: str
    error: type[SolveError] = SolveError
    final: bool = False  # another start would end the same way


@dataclass
class Attempt:
    point: Array
    path: Path
    shadow_prices: Array
    objective: float
    feasible: bool
    certificate: Certificate
    history: list[float] = field(default_factory=list)  # the method's own residual after each iteration
    failure: Failure | None = None
    grid_error: float = np.nan


class Method(Protocol):
    def improve(self, start: Start) -> Attempt:
        """Climb to a local maximum. When time runs out, return the last iterate or raise `OutOfTime`."""


def is_pulsed(controls: Array) -> bool:
    """Whether a control swings up and down again and again: the sign of a problem with many local optima."""
    changes, span = np.diff(controls, axis=0), np.ptp(controls, axis=0)
    swing = np.maximum(0.4 * span, 1e-3 * np.abs(controls).max(axis=0))
    return bool((np.minimum((changes > swing).sum(axis=0), (changes < -swing).sum(axis=0)) >= 3).any())


def judge(stage: Stage, conditions: Conditions, history: list[float], *, optimal: bool = True) -> Attempt:
    program, point = conditions.program, conditions.point
    certificate = certify(conditions, stage.problem.first_period, optimal=optimal)
    # A state's worth is the multiplier of the row that gives it; with no such row, its own gradient.
    worth, moving = conditions.gradient.copy(), np.flatnonzero(program.rows.state >= 0)
    worth[program.rows.state[moving]] = conditions.multipliers[moving] / program.discount_factor
    return Attempt(
        point=point,
        path=as_path(stage, point),
        shadow_prices=as_path(stage, worth).states,
        objective=program.objective(point),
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
        f'The objective is unbounded: it keeps rising as the control "{name}" {trend} (it reached '
        f"{point[index]:.3g}). Give {name} {side} bound, a rising cost, or a constraint that ties it to the stock."
    )
    return Failure(message, final=True)
