"""A column of numbers from a delimited text file, as a spreadsheet or a person wrote it."""

import csv
import io
import re
from pathlib import Path

from harvestopt.models.errors import ProblemError, suggest
from harvestopt.models.text_files import read_text

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
Rows = list[tuple[int, list[str]]]


def read_column(path: Path, column: str) -> list[float]:
    """The numbers under a heading, in file order. Title lines above it and empty rows are skipped."""
    # A wrong guess at the code page cannot alter a number: at worst the heading is not found.
    text = read_text(path, fallback_encoding="cp1252")
    delimiter, rows = _from_heading(path, text, column)
    (_, header), *body = rows
    positions = [k for k, cell in enumerate(header) if cell.casefold() == column.casefold()]
    if len(positions) > 1:
        raise ProblemError(f'"{path}" has {len(positions)} columns named "{column}". Rename all but one.')
    cells = {}
    for line, row in body:
        if any(row[len(header) :]) or len(row) <= positions[0]:
            raise ProblemError(
                f'"{path}", line {line}, has {len(row)} cells under {len(header)} headings. '
                "Give each row one cell per heading, and write decimals with a point."
            )
        if row[0].casefold() in ("total", "sum", "mean", "average"):
            raise ProblemError(f'"{path}", line {line}, is a "{row[0]}" row and not a period. Remove it.')
        cells[line] = row[positions[0]].replace("−", "-")
    return _numbers(path, column, cells, comma_separated=delimiter == ",")


def _from_heading(path: Path, text: str, column: str) -> tuple[str, Rows]:
    """The delimiter that splits the line with the heading into most cells, and the rows from that line."""
    readings: list[tuple[str, Rows]] = []
    headings: list[str] = []
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise ProblemError(f'"{path}", line {reader.line_num}: {error}. Check its quotes.') from None
        rows = [(line, row) for line, row in rows if any(row) and not row[0].startswith("#")]
        headings = max([headings, *(row for _, row in rows[:1])], key=len)
        starts = [k for k, (_, row) in enumerate(rows) if column.casefold() in map(str.casefold, row)]
        readings += [(delimiter, rows[start:]) for start in starts[:1]]
    if not headings:
        raise ProblemError(f'"{path}" is empty. Give it a heading "{column}" and a number for each period.')
    if not readings:
        raise ProblemError(f'"{path}" has no column "{column}". {suggest(column, headings)}')
    return max(readings, key=lambda reading: len(reading[1][0][1]))


def _numbers(path: Path, column: str, cells: dict[int, str], *, comma_separated: bool) -> list[float]:
    marked = {line: cell for line, cell in cells.items() if "," in cell or "." in cell}
    decimal_comma = any("," in cell for cell in marked.values())
    if marked and (decimal_comma or not comma_separated) and all(map(_THOUSANDS.fullmatch, marked.values())):
        line, cell = next(iter(marked.items()))
        raise ProblemError(
            f'"{path}", line {line}: "{cell}" could have a decimal mark or a thousands separator. '
            "Save the file comma-separated, with decimal points and no thousands separators."
        )
    numbers, mixed = [], any("." in cell for cell in marked.values())
    for line, cell in cells.items():
        plain = cell.replace(",", ".")
        if not _NUMBER.fullmatch(plain) or (mixed and "," in cell):
            raise ProblemError(
                f'"{path}", line {line}: "{column}" is {repr(cell) if cell else "empty"}. '
                "Give a plain number in every row, all with the same decimal mark."
            )
        numbers.append(float(plain))
    return numbers
