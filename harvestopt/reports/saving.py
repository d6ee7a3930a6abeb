"""`save`: a result to a file, in the format that its ending names. A file is replaced whole or not at all."""

import os
import re
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from harvestopt.comparison import Comparison
from harvestopt.models.errors import ProblemError
from harvestopt.models.problem import Problem
from harvestopt.models.run import Printable
from harvestopt.reports.archive import to_json
from harvestopt.solvers.solution import Solution

_FORMULA = re.compile(r"\s*[-+=@](?![0-9.]+$)")
FIGURE_FORMATS = (".png", ".pdf", ".svg")


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result as .csv, .xlsx, .json, .parquet or .tex; a problem as .toml; a figure as .png, .pdf or .svg."""
    writers: dict[str, Callable[[Any, Path], object]]
    if isinstance(result, Problem):
        writers = {".toml": lambda problem, file: file.write_text(str(problem), encoding="utf-8")}
    elif isinstance(result, Printable | pd.DataFrame):
        writers = TABLE_FORMATS
    elif hasattr(result, "savefig"):
        writers = dict.fromkeys(FIGURE_FORMATS, lambda figure, file: figure.savefig(file))
    else:
        raise ProblemError(f"save cannot write a {type(result).__name__}. Call save(result, path).")
    target = destination(path, writers)
    ending = Path(path).suffix.lower()
    draft = target.with_name(f".{uuid.uuid4().hex}{ending}")
    try:
        writers[ending](result, draft)
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise ProblemError(
            f'"{path}" cannot be written: {error.strerror or error}. Close it if it is open, or choose another place.'
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def destination(path: str | os.PathLike[str], endings: Iterable[str]) -> Path:
    """Where a file is to go, checked before any long work."""
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"The path is a {type(path).__name__}. Call save(result, path).")
    if Path(path).suffix.lower() not in endings:
        raise ProblemError(
            f'"{path}" does not name a format for this result. End it in {", ".join(endings)}.'
        )
    target = Path(path).expanduser().resolve()
    if not os.path.isdir(target.parent):
        raise ProblemError(f'The folder "{Path(path).parent}" does not exist. Create it first.')
    if os.path.isdir(target):
        raise ProblemError(f'"{path}" is a folder. Give the name of a file.')
    return target


def _frame(result: Any) -> pd.DataFrame:
    return result if isinstance(result, pd.DataFrame) else result.to_frame()


def _with_text(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """The frame with each piece of text in it changed, its labels included."""

    def changed(value: Any) -> Any:
        if isinstance(value, tuple):
            value = ", ".join(
                f"{entry:.6g}" if isinstance(entry, float | complex) else str(entry) for entry in value
            )
        return change(value) if isinstance(value, str) else value

    frame = frame.rename(index=changed, columns=changed).rename_axis(index=changed)
    for column in frame.select_dtypes(exclude=["number", "bool"]):
        frame[column] = frame[column].map(changed)
    return frame


def _csv(result: Any, file: Path) -> None:
    # A spreadsheet would run text that starts like a formula.
    _with_text(_frame(result), lambda text: f"'{text}" if _FORMULA.match(text) else text).to_csv(file)


def _workbook(result: Any, file: Path) -> None:
    sheets = {"comparison" if isinstance(result, Comparison) else "result": _frame(result)}
    if isinstance(result, Comparison):
        for label, solution in result.solutions.items():
            sheets[label if len(label) <= 31 else f"{label[:26]} ({len(sheets)})"] = solution.to_frame()
    if isinstance(result, Solution) and len(result.certificate.binding):
        sheets["binding"] = result.certificate.binding
    if isinstance(result, Printable):
        sheets["summary"] = pd.DataFrame({"summary": result.summary().splitlines()})
    if hasattr(result, "problem"):
        sheets["problem"] = pd.DataFrame({"problem file": str(result.problem).splitlines()})
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            _with_text(frame, lambda text: re.sub(r"[\x00-\x08\x0b-\x1f]", " ", text)).to_excel(
                writer,
                sheet_name=name,
                index=name not in ("binding", "summary", "problem"),
                freeze_panes=(1, 0),
            )
            for cells in writer.sheets[name].columns:
                longest = max(len(cell.value) if isinstance(cell.value, str) else 0 for cell in cells)
                writer.sheets[name].column_dimensions[cells[0].column_letter].width = min(
                    max(longest + 2, 13), 100
                )
                for cell in cells:
                    if cell.data_type == "f":  # text that starts with "=" stays text
                        cell.data_type = "s"


_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "[": "{[}",
        '"': "''",
    }
    | {sign: f"${sign}$" for sign in "<>|"}
)


def _latex(result: Any, file: Path) -> None:
    if isinstance(result, Printable) and hasattr(result, "to_latex"):
        file.write_text(f"% Needs \\usepackage{{amsmath}}\n{result.to_latex()}", encoding="utf-8")
        return
    frame = _with_text(_frame(result), lambda text: text.translate(_LATEX)).reset_index()
    layout = "".join(
        "p{5cm}" if column in ("note", "item", "closed_form") else "r" if kind.kind in "fi" else "l"
        for column, kind in frame.dtypes.items()
    )
    table = frame.to_latex(
        index=False,
        escape=False,
        na_rep="",
        float_format="{:.7g}".format,
        column_format=layout,
        longtable=len(frame) > 40,
    )
    file.write_text(f"% Needs \\usepackage{{booktabs, longtable}}\n{table}", encoding="utf-8")


TABLE_FORMATS: dict[str, Callable[[Any, Path], object]] = {
    ".csv": _csv,
    ".xlsx": _workbook,
    ".json": lambda result, file: file.write_text(to_json(result), encoding="utf-8"),
    ".parquet": lambda result, file: _with_text(_frame(result), str).to_parquet(file),
    ".tex": _latex,
}
