"""`reproduce`: the papers' examples, tables and conditions, computed anew beside what they print."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from harvestopt.models.errors import require_known
from harvestopt.models.printable import Printable
from harvestopt.papers import food_chain, fractional, ricker, stage_structured
from harvestopt.papers.ledger import Ledger

_PAPERS = {
    "stage-structured": stage_structured,
    "ricker": ricker,
    "fractional": fractional,
    "food-chain": food_chain,
}
log = logging.getLogger("harvestopt")


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction(Printable):
    """Published results beside computed ones, from `reproduce`. `to_frame` has a row for each.

    Attributes
    ----------
    curves : dict
        The numbers of the papers' figures, by figure and panel.
    """

    _table: pd.DataFrame
    curves: dict[str, dict[str, pd.DataFrame]]

    def to_frame(self) -> pd.DataFrame:
        """By paper: `item`, `published`, `computed`, `verdict`, and a `note` with the reading or the reason."""
        return self._table.copy()

    def summary(self) -> str:
        counts = self._table["verdict"].value_counts()
        return "; ".join(f"{verdict}: {count}" for verdict, count in counts.items()) + "."

    def __repr__(self) -> str:
        lines = []
        for paper, rows in self._table.groupby(level=0, sort=False):
            lines.append(f"{paper}\n{'-' * len(paper)}")
            for item, published, computed, verdict, note in rows.itertuples(index=False):
                lines.append(
                    f"{item}: {verdict}\n    published: {published}\n    computed:  {computed}"
                    + (f"\n    {note}" if note else "")
                )
            lines.append("")
        return "\n".join([*lines, self.summary()])


@np.errstate(all="ignore")
def reproduce(paper: str | None = None) -> Reproduction:
    """Compute the examples, tables and conditions of the four papers, beside what they print.

    Parameters
    ----------
    paper : {"stage-structured", "ricker", "fractional", "food-chain"}, optional
        By default all four, which takes about half a minute.

    Returns
    -------
    Reproduction

    Raises
    ------
    ProblemError
        If there is no such paper.

    Examples
    --------
    >>> import harvestopt as ho
    >>> list(ho.reproduce("stage-structured").to_frame())
    ['item', 'published', 'computed', 'verdict', 'note']
    """
    require_known([] if paper is None else [paper], _PAPERS, "one of the papers")
    ledgers = [Ledger(name) for name in _PAPERS if paper in (None, name)]
    for ledger in ledgers:
        log.info("reproducing %s", ledger.paper)
        _PAPERS[ledger.paper].reproduce(ledger)
    columns = ["paper", "item", "published", "computed", "verdict", "note"]
    table = pd.DataFrame([row for ledger in ledgers for row in ledger.rows], columns=columns).set_index(
        "paper"
    )
    return Reproduction(table, {name: panels for ledger in ledgers for name, panels in ledger.curves.items()})
