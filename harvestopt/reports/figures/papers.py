"""The papers' figures, drawn from what `reproduce` computed."""

from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from harvestopt.papers.reproduction import Reproduction
from harvestopt.reports.figures.analysis import draw_orbits
from harvestopt.reports.figures.canvas import Figure, draw, legend, line_style


def paper_figure(title: str, panels: dict[str, pd.DataFrame]) -> Figure:
    def panel(label: str, table: pd.DataFrame, axes: Axes) -> None:
        if "orbit" in table:
            draw_orbits(table, pd.DataFrame(table.attrs["fixed_points"]), axes)
            axes.set_title(label)
            return
        for number, (name, line) in enumerate(table.items()):
            axes.plot(line, label=name, **line_style(number))
        axes.set(xlabel="period", ylabel=label)
        legend(axes)

    first = next(iter(panels.values()))
    return draw(
        title,
        [partial(panel, *entry) for entry in panels.items()],
        solid="orbit" in first and first.shape[1] == 4,
    )


def verdict_figure(result: Reproduction) -> Figure:
    table = result.to_frame()
    counts = pd.crosstab(table.index, table["verdict"])

    def bars(axes: Axes) -> None:
        left = 0
        for number, (verdict, column) in enumerate(counts.items()):
            axes.barh(column.index, column, left=left, color=line_style(number)["color"], label=verdict)
            left = left + column
        axes.set(
            xlabel="published results and conditions",
            ylabel="paper",
            xlim=(0, 1.9 * counts.sum(axis=1).max()),
        )
        legend(axes)

    return draw("Published beside computed", [bars])
