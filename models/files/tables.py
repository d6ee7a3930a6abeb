"""The one reader of tables, as a spreadsheet or a person wrote them. docs/tables.md says what it takes."""

import os
import re
from bisect import bisect
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from harvestopt.models.arrays import Array
from harvestopt.models.errors import ProblemError, suggest
from harvestopt.models.files.cells import (
    as_number,
    cleaned,
    could_be_either,
    decimal_marks,
    folded,
    is_missing,
    is_number,
)
from harvestopt.models.files.sheets import SPACES, Row, Sheet, read_sheets
from harvestopt.models.files.text_files import user_path

_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_NOTE = re.compile(r"\*|(sources?|notes?)(\s*:|\s|$)", re.IGNORECASE)
_FAILED_FORMULA = re.compile(r"#[^\W\d_a-z]+(/0)?[!?]")  # such as #DIV/0! or #NAME?
_NO_HEADING = re.compile(r"|Unnamed: \d+|X|X\.\d+|\.\.\.\d+|index|rowname|row\.names|Row\.names")
_NUMBERED_LABEL = re.compile(r"#[0-9]{1,3}")
_PRINTED_ACCURACY = 1e-3
_MOST_TITLES = 200  # rows above the headings


class _Label(str):
    """One that starts with # and is no comment."""


@dataclass(frozen=True)
class Table:
    label: str
    headings: list[str]
    rows: list[Row]
    delimiter: str = ""

    def place(self, row: int) -> str:
        return f"{self.label}, {'line' if self.delimiter else 'row'} {self.rows[row][0]}"

    def column(self, name: str) -> int:
        """By its heading, in any letter case."""
        found = [k for k, heading in enumerate(self.headings) if folded(heading) == folded(name)]
        if not found:
            raise ProblemError(
                f'{self.label} has no column "{name}". {suggest(name, list(filter(None, self.headings)))}'
            )
        if len(found) > 1:
            raise ProblemError(f'{self.label} has {len(found)} columns named "{name}". Rename all but one.')
        return found[0]

    def cells(self, column: int) -> list[object]:
        return [row[column] if column < len(row) else "" for _, row in self.rows]

    def numbers(self, column: int, *, gaps: bool = False) -> Array:
        """With `gaps`, a missing number is NaN."""
        entries = self.entries(column, gaps=gaps)
        for error in (entry for entry in entries if isinstance(entry, ProblemError)):
            raise error
        return np.array(entries, dtype=float)

    def entries(self, column: int, *, gaps: bool = False) -> list[float | ProblemError]:
        """Likewise, but a cell with no number holds its error, which is raised only if that cell is needed."""
        cells, name = self.cells(column), self.headings[column]
        marks = decimal_marks(cells)[:1] or self._marks
        if len(marks) != 1:
            for row, cell in enumerate(cells):
                if could_be_either(cell) and (self.delimiter != "," or "," in str(cell)):
                    raise ProblemError(
                        f'{self.place(row)}: "{cell}" could have a decimal mark or a thousands separator. '
                        "Save the file as .xlsx, or comma-separated with decimal points and no thousands separators."
                    )
            marks = ["."]

        def entry(row: int, cell: object) -> float | ProblemError:
            if (number := as_number(cell, marks[0])) is not None or (gaps and is_missing(cell)):
                return np.nan if number is None else number
            remedy = "or leave the cell empty" if gaps else "in every row"
            return ProblemError(
                f'{self.place(row)}: "{name}" is {"empty" if cell == "" else repr(cell)}. '
                f"Give a plain number{', ' if gaps else ' '}{remedy}, all with the same decimal mark."
            )

        return [entry(row, cell) for row, cell in enumerate(cells)]

    def is_unheaded(self, column: int) -> bool:
        """Its heading is blank, or is what R or pandas makes of a blank one."""
        return bool(_NO_HEADING.fullmatch(self.headings[column]))

    def numbers_its_rows(self, column: int) -> bool:
        """Whether it is an unheaded column of whole numbers. After a sort or a filter they are in any order."""
        cells = list(map(str, self.cells(column)))
        are_whole = all(re.fullmatch(r"[0-9]+(\.0)?", cell) for cell in cells)
        return self.is_unheaded(column) and are_whole and len(set(cells)) == len(cells)

    @cached_property
    def _marks(self) -> list[str]:
        return decimal_marks(cell for _, row in self.rows for cell in row)


def read_table(
    source: Any,
    is_heading: Callable[[str], int],
    sheet: str | None = None,
    *,
    named_rows: bool = False,
    weighted: bool = False,
    labels: Callable[[str], object] = lambda _: False,
    trim: Callable[[Table], Table] = lambda table: table,
) -> Table:
    """A DataFrame, or the rows of a file under the line that has a wanted heading.

    With `named_rows`, a first column that is not wanted holds the rows' names, whatever those are.
    With `weighted`, `is_heading` gives weights, and it is the line with the largest sum above 1. That tells
    the labels along the top of a matrix from the one at the start of each row.
    A first cell that is one of the `labels` starts no comment. Nor does one such as #1 among named rows.
    `trim` cuts off whatever a file has below the table, before the rows are checked.
    """
    if isinstance(source, pd.DataFrame):
        return table_of_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise ProblemError(
            f"The table is a {type(source).__name__}. Give the path of a file, or a DataFrame."
        )
    path = user_path(source)
    sheets = [_with_labels(each, labels) if named_rows else each for each in read_sheets(path, sheet)]
    found = [(fit, each, start) for each in sheets for fit, start in _headers(each, is_heading, weighted)]
    if not found:
        raise ProblemError(f'"{path}" is empty. Give it a line of headings, and rows of numbers under that.')
    fit, best, start = max(found, key=lambda entry: entry[0])
    rivals = list(dict.fromkeys(each.name for other, each, _ in found if other[:3] == fit[:3] and fit[0]))
    if len(rivals) > 1:
        raise ProblemError(
            f'"{path}" has such a table on the sheets {" and ".join(rivals)}. Name one, as in sheet="{rivals[0]}".'
        )
    label = f'"{path}"' + (f", sheet {best.name}" if best.name else "")
    headings = _headings(best.rows[start][1])
    body = [(number, row) for number, row in best.rows[start + 1 :] if _has_data(row)]
    if _lacks_a_corner(best, headings, [row for _, row in body]):
        headings.insert(0, "")
    width = max(len(headings), len(best.rows[start][1]))
    named = named_rows and not is_heading(headings[0])
    texts_first = named or any(isinstance(row[0], str) and not is_number(row[0]) for _, row in body[:1])
    while body and _is_footnote(body[-1][1], width, texts_first):
        body.pop()
    return _checked(trim(Table(label, headings, body, best.delimiter)), named)


def table_of_frame(frame: pd.DataFrame, *, comments: bool = True) -> Table:
    labels = list(frame.index)
    if frame.index.name is not None and frame.index.name not in frame:
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows: list[Row] = [(label, list(map(cleaned, row))) for label, row in zip(labels, cells, strict=True)]
    return Table(
        "The DataFrame",
        _headings(list(frame)),
        [row for row in rows if (_has_data(row[1]) if comments else any(cell != "" for cell in row[1]))],
    )


def _with_labels(sheet: Sheet, labels: Callable[[str], object]) -> Sheet:
    firsts = [row[0] for _, row in sheet.rows if row]
    among_names = not any(map(is_number, firsts))  # or else #3 is the row for 3, commented out
    for _, row in sheet.rows:
        is_marked = row and isinstance(row[0], str) and row[0].startswith("#")
        if is_marked and (labels(str(row[0])) or (among_names and _NUMBERED_LABEL.fullmatch(str(row[0])))):
            row[0] = _Label(row[0])
    return sheet


def _lacks_a_corner(sheet: Sheet, headings: list[str], rows: Iterable[list[object]]) -> bool:
    """R's write.table gives the row names no heading. One cell too many could also be a decimal comma, though."""
    names = []
    for row in rows:
        if len(row) != len(headings) + 1:
            return False
        names.append(str(row[0]))
    return bool(names) and (sheet.quoted or sorted(names) == sorted(headings))


def _headings(row: list[object]) -> list[str]:
    headings = [str(cleaned(cell)) for cell in row]
    is_comment = headings and headings[0].startswith("#") and not isinstance(row[0], _Label)
    if is_comment:  # a heading line may be kept as one
        headings[:1] = filter(None, [headings[0].lstrip("# ")])
    return headings or [""]


def _has_data(row: list[object]) -> bool:
    first = next((cell for cell in row if cell != ""), None)
    is_comment = (
        str(first).startswith(("#", "```"))
        and not is_missing(first)
        and not _FAILED_FORMULA.fullmatch(str(first))
    )
    return first is not None and not (first is row[0] and is_comment and not isinstance(first, _Label))


def _is_footnote(row: list[object], width: int, texts_first: bool) -> bool:
    """`texts_first` says that a row of data may start with text too."""
    first = str(row[0])
    if width == 1 or not (first[:1].isalpha() or first.startswith("*")):
        return False
    values = [cell for cell in row[1:] if is_number(cell) or (cell and is_missing(cell))]
    if not texts_first:
        return bool(_NOTE.match(first)) or not values
    if values:  # a year in a note, cut off at its comma, is no value
        return bool(_NOTE.match(first)) and sum(cell != "" for cell in row) != width
    return bool(_NOTE.match(first)) or len(row) != width or (len(first.split()) > 2 and not any(row[1:]))


def _headers(
    sheet: Sheet, is_heading: Callable[[str], int], weighted: bool
) -> list[tuple[tuple[int, ...], int]]:
    """Each line that may be the headings, with how well it fits: a title may mention a heading too."""
    rows = [row for _, row in sheet.rows]
    data = list(islice((k for k, row in enumerate(rows) if _has_data(row)), _MOST_TITLES + 3))
    end = data[:_MOST_TITLES][-1] if data else len(rows)
    comments = [k for k, row in enumerate(rows[:end]) if any(row) and not _has_data(row)]
    found: list[tuple[tuple[int, ...], int]] = []
    for start in sorted([*data[:_MOST_TITLES], *{*comments[:_MOST_TITLES], *comments[-_MOST_TITLES:]}]):
        headings = _headings(rows[start])
        below = [rows[k] for k in data[bisect(data, start) :][:3]]
        weight = sum(map(is_heading, set(headings)))
        wanted = weight * (weight > 1) if weighted else weight > 0
        numeric = bool(below) and any(map(is_number, below[0]))
        aligned = any(len(row) == len(headings) for row in below) or not sheet.delimiter
        worded = not all(is_number(heading) or not heading for heading in headings)
        filled = sum(map(bool, headings)) + (not headings[0] and any(headings[1:2]))  # a blank corner counts
        if start in data and _lacks_a_corner(sheet, headings, (rows[k] for k in data[bisect(data, start) :])):
            aligned, filled = True, filled + 1
        found.append(((wanted, worded and numeric, aligned, filled, -start), start))
        if numeric and not worded and start in data:
            break
    return found


def _checked(table: Table, named_rows: bool) -> Table:
    width = len(table.headings)
    for number, (_, row) in enumerate(table.rows):
        if str(row[0]).casefold().rstrip(":") in _SUMMARIES and (not named_rows or _is_total(table, number)):
            raise ProblemError(f'{table.place(number)}, is a "{row[0]}" row and not data. Remove it.')
        overflows = table.delimiter and any(cell != "" for cell in row[width:])
        if overflows or (table.delimiter == SPACES and len(row) < width):
            raise ProblemError(
                f"{table.place(number)}, has {len(row)} cells under {width} headings. Give each row one cell per "
                "heading, with NA for a gap, and write decimals with a point."
            )
    return table


def _is_total(table: Table, row: int) -> bool:
    """Whether it is a last row, called a total, that adds up two or more rows in some column."""
    if not 2 <= row == len(table.rows) - 1 or str(table.rows[row][1][0]).casefold() in ("mean", "average"):
        return False
    for column in range(1, len(table.headings)):
        with suppress(ProblemError):  # a column of text
            *parts, last = table.numbers(column)
            if last and np.isclose(sum(parts), last, rtol=_PRINTED_ACCURACY, atol=0):
                return True
    return False
