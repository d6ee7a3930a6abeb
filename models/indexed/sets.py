"""A set: ordered members, which are whole numbers or labels."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from harvestopt.models import limits
from harvestopt.models.errors import ProblemError, listed, require_known, suggest
from harvestopt.models.expressions.parser import plain_text
from harvestopt.models.files.cells import cleaned, folded
from harvestopt.models.inputs import fields
from harvestopt.models.inputs.columns import read_labels

Member: TypeAlias = int | str

_EXAMPLES = 'Give its members as ["north", "bay"], or as {from = 1, to = 6}.'
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")
_PREFIXED = re.compile(r"(?P<word>[^\W\d]*?)[ ._=]*(?P<number>[0-9]+)(?P<plus> ?(?:\+|\.|[._]?plus))?")
_NO_LABEL = re.compile(r"t(\s*[-+]\s*[0-9]+)?|.*[\[\],\x00-\x1f].*|[\"'].*[\"']|", re.DOTALL)


class MemberSet:
    """A member's label is its text. Members are matched by label, so 3 in one set is "3" in another."""

    def __init__(self, name: str, members: Iterable[Member]) -> None:
        self.name, self.members = name, tuple(members)
        self.labels = tuple(map(str, self.members))
        self.positions = {label: position for position, label in enumerate(self.labels)}
        self.numbered = all(isinstance(member, int) for member in self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __contains__(self, label: str) -> bool:
        return label in self.positions

    @cached_property
    def consecutive(self) -> bool:
        first = self.members[0]
        return isinstance(first, int) and self.members == tuple(range(first, first + len(self)))

    def find(self, cell: object) -> str | None:
        """The label that a table means, which may differ in case or spaces, or be 3.0 for 3."""
        label = label_of(cell)
        if label in self.positions:
            return label
        if self.numbered:
            with suppress(ValueError):
                label = label_of(float(label))
        return self._by_spelling.get(_spelling(label))

    def named_by(self, cell: object) -> str | None:
        """As `find`, and as headings have it: age3 or R's X3 for 3, 9+ for the last age, north.bay for north bay."""
        if (label := self.find(cell)) is not None or not isinstance(cell, str):
            return label
        if not self.numbered:
            return self._by_letters.get(_letters(cell)) or self._by_letters.get(
                _letters(cell.removeprefix("X"))
            )
        match = _PREFIXED.fullmatch(folded(cell).strip())
        if match and match["word"].rstrip("s") in ("", "x", "age", folded(self.name).rstrip("s")):
            label = self.find(match["number"])
        return label if not (match and match["plus"]) or label == str(max(self.members)) else None

    def not_a_member(self, label: object) -> str:
        advice = f"It runs from {self.labels[0]} to {self.labels[-1]}." if self.consecutive else ""
        return f'"{label}" is not a member of {self.name}. {advice or suggest(label, self.labels)}'

    def as_key(self) -> Any:
        """As a problem file has it."""
        return {"from": self.members[0], "to": self.members[-1]} if self.consecutive else list(self.members)

    @cached_property
    def _by_spelling(self) -> dict[str, str | None]:
        return self._by(_spelling)

    @cached_property
    def _by_letters(self) -> dict[str, str | None]:
        return self._by(_letters)

    def _by(self, spelling: Callable[[str], str]) -> dict[str, str | None]:
        """None for a spelling that two members share."""
        found: dict[str, str | None] = {}
        for label in self.labels:
            found[spelling(label)] = None if spelling(label) in found else label
        return found


def label_of(cell: object) -> str:
    if isinstance(cell, float | np.floating) and cell.is_integer():
        return str(int(cell))
    return str(cleaned(cell))


def _spelling(label: str) -> str:
    return " ".join(folded(plain_text(label)).split())


def _letters(label: str) -> str:
    """R and Stan put a dot for every sign, so none can be told from another."""
    return re.sub(r"[\W_]", ".", folded(label.strip())) or "."


def read_sets(given: Any) -> dict[str, MemberSet]:
    sets = {name: MemberSet(name, members) for name, members in fields.table(given, "sets", _members).items()}
    for each in sets.values():
        for name in sets.keys() & each.positions.keys():
            raise ProblemError(f'"{name}" is both a set and a member of {each.name}. Rename one of them.')
    return sets


def _members(value: Any, where: str) -> list[Member]:
    if isinstance(value, Mapping):
        value = _from_file(value, where) if "file" in value else _from_ends(value, where)
    if not fields.is_sequence(value):
        order = ", which has no order" if isinstance(value, set | frozenset) else ""
        raise ProblemError(f"{where} is {fields.brief(value)}{order}. {_EXAMPLES}")
    entries = fields.entries(value, where, limits.SET_MEMBERS)
    members = [_member(entry, where) for entry in entries]
    if not members:
        raise ProblemError(f"{where} has no members. {_EXAMPLES}")
    ((commonest, count),) = Counter(map(str, members)).most_common(1)
    if count > 1:
        raise ProblemError(f'{where} has the member "{commonest}" twice. List each once.')
    return members if all(isinstance(member, int) for member in members) else [str(m) for m in members]


def _from_ends(ends: Mapping[str, Any], where: str) -> range:
    if set(ends) != {"from", "to"}:
        require_known(ends, ("from", "to"), f"a key of {where}")
        raise ProblemError(f"{where} has only {listed(ends) or 'braces'}. {_EXAMPLES}")
    first, last = (fields.whole_number(ends[end], f'"{end}" in {where}') for end in ("from", "to"))
    return range(first, last + 1)


def _from_file(source: Mapping[str, Any], where: str) -> list[Member]:
    labels = list(map(label_of, read_labels(source, where)))
    whole = all(_WHOLE.fullmatch(label) for label in labels)
    return [int(label) if whole else label for label in labels]


def _member(entry: Any, where: str) -> Member:
    if not isinstance(entry, str):
        if isinstance(entry, Real) and _WHOLE.fullmatch(label_of(entry)):
            return int(label_of(entry))
        raise ProblemError(
            f"{where} has the member {fields.brief(entry)}. Give whole numbers, or labels in quotes."
        )
    if _NO_LABEL.fullmatch(label := label_of(entry)):
        raise ProblemError(
            f"{where} has the label {fields.brief(entry)}, which could not be told apart in a name such as "
            "x[north,t-1]. Give one that is not empty or t, without square brackets, commas or outer quotes."
        )
    return label
