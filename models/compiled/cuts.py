"""Controls drawn back towards no harvest until none of some quantities is negative, for many runs at once.

Only the controls that lower a negative quantity are cut, all by the same share. Quantities that depend on the fewest
controls go first, so a patch that runs out costs its own harvest before a cap on the total costs everyone's.
"""

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import Array, Indices, Mask, column_sums, side_by_side, with_columns
from harvestopt.models.compiled.crossing import last_share_that_holds
from harvestopt.models.compiled.kernel import Kernel
from harvestopt.models.expressions.graph import Graph, Operand
from harvestopt.models.expressions.kinks import SHARP

_ROWS = 10_000  # expected in a call
_LITTLE = 1e-3  # of a harvest


class Cut(NamedTuple):
    controls: Array
    beyond: Array  # the nearest, to rounding, that would be too much


class _Groups(NamedTuple):
    """Groups of quantities that depend on the same controls. No two share a control, so they are mended together."""

    quantities: Indices  # a row for each group
    controls: Indices  # likewise


class Cutter:
    """The graph's outputs are the quantities, and its variables are the controls."""

    def __init__(self, graph: Graph, origin: Array) -> None:
        self._kernel, self._origin = Kernel(graph, _ROWS), origin
        by_size = groupby(_groups(graph), lambda groups: groups.controls.shape[1])
        self._steps = [(list(alike), size > 1) for size, alike in by_size]  # with whether to ask the slopes
        if any(
            by_slope for _, by_slope in self._steps
        ):  # a slope can mislead, so what is left costs all concerned
            self._steps += [(alike, False) for alike, _ in reversed(self._steps)]

    def __call__(self, wanted: Array, given: Array, allowed: Callable[[Array], Array]) -> Cut:
        """`given` has the graph's other inputs, by run. `allowed` brings controls within their bounds."""
        cut, runs = Cut(wanted.copy(), wanted.copy()), np.arange(len(wanted))
        for alike, by_slope in self._steps:
            short = ~(self._kernel.exact(np.hstack([cut.controls[runs], given[runs]])) >= 0)
            runs, short = runs[(any_short := short.any(axis=1))], short[any_short]
            if not len(runs):
                break
            before = cut.controls[runs]
            for groups in alike:
                if (pairs := np.asarray(short[:, groups.quantities].any(axis=2))).any():
                    harmful = self._harmful(before, given[runs], short, groups) if by_slope else True
                    spared = np.where(harmful, self._origin, before)
                    found = self._mended(before, spared, given[runs], groups, pairs, allowed)
                    deeper = np.abs(found.controls - self._origin) < np.abs(cut.controls[runs] - self._origin)
                    for whole, part in zip(cut, found, strict=True):
                        whole[runs] = np.where(deeper, part, whole[runs])
        return cut

    def _harmful(self, controls: Array, given: Array, short: Mask, groups: _Groups) -> Mask:
        """By run and control: whether it lowers one of these quantities that is negative, as restocking does not."""
        jacobian = self._kernel.jacobian
        slopes = jacobian.values(
            with_columns(np.hstack([controls, given]), np.full(self._kernel.kinks, SHARP))
        )
        lowers = ~(slopes * (controls - self._origin)[:, jacobian.j] >= 0)
        counts = lowers & short[:, jacobian.i] & np.isin(jacobian.i, groups.quantities)
        return column_sums(counts, jacobian.j, controls.shape[1]) > 0

    def _mended(
        self,
        wanted: Array,
        least: Array,
        given: Array,
        groups: _Groups,
        pairs: Mask,
        allowed: Callable[[Array], Array],
    ) -> Cut:
        """For each pair of a run and a group: as far from `least` towards `wanted` as its quantities allow.

        If one is negative even at `least`, and any harvest lowers it further, that is nowhere.
        """
        run, group = np.nonzero(pairs)

        def lessened(shares: Array, among: Indices, runs: Indices, place: Indices) -> Array:
            own, columns = run[among, None], groups.controls[group[among]]
            tried = np.tile(wanted[runs], (len(shares), 1, 1))
            partway = least[own, columns] + shares[..., None] * (wanted - least)[own, columns]
            tried[:, place[:, None], columns] = np.where(shares[..., None] < 1, partway, wanted[own, columns])
            return allowed(tried)

        def room(shares: Array, among: Indices) -> Array:
            runs, place = np.unique(run[among], return_inverse=True)
            rows = side_by_side(lessened(shares, among, runs, place), given[runs])
            values = self._kernel.exact(rows.reshape(-1, rows.shape[2])).reshape(len(shares), len(runs), -1)
            return values[:, place[:, None], groups.quantities[group[among]]]

        every = np.arange(len(run))
        shares = last_share_that_holds(room, len(run))
        if len(doubtful := np.flatnonzero(~(room(shares[:1], every)[0] >= 0).all(axis=1))):
            none, little, whole = room(np.tile([[0], [_LITTLE], [1]], len(doubtful)), doubtful)
            shares[:, doubtful[((none < 0) & (none > little) & (little >= whole)).any(axis=1)]] = 0
        return Cut(*lessened(shares, every, np.arange(len(wanted)), run))


def _groups(graph: Graph) -> list[_Groups]:
    """Those with the fewest controls first."""
    depends: dict[Operand, frozenset[int]] = {
        node: frozenset({j}) for j, node in enumerate(graph.inputs[: graph.variable_count])
    }
    for node in graph.nodes:
        if node.arguments and not (node.operation == "*" and 0.0 in node.arguments):
            depends[node] = frozenset().union(*(depends.get(argument, ()) for argument in node.arguments))
    quantities: dict[frozenset[int], list[int]] = {}
    for k, output in enumerate(graph.outputs):
        if controls := depends.get(output):
            quantities.setdefault(controls, []).append(k)

    batches: dict[tuple[int, int], list[list[frozenset[int]]]] = {}
    taken: dict[int, set[int]] = {}  # the controls in each batch, by its identity
    for controls, own in quantities.items():
        alike = batches.setdefault((len(controls), len(own)), [])
        if (batch := next((each for each in alike if taken[id(each)].isdisjoint(controls)), None)) is None:
            alike.append(batch := [])
        batch.append(controls)
        taken.setdefault(id(batch), set()).update(controls)
    return [
        _Groups(np.array([quantities[each] for each in batch]), np.array([sorted(each) for each in batch]))
        for shape in sorted(batches)
        for batch in batches[shape]
    ]
