"""Which rows of a table are wanted: one block, one stock, and a row for each year."""

import datetime
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from harvestopt.assessment.data.headings import is_heading_of, only_column, role_of
from harvestopt.models import limits
from harvestopt.models.arrays import Indices
from harvestopt.models.errors import ProblemError, briefly_listed, suggest
from harvestopt.models.files.cells import as_number, is_missing, is_number
from harvestopt.models.files.tables import Table, read_table
from harvestopt.models.inputs import fields

_LARGEST_YEAR = 1_000_000
_SEASON = re.compile(r"(\d{4})\s*[-/–]\s*(\d{4}|\d{2})(?!\d)(.*)")
_STARTS_WITH_A_YEAR = re.compile(r"\d{4}(?!\d)")
_NEAR = 3  # years; a block that goes on so closely may be part of the table


class Selection(NamedTuple):
    year: str | None  # its heading
    where: Mapping[str, Any]
    first: float
    last: float


class DataRows(NamedTuple):
    table: Table
    years: Indices
    notes: list[str]


def read_selection(year: Any, where: Any, years: Any) -> Selection:
    wanted = {fields.text(name, "A column in where"): value for name, value in fields.items(where, "where")}
    for name, value in wanted.items():
        if not isinstance(value, str | Real):
            raise ProblemError(
                f'where["{name}"] is {fields.brief(value)}. Give one value, as text or a number.'
            )
    ends = (None, None) if years is None else tuple(years) if fields.is_sequence(years) else ()
    if isinstance(years, range) and len(years) and years.step == 1:
        ends = years[0], years[-1]
    if len(ends) != 2:
        raise ProblemError(
            f"years is {fields.brief(years)}. Give the first and the last, such as (1970, 2013)."
        )
    first, last = (
        default if end is None else fields.number(end, "An end of years")
        for end, default in zip(ends, (-np.inf, np.inf), strict=True)
    )
    if first > last:
        raise ProblemError(f"years is ({first:g}, {last:g}). Give the first year first.")
    return Selection(None if year is None else fields.text(year, "year"), wanted, first, last)


def read_rows(
    source: Any,
    selection: Selection,
    catch: str | None = None,
    sheet: str | None = None,
    *,
    main: bool = False,
) -> DataRows:
    """`main` is for the table of catches, which must have every column in `where`."""
    notes: list[str] = []
    is_heading = is_heading_of("catch", catch) if main else is_heading_of("year", selection.year)
    table = read_table(
        source, is_heading, sheet, trim=lambda table: _first_block(table, selection.year, notes)
    )
    if not table.rows:
        raise ProblemError(f"{table.label} has headings but no rows. Give a row for each year.")
    for name, value in selection.where.items():
        if main or name.casefold() in map(str.casefold, table.headings):
            table = _matching(table, name, value, selection.year)
    table, years = _within(table, selection)
    _require_one_row_a_year(table, years)
    remedy = "Give one stock, with a row for each year."
    limits.require_at_most(len(years), limits.YEARS, f"The number of rows in {table.label}", remedy)
    return DataRows(table, years, notes)


def _first_block(table: Table, year: str | None, notes: list[str]) -> Table:
    """Another block opens with a line of words, or after an empty line with something that is not a year."""
    cells, numbers = table.cells(only_column(table, "year", year)), [number for number, _ in table.rows]
    for k in range(1, len(cells)):
        row, is_dated = table.rows[k][1], str(cells[k])[:1].isdigit()
        after_a_gap = numbers[k] != int(str(numbers[k - 1])) + 1
        is_words = not any(str(cell)[:1].isdigit() or is_number(cell) for cell in row)
        is_a_value = is_dated and not _STARTS_WITH_A_YEAR.match(str(cells[k]))
        after_years = bool(_STARTS_WITH_A_YEAR.match(str(cells[k - 1])))
        is_labelled_value = is_a_value and after_years and not any(map(is_number, row[1:2]))
        if is_words or (after_a_gap and ((not is_dated and cells[k] != "") or is_labelled_value)):
            _require_another_kind(table, k, cells)
            notes.append(f"The table ends before {table.place(k).split(', ')[-1]}; what follows is not used.")
            return replace(table, rows=table.rows[:k])
    return table


def _require_another_kind(table: Table, start: int, year_cells: list[object]) -> None:
    """A block with the table's own headings, or with none and the next years, must not be dropped unseen."""
    own = [heading.casefold() for heading in table.headings if heading]
    known = [year for year in map(_leading_year, year_cells[:start]) if year is not None]
    has_headings = False
    for k in range(start, len(table.rows)):
        words = [str(cell).casefold() for cell in table.rows[k][1] if cell != ""]
        year = _leading_year(year_cells[k])
        has_headings |= len(words) > 1 and not any(word[:1].isdigit() for word in words)
        goes_on = year and known and not has_headings and min(known) - _NEAR <= year <= max(known) + _NEAR
        if words == own or goes_on:
            raise ProblemError(
                f"{table.place(start)}, starts another block, which looks like more of the same table. "
                "Join the two by removing the lines between them, or keep each in a file of its own."
            )


def _leading_year(cell: object) -> int | None:
    found = _STARTS_WITH_A_YEAR.match(str(cell))
    return int(found[0]) if found else None


def _matching(table: Table, name: str, value: Any, year: str | None) -> Table:
    """Another spelling, such as "Cod" for "cod", counts too, unless it has rows for the same years."""

    def key(cell: object) -> object:
        number = as_number(cell, ".")
        return unicodedata.normalize("NFKC", str(cell)).strip(" .").casefold() if number is None else number

    cells, years = table.cells(table.column(name)), table.cells(only_column(table, "year", year))
    chosen, exact = [key(cell) == key(value) for cell in cells], [cell == value for cell in cells]
    if any(exact) and len(set(compress(years, chosen))) < sum(chosen):
        chosen = exact
    if not any(chosen):
        known = dict.fromkeys(str(cell) for cell in cells if cell != "")
        raise ProblemError(
            f'{table.label} has no row where "{name}" is "{value}". {suggest(value, list(known))}'
        )
    return replace(table, rows=list(compress(table.rows, chosen)))


def _within(table: Table, selection: Selection) -> tuple[Table, Indices]:
    """A row outside the years may hold anything, even "2019-20 incomplete"."""
    column = only_column(table, "year", selection.year)
    leading = map(_leading_year, table.cells(column))
    rows = [
        row
        for row, year in zip(table.rows, leading, strict=True)
        if year is None or selection.first <= year <= selection.last
    ]
    table = replace(table, rows=rows)
    dated = [
        (number, [_as_year(cell) if k == column else cell for k, cell in enumerate(row)])
        for number, row in rows
    ]
    years = replace(table, rows=dated).numbers(column)
    for row, year in enumerate(years.tolist()):
        if not year.is_integer() or abs(year) > _LARGEST_YEAR:
            raise ProblemError(f"{table.place(row)}: the year is {year:g}. Give a whole year.")
    kept = np.flatnonzero((selection.first <= years) & (years <= selection.last))
    if not len(kept):
        raise ProblemError(
            f"{table.label} has no row from {selection.first:g} to {selection.last:g}. Correct years, or leave it out."
        )
    return replace(table, rows=[rows[k] for k in kept]), years[kept].astype(np.intp)


def _as_year(cell: object) -> object:
    """A season, such as 2009/10, counts as the year in which it starts."""
    if isinstance(cell, datetime.date):
        return cell.year
    season = _SEASON.fullmatch(cell) if isinstance(cell, str) else None
    if season and not season[3] and str(int(season[1]) + 1).endswith(season[2]):
        return int(season[1])
    return cell


def _require_one_row_a_year(table: Table, years: Indices) -> None:
    seen: dict[int, int] = {}
    for row, year in enumerate(years.tolist()):
        if year in seen:
            first = table.place(seen[year]).split(", ")[-1]
            raise ProblemError(
                f"{table.place(row)}: the year {year} is repeated (first at {first}). "
                + (_how_to_choose(table, years) or "Give one row for each year.")
            )
        seen[year] = row


def _how_to_choose(table: Table, years: Indices) -> str:
    """By the columns that tell apart the rows of one year: names first, and the fewest values first."""
    choices = []
    for k, heading in enumerate(table.headings):
        cells = [str(cell) for cell in table.cells(k)]
        values = list(dict.fromkeys(cell for cell in cells if not is_missing(cell)))
        repeats_left = len(cells) - len(set(zip(cells, years.tolist(), strict=True)))
        splits = repeats_left < len(cells) - len(set(years.tolist()))
        if heading and not role_of(heading) and splits and 1 < len(values) <= len(cells) / 2:
            choices.append((all(map(is_number, values)), repeats_left, len(values), heading, values))
    if not choices:
        return ""
    *_, heading, values = min(choices)
    return (
        f'The column "{heading}" has {briefly_listed(values)}. Choose one, as in where={{"{heading}": "{values[0]}"}} '
        f'or --where "{heading}={values[0]}", or add them up to one row for each year.'
    )
