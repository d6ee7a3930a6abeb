"""A problem as a program, straight from its equations and without Pyomo.

As in the transcription, the variables are the states by time and then the controls by period.
"""

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.expressions.tree import Tree
from harvestopt.models.nlp.program import Block, Kind, Linear, Program, Rows, Variables
from harvestopt.models.parsed.timeline import Path, Timeline


def as_point(path: Path) -> Array:
    """Of one path, or of a stack of paths one after another."""
    copies = path.states.shape[:-2]
    return np.concatenate([part.reshape(*copies, -1) for part in path], axis=-1).ravel()


def as_path(horizon: Timeline, point: np.ndarray) -> Path:
    split = (horizon.periods + 1) * horizon.state_count
    controls = point[split : split + horizon.periods * horizon.control_count]
    return Path(point[:split].reshape(-1, horizon.state_count), controls.reshape(horizon.periods, -1))


def as_multipliers(program: Program, shadow_prices: Array, prices: Array | None = None) -> Array:
    """From the costates and the constraints' multipliers. Both are by time, for one copy or a stack of them."""
    multipliers = np.zeros(len(program.rows.kind))
    moving = program.rows.kind == Kind.DYNAMICS
    multipliers[moving] = program.discount_factor * shadow_prices[..., 1:, :].ravel()
    column = 0
    for block in program.blocks[2:] if prices is not None else ():
        assert prices is not None
        first, (terms, count) = program.rows.period[block.rows[0, 0]], block.rows.shape
        own = prices[..., first : first + terms // program.copies, column : (column := column + count)]
        multipliers[block.rows] = own.reshape(-1, count)
    return multipliers


def stagewise_program(horizon: Timeline, initial: Array | None = None, data: Array | None = None) -> Program:
    """Its blocks are the step, the terminal reward and each group of constraints or thresholds, by `Interpreter`.

    Given several initial states, each with its table of data, it holds a copy of the problem for each.
    """
    initial, data = (
        (horizon.initial[None], horizon.data[None]) if initial is None or data is None else (initial, data)
    )
    model, n, copies = horizon.model, horizon.state_count, len(initial)
    variables, groups = _variables(horizon, initial), _row_groups(horizon)
    index = as_path(horizon, np.arange(len(variables.name) // copies))
    columns = np.hstack([index.states, np.vstack([index.controls, index.controls[-1:]])]).astype(np.intp)
    columns = columns + len(variables.name) // copies * np.arange(copies)[:, None, None]
    ends = np.cumsum([len(times) * len(outputs) for _, times, outputs in groups])
    numbers = np.split(np.arange(copies * ends[-1]).reshape(copies, -1), ends[:-1], axis=1)

    def at(times: range, table: np.ndarray) -> np.ndarray:
        return table[:, times.start : times.stop].reshape(-1, table.shape[2])

    def by_row(parts: list[np.ndarray]) -> np.ndarray:
        return np.tile(np.concatenate(parts), copies)

    blocks = [
        Block(
            horizon.interpreter(trees).graph,
            horizon.interpreter(trees),
            at(times, columns),
            at(times, data),
            rows.reshape(-1, len(outputs)),
            np.ones(copies * len(times)),
        )
        for (trees, times, outputs), rows in zip(groups, numbers, strict=True)
    ]
    moving, next_states = blocks[0].rows[:, :n].ravel(), columns[:, 1:, :n].ravel()
    state = np.full(copies * ends[-1], -1)
    state[moving] = next_states
    rows = Rows(
        by_row(
            [np.tile(np.array([name for name, _ in outputs], object), len(t)) for _, t, outputs in groups]
        ),
        by_row([np.arange(times.start, times.stop).repeat(len(outputs)) for _, times, outputs in groups]),
        by_row([np.tile([kind for _, kind in outputs], len(times)) for _, times, outputs in groups]),
        np.zeros(len(state)),
        state,
    )
    program = Program(
        variables, rows, Linear(moving, next_states, -np.ones(len(moving))), blocks, model.discount_factor
    )
    program.copies = copies
    return program


def _row_groups(horizon: Timeline) -> list[tuple[list[Tree], range, list[tuple[str, Kind]]]]:
    """For each block: its outputs, the times at which it applies, and the name and kind of each output."""
    dynamics = [(f"the dynamics of {state}", Kind.DYNAMICS) for state in horizon.model.states]
    equations = horizon.equations
    groups = [
        (
            [*equations.next_states.values(), equations.reward],
            range(horizon.periods),
            [*dynamics, ("the reward", Kind.OBJECTIVE)],
        ),
        (
            [equations.terminal_reward],
            range(horizon.periods, horizon.periods + 1),
            [("the terminal reward", Kind.OBJECTIVE)],
        ),
    ]
    sides = [([each.side for each in group], times) for group, times in horizon.threshold_groups]
    for relations, times in (*horizon.constraint_groups, *sides):
        outputs = [(r.text, Kind.EQUALITY if r.comparison == "==" else Kind.INEQUALITY) for r in relations]
        groups.append(([relation.slack for relation in relations], times, outputs))
    return groups


def _variables(horizon: Timeline, initial: Array) -> Variables:
    def spread(of_states: object, of_controls: object) -> np.ndarray:
        states = np.broadcast_to(np.asarray(of_states), (horizon.periods + 1, horizon.state_count))
        controls = np.broadcast_to(np.asarray(of_controls), (horizon.periods, horizon.control_count))
        return np.tile(as_point(Path(states, controls)), len(initial))

    lower = spread(np.where(horizon.stocks, 0, -np.inf), horizon.bounds[0])
    upper = spread(np.inf, horizon.bounds[1])
    for bounds in (lower, upper):
        bounds.reshape(len(initial), -1)[:, : horizon.state_count] = initial
    times = np.arange(horizon.periods + 1)[:, None]
    names = spread(
        *(np.array(list(table), object) for table in (horizon.model.states, horizon.model.controls))
    )
    return Variables(names, spread(times, times[:-1]), lower, upper, spread(True, False))
