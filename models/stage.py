"""A problem compiled period by period, and the forward pass that every simulation uses."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from harvestopt.models.chained import kernel_for
from harvestopt.models.clock import checkpoint
from harvestopt.models.equations import problem_constants, problem_series
from harvestopt.models.horizon import weights
from harvestopt.models.kernel import Array, Kernel, Mask, with_columns
from harvestopt.models.parser import Relation
from harvestopt.models.problem import Problem, equations_of
from harvestopt.models.tree import Tree

ROUNDING = 1e-11  # a stock this far below zero, relative to its size, is zero


class Path(NamedTuple):
    states: Array  # T + 1 rows
    controls: Array  # T rows


class Requirement(NamedTuple):
    """Constraints that hold at the same times. The kernel gives the left sides, then the right sides."""

    relations: list[Relation]
    times: range
    kernel: Kernel

    def sides(self, rows: Array) -> tuple[Array, Array]:
        """The side that must be the lower and the side that must be the higher, a column per relation."""
        left, right = np.hsplit(self.kernel.exact.in_the_limit(rows), 2)
        reverse = np.array([relation.comparison == ">=" for relation in self.relations])
        return np.where(reverse, right, left), np.where(reverse, left, right)

    def shortfall(self, rows: Array, sizes: Array) -> Array:
        """By how much each relation is broken in each row, relative to the size of what it compares."""
        low, high = self.sides(rows)
        equality = np.array([relation.comparison == "==" for relation in self.relations])
        gap = np.where(equality, np.abs(low - high), np.maximum(low - high, 0))
        slopes = self.kernel.jacobian
        moves = np.abs(slopes.values(with_columns(rows, np.full(self.kernel.kinks, 1e-50))))
        reach = (moves * (np.abs(rows) + 1e-6 * sizes)[:, slopes.j]) @ np.eye(len(self.relations))[
            slopes.i % len(self.relations)
        ]
        return np.nan_to_num(gap / np.fmax(np.abs(low) + np.abs(high) + reach, 1e-300), nan=np.inf)


class Stage:
    """A problem's equations over a given number of periods.

    Every kernel reads rows of states, controls, per-period parameters and `t`. In the row for the final
    time, controls and per-period parameters keep their last values.
    """

    def __init__(self, problem: Problem, periods: int) -> None:
        self.problem, self.periods, self.equations = problem, periods, equations_of(problem)
        self.state_count, self.control_count = len(problem.states), len(problem.controls)
        self.initial = np.array(list(problem.states.values()))
        self.lower, self.upper = np.array(list(problem.controls.values())).reshape(-1, 2).T
        self.stocks: Mask = np.array([state not in problem.signed_states for state in problem.states])
        self.weights = weights(problem.discount_factor, periods + 1)
        series = [(*values, values[-1]) for values in problem_series(problem).values()]
        self.data = np.column_stack([*series, np.arange(periods + 1.0)])

    def kernel(self, outputs: Iterable[Tree], rows: int) -> Kernel:
        problem = self.problem
        variables, data = [*problem.states, *problem.controls], [*problem_series(problem), "t"]
        return kernel_for(
            outputs, self.equations.definitions, variables, data, problem_constants(problem), rows
        )

    @cached_property
    def step(self) -> Kernel:
        """The next states, then the reward."""
        return self.kernel([*self.equations.next_states.values(), self.equations.reward], self.periods)

    @cached_property
    def terminal(self) -> Kernel:
        return self.kernel([self.equations.terminal_reward], 1)

    @cached_property
    def requirements(self) -> list[Requirement]:
        timed = (
            (self.equations.control_constraints, range(self.periods)),
            (self.equations.state_constraints, range(1, self.periods + 1)),
            (self.equations.terminal_constraints, range(self.periods, self.periods + 1)),
        )
        return [
            Requirement(
                group, times, self.kernel([*(r.left for r in group), *(r.right for r in group)], len(times))
            )
            for group, times in timed
            if group
        ]

    def rows(self, path: Path, first: int = 0) -> Array:
        """The kernels' inputs along a path that starts in period `first`."""
        controls = np.vstack([path.controls, path.controls[-1:]])
        return np.hstack([path.states, controls, self.data[first : first + len(controls)]])

    def rewards(self, path: Path) -> Array:
        """The reward of each period, then the terminal reward."""
        rows = self.rows(path)
        running = self.step.exact.in_the_limit(rows[:-1])[:, -1]
        return np.append(running, self.terminal.exact.in_the_limit(rows[-1:]))

    def forward(
        self,
        controls: Array,
        initial: Array | None = None,
        first: int = 0,
        widths: Array | None = None,
        floor: Array | float = 0,
    ) -> tuple[Array, Array]:
        """States and rewards under a path of controls; with `widths`, of the rounded equations.

        The first state that is undefined or a stock below `floor` is kept, and all after it are NaN.
        """
        n, count = self.state_count, len(controls)
        function = self.step.exact if widths is None else self.step.rounded
        inputs = np.hstack([np.empty((count, n)), controls, self.data[first : first + count]])
        inputs = inputs if widths is None else with_columns(inputs, widths)
        table = np.zeros((count + 1, inputs.shape[1]))
        table[:-1] = inputs
        table[0, :n] = self.initial if initial is None else initial
        outputs, evaluate = np.empty(n + 1), function.raw.unsafe_real
        next_states = outputs[:n]
        for row, following in zip(table, table[1:, :n], strict=False):
            evaluate(row, outputs)
            following[...] = next_states
        states = table[:, :n]
        if (broken := self.broken(states, floor)).any() and not broken[0]:
            start = int(broken.argmax()) - 1
            size = np.abs(states[: start + 1]).max(axis=0)
            states[start + 1 :] = np.nan
            for t in range(start, count):
                state = function.in_the_limit(table[t : t + 1])[0, :n]
                states[t + 1] = np.where(self.stocks & (state < 0) & (state >= -ROUNDING * size), 0, state)
                if self.broken(states[t + 1], floor):
                    break
        return states, function.in_the_limit(table[:-1])[:, n]

    def forward_constants(self, levels: Array) -> tuple[Array, Array]:
        """Kernel rows and rewards, by period and level, with the controls held at each row of `levels`."""
        n, m = self.state_count, self.control_count
        rows = np.empty((self.periods + 1, len(levels), n + m + self.data.shape[1]))
        rows[0, :, :n], rows[:, :, n : n + m], rows[:, :, n + m :] = self.initial, levels, self.data[:, None]
        rewards = np.empty((self.periods + 1, len(levels)))
        for t in range(self.periods):
            if t % 1024 == 0:
                checkpoint()
            outputs = self.step.exact(rows[t])
            rows[t + 1, :, :n], rewards[t] = outputs[:, :n], outputs[:, n]
        rewards[-1] = self.terminal.exact(rows[-1])[:, 0]
        return rows, rewards

    def broken(self, states: Array, floor: Array | float = 0) -> Mask:
        """Which rows of states are undefined or hold a negative stock."""
        return np.asarray((~np.isfinite(states) | (self.stocks & (states < floor))).any(axis=-1))
