"""From a problem's text to its `Model`: each equation parsed once, and written out for each of its members."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from harvestopt.models import limits
from harvestopt.models.errors import ProblemError
from harvestopt.models.expressions.conditions import TRUE
from harvestopt.models.expressions.hints import about_name
from harvestopt.models.expressions.parser import Relation, needs_expanding, parse_expression, parse_relations
from harvestopt.models.expressions.tree import Tree, names_in
from harvestopt.models.indexed.constraints import written_out
from harvestopt.models.indexed.expansion import Expansion
from harvestopt.models.indexed.indices import Place, Scope
from harvestopt.models.indexed.lags import lag_dynamics
from harvestopt.models.indexed.members import Members
from harvestopt.models.indexed.names import split_name
from harvestopt.models.inputs import fields
from harvestopt.models.inputs.controls import discrete_controls
from harvestopt.models.parsed.equations import Equations, Scheme
from harvestopt.models.parsed.model import Model
from harvestopt.models.problem.statement import Statement


def parse(problem: Statement) -> Model:
    """As it is stated, before any reduction."""
    return Model(
        name=problem.name,
        members=problem._members,
        states=problem.states,
        signed_states=problem.signed_states,
        history=problem.history,
        controls=problem.controls,
        parameters=problem.parameters,
        shocks=problem.shocks,
        horizon=problem.horizon,
        discount_factor=problem.discount_factor,
        first_period=problem.first_period,
        equations=_equations_of(problem),
    )


def parse_argument(model: Model, text: object, where: str) -> Tree:
    """A further expression in the model's names, such as a verb's `catch`."""
    roles = model.equations.roles
    tree = TreeReader(model.members, roles).expression(fields.equation(text, where), where)
    _require_defined(tree, roles, where)
    return tree


def _equations_of(problem: Statement) -> Equations:
    roles = _roles_of(problem)
    reader, key = TreeReader(problem._members, roles), "rates" if problem.rates else "dynamics"
    definitions = {
        name: reader.entry("definitions", name, text) for name, text in problem.definitions.items()
    }
    motion = {name: reader.entry(key, name, getattr(problem, key)[name]) for name in problem.states}
    equations = Equations(
        roles=roles,
        discrete=list(discrete_controls(problem.controls)),
        definitions=_in_order(definitions),
        reported=list(definitions),
        rates=motion if problem.rates else {},
        scheme=Scheme(problem.scheme, problem.step or 1.0, problem.order or 1.0) if problem.scheme else None,
        next_states={} if problem.rates else motion,
        reward=reader.expression(problem.reward or "0", "reward"),
        terminal_reward=reader.expression(problem.terminal_reward or "0", "terminal_reward"),
        has_terminal_reward=problem.terminal_reward is not None,
        constraints=reader.relations(problem.constraints, "constraints"),
        terminal_constraints=reader.relations(problem.terminal_constraints, "terminal_constraints"),
        bounds={
            name: (reader.entry("controls", name, lower), reader.entry("controls", name, upper))
            for name, (lower, upper) in problem._bounds.items()
        },
        # These two come last, since the reader gathers them from all the rest.
        lags=lag_dynamics(reader.expansion.lags),
        knots=list(reader.expansion.knots),
    )
    names = roles | dict.fromkeys(equations.lags, "state")
    for source, tree in equations.sources.items():
        _require_defined(tree, names, str(source))
    return equations


def _require_defined(tree: Tree, roles: Mapping[str, str], where: str) -> None:
    for name in sorted(name for name in names_in(tree) if name not in roles):
        raise ProblemError(f'{where} uses "{name}", which is not defined. {about_name(name, roles)}')


def _in_order(definitions: dict[str, Tree]) -> dict[str, Tree]:
    needs = {
        name: sorted(n for n in names_in(tree) if n in definitions) for name, tree in definitions.items()
    }
    try:
        return {name: definitions[name] for name in TopologicalSorter(needs).static_order()}
    except CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise ProblemError(
            f"The definitions are circular: {circle}. Write one of them without the others; "
            "for a value from the previous period write a lag, as in y[t-1]."
        ) from None


class TreeReader:
    def __init__(self, members: Members, roles: Mapping[str, str]) -> None:
        self._members, self.expansion = members, Expansion(members, roles)
        self._parsed: dict[str, Tree] = {}
        self._length = 0

    def entry(self, table: str, member: str, text: str | float) -> Tree:
        """In a member's text, the name of each set in its key stands for that member."""
        if not isinstance(text, str):
            return text
        key = self._members.keys[table, member]
        where, scope = f'{table}["{key}"]', {}
        for index, label in zip(key.indices, split_name(member)[1], strict=True):
            if not isinstance(index, str) and key.indices.count(index) == 1:
                scope[index.name] = Place(index, index.positions[label])
        if text not in self._parsed:
            self.expansion.require_affordable(self._parse(text, where), key.size, where)
        return self._expanded(text, scope, f"{where}, for {member}," if key.sets else where)

    def expression(self, text: str, where: str) -> Tree:
        self.expansion.require_affordable(self._parse(text, where), 1, where)
        return self._expanded(text, {}, where)

    def relations(self, texts: Iterable[str], key: str) -> list[Relation]:
        relations: list[Relation] = []
        for number, text in enumerate(texts):
            self._count(text)
            for relation in parse_relations(text, where := f"{key}[{number}]"):
                plain = relation.when == TRUE and not self._needs_expanding(text)
                relations += [relation] if plain else written_out(relation, self.expansion, where)
        return list({relation.text: relation for relation in relations}.values())

    def _expanded(self, text: str, scope: Scope, where: str) -> Tree:
        parsed = self._parsed[text]
        return self.expansion.tree(parsed, scope, where) if self._needs_expanding(text) else parsed

    def _needs_expanding(self, text: str) -> bool:
        return bool(self._members.sets) or needs_expanding(text)

    def _parse(self, text: str, where: str) -> Tree:
        self._count(text)
        parsed = self._parsed[text] = parse_expression(text, where)
        return parsed

    def _count(self, text: str) -> None:
        self._length += len(text) + 10  # so that very many short equations count too
        if self._length > limits.TOTAL_LENGTH:
            raise ProblemError(
                f"The equations pass the limit of {limits.TOTAL_LENGTH:,} characters in all. "
                "Write repeated parts once, as definitions or with sets."
            )


def _roles_of(problem: Statement) -> dict[str, str]:
    """What each name is, by member."""
    roles, members = {"t": "period"}, problem._members
    others = dict.fromkeys(members.sets, "set") | {
        name: f"indexed {whole.table[:-1]}" for name, whole in members.indexed.items()
    }
    for name in members.sets.keys() & members.indexed.keys():
        raise ProblemError(f'"{name}" is both a set and an {others[name]}. Rename one of them.')
    result_columns = {"reward", *(f"costate_{state}" for state in problem.states)}
    for role in ("state", "control", "parameter", "shock", "definition"):
        for name in getattr(problem, f"{role}s"):
            if other := roles.get(name) or others.get(name):
                article = "an" if other.startswith("indexed") else "a"
                raise ProblemError(f'"{name}" is both {article} {other} and a {role}. Rename one of them.')
            if name in result_columns and role != "parameter":
                raise ProblemError(
                    f'The {role} "{name}" has the name of a column in every result. Rename it; '
                    "in a file, keys such as reward belong above the first [table]."
                )
            roles[name] = role
    return roles
