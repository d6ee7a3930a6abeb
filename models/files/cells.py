"""Numbers from the cells of a table, whichever way its author writes them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", ".", "-", "--", "–", "—"}
_GAPS = " '’\u00a0\u202f\u2009"
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GAPS}][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


def cleaned(cell: object) -> object:
    """Text without the spaces, invisible marks and typeset minus that come with pasting. Empty if missing."""
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    return (
        cell.replace("\ufeff", "").replace("\u200b", "").replace("−", "-").strip()
        if isinstance(cell, str)
        else cell
    )


def folded(heading: object) -> str:
    """For comparing: in one letter case, and with accents composed, which macOS may save apart from their letters."""
    return unicodedata.normalize("NFC", str(heading)).casefold()


def is_missing(cell: object) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def is_number(cell: object) -> bool:
    return any(as_number(cell, mark) is not None for mark in _NUMBERS)


def could_be_either(cell: object) -> bool:
    """Whether its one mark may be decimal or stand between thousands, as in 1,500."""
    return isinstance(cell, str) and bool(_EITHER.fullmatch(_without_percent(cell)))


def decimal_marks(cells: Iterable[object]) -> list[str]:
    """The marks that these cells prove to be decimal, in the order met."""
    readings = (
        [m for m in _NUMBERS if _NUMBERS[m].fullmatch(_without_percent(c))]
        for c in cells
        if isinstance(c, str)
    )
    return list(dict.fromkeys(marks[0] for marks in readings if len(marks) == 1))


def as_number(cell: object, mark: str) -> float | None:
    if isinstance(cell, str) and cell.endswith("%"):
        percent = None if cell.count("%") > 1 else as_number(_without_percent(cell), mark)
        return None if percent is None else float(Decimal(repr(percent)) / 100)
    if isinstance(cell, Real) and not isinstance(cell, bool):
        number = float(cell)
    elif isinstance(cell, str) and _NUMBERS[mark].fullmatch(cell):
        number = float(re.sub(f"[^-+0-9eE{mark}]", "", cell).replace(",", "."))
    else:
        return None
    return number if math.isfinite(number) else None


def _without_percent(cell: str) -> str:
    return cell.removesuffix("%").rstrip(_GAPS)
