"""The command line: a thin layer over the verbs. It exits 0, 1 (no solution) or 2 (bad input)."""

from harvestopt.cli import analysis_commands, data_commands, study_commands
from harvestopt.cli.commands import app

app.add_typer(study_commands.app)
app.add_typer(data_commands.app)
app.add_typer(analysis_commands.app)


def main() -> None:
    app(prog_name="harvestopt")
