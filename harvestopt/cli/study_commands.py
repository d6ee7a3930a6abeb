"""The commands that solve or run a problem many times."""

import signal
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated, Any

import typer

import harvestopt as ho
from harvestopt.cli.commands import Out, Plot, Settings, Source, TimeLimit
from harvestopt.cli.running import deliver, fail, progress
from harvestopt.cli.settings import assignments, changed_problem, constant, interval, values_to_try
from harvestopt.models.errors import ProblemError, require_known
from harvestopt.solvers.registry import BEST_CONSTANT

app = typer.Typer()


@contextmanager
def _workers(count: int) -> Iterator[Executor | None]:
    if count == 1:
        yield None
        return
    # Ctrl-C is for the main process, which keeps what is finished.
    pool = ProcessPoolExecutor(count, get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@app.command()
def scenarios(
    source: Source,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH:COUNT", help="Or NAME=1,2,5. Repeat it for a grid."),
    ] = None,
    table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Or a table with a row for each scenario.")
    ] = None,
    settings: Settings = None,
    paths: Annotated[bool, typer.Option("--paths", help="Give every period of every scenario.")] = False,
    jobs: Annotated[int, typer.Option(min=1, help="How many processes to use.")] = 1,
    time_limit: TimeLimit = 300,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Solve for many values of the inputs."""
    from harvestopt.studies.grid import Interrupted

    def compute() -> Any:
        if bool(vary) == bool(table):
            raise ProblemError("Say what to vary, with either --vary r=1.2:2:50 or --table FILE.")
        if len(changes := dict(map(values_to_try, vary or ()))) < len(vary or ()):
            raise ProblemError("--vary names one input twice. Give its values once, as in r=1,2,5.")
        problem = changed_problem(source, settings)
        with _workers(jobs) as executor, warnings.catch_warnings():
            warnings.simplefilter("ignore", Interrupted)
            return ho.scenarios(
                problem, table or changes, paths=paths, executor=executor, time_limit=time_limit
            )

    result = deliver(compute, out, plot, spinner=False, table=table)
    if result.attrs.get("interrupted"):
        fail("Interrupted. The scenarios that were finished are kept.", 130)
    if not result["converged"].any():
        fail("No scenario was solved.", 1)


@app.command()
def feedback(
    source: Source,
    settings: Settings = None,
    points: Annotated[int | None, typer.Option(help="On each state's axis.")] = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="STATE=LOW:HIGH", help="An axis's ends. Repeatable."),
    ] = None,
    nodes: Annotated[int | None, typer.Option(help="Of the quadrature, for each shock.")] = None,
    time_limit: TimeLimit = 300,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Find the best harvest at every state."""

    def compute() -> Any:
        ends = {name: interval(text) for name, text in assignments(ranges, "--range").items()}
        return ho.feedback(
            changed_problem(source, settings), points=points, ranges=ends, nodes=nodes, time_limit=time_limit
        )

    deliver(compute, out, plot)


_POLICIES: dict[str, Callable[[Any], Any]] = {
    "feedback": lambda problem: ho.feedback(problem),
    "receding": lambda problem: ho.receding_horizon(problem),
    "open-loop": lambda problem: ho.solve(problem),
    "constant": lambda problem: ho.solve(problem, BEST_CONSTANT.name),
}


@app.command()
def evaluate(
    source: Source,
    settings: Settings = None,
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            metavar="POLICY",
            help="feedback, receding, open-loop, constant, a level such as h=0.2, or a saved .json. Repeatable.",
            show_default="feedback where a grid can hold the problem, open-loop and constant",
        ),
    ] = None,
    runs: Annotated[int, typer.Option(help="How many futures to draw.")] = 1000,
    seed: Annotated[int, typer.Option(help="Of the random shocks.")] = 0,
    periods: Annotated[int | None, typer.Option(help="By default, the horizon.")] = None,
    limit: Annotated[str | None, typer.Option(metavar="x=0.2", help="The stock limit for risk.")] = None,
    catch: Annotated[
        str | None, typer.Option(metavar="EXPRESSION", help='The harvest, such as "h*x".')
    ] = None,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Run policies against the same random shocks."""
    from harvestopt.solvers.errors import NotApplicable

    def policy(problem: Any, word: str) -> Any:
        if word in _POLICIES:
            return _POLICIES[word](problem)
        level = ho.load(word) if word.lower().endswith(".json") else constant(word)
        if isinstance(level, str):
            require_known([word], _POLICIES, "a policy")
        return level

    def compute() -> Any:
        problem, chosen = changed_problem(source, settings), {}
        with progress():
            for word in policies or ("feedback", "open-loop", "constant"):
                try:
                    chosen[word] = policy(problem, word)
                except (NotApplicable, ho.SolveError) as error:
                    if policies:
                        raise
                    typer.echo(f"{word} is left out. {error}", err=True)
        floor = constant(limit) if limit else None
        return ho.evaluate(problem, chosen, runs=runs, seed=seed, periods=periods, limit=floor, catch=catch)

    deliver(compute, out, plot, spinner=False)
