"""The same problem in forms that a solver for smooth, constrained problems finds easier."""

from collections.abc import Iterator
from functools import cache, partial

from harvestopt.models.expressions.operators import FUNCTIONS
from harvestopt.models.expressions.tree import Tree, definitions_used, names_in
from harvestopt.models.expressions.writer import text_of
from harvestopt.models.indexed.names import stem
from harvestopt.models.limits import EQUATION_LENGTH, TOTAL_LENGTH
from harvestopt.models.parsed.equations import problem_constants
from harvestopt.models.problem.problem import Problem, equations_of


def implied_limits(problem: Problem) -> tuple[list[str], list[str]]:
    """The constraints, and the terminal ones, past which an equation has no value: (x - c)^0.5 implies x - c >= 0.

    A branch of a condition implies none, since it may not be taken.
    """
    equations, constants = equations_of(problem), problem_constants(problem)
    varying = equations.depending_on([*problem.states, *problem.controls])
    bounded = {name for name in problem.states if name not in problem.signed_states}
    bounded |= {name for name, (lower, _) in problem.controls.items() if lower >= 0}

    exponent = cache(partial(equations.at, constants))

    def arguments(tree: Tree) -> Iterator[Tree]:
        if isinstance(tree, tuple) and tree[0] != "if":
            if tree[0] == "^":
                limited = not exponent(tree[2]).is_integer()
            else:
                limited = tree[0] in FUNCTIONS and FUNCTIONS[tree[0]].singular_at_zero
            if limited and tree[1] not in bounded and names_in(tree[1]) & varying:
                yield tree[1]
            for branch in tree[1:]:
                yield from arguments(branch)

    def limits(trees: list[Tree]) -> list[str]:
        trees += [equations.definitions[name] for name in definitions_used(trees, equations.definitions)]
        return list(
            dict.fromkeys(f"{text_of(argument, 1)} >= 0" for tree in trees for argument in arguments(tree))
        )

    running, final = (
        limits([*equations.trees.motion.values(), equations.reward]),
        limits([equations.terminal_reward]),
    )
    lengths = list(map(len, running + final))
    too_long = (
        max(lengths, default=0) > EQUATION_LENGTH or sum(lengths) > TOTAL_LENGTH / 2
    )  # sums over large sets
    return ([], []) if too_long else (running, final)


def running_extremes(problem: Problem) -> list[str]:
    """The states whose next value is a `min` or a `max` of things that include themselves, as in min(least, catch)."""
    equations = equations_of(problem)
    return [
        name
        for name, tree in equations.next_states.items()
        if isinstance(
            outer := equations.definitions.get(tree, tree) if isinstance(tree, str) else tree, tuple
        )
        and outer[0] in ("min", "max")
        and name in outer[1:]
    ]


def epigraph_form(problem: Problem) -> Problem:
    """Each running extreme's next value is a further control, kept below every argument of its min or above its max's.

    That has no kinks. It is a relaxation, so an optimum of it that obeys the equations as written is one of theirs.
    """
    equations, controls, dynamics, constraints = equations_of(problem), {}, {}, list(problem.constraints)
    for name in running_extremes(problem):
        tree, following = equations.next_states[name], f"next_{name}"
        while equations.defines(following) or stem(following) in (*problem.sets, *problem._members.indexed):
            following = f"_{following}"
        outer = equations.definitions[tree] if isinstance(tree, str) else tree
        assert isinstance(outer, tuple)
        controls[following], dynamics[name] = (None, None), following
        constraints += [
            f"{following} {'<=' if outer[0] == 'min' else '>='} {text_of(a, 1)}" for a in outer[1:]
        ]
    return problem.replace(controls=controls, dynamics=dynamics, constraints=constraints)
