"""The discrete Pontryagin sweep as a method: its options, its handling of kinks, and why it fails."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from harvestopt.models.clock import OutOfTime
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.errors import ProblemError, require_known
from harvestopt.models.nlp.program import Program
from harvestopt.models.nlp.sizes import variable_sizes
from harvestopt.models.nlp.stagewise import as_multipliers, as_path, as_point
from harvestopt.models.problem import fields
from harvestopt.models.problem.timeline import Path
from harvestopt.models.simulation.diagnosis import breakdown
from harvestopt.solvers.attempt import Attempt, Failure, Options, Start, judge, unbounded
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.certificate.programs import written_program
from harvestopt.solvers.errors import NotApplicable
from harvestopt.solvers.schedule import KINK_WIDTHS, predict, windows
from harvestopt.solvers.sweep.accelerated import Sweep
from harvestopt.solvers.sweep.step import Model
from harvestopt.solvers.sweep.textbook import relax


class SweepMethod:
    title = "The sweep"
    option_names: tuple[str, ...] = ("max_iter", "relaxation", "tol")
    model: type[Model] = Model

    def __init__(self, stage: Stage, options: Options) -> None:
        problem = stage.problem
        if constraints := problem.constraints + problem.terminal_constraints:
            raise NotApplicable(
                f"{self.title} does not apply: it handles bounds on the controls, but not the constraint "
                f'"{constraints[0]}". Use method="ipopt".'
            )
        require_known(options, self.option_names, f"an option of {self.title.replace('The', 'the')}")
        self.stage, self.options, self.written = stage, options, written_program(stage)
        self.tol = _fraction(options.get("tol", 1e-10), "tol")
        self.relaxation = _fraction(options["relaxation"], "relaxation") if "relaxation" in options else None
        usual = 400 * len(list(windows(stage.periods, problem.discount_factor)))
        usual = max(usual, round(50 / self.relaxation)) if self.relaxation else usual
        self.max_iter = fields.whole_number(options.get("max_iter", usual), 'options["max_iter"]', least=0)
        self._stalls = 0

    @cached_property
    def program(self) -> Program:
        return self.written.evaluated_by([self.stage.step, self.stage.terminal])

    def improve(self, start: Start) -> Attempt:
        stage, point = self.stage, as_point(start.path)
        sizes = variable_sizes(self.program, point)
        scales = self.program.kink_scales(point, sizes)
        controls = np.clip(start.path.controls, stage.lower, stage.upper)
        sweep = Sweep(
            stage,
            controls,
            as_path(stage, sizes).controls[0],
            (scales[0], scales[1]),
            self.tol,
            self.max_iter,
            self.model,
        )
        optima: list[np.ndarray] = []
        with suppress(OutOfTime):
            for width in KINK_WIDTHS if self.program.has_kinks and not self.relaxation else KINK_WIDTHS[-1:]:
                program = self.program.rounded(scales, width)
                sweep.widths = program.widths[0], program.widths[1]
                sweep.floor = -width * as_path(stage, sizes).states[0] if width > KINK_WIDTHS[-1] else 0
                if optima:
                    sweep.controls = np.clip(predict(optima), stage.lower, stage.upper)
                if self.relaxation:
                    relax(sweep, self.relaxation)
                else:
                    sweep.run()
                optima.append(sweep.controls.copy())

        adjoint = sweep.adjoint()
        written = self.written.rounded(scales, width)
        conditions = Conditions(written, as_point(adjoint.path), as_multipliers(written, adjoint.prices))
        attempt = judge(stage, conditions, sweep.history)
        if attempt.failure:
            attempt.failure = unbounded(conditions, sizes) or self._explain(
                sweep, attempt.path, attempt.failure
            )
        else:
            self._stalls = 0
        return attempt

    def _explain(self, sweep: Sweep, path: Path, failure: Failure) -> Failure:
        if self.relaxation:
            trouble = (
                breakdown(self.stage, path) or f"it had not settled after {len(sweep.history)} iterations"
            )
            return Failure(
                f"The textbook sweep with relaxation {self.relaxation:g} failed: {trouble}. "
                "Lower the relaxation, or leave that option out for automatic step control.",
                final=True,
            )
        if len(sweep.history) >= self.max_iter:
            stopped = f"{self.title} stopped at max_iter = {self.max_iter}. Raise it, or use IPOPT. {failure.message}"
            self._stalls += 1  # twice over is the mark of a chaotic path, which no start will mend
            return Failure(stopped, final="max_iter" in self.options or self._stalls >= 2)
        if sweep.obstacle and "below zero" in (trouble := breakdown(self.stage, sweep.obstacle)):
            return Failure(
                f"{self.title} does not apply: on the way to a better path {trouble}, so that floor acts as a "
                'constraint, and it handles only bounds on the controls. Use method="ipopt".'
            )
        return failure


def _fraction(value: object, name: str) -> float:
    if not 0 < (number := fields.number(value, f'options["{name}"]')) <= 1:
        raise ProblemError(f'options["{name}"] is {number:g}. Give a number above 0 and at most 1.')
    return number
