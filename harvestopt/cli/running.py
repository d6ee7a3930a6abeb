"""What every command does around its verb: progress, output files, and errors without a traceback."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NoReturn

import typer

import harvestopt as ho
from harvestopt.models.errors import ProblemError


def fail(message: object, code: int) -> NoReturn:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(code)


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except ProblemError as error:
        fail(error, 2)
    except (ho.SolveError, ImportError) as error:
        fail(error, 1)
    except KeyboardInterrupt:
        fail("Interrupted.", 130)


@contextmanager
def progress(shown: bool = True) -> Iterator[None]:
    """Show the library's log of what it is doing, with the time taken, where stderr is a terminal."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    display = Progress(
        *columns,
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not (shown and console.is_terminal),
    )
    task = display.add_task("loading")

    class ToDisplay(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            display.update(task, description=record.getMessage())

    with _logging_to(ToDisplay(), "harvestopt", logging.INFO), display:
        yield


def tracing(shown: bool) -> AbstractContextManager[None]:
    """Print each row of a solve's trace on stderr as it is added."""
    return _logging_to(logging.StreamHandler(), "harvestopt.trace", logging.DEBUG) if shown else nullcontext()


@contextmanager
def _logging_to(handler: logging.Handler, name: str, level: int) -> Iterator[None]:
    log = logging.getLogger(name)
    before = log.level
    log.setLevel(level)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before)


def _table(frame: Any, most_rows: int | None) -> str:
    """Columns of prose go below the numbers, a line each."""
    prose = frame.filter(["note", "closed_form", "error"])
    numbers = frame.drop(columns=[*prose, "eigenvalues"], errors="ignore").to_string(
        float_format="{:.7g}".format, na_rep="-", max_rows=most_rows, max_cols=24, min_rows=20
    )
    lines = [f"{label}: {text}" for column in prose for label, text in prose[column].items() if text]
    lines[20:] = [f"and {len(lines) - 20:,} more"] if len(lines) > 20 else []
    return "\n".join([numbers if len(frame) else "None were found.", "", *lines]).rstrip()


def _has_an_answer(result: Any) -> bool:
    if hasattr(result, "columns"):
        return "converged" not in result or bool(result["converged"].any())
    if isinstance(result, ho.UpperBound):
        return math.isfinite(result.value)
    return getattr(result, "best", result) is not None


def save_figure(result: Any, path: Path) -> None:
    from harvestopt.reports.figures.plotting import figure_of

    ho.save(figure_of(result), path)


def require_optimum(comparison: Any) -> None:
    from harvestopt.comparison import has_optimum

    if not has_optimum(comparison):
        fail("No method found an optimum.", 1)


def deliver(
    compute: Callable[[], Any],
    out: Path | None,
    plot: Path | None,
    *,
    spinner: bool = True,
    table: Path | None = None,
    most_rows: int | None = 60,
) -> Any:
    """Compute a result, print it and write the files asked for, whose names are checked first."""
    with explained():
        with progress(spinner):
            from harvestopt.models.files.text_files import noting_files_read
            from harvestopt.reports.saving import FIGURE_FORMATS, TABLE_FORMATS, destination

            for path, formats in ((out, TABLE_FORMATS), (plot, FIGURE_FORMATS)):
                if path:
                    destination(path, formats, sparing=[table])
            with noting_files_read() as inputs:
                result = compute()
        typer.echo(_table(result, most_rows) if hasattr(result, "columns") else result)
        if out:
            destination(out, TABLE_FORMATS, sparing=inputs)
            ho.save(result, out)
        if plot and _has_an_answer(result):
            save_figure(result, plot)
    return result
