"""A key of a problem's table, such as "N[age, reef]" or "N[1, reef]", and which key a member takes its value from."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import Any, TypeAlias
from unicodedata import normalize

from harvestopt.models.errors import ProblemError, suggest
from harvestopt.models.expressions.parser import unquoted
from harvestopt.models.indexed.names import member_name
from harvestopt.models.indexed.sets import MemberSet
from harvestopt.models.inputs import fields

Labels: TypeAlias = tuple[str, ...]

_INDEXED = re.compile(r"\s*([^\[\]]*?)\s*\[([^\[\]]*)\]\s*")


@dataclass(frozen=True)
class Key:
    name: str
    indices: tuple[MemberSet | str, ...] = ()  # each a whole set, or one member's label
    timed: bool = field(default=False, compare=False)  # it has a value for each period too
    periods_first: bool = field(default=False, compare=False)  # as in "price[t, reef]"

    def __str__(self) -> str:
        if not self.sets:
            return member_name(self.name, self.member(()))
        parts = [index if isinstance(index, str) else index.name for index in self.indices]
        parts += ["t"] * self.timed
        return f"{self.name}[{', '.join(parts)}]"

    @property
    def sets(self) -> list[MemberSet]:
        return [index for index in self.indices if isinstance(index, MemberSet)]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.sets))

    def members(self) -> Iterator[Labels]:
        return product(*([index] if isinstance(index, str) else index.labels for index in self.indices))

    def names(self) -> list[str]:
        return [member_name(self.name, labels) for labels in self.members()]

    def member(self, in_sets: Iterable[str]) -> Labels:
        """Given a label for each of its sets."""
        labels = iter(in_sets)
        return tuple(index if isinstance(index, str) else next(labels) for index in self.indices)

    def covers(self, labels: Labels) -> bool:
        return len(labels) == len(self.indices) and all(
            label == index if isinstance(index, str) else label in index
            for label, index in zip(labels, self.indices, strict=True)
        )

    def is_within(self, other: "Key") -> bool:
        """Whether it is the more specific of the two."""
        narrower = (self.size, len(self.sets)) < (other.size, len(other.sets))
        return narrower and all(
            mine <= theirs for mine, theirs in zip(self.choices, other.choices, strict=True)
        )

    @property
    def choices(self) -> list[set[str]]:
        return [{index} if isinstance(index, str) else set(index.labels) for index in self.indices]


def read_key(text: Any, sets: Mapping[str, MemberSet], table: str) -> Key:
    if not (match := isinstance(text, str) and _INDEXED.fullmatch(text)):
        return Key(fields.name(text, table))
    parts = [part.strip() for part in match[2].split(",")]
    timed, first = "t" in parts, parts[0] == "t" and len(parts) > 1
    if timed:
        if table != "parameters":
            raise ProblemError(
                f'{table} has the key "{text}". Only a parameter is given by period: leave out the t. '
                "The dynamics give the next value, and history the values before the first period."
            )
        del parts[0 if first else -1]
        if "t" in parts or (first and len(parts) > 1):
            raise ProblemError(f'{table} has the key "{text}". Write t once, as the last index.')
    indices = tuple(
        sets.get(part) or _label(unquoted(part), sets, f'{table} has the key "{text}"') for part in parts
    )
    return Key(fields.name(match[1], table), indices, timed, first)


def _label(text: str, sets: Mapping[str, MemberSet], where: str) -> str:
    if any(text in each for each in sets.values()):
        return text
    for label in (label for each in sets.values() for label in each.labels):
        if normalize("NFC", label) == normalize("NFC", text):
            return label
    if not sets:
        raise ProblemError(
            f"{where}, but there are no sets. Add one, as in sets = {{{text or 'age'} = [1, 2, 3]}}."
        )
    if len(sets) == 1 and not text.isidentifier():
        raise ProblemError(f"{where}, but {next(iter(sets.values())).not_a_member(text)}")
    advice = suggest(text, [*sets, *(label for each in sets.values() for label in each.labels)])
    raise ProblemError(f'{where}, but "{text}" is neither a set nor a member of one. {advice}')


def widest_first(keys: list[Key], table: str) -> list[Key]:
    """The keys of one name, in the order in which each overrides those before it."""
    for key in keys:
        if len(key.indices) != len(keys[0].indices):
            raise ProblemError(
                f'{table} has both "{keys[0]}" and "{key}". Give a name the same number of indices in every key.'
            )
    for one, other in combinations([key for key in keys if key.sets], 2):
        shared = [a & b for a, b in zip(one.choices, other.choices, strict=True)]
        if not all(shared) or one.is_within(other) or other.is_within(one):
            continue
        deciding = [key for key in keys if key.is_within(one) and key.is_within(other)]
        for labels in product(*map(sorted, shared)):
            if not any(key.covers(labels) for key in deciding):
                member = Key(one.name, labels)
                raise ProblemError(
                    f'In {table}, both "{one}" and "{other}" give {member}, and neither is the more specific. '
                    f'Add the key "{member}".'
                )
    return sorted(keys, key=lambda key: (-key.size, -len(key.sets)))


def sets_of(keys: list[Key], sets: Mapping[str, MemberSet], table: str) -> tuple[MemberSet, ...]:
    """For each index of one name, the smallest set that has all its labels. The keys' own sets are preferred."""
    found = []
    for indices in zip(*(key.indices for key in keys), strict=True):
        own = [index for index in indices if isinstance(index, MemberSet)]
        labels = dict.fromkeys(label for i in indices for label in ([i] if isinstance(i, str) else i.labels))
        candidates = [each for each in (*own, *sets.values()) if each.positions.keys() >= labels.keys()]
        if not candidates:
            widest = max(own or sets.values(), key=lambda each: len(each.positions.keys() & labels.keys()))
            stray = next(label for label in labels if label not in widest)
            raise ProblemError(
                f'In {table}, no set has all the members of "{keys[0].name}": {widest.not_a_member(stray)}'
            )
        found.append(min(candidates, key=len))
    return tuple(found)
