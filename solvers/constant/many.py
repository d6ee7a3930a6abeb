"""The best constant levels of many controls: the problem's own program, with each control tied across the periods."""

from dataclasses import replace

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.horizon import Horizon
from harvestopt.models.compiled.kernel import Kernel
from harvestopt.models.nlp.program import Program
from harvestopt.models.nlp.stagewise import as_path, as_point, stagewise_program
from harvestopt.models.parsed.timeline import Path
from harvestopt.solvers.ipopt.plain import maximise


def by_ipopt(horizon: Horizon, level: Array) -> Array:
    """From these levels, which are returned if it fails. A period in which one is cut back to its bound stays there."""
    controls, written = horizon.held(level), stagewise_program(horizon)
    point = np.nan_to_num(as_point(Path(horizon.forward(controls)[0], controls)))
    variable = np.arange(len(point))  # the one that takes each one's place
    own = as_path(horizon, variable).controls
    tied = (controls == level) & (horizon.bounds[0] < horizon.bounds[1])
    leaders = own[tied.argmax(axis=0), np.arange(horizon.control_count)]
    own[:] = np.where(tied, leaders, own)

    lower, upper = written.variables.lower.copy(), written.variables.upper.copy()
    as_path(horizon, lower).controls[:] = as_path(horizon, upper).controls[:] = controls
    free = tied.any(axis=0)
    lower[leaders[free]] = horizon.bounds[0].max(axis=0, where=tied, initial=-np.inf)[free]
    upper[leaders[free]] = horizon.bounds[1].min(axis=0, where=tied, initial=np.inf)[free]
    blocks = [
        replace(block, evaluator=Kernel(block.graph, len(block.rows)), columns=variable[block.columns])
        for block in written.blocks
    ]
    variables = replace(written.variables, lower=lower, upper=upper)
    best = maximise(Program(variables, written.rows, written.linear, blocks, written.discount_factor), point)
    return level if best is None else np.where(free, best.point[leaders], level)
