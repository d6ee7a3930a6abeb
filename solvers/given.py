"""Given controls, judged as a baseline."""

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.errors import first_few
from harvestopt.models.nlp.sizes import variable_sizes
from harvestopt.models.nlp.stagewise import as_multipliers, as_point
from harvestopt.models.parsed.timeline import Path
from harvestopt.models.simulation.diagnosis import breakdown, is_feasible, violations
from harvestopt.solvers.attempt import Attempt, Failure, judge
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.certificate.costates import adjoint_multipliers
from harvestopt.solvers.certificate.programs import with_discrete_controls_held, written_program
from harvestopt.solvers.certificate.verdict import unjudged
from harvestopt.solvers.errors import InfeasibleError
from harvestopt.solvers.numerics.schedule import KINK_WIDTHS


def follow(
    stage: Stage, controls: Array, history: list[float], *, optimal: bool = False
) -> tuple[Attempt, Conditions]:
    """They need only be feasible. The costates are those with the controls fixed as they are."""
    return judge_baseline(stage, Path(stage.forward(controls)[0], controls), history, optimal=optimal)


def judge_baseline(
    stage: Stage, path: Path, history: list[float], *, optimal: bool = False, costates: Array | None = None
) -> tuple[Attempt, Conditions]:
    point = as_point(path)
    program = with_discrete_controls_held(written_program(stage), stage, point)
    if program.has_kinks:
        program = program.rounded(program.kink_scales(point, variable_sizes(program, point)), KINK_WIDTHS[-1])
    multipliers = (
        adjoint_multipliers(program, point) if costates is None else as_multipliers(program, costates)
    )
    conditions = Conditions(program, point, multipliers)
    attempt = judge(stage, conditions, history, optimal=optimal)
    if costates is not None:
        attempt.shadow_prices = costates
    if not attempt.feasible:
        attempt.failure = Failure(f"Not feasible: {why_infeasible(stage, attempt)}.", InfeasibleError)
    return attempt, conditions


def unharvested(stage: Stage, *, optimal: bool = True) -> Attempt:
    """What stands for the last iterate when there is none."""
    return follow(stage, stage.held(stage.origin), [], optimal=optimal)[0]


def only_simulated(stage: Stage, controls: Array, message: str) -> Attempt:
    """A failure that takes no derivatives, for when the time has run out."""
    path = Path(stage.forward(controls)[0], controls)
    feasible, nothing = is_feasible(stage, path), np.empty(0)
    return Attempt(
        stage=stage,
        program=None,
        point=as_point(path),
        multipliers=nothing,
        bound_multipliers=nothing,
        path=path,
        shadow_prices=np.full(path.states.shape, np.nan),
        objective=float(stage.weights @ stage.rewards(path)),
        objective_scale=0.0,
        feasible=feasible,
        certificate=unjudged("there was no time to test it", feasible=feasible),
        failure=Failure(message),
    )


def why_infeasible(stage: Stage, attempt: Attempt) -> str:
    if trouble := breakdown(stage, attempt.path):
        return trouble.reason
    return "; ".join(first_few(violations(stage, attempt.path))) or attempt.certificate.reason
