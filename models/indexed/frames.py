"""A mapping, Series or DataFrame, matched to the members of sets by its labels."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from harvestopt.models.errors import ProblemError, briefly_listed
from harvestopt.models.files.cells import folded
from harvestopt.models.indexed.keys import Key
from harvestopt.models.indexed.sets import MemberSet, label_of
from harvestopt.models.inputs.dating import is_time_heading


def by_label(table: Any, members: MemberSet, where: str, *, partial: bool = False) -> dict[str, Any]:
    """The entries of a mapping or a Series, or the rows of a DataFrame, in the set's order.

    Other labels are left out. With `partial` a member may be absent, so another label is then taken for a slip.
    """
    pairs = list(table.iterrows() if isinstance(table, pd.DataFrame) else table.items())
    if pairs and all(isinstance(label, tuple) and len(label) > 1 for label, _ in pairs):
        pairs = _by_first_label(pairs, members)
    places = _places([label for label, _ in pairs], members, where, partial=partial)
    return {label: pairs[place][1] for label, place in places.items()}


def with_levels_in_order(series: pd.Series, sets: list[MemberSet]) -> pd.Series:
    """Where the levels of its index are named for the sets, as those come in the key, and then any other."""
    names, wanted = list(map(folded, series.index.names)), [folded(each.name) for each in sets]
    if len(names) < 2 or any(names.count(name) != 1 or wanted.count(name) != 1 for name in wanted):
        return series
    return series.reorder_levels(
        [*map(names.index, wanted), *(k for k, name in enumerate(names) if name not in wanted)]
    )


def in_set_order(frame: pd.DataFrame, sets: list[MemberSet], where: str) -> np.ndarray:
    rows, columns = (
        list(_places(labels, each, where).values()) for labels, each in zip(frame.axes, sets, strict=True)
    )
    return frame.iloc[rows, columns].to_numpy()


def oriented(
    frame: pd.DataFrame,
    sets: list[MemberSet],
    key: Key,
    where: str,
    *,
    periods: bool = False,
    partial: bool = False,
) -> Any:
    """The frame with the first set's labels down its index; or a Series, if one column is all there is to read."""
    first = sets[0]
    frame = _with_labels_as_index(frame, first)
    if len(sets) == 1 and not periods and matches(frame.index, first):
        named = [heading for heading in frame if str(heading).casefold() == key.name.casefold()]
        if len(columns := named or list(frame)) == 1:
            return frame[columns[0]]
    if _is_transposed(frame, sets, by_period=periods and (key.periods_first or not key.timed)):
        frame = frame.T
    return frame.iloc[:, 0] if len(sets) == 1 and not periods and frame.shape[1] == 1 else frame


def matches(labels: Iterable[object], members: MemberSet) -> int:
    """How many of the members are among the labels."""
    return len({members.named_by(label) for label in labels} - {None})


def _is_transposed(frame: pd.DataFrame, sets: list[MemberSet], *, by_period: bool) -> bool:
    """The names of the axes decide, and then their labels. If those say nothing, it is as the key has it."""

    def fit(rows: pd.Index, columns: pd.Index) -> tuple[bool, bool, int, bool]:
        found = [matches(labels, each) for labels, each in zip((rows, columns), sets, strict=False)]
        named = sets[1].name == columns.name if len(sets) > 1 else is_time_heading(columns.name)
        exact = len(sets) == 1 and len(rows) == len(sets[0])
        return all(found), named or rows.name == sets[0].name, sum(found), exact

    straight, turned = fit(frame.index, frame.columns), fit(frame.columns, frame.index)
    return turned > straight or (turned == straight and by_period and len(sets) == 1)


def _with_labels_as_index(frame: pd.DataFrame, members: MemberSet) -> pd.DataFrame:
    """`read_csv` leaves them in a column: one named for the set or for the years, or a first one of text."""
    if not (isinstance(frame.index, pd.RangeIndex) and frame.index.name is None and frame.shape[1] > 1):
        return frame
    named = [h for h in frame if str(h).casefold() == members.name.casefold() or is_time_heading(h)]
    if len(named) > 1:  # a long table, with a row for each member and year
        return frame
    text_first = not pd.api.types.is_numeric_dtype(frame.iloc[:, 0])
    return frame.set_index(named[0] if named else frame.columns[0]) if named or text_first else frame


def _by_first_label(pairs: list[tuple[Any, Any]], members: MemberSet) -> list[tuple[Any, Any]]:
    groups: dict[Any, list[tuple[Any, Any]]] = {}
    for (first, *rest), entry in pairs:
        groups.setdefault(members.named_by(first) or first, []).append(
            (rest[0] if len(rest) == 1 else tuple(rest), entry)
        )
    return [
        (first, pd.Series([entry for _, entry in group], [label for label, _ in group], object))
        for first, group in groups.items()
    ]


def _places(
    labels: Iterable[object], members: MemberSet, where: str, *, partial: bool = False
) -> dict[str, int]:
    """Where each member is among the labels."""
    places, others = dict[str, int](), []
    for place, cell in enumerate(labels):
        if (label := members.named_by(cell)) is None:
            others.append(label_of(cell))
        elif places.setdefault(label, place) != place:
            raise ProblemError(f'{where} has the label "{label}" twice. Keep one.')
    if partial and others:
        raise ProblemError(f"{where} has a label too many: {members.not_a_member(others[0])}")
    if not partial and len(places) < len(members):
        missing = next(label for label in members.labels if label not in places)
        hint = f"Its other labels are {briefly_listed(others)}." if others else ""
        remedy = f"{hint} Add it, or give a list to have the values taken in order.".lstrip()
        raise ProblemError(f'{where} has nothing for "{missing}", a member of {members.name}. {remedy}')
    return dict(sorted(places.items(), key=lambda item: members.positions[item[0]]))
