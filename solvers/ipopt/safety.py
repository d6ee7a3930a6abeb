"""Options with which IPOPT would take the whole process down, refused before it runs."""

import json
import subprocess
import sys
from functools import cache

from harvestopt.models.errors import ProblemError
from harvestopt.solvers.method import Options

_ABOUT_THE_LINEAR_SOLVER = ("linear_solver", "hsllib", "pardisolib")
_TRIAL = """
import json, sys, cyipopt
options = {**json.loads(sys.argv[1]), "print_level": 0, "sb": "yes"}
cyipopt.minimize_ipopt(lambda x: x @ x, [1.0], jac=lambda x: 2 * x, options=options)
"""


def require_safe(options: Options) -> None:
    if str(options.get("resto.mehrotra_algorithm", "no")).lower() != "no":
        raise ProblemError('IPOPT crashes with "resto.mehrotra_algorithm". Set "mehrotra_algorithm" alone.')
    for name in ("linear_solver", "resto.linear_solver"):
        chosen = {key: str(options[key]) for key in _ABOUT_THE_LINEAR_SOLVER if key in options}
        chosen["linear_solver"] = solver = str(options.get(name, "mumps"))
        if solver != "mumps" and _crashes(json.dumps(chosen)):
            raise ProblemError(
                f'IPOPT cannot load the linear solver "{solver}". Install it, or leave out the option "{name}".'
            )


@cache
def _crashes(options: str) -> bool:
    """A missing library can be a segmentation fault, as with ma97, so another process tries it first."""
    trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL, options], capture_output=True, check=False)
    return trial.returncode not in (0, 1)  # 1 is an ordinary exception, which the real run will explain
