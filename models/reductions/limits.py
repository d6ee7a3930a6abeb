"""The limits past which an equation has no value, stated as constraints: (x - c)^0.5 implies x - c >= 0.

Such a limit gives a method nothing to push against until it is stated.
"""

from collections.abc import Iterator
from functools import cache, cached_property, partial

from harvestopt.models.expressions.operators import FUNCTIONS
from harvestopt.models.expressions.parser import Relation
from harvestopt.models.expressions.tree import Tree, definitions_used, names_in
from harvestopt.models.expressions.writer import text_of
from harvestopt.models.parsed.model import Model
from harvestopt.models.reductions.reduction import Reduction


class ImpliedLimits(Reduction):
    def accepts(self) -> bool:
        return bool(self.relations)

    def apply(self) -> Model:
        equations = self.model.equations
        return self.model.with_equations(
            constraints=_distinct([*equations.constraints, *self._running]),
            terminal_constraints=_distinct([*equations.terminal_constraints, *self._final]),
        )

    @property
    def relations(self) -> list[Relation]:
        return [*self._running, *self._final]

    @cached_property
    def _running(self) -> list[Relation]:
        equations = self.model.equations
        return self._limits_of([*(equations.rates or equations.next_states).values(), equations.reward])

    @cached_property
    def _final(self) -> list[Relation]:
        return self._limits_of([self.model.equations.terminal_reward])

    def _limits_of(self, trees: list[Tree]) -> list[Relation]:
        """A branch of a condition implies none, since it may not be taken."""
        model, equations = self.model, self.model.equations
        bounded = {name for name in model.states if name not in model.signed_states}
        bounded |= {name for name, (lower, _) in model.controls.items() if lower >= 0}
        value_of = cache(partial(equations.at, model.constants))

        def arguments(tree: Tree) -> Iterator[Tree]:
            if not isinstance(tree, tuple) or tree[0] == "if":
                return
            if tree[0] == "^":
                limited = not value_of(tree[2]).is_integer()
            else:
                limited = tree[0] in FUNCTIONS and FUNCTIONS[tree[0]].singular_at_zero
            if limited and tree[1] not in bounded and names_in(tree[1]) & equations.varying:
                yield tree[1]
            for branch in tree[1:]:
                yield from arguments(branch)

        trees += [equations.definitions[name] for name in definitions_used(trees, equations.definitions)]
        found = dict.fromkeys(argument for tree in trees for argument in arguments(tree))
        return _distinct([Relation(f"{text_of(each, 1)} >= 0", each, ">=", 0.0) for each in found])


def _distinct(relations: list[Relation]) -> list[Relation]:
    return list({relation.text: relation for relation in relations}.values())
