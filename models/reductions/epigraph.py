"""A running `min` or `max` in the dynamics, as in min(least, catch), without its kink in every period.

Its next value becomes a further control, kept below every argument of the min or above those of the max. That is a
relaxation, so an optimum of it that obeys the equations as written is one of theirs.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from harvestopt.models.arrays import Mask
from harvestopt.models.expressions.parser import Relation
from harvestopt.models.expressions.tree import Tree
from harvestopt.models.expressions.writer import text_of
from harvestopt.models.parsed.model import Model
from harvestopt.models.parsed.timeline import Path, Timeline
from harvestopt.models.reductions.reduction import Reduction


class Epigraph(Reduction):
    def accepts(self) -> bool:
        return bool(self._extremes)

    def apply(self) -> Model:
        model, equations = self.model, self.model.equations
        following, limits = {}, []
        for state, (operation, arguments) in self._extremes.items():
            control, sign = f"next_{state}", "<=" if operation == "min" else ">="
            while equations.defines(control):
                control = f"_{control}"
            following[state] = control
            limits += [Relation(f"{control} {sign} {text_of(a, 1)}", control, sign, a) for a in arguments]
        controls = {**model.controls, **dict.fromkeys(following.values(), (-math.inf, math.inf))}
        return replace(model, controls=controls).with_equations(
            roles={**equations.roles, **dict.fromkeys(following.values(), "control")},
            next_states={**equations.next_states, **following},
            constraints=[*equations.constraints, *limits],
        )

    def lift(self, path: Path) -> Path:
        """A path of the original, as one of the relaxation."""
        return Path(path.states, np.hstack([path.controls, path.states[1:, self._columns]]))

    def invert(self, path: Path) -> Path:
        """Before the worst period the relaxation is free to understate an extreme, so each is worked out again."""
        timeline, next_states = Timeline(self.model, len(path.controls)), self.model.equations.next_states
        step = timeline.interpreter(next_states[state] for state in self._extremes)
        path = Path(path.states.copy(), path.controls[:, : timeline.control_count])
        for t, row in enumerate(timeline.rows(path)[:-1]):
            row[: timeline.state_count] = path.states[t]
            path.states[t + 1, self._columns] = step.exact(row[None])[0]
        return path

    @cached_property
    def _extremes(self) -> dict[str, tuple[str, tuple[Tree, ...]]]:
        """The states whose next value is the min or the max of things that include themselves, with those things."""
        equations, extremes = self.model.equations, {}
        for state, tree in equations.next_states.items():
            outer = equations.definitions.get(tree, tree) if isinstance(tree, str) else tree
            if isinstance(outer, tuple) and outer[0] in ("min", "max") and state in outer[1:]:
                extremes[state] = outer[0], outer[1:]
        return extremes

    @cached_property
    def _columns(self) -> Mask:
        return np.isin(list(self.model.states), list(self._extremes))
