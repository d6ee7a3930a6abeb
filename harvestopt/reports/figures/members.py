"""An indexed name as one panel: a heat map of its members by period."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator

from harvestopt.models.indexed.names import by_indexed_name, split_lag, split_name
from harvestopt.models.problem.problem import Problem, model_of
from harvestopt.reports.figures.canvas import plain

_WIDE_RANGE = 100  # from the least to the most, which a logarithmic scale shows better
_MOST_DECADES = 6


def panel_groups(names: Iterable[str], most: int) -> dict[str, list[str]]:
    """What each panel shows: a member, or all those of an indexed name if there are more than `most` in all.

    A lag repeats another panel, so it has none.
    """
    names = [name for name in names if not split_lag(name)[1]]
    return {name: [name] for name in names} if len(names) <= most else by_indexed_name(names)


def heat_map(
    problem: Problem, table: pd.DataFrame, quantity: str, axes: Axes, *, logarithmic: bool = False
) -> None:
    """`table` has a row for each period, and a column for each member of one name."""
    labels = [plain(", ".join(split_name(member)[1])) for member in table]
    values, scale = table.to_numpy().T, dict[str, Any]()
    later = values[:, len(table) // 2]
    if logarithmic and values.min() >= 0 and later.max() > _WIDE_RANGE * later.min() > 0:
        least = max(values[values > 0].min(), values.max() / 10**_MOST_DECADES)
        values, scale = np.maximum(values, least), {"norm": LogNorm()}
    sets = model_of(problem).members.indexed[split_name(table.columns[0])[0]].sets
    numbered = len(sets) == 1 and sets[0].consecutive and len(sets[0]) == len(labels)
    places = np.array(sets[0].members) if numbered else np.arange(len(labels))
    axes.grid(False)
    mesh = axes.pcolormesh(table.index, places, values, shading="nearest", rasterized=True, **scale)
    axes.figure.colorbar(mesh, ax=axes, label=quantity)
    axes.set(xlabel="period", ylabel=", ".join(members.name for members in sets))
    for axis, most in ((axes.xaxis, 6), (axes.yaxis, 12)):
        axis.set_major_locator(MaxNLocator(nbins=most, integer=True, steps=[1, 2, 5, 10]))
    if not numbered:
        axes.yaxis.set_major_formatter(
            FuncFormatter(lambda k, _: labels[int(k)] if 0 <= k < len(labels) else "")
        )
