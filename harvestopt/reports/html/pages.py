"""The parts of a self-contained HTML page. The template escapes all text but what is made here."""

import base64
import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from markupsafe import Markup

from harvestopt.reports.content.tables import with_text
from harvestopt.reports.figures.canvas import Figure, draw

_MOST_ROWS = 1000
_OPEN_ROWS = 25  # a longer table is folded away


class Picture(NamedTuple):
    source: str
    caption: str


@dataclass
class PageSection:
    """Its blocks are pairs of a kind, which the template knows, and what to show."""

    title: str
    blocks: list[tuple[str, Any]] = field(default_factory=list)

    def say(self, *paragraphs: str, kind: str = "text") -> None:
        self.blocks += [(kind, paragraph) for paragraph in paragraphs if paragraph]

    def table(self, frame: pd.DataFrame, *, index: bool = True, digits: int = 6, folded: str = "") -> None:
        """`folded` is the line that opens a table which is hidden at first. A long table always is."""
        shown = with_text(frame, str).rename_axis(columns=None)
        shown = shown.reset_index(allow_duplicates=True) if index else shown
        prose = [k for k, label in enumerate(shown) if label in ("note", "error", "closed_form", "meaning")]
        if len(shown) > _MOST_ROWS:
            self.say(f"The table has {len(shown):,} rows, of which these are the first {_MOST_ROWS:,}.")
        cells = [
            [_cell(value, digits) for value in row] for row in shown[:_MOST_ROWS].itertuples(index=False)
        ]
        folded = folded or (f"The table of {len(cells)} rows" if len(cells) > _OPEN_ROWS else "")
        table = {"headings": list(shown), "rows": cells, "prose": prose, "folded": folded}
        self.blocks.append(("table", table))

    def figure(self, figure: Figure, panels: slice = slice(None)) -> None:
        """Each panel is a picture of its own, so that a narrow page can stack them."""
        apart = [draw("", [panel], solid=figure.solid, size=(4.2, 3.1)) for panel in figure.panels[panels]]
        self.blocks.append(("pictures", list(map(_picture, apart if figure.panels else [figure]))))


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        is_large = 10 ** (digits - 1) <= abs(value) < 1e13
        return "" if np.isnan(value) else f"{value:,.0f}" if is_large else f"{value:.{digits}g}"
    return "" if value is None else str(value)


def _picture(figure: Figure) -> Picture:
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "harvestopt"}):
        figure.savefig(image, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    labels = [label for axes in figure.axes[:1] for label in (axes.get_ylabel(), axes.get_xlabel()) if label]
    caption = " against ".join(labels) or "figure"
    return Picture("data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode(), caption)


def formulas(groups: dict[str, list[list[str]]]) -> tuple[str, Any]:
    return "formulas", {
        label: [list(map(Markup, f)) for f in group] for label, group in groups.items() if group
    }


def page(title: str, lead: list[str], sections: list[PageSection]) -> str:
    source = Path(__file__).with_name("page.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(source).render(title=title, lead=lead, sections=sections)
