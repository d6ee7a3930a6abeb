"""A problem as a program, straight from its stage, to judge the methods that never see the Pyomo model.

As in the transcription, the variables are the states by time and then the controls by period.
"""

import numpy as np

from harvestopt.models.kernel import Array, Kernel
from harvestopt.models.program import Block, Kind, Linear, Program, Rows, Variables
from harvestopt.models.stage import Path, Stage


def as_point(path: Path) -> Array:
    return np.concatenate([path.states.ravel(), path.controls.ravel()])


def as_path(stage: Stage, point: Array) -> Path:
    split = (stage.periods + 1) * stage.state_count
    controls = point[split : split + stage.periods * stage.control_count]
    return Path(point[:split].reshape(-1, stage.state_count), controls.reshape(stage.periods, -1))


def as_multipliers(program: Program, shadow_prices: Array) -> Array:
    multipliers = np.zeros(len(program.rows.kind))
    moving = program.rows.kind == Kind.DYNAMICS
    multipliers[moving] = program.discount_factor * shadow_prices.ravel()[program.rows.state[moving]]
    return multipliers


def stagewise_program(stage: Stage) -> Program:
    """Its first two blocks are the stage's `step` and `terminal`."""
    problem, periods, n = stage.problem, stage.periods, stage.state_count
    variables = _variables(stage)
    index = as_path(stage, np.arange(len(variables.name), dtype=float))
    columns = np.hstack([index.states, np.vstack([index.controls, index.controls[-1:]])]).astype(np.intp)
    names: list[str] = []
    kinds: list[Kind] = []
    row_periods, blocks = [], []

    def add(kernel: Kernel, times: range, outputs: list[tuple[str, Kind]]) -> None:
        rows = len(names) + np.arange(len(times) * len(outputs)).reshape(len(times), -1)
        blocks.append(Block(kernel, columns[times], stage.data[times], rows, np.ones(len(times))))
        names.extend([name for name, _ in outputs] * len(times))
        kinds.extend([kind for _, kind in outputs] * len(times))
        row_periods.append(np.repeat(times, len(outputs)))

    dynamics = [(f"the dynamics of {state}", Kind.DYNAMICS) for state in problem.states]
    add(stage.step, range(periods), [*dynamics, ("the reward", Kind.OBJECTIVE)])
    add(stage.terminal, range(periods, periods + 1), [("the terminal reward", Kind.OBJECTIVE)])
    for relations, times, _ in stage.requirements:
        outputs = [(r.text, Kind.EQUALITY if r.comparison == "==" else Kind.INEQUALITY) for r in relations]
        add(stage.kernel([relation.slack for relation in relations], len(times)), times, outputs)

    moving, next_states = blocks[0].rows[:, :n].ravel(), columns[1:, :n].ravel()
    state = np.full(len(names), -1)
    state[moving] = next_states
    rows = Rows(
        np.array(names, dtype=object),
        np.concatenate(row_periods),
        np.array(kinds),
        np.zeros(len(names)),
        state,
    )
    return Program(
        variables, rows, Linear(moving, next_states, -np.ones(len(moving))), blocks, problem.discount_factor
    )


def _variables(stage: Stage) -> Variables:
    def spread(of_states: object, of_controls: object) -> np.ndarray:
        states = np.broadcast_to(np.asarray(of_states), (stage.periods + 1, stage.state_count))
        return as_point(
            Path(states, np.broadcast_to(np.asarray(of_controls), (stage.periods, stage.control_count)))
        )

    lower, upper = spread(np.where(stage.stocks, 0, -np.inf), stage.lower), spread(np.inf, stage.upper)
    lower[: stage.state_count] = upper[: stage.state_count] = stage.initial
    times = np.arange(stage.periods + 1)[:, None]
    names = spread(list(stage.problem.states), list(stage.problem.controls)).astype(object)
    return Variables(names, spread(times, times[:-1]), lower, upper, spread(True, False))
