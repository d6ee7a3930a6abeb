"""The values of an indexed key from a table, as a Series or a DataFrame that carries the table's labels.

A long table has a column of values and a column of labels for each set. A wide one has labels for headings.
"""

import re
from itertools import accumulate
from typing import Any

import pandas as pd

from harvestopt.models.errors import ProblemError, briefly_listed
from harvestopt.models.files.cells import folded, is_missing
from harvestopt.models.files.tables import Table, read_table, table_of_frame
from harvestopt.models.indexed.frames import matches
from harvestopt.models.indexed.keys import Key
from harvestopt.models.indexed.sets import MemberSet
from harvestopt.models.inputs.columns import could_be_labels, file_source, years_of
from harvestopt.models.inputs.dating import is_calendar_year, is_time_heading

_DECISIVE = 10**6  # the weight of the column's own heading, against 1 for a member
_FROM, _TO = -1, 1
_ENDS = dict.fromkeys(("from", "source", "src", "origin"), _FROM) | dict.fromkeys(
    ("to", "destination", "dest", "dst", "target", "sink"), _TO
)


def read_values(given: Any, key: Key, where: str, *, gaps: bool) -> tuple[Any, str]:
    """Also the file's name. With `gaps`, an empty cell of a wide table is zero."""
    path, column, sheet = file_source(given, where)

    def is_member(cell: str) -> bool:
        return any(each.named_by(cell) for each in key.sets)

    def weight(heading: str) -> int:
        if folded(heading) == folded(column or key.name):
            return _DECISIVE
        if column or not _may_be_wide(key):
            return 0
        if folded(heading) in (folded(each.name) for each in key.sets) or (
            key.timed and is_time_heading(heading)
        ):
            return 2
        return is_member(heading) or (key.timed and is_calendar_year(heading) and 2)

    table = read_table(
        path,
        weight,
        sheet,
        named_rows=bool(key.sets),
        weighted=True,
        labels=lambda c: any(c in s for s in key.sets),
    )
    if column:
        return _long(table, table.column(column), key), table.label
    return _values(table, key, gaps=gaps), table.label


def with_labels_from_columns(frame: pd.DataFrame, key: Key, *, gaps: bool) -> Any:
    """A frame as `read_csv` leaves it, with its labels among its columns, is read as that file would be."""
    if frame.index.nlevels > 1 and all(frame.index.names) and not set(frame.index.names) & set(frame):
        frame = frame.reset_index() if folded(key.name) in map(folded, frame) else frame
    if frame.index.name is not None or not pd.api.types.is_integer_dtype(frame.index) or frame.shape[1] < 2:
        return frame
    others = [
        k
        for k, heading in enumerate(frame)
        if isinstance(heading, str)
        and folded(heading) != folded(key.name)
        and not (is_calendar_year(heading) or any(each.named_by(heading) for each in key.sets))
    ]
    if not others:
        return frame
    table = table_of_frame(frame, comments=False)
    sets = sorted(key.sets, key=lambda each: folded(each.name) not in map(folded, table.headings))
    found = (k for each in sets if (k := _label_column(table, each, others)) is not None)
    # A quantity that happens to take the members' values, such as 0, 1, 1, must not displace the frame's own index.
    has_members = any(len(sets) + key.timed > 1 or len(set(table.cells(k))) == len(frame) for k in found)
    has_years = key.timed and years_of(table, set(range(frame.shape[1])) - set(others)) is not None
    return _values(table, key, gaps=gaps) if has_members or has_years else frame


def _may_be_wide(key: Key) -> bool:
    return 0 < len(key.sets) + key.timed <= 2


def _values(table: Table, key: Key, *, gaps: bool) -> Any:
    sets, headings, wanted = key.sets, list(map(folded, table.headings)), folded(key.name)
    in_corner = headings[:1] == [wanted] and any(matches(table.headings, members) for members in sets)
    if not _may_be_wide(key) or (wanted in headings and not in_corner):
        return _long(table, table.column(key.name), key)
    if len(sets) + key.timed == 2:
        return _by_period(table, sets[0], gaps=gaps) if key.timed else _matrix(table, sets, gaps=gaps)
    if len(table.rows) == 1 and sets and (own := _headed_by(table, sets[0])):
        return _frame(table, own, gaps).iloc[0]
    data = [k for k in range(len(headings)) if k or len(headings) == 2 or not table.numbers_its_rows(0)]
    return _long(table, data[1] if len(data) == 2 else table.column(key.name), key)


def _long(table: Table, column: int, key: Key) -> Any:
    values, taken, alone = pd.Series(table.entries(column)), [column], len(key.sets) == 1 and not key.timed
    for place, members in enumerate(key.sets):
        free = [k for k in range(len(table.headings)) if k not in taken]
        if (found := _label_column(table, members, free, _end_of_a_link(key, place))) is not None:
            taken.append(found)
        elif alone and members.numbered:
            _require_no_labels(table, members, free)
            return values.tolist()  # rows that are only numbered, as in a table for interp
        else:
            raise _without_labels(table, members)
    levels: list[Any] = [table.cells(k) if alone else _filled_down(table.cells(k)) for k in taken[1:]]
    if key.timed or not key.sets:
        years = years_of(table, taken)
        levels.append(values.groupby(levels).cumcount() if years is None and levels else years)
    if levels[0] is None:
        return values
    return values.set_axis(pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0])


def _filled_down(labels: list[Any]) -> list[Any]:
    """Merged cells and pivot tables write a label once for all its rows."""
    return list(accumulate(labels, lambda above, label: above if label == "" else label))


def _by_period(table: Table, members: MemberSet, *, gaps: bool) -> pd.DataFrame:
    """A wide table with a row for each period and a column for each member, or the other way round."""
    across, everything = _headed_by(table, members), range(len(table.headings))
    years = [k for k in everything if k not in across and is_calendar_year(table.headings[k])]
    if across and not years and folded(members.name) not in map(folded, table.headings):
        times = years_of(table, across)
        others = [k for k in everything if not (table.is_unheaded(k) or is_time_heading(table.headings[k]))]
        frame = _frame(
            table, others if gaps else across, gaps
        )  # where members may be absent, any other is a slip
        return frame.rename_axis("t") if times is None else frame.set_axis(times)
    if (labels := _label_column(table, members, [k for k in everything if k not in years])) is None:
        raise _without_labels(table, members)
    frame = _frame(table, years or [k for k in everything if k != labels and not table.is_unheaded(k)], gaps)
    return frame.set_axis(pd.Index(table.cells(labels), object, name=members.name))


def _matrix(table: Table, sets: list[MemberSet], *, gaps: bool) -> pd.DataFrame:
    across = sorted({k for members in sets for k in _headed_by(table, members)})
    if not (others := [k for k in range(len(table.headings)) if k not in across]):
        raise ProblemError(
            f"{table.label} has no labels for its rows. Add a first column with each row's member."
        )
    down = sorted(sets, key=lambda members: matches(table.headings, members) == len(members))
    labels = next(
        (k for members in down if (k := _label_column(table, members, others)) is not None), others[0]
    )
    if gaps or not across:  # where members may be absent, a heading that is no member is a slip
        across = [k for k in range(len(table.headings)) if k != labels and not table.is_unheaded(k)]
    return _frame(table, across, gaps).set_axis(
        pd.Index(table.cells(labels), object, name=table.headings[labels])
    )


def _headed_by(table: Table, members: MemberSet) -> list[int]:
    return [k for k, heading in enumerate(table.headings) if members.named_by(heading)]


def _frame(table: Table, columns: list[int], gaps: bool) -> pd.DataFrame:
    for k in columns if gaps else ():
        for row, cell in enumerate(table.cells(k)):
            if cell != "" and is_missing(cell):
                raise ProblemError(
                    f"{table.place(row)} has {cell!r}, which is unknown and no zero. Give its number."
                )
    entries = {k: table.numbers(k, gaps=True) if gaps else table.entries(k) for k in columns}
    frame = pd.DataFrame(entries, pd.RangeIndex(len(table.rows)))
    return (frame.fillna(0) if gaps else frame).set_axis(
        pd.Index([table.headings[k] for k in columns], object), axis=1
    )


def _label_column(table: Table, members: MemberSet, free: list[int], end: int = 0) -> int | None:
    """One that is named for the set or for that `end` of a link, or else the first that holds its members.

    Numbers in any column may happen to be members, so those count only in the first column, and after row numbers.
    """
    name, headings = folded(members.name), table.headings

    def fit(k: int) -> tuple[int, bool]:
        return end * _end_in(headings[k]), folded(headings[k]) == name

    if not members.numbered:
        return max((k for k in free if fit(k)[1] or matches(table.cells(k), members)), key=fit, default=None)
    mentions = [k for k in free if name in _words(headings[k]) and not members.named_by(headings[k])]
    named = [
        k for k in free if any(fit(k)) or (k in mentions and (k == free[0] or _holds(table, k, members)))
    ]
    if named:
        return max(named, key=fit)
    if not (free := [k for k in free if not is_time_heading(table.headings[k])] or free):
        return None
    first, *others = free
    if others and table.numbers_its_rows(first):
        cells = table.cells(others[0])
        if len(set(cells)) < len(cells) and matches(cells, members) == len(members) < len(cells):
            return others[0]  # each member has several rows, so the row numbers are no labels
        if could_be_labels(cells) and list(map(members.named_by, cells)) != list(
            map(members.named_by, table.cells(first))
        ):
            return _one_of(table, members, first, others[0])
    return first if _holds(table, first, members) else None


def _holds(table: Table, column: int, members: MemberSet) -> bool:
    cells = table.cells(column)
    return 2 * matches(cells, members) > min(len(members), len(set(cells)))


def _one_of(table: Table, members: MemberSet, numbering: int, other: int) -> int:
    if matches(table.cells(numbering), members) < len(members):
        return other
    raise ProblemError(
        f"In {table.label}, the members of {members.name} could be the row numbers in the first column, or the column "
        f'"{table.headings[other]}". Head the right one "{members.name}".'
    )


def _require_no_labels(table: Table, members: MemberSet, free: list[int]) -> None:
    """Values are taken in order only from a table that has no labels."""
    for k in [k for k in free if not table.numbers_its_rows(k)][:1]:
        cells = table.cells(k)
        counts_rows = [str(cell).removesuffix(".0") for cell in cells] == [
            str(n + 1) for n in range(len(cells))
        ]
        if k < 2 and could_be_labels(cells) and not counts_rows:
            raise ProblemError(
                f'{table.label} has the labels {briefly_listed(cells)} under "{table.headings[k]}", which are not the '
                f'members of {members.name} ({briefly_listed(members.labels)}). Add a column headed "{members.name}".'
            )


def _without_labels(table: Table, members: MemberSet) -> ProblemError:
    return ProblemError(
        f"{table.label} has no column with the members of {members.name} ({briefly_listed(members.labels)}). "
        f'Add one, headed "{members.name}". Its headings are {briefly_listed(table.headings)}.'
    )


def _end_of_a_link(key: Key, place: int) -> int:
    """Of two indices with the same members, the first is where a link is from, unless the sets' names say otherwise."""
    own = key.sets[place]
    alike = [k for k, each in enumerate(key.sets) if each.positions.keys() == own.positions.keys()]
    if len(alike) != 2:
        return 0
    other = key.sets[sum(alike) - place]
    return int(_end_in(own.name) - _end_in(other.name)) or (_FROM if place == alike[0] else _TO)


def _end_in(heading: str) -> int:
    return next((_ENDS[word] for word in _words(heading) if word in _ENDS), 0)


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)))
