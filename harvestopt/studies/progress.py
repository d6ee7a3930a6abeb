"""A progress bar that shows only where someone is watching."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    console = Console(stderr=True)
    watched = find_spec("ipywidgets") is not None if console.is_jupyter else console.is_terminal
    if not (shown and watched):
        yield lambda _: None
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as display:
        yield partial(display.advance, display.add_task(label, total=total))
