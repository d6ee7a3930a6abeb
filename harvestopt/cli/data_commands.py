"""From a table of catches to a problem file, and from a problem to a report."""

from pathlib import Path
from typing import Annotated

import typer

import harvestopt as ho
from harvestopt.cli.commands import Catch, Plot, Settings, Source, Starts, TimeLimit
from harvestopt.cli.running import explained, progress, require_optimum, save_figure
from harvestopt.cli.settings import changed_problem

app = typer.Typer()

Column = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Its heading, if that is not a usual one.")
]


@app.command()
def fit(
    data: Annotated[
        str,
        typer.Argument(metavar="TABLE", help="Years, catches and indices; or simulated-stock, an example."),
    ],
    model: Annotated[str, typer.Option(help="schaefer, fox or pella-tomlinson.")] = "schaefer",
    initial: Annotated[str, typer.Option(help="free, or unfished for B0 = K.")] = "free",
    indices: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="Indices kept in another file.")
    ] = None,
    year: Column = None,
    catch: Column = None,
    index: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="An index to use. Repeatable.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="Which sheet of a workbook.")] = None,
    draws: Annotated[int, typer.Option(help="Of the bootstrap.")] = 200,
    seed: int = 0,
    price: Annotated[float, typer.Option(help="Of a unit of catch.")] = 1,
    cost: Annotated[float, typer.Option(help="Of catching a unit from an unfished stock.")] = 0,
    discount_factor: float = 0.95,
    floor: Annotated[
        float | None, typer.Option(help="The share of K to leave; half of B_msy by default.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="As .toml, the harvesting problem; as .csv, .html and so on, the fit."
        ),
    ] = None,
    draws_out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The draws, for scenarios --table.")
    ] = None,
    plot: Plot = None,
) -> None:
    """Fit a production model to catches and abundance indices."""
    with explained():
        with progress():
            from harvestopt.reports.saving import FIGURE_FORMATS, TABLE_FORMATS, destination

            for path, formats in (
                (out, [".toml", *TABLE_FORMATS]),
                (draws_out, TABLE_FORMATS),
                (plot, FIGURE_FORMATS),
            ):
                if path:
                    destination(path, formats, sparing=[data, indices])
            columns = {"year": year, "catch": catch, "index": index, "sheet": sheet}
            result = ho.fit(data, model, initial, indices=indices, draws=draws, seed=seed, **columns)  # type: ignore[arg-type]
            problem = result.to_problem(price=price, cost=cost, discount_factor=discount_factor, floor=floor)
        typer.echo(result)
        if out:
            ho.save(problem if out.suffix.lower() == ".toml" else result, out)
        if draws_out:
            ho.save(result.draws, draws_out)
        if plot:
            save_figure(result, plot)


@app.command()
def report(
    source: Source,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write, ending in .html.")],
    settings: Settings = None,
    catch: Catch = None,
    starts: Starts = 1,
    time_limit: TimeLimit = 300,
) -> None:
    """Write the advice and its evidence as one HTML page."""
    with explained():
        with progress():
            from harvestopt.reports.saving import destination

            destination(out, [".html"])
            comparison = ho.compare(changed_problem(source, settings), starts=starts, time_limit=time_limit)
            ho.report(comparison, out, catch=catch)
        typer.echo(f"{comparison.summary()}\nThe report is in {out}.")
    require_optimum(comparison)
