"""Boxes that together hold every pair of a state and a control, and what one period makes of each."""

import math
from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import TINY, Array, Indices, Mask
from harvestopt.models.expressions.graph import Graph, Node, Operand
from harvestopt.models.expressions.operators import COMPARISONS
from harvestopt.models.expressions.parser import Relation
from harvestopt.models.expressions.tree import Tree
from harvestopt.models.nlp.program import FEASIBILITY_TOLERANCE
from harvestopt.models.parsed.timeline import Timeline
from harvestopt.models.tolerances import EMPTY_STOCK
from harvestopt.solvers.bound.enclosures import Enclosure, enclose
from harvestopt.solvers.bound.intervals import Interval
from harvestopt.solvers.bound.planes import Cells

_FIRST_PIECES = 16  # of all the controls together
_MOST_FIRST_PIECES = 100
_MOST_BOXES, _MOST_NUMBERS = 1_500_000, 70_000_000  # either takes about 1 GB
_TOLERANCE = 10 * FEASIBILITY_TOLERANCE  # `simulate` measures a constraint by its derivatives too
_MOST_COMPARISONS = 4  # whose sides are taken apart; each doubles the first boxes
_OUTWARDS = 4  # times the range that matters: how far a box without an end is cut from its start


class Boxes(NamedTuple):
    """In the order of their cells. The ends of the controls are by control first."""

    cells: Indices
    controls: Interval
    sides: (
        Mask  # by comparison first: only the part of the box where it holds, or where it does not, is meant
    )

    def chosen(self, which: Mask | Indices) -> "Boxes":
        return Boxes(
            self.cells[which], Interval(*(end[:, which] for end in self.controls)), self.sides[:, which]
        )

    def inputs(self, cells: Cells) -> Interval:
        return Interval(
            *(
                np.vstack([of_cells[:, self.cells], own])
                for of_cells, own in zip(cells.boxes, self.controls, strict=True)
            )
        )


class IntervalEquations:
    """A problem's equations in interval arithmetic. `box` is the range in which the controls matter."""

    def __init__(self, timeline: Timeline, box: Array) -> None:
        self.timeline, self.box, equations = timeline, box, timeline.equations
        outputs = [*equations.next_states.values(), equations.reward]
        self._step = timeline.graph(
            [*outputs, *self._rooms(equations.control_constraints + equations.bound_relations)]
        )
        # Taken together, the two sides of a jump would give the best of both, however small the box.
        self._comparisons = _comparisons_of_variables(self._step)[:_MOST_COMPARISONS]
        numbers = (timeline.state_count + timeline.control_count + 4) * (len(self._step.outputs) + 2)
        self.most_boxes = min(_MOST_BOXES, _MOST_NUMBERS // numbers)

    def first_boxes(self, cells: Cells) -> Boxes:
        """Every cell of states, with the range of each control cut into a few pieces."""
        timeline, pieces = self.timeline, []
        count = int(_FIRST_PIECES ** (1 / timeline.control_count))
        for j, ends in enumerate(zip(timeline.lower, timeline.upper, strict=True)):
            if (values := timeline.discrete.get(j)) is not None:
                parts = np.array_split(values, min(len(values), max(count, 2)))
                pieces.append([(part[0], part[-1]) for part in parts])
            else:
                cuts = np.unique([*ends, *np.linspace(self.box[0, j], self.box[1, j], count + 1)])
                pieces.append(list(pairwise(cuts)) or [ends])
            if math.prod(map(len, pieces)) > min(_MOST_FIRST_PIECES, self.most_boxes / cells.count / 16):
                pieces[-1] = [ends]  # it is cut later, where that matters
        pieces += [[(0, 0), (1, 1)]] * len(self._comparisons)
        (low, high), m = np.tile(np.array(list(product(*pieces))).T, cells.count), timeline.control_count
        return Boxes(
            np.arange(cells.count).repeat(low.shape[1] // cells.count),
            Interval(low[:m], high[:m]),
            low[m:] == 1,
        )

    def halved(self, boxes: Boxes, marked: Mask, finest: Array | float) -> Boxes:
        """Each marked box is cut across its widest control, unless that is below a share `finest` of its range."""
        (low, high), scales = boxes.controls, np.maximum(self.box[1] - self.box[0], TINY)[:, None]
        widths = np.where(~self.timeline.continuous[:, None] & (high > low), np.inf, (high - low) / scales)
        which = np.flatnonzero(marked & (widths.max(axis=0) > finest))
        axis = widths[:, which].argmax(axis=0)
        start, stop, scale = low[axis, which], high[axis, which], scales[axis, 0]
        below = np.where(np.isinf(start), stop - _OUTWARDS * (np.abs(stop) + scale), start / 2 + stop / 2)
        below = np.where(np.isinf(stop), start + _OUTWARDS * (np.abs(start) + scale), below)
        above = below.copy()
        for j, values in self.timeline.discrete.items():
            place = values.searchsorted(below[axis == j], "right").clip(1, len(values) - 1)
            below[axis == j], above[axis == j] = values[place - 1], values[place]
        copies = np.ones(len(marked), np.intp)
        copies[which] = 2
        result, first = boxes.chosen(np.arange(len(marked)).repeat(copies)), which + np.arange(len(which))
        result.controls.high[axis, first], result.controls.low[axis, first + 1] = below, above
        return result

    def step(self, cells: Cells, boxes: Boxes, t: int) -> tuple[Enclosure, Mask]:
        """The next states, the reward and the constraints' slacks; and whether each box may hold a feasible step."""
        timeline, n = self.timeline, self.timeline.state_count
        result = enclose(
            self._step,
            boxes.inputs(cells),
            timeline.data[t],
            dict(zip(self._comparisons, boxes.sides, strict=True)),
        )
        highest, sizes = result.high[:n], np.maximum(cells.magnitudes, np.abs(timeline.initial))[:, None]
        emptied = timeline.stocks[:, None] & (highest < 0) & (highest >= -EMPTY_STOCK * sizes)
        result.error[:n] -= np.where(emptied, highest, 0)
        highest[emptied] = 0
        possible = ~np.isnan(result.high).any(axis=0) & (highest[timeline.stocks] >= 0).all(axis=0)
        return result, np.asarray(possible & (result.high[n + 1 :] >= 0).all(axis=0))

    def admissible(self, cells: Cells, t: int) -> Mask:
        """The cells in which the constraints on the states may hold at time t."""
        equations = self.timeline.equations
        relations = equations.state_constraints + equations.terminal_constraints * (
            t == self.timeline.model.horizon
        )
        return np.asarray((self._of_states(self._rooms(relations), cells, t).high >= 0).all(axis=0))

    def terminal_reward(self, cells: Cells) -> Enclosure:
        return self._of_states([self.timeline.equations.terminal_reward], cells, self.timeline.periods)

    def _rooms(self, relations: Sequence[Relation]) -> list[Tree]:
        """What may not be negative. An equality is two of them, and each has the tolerance that `simulate` allows."""
        signs = {"==": (">=", "<=")}
        return [
            self.timeline.equations.room(each._replace(comparison=sign), _TOLERANCE)
            for each in relations
            for sign in signs.get(each.comparison, (each.comparison,))
        ]

    def _of_states(self, outputs: list[Tree], cells: Cells, t: int) -> Enclosure:
        unused = np.zeros((self.timeline.control_count, cells.count))
        boxes = Boxes(np.arange(cells.count), Interval(unused, unused), unused[:0] > 0)
        return enclose(self.timeline.graph(outputs), boxes.inputs(cells), self.timeline.data[t], {})


def _comparisons_of_variables(graph: Graph) -> list[Node]:
    varying: set[Operand] = set(graph.inputs[: graph.variable_count])
    for node in graph.nodes:
        if not varying.isdisjoint(node.arguments):
            varying.add(node)
    return [node for node in graph.nodes if node.operation in COMPARISONS and node in varying]
