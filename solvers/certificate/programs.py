"""The programs that a result is judged on. Their numbers come from `Interpreter`, which no method solves with."""

from harvestopt.models.arrays import Array
from harvestopt.models.expressions.interpreter import Interpreter
from harvestopt.models.nlp.program import Program
from harvestopt.models.nlp.stagewise import as_path, stagewise_program
from harvestopt.models.parsed.timeline import Timeline


def written_program(timeline: Timeline, initial: Array | None = None, data: Array | None = None) -> Program:
    """From the equations as the user wrote them. `initial` and `data` are as for `stagewise_program`."""
    return stagewise_program(timeline, initial, data)


def edited_program(read: Program) -> Program:
    """From the expressions of a Pyomo model, which the problem's own equations no longer describe."""
    return read.evaluated_by(Interpreter(block.graph) for block in read.blocks)


def with_discrete_controls_held(written: Program, timeline: Timeline, point: Array) -> Program:
    """Each is fixed at its nearest value, so a point between two values is outside its bounds."""
    if not timeline.discrete:
        return written
    lower, upper = written.variables.lower.copy(), written.variables.upper.copy()
    held = timeline.allowed(as_path(timeline, point).controls)[:, ~timeline.continuous]
    for bounds in (lower, upper):
        as_path(timeline, bounds).controls[:, ~timeline.continuous] = held
    return written.with_bounds(lower, upper)
