"""Dynamic programming on a grid of states: `feedback`, and the path that its policy takes."""

from harvestopt.solvers.method import Footprint, Method, Scope

METHOD = Method(
    name="dp",
    title="dp",
    scope=Scope.GRID,
    solver="harvestopt.solvers.dp.solver:DynamicProgrammingSolver",
    options=("points", "ranges"),
    footprint=Footprint(per_variable=800),  # and the grid, whose size is checked where it is planned
)
