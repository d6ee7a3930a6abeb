"""What is recorded about one paper: published beside computed, and the curves of its figures."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from harvestopt.analysis.dynamics import Dynamics, eigenvalues_of, kind_of
from harvestopt.analysis.portraits import phase_portrait
from harvestopt.models.arrays import Array, Mask
from harvestopt.models.problem.problem import Problem, model_of
from harvestopt.models.simulation.run import Run

REPRODUCED = "reproduced"
WITH_READING = "reproduced under a stated reading"
NOT_REPRODUCIBLE = "not reproducible"
CONFIRMED, COUNTEREXAMPLE = "confirmed", "counterexample"
_DRAWS = 20_000

_FIXED = 1e-7  # relatively: a published formula that the map moves by less is a fixed point


class Draws(SimpleNamespace):
    """Seeded random values for the parameters and controls named, each an attribute; the rest as in the problem."""

    def __init__(self, problem: Problem, **ranges: tuple[float, float]) -> None:
        random = np.random.default_rng(0)
        super().__init__(**{name: random.uniform(*span, _DRAWS).round(3) for name, span in ranges.items()})
        self._varying = [name for name in ranges if name in model_of(problem).constants]
        self._dynamics = Dynamics(problem, self._varying, rows=_DRAWS)
        self._names = [*problem.controls, *self._varying]

    def but(self, **values: Array) -> "Draws":
        other = Draws.__new__(Draws)
        vars(other).update(vars(self), **values)
        return other

    def _rows(self, point: Sequence[Any]) -> Array:
        return np.column_stack(np.broadcast_arrays(*point, *(getattr(self, name) for name in self._names)))

    def jacobians(self, *point: Any) -> Array:
        return self._dynamics.jacobians(self._rows(point))

    def kind(self, *point: Any) -> np.ndarray:
        return kind_of(eigenvalues_of(self.jacobians(*point)))

    def is_fixed(self, *point: Any) -> Mask:
        """Whether it is a fixed point with no negative stock."""
        rows = self._rows(point)
        states = rows[:, : len(point)]
        return np.asarray(
            (np.isclose(self._dynamics.values(rows), states, rtol=_FIXED, atol=0) & (states >= 0)).all(axis=1)
        )

    def polynomial(self, *point: Any) -> tuple[Array, Array, Array]:
        """A, B and C in λ³ + Aλ² + Bλ + C."""
        a, b, c = eigenvalues_of(self.jacobians(*point)).T
        return -(a + b + c).real, (a * b + a * c + b * c).real, -(a * b * c).real

    def describe(self, index: int) -> str:
        return ", ".join(f"{name}={getattr(self, name)[index]:g}" for name in self._names)


class Ledger:
    def __init__(self, paper: str) -> None:
        self.paper = paper
        self.rows: list[tuple[str, ...]] = []
        self.curves: dict[str, dict[str, pd.DataFrame]] = {}

    def record(
        self, item: str, published: str, computed: str, matches: bool, *, reading: str = "", why: str = ""
    ) -> None:
        verdict = NOT_REPRODUCIBLE if not matches else WITH_READING if reading else REPRODUCED
        self.rows.append((self.paper, item, published, computed, verdict, reading if matches else why))

    def number(self, item: str, published: str, computed: float | Sequence[float], **notes: str) -> None:
        """It matches if it rounds to the digits printed."""
        values, printed = np.atleast_1d(computed), published.split(", ")
        matches = all(
            round(v, len(text.partition(".")[2])) == float(text)
            for v, text in zip(values, printed, strict=True)
        )
        self.record(item, published, ", ".join(f"{value:.7g}" for value in values), matches, **notes)

    def stable_point(
        self, item: str, problem: Problem, controls: Mapping[str, float], present: int, steps: int
    ) -> dict[str, Any]:
        """That the orbit goes to a stable point with so many stocks. Returns its row, with `orbits`."""
        portrait = phase_portrait(problem, controls, orbits=1, steps=steps)
        points, names = portrait.fixed_points, list(problem.states)
        row = points.loc[(points[names] - portrait.orbits[names].iloc[-1]).abs().sum(axis=1).idxmin()]
        place, end = row[names].to_numpy(float), portrait.orbits[names].to_numpy()
        arrives = np.abs(end[-1] - place).max() < 0.2 * np.abs(end[0] - place).max()
        where = ", ".join(f"{x:.7g}" for x in place)
        computed = f"({where}), a {row['kind']}, spectral radius {row['spectral_radius']:.6f}"
        matches = row["kind"] == "sink" and np.count_nonzero(place) == present and arrives
        left = "" if len(end) > steps else f"On the way there a density turns negative, in period {len(end)}."
        self.record(item, "stable", computed, bool(matches), reading=left)
        portrait.orbits.attrs["fixed_points"] = points.loc[[row.name], [*names, "kind"]].to_dict("list")
        return {**row, "orbits": portrait.orbits}

    def claim(
        self,
        item: str,
        published: str,
        draws: Draws,
        premise: Mask,
        outcome: Mask | np.ndarray,
        expected: Any = True,
    ) -> None:
        """That the outcome is as expected wherever the premise holds."""
        cases = int(premise.sum())
        failures = np.flatnonzero(premise & (outcome != expected))
        if not len(failures):
            verdict, note = (CONFIRMED, "") if cases else (NOT_REPRODUCIBLE, "No draw meets the condition.")
            self.rows.append(
                (self.paper, item, published, f"holds in all {cases:,} draws that meet it", verdict, note)
            )
            return
        found = (
            f": it is a {outcome[failures[0]]}".replace("a non-", "non-") if isinstance(expected, str) else ""
        )
        note = f"For example {draws.describe(failures[0])}{found}."
        self.rows.append(
            (
                self.paper,
                item,
                published,
                f"fails in {len(failures):,} of {cases:,} draws",
                COUNTEREXAMPLE,
                note,
            )
        )

    def figure(self, number: int, caption: str, panels: Mapping[str, pd.DataFrame]) -> None:
        self.curves[f"{self.paper}, Figure {number}: {caption}"] = dict(panels)


def side_by_side(runs: Mapping[str, Run], expression: str) -> pd.DataFrame:
    """A column of each run's frame, or a product of columns."""
    return pd.DataFrame(
        {
            label: run.to_frame()[expression.split("*")].prod(axis=1, skipna=False)
            for label, run in runs.items()
        }
    )
