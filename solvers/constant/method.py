"""The best constant harvest.

The whole control box is sampled. The search then zooms in on the few best points, which needs no smoothness
and follows the edge of a collapse, until the zoom is below 1e-8 of the box. With several controls or with
constraints, SLSQP finishes along ridges and edges that zooming follows poorly.
"""

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.clock import checkpoint
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.nlp.sizes import variable_sizes
from harvestopt.models.nlp.stagewise import as_multipliers, as_point
from harvestopt.models.problem.timeline import Path
from harvestopt.models.simulation.diagnosis import breakdown, violations
from harvestopt.solvers.attempt import Attempt, Failure, judge, unbounded
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.certificate.costates import along_path
from harvestopt.solvers.certificate.programs import written_program
from harvestopt.solvers.errors import InfeasibleError
from harvestopt.solvers.schedule import KINK_WIDTHS
from harvestopt.solvers.search.survey import Survey, merged, score

_PEAKS = 3


def best_constant(stage: Stage) -> Attempt:
    survey, random, count = Survey(stage), np.random.default_rng(0), stage.control_count
    spread = (
        np.linspace(0, 1, 101)[:, None] if count == 1 else random.uniform(size=(200 * min(count, 5), count))
    )
    bounded = np.isfinite(stage.upper - stage.lower)
    boxes = {
        (tuple(survey.lower), tuple(survey.upper)),
        (
            tuple(np.where(bounded, stage.lower, survey.lower)),
            tuple(np.where(bounded, stage.upper, survey.upper)),
        ),
    }
    samples = [np.add(low, spread * np.subtract(high, low)) for low, high in sorted(boxes)]
    scores = merged([survey.scores, score(stage, np.clip(np.vstack(samples), stage.lower, stage.upper))])

    extent = np.maximum(survey.upper - survey.lower, 1e-300)
    radius = 0.01 if count == 1 else 0.3
    peaks: list[Array] = []
    for level in scores.levels[scores.ranking()]:
        if len(peaks) < _PEAKS and all(np.abs((level - peak) / extent).max() > 3 * radius for peak in peaks):
            peaks.append(level)
    history: list[float] = []
    level = _zoom(stage, np.array(peaks), extent, radius, history)
    if count > 1 or stage.requirements:
        finalists = score(stage, np.array([level, _along_edges(stage, level, extent)]))
        level = finalists.levels[finalists.ranking()[0]]

    attempt, conditions = follow(stage, np.tile(level, (stage.periods, 1)), history)
    if attempt.feasible:
        attempt.failure = unbounded(conditions, np.full(len(conditions.point), 1e9))
    else:
        attempt.failure = Failure(
            f"No constant harvest is feasible: under the closest, {trouble(stage, attempt)}. "
            'A harvest that varies may be: use method="ipopt".',
            InfeasibleError,
        )
    return attempt


def follow(
    stage: Stage, controls: Array, history: list[float], *, optimal: bool = False
) -> tuple[Attempt, Conditions]:
    """Given controls as a baseline: held to feasibility, and priced with the controls held as they are."""
    return judge_baseline(stage, Path(stage.forward(controls)[0], controls), history, optimal=optimal)


def judge_baseline(
    stage: Stage, path: Path, history: list[float], *, optimal: bool = False, prices: Array | None = None
) -> tuple[Attempt, Conditions]:
    program, point = written_program(stage), as_point(path)
    if program.has_kinks:
        program = program.rounded(program.kink_scales(point, variable_sizes(program, point)), KINK_WIDTHS[-1])
    if prices is None:
        conditions = along_path(program, point)
    else:
        conditions = Conditions(program, point, as_multipliers(program, prices))
    attempt = judge(stage, conditions, history, optimal=optimal)
    if prices is not None:
        attempt.shadow_prices = prices
    if not attempt.feasible:
        attempt.failure = Failure(f"Not feasible: {trouble(stage, attempt)}.", InfeasibleError)
    return attempt, conditions


def trouble(stage: Stage, attempt: Attempt) -> str:
    return (
        breakdown(stage, attempt.path)
        or "; ".join(violations(stage, attempt.path))
        or attempt.certificate.reason
    )


def _zoom(stage: Stage, peaks: Array, extent: Array, radius: float, history: list[float]) -> Array:
    count, random = stage.control_count, np.random.default_rng(0)
    while radius > 1e-8:
        cloud = np.linspace(-1, 1, 16)[:, None] if count == 1 else random.uniform(-1, 1, (40, count))
        offsets = np.vstack([np.zeros(count), np.eye(count), -np.eye(count), cloud]) * radius * extent
        winners: list[int] = []
        scores = score(stage, np.clip(peaks[:, None] + offsets, stage.lower, stage.upper).reshape(-1, count))
        for index in (ranking := scores.ranking()):
            if all(index // len(offsets) != winner // len(offsets) for winner in winners):
                winners.append(index)
        peaks = scores.levels[winners]
        history.append(radius)
        radius /= 7 if count == 1 else 1.8
    return scores.levels[ranking[0]]


def _along_edges(stage: Stage, level: Array, extent: Array) -> Array:
    from scipy.optimize import minimize

    def outcome(scaled: Array) -> tuple[float, Array, Array]:
        """The objective, the slack of each inequality where it is least, and the last gap of each equality."""
        checkpoint()
        controls = np.tile(scaled * extent, (stage.periods, 1))
        path = Path(stage.forward(controls)[0], controls)
        slacks, gaps, rows = [np.ones(1)], [np.empty(0)], stage.rows(path)
        for requirement in stage.requirements:
            low, high = requirement.sides(rows[requirement.times])
            relative = (high - low) / np.fmax((np.abs(low) + np.abs(high)).max(axis=0), 1e-300)
            equality = np.array([relation.comparison == "==" for relation in requirement.relations])
            slacks.append(relative.min(axis=0)[~equality])
            gaps.append(relative[-1, equality])
        return float(stage.weights @ stage.rewards(path)), np.concatenate(slacks), np.concatenate(gaps)

    start = level / extent
    size = abs(outcome(start)[0]) or 1.0
    result = minimize(
        lambda scaled: -outcome(scaled)[0] / size,
        start,
        method="SLSQP",
        bounds=list(zip(stage.lower / extent, stage.upper / extent, strict=True)),
        constraints=[
            {"type": "ineq", "fun": lambda x: outcome(x)[1]},
            {"type": "eq", "fun": lambda x: outcome(x)[2]},
        ],
        options={"ftol": 1e-14, "maxiter": 40},
    )
    return np.clip(np.where(np.isfinite(result.x), result.x * extent, level), stage.lower, stage.upper)
