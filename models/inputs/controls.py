"""What a control may be: anything between two bounds, or one of a list of values."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, Self

from harvestopt.models import limits
from harvestopt.models.errors import ProblemError, require_known
from harvestopt.models.inputs import fields

_EXAMPLE = "{values = [0, 1]}"


class _Described(tuple[float, float]):
    """A pair of bounds that stands for a fuller description, by which it is compared."""

    _description: tuple[Any, ...]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._description == other._description

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self._description)


class Discrete(_Described):
    """A control that takes only `values`. As a pair it is its bounds, like any other control."""

    values: tuple[float, ...]

    def __new__(cls, values: Iterable[float]) -> Self:
        ordered = tuple(sorted(set(values)))
        self = super().__new__(cls, (ordered[0], ordered[-1]))
        self.values = self._description = ordered
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (self.values,)

    def __repr__(self) -> str:
        return repr(self.as_key())

    def __str__(self) -> str:
        shown = [f"{value:g}" for value in self.values]
        return ", ".join(shown if len(shown) <= 6 else [*shown[:3], "…", shown[-1]])

    def as_key(self) -> dict[str, list[float]]:
        """As a problem file has it."""
        return {
            "values": [
                int(value) if value.is_integer() and abs(value) < 2**53 else value for value in self.values
            ]
        }


class ByExpression(_Described):
    """Bounds of which one or both are `written` as expressions. As a pair it is their widest range."""

    written: tuple[float | str, float | str]

    def __new__(cls, widest: Iterable[float], written: tuple[float | str, float | str]) -> Self:
        self = super().__new__(cls, widest)
        self.written = self._description = written
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self), self.written

    def __repr__(self) -> str:
        return repr(self.written)


def read_control(value: Any, where: str) -> tuple[Any, Any]:
    """A bound that is an expression is left as text."""
    if isinstance(value, Discrete):
        return value
    if isinstance(value, ByExpression):
        return value.written
    if not isinstance(value, Mapping):
        return _bounds(value, where)
    if list(value) != ["values"]:
        require_known(
            [key for key in value if str(key).casefold().startswith("val")], ["values"], f"a key of {where}"
        )
        raise ProblemError(
            f"{where} is {dict(value)}. Give its bounds as [lower, upper], or all that it may be as {_EXAMPLE}."
        )
    values = fields.several(value["values"], f"The values of {where}", fields.number)
    if not values:
        raise ProblemError(f"{where} has no values. List all that it may be, as in {_EXAMPLE}.")
    limits.require_at_most(
        len(values), limits.CONTROL_VALUES, f"The number of values of {where}", "Give it bounds instead."
    )
    return Discrete(values)


def _bounds(value: Any, where: str) -> tuple[Any, Any]:
    pair = list(islice(value, 3)) if fields.is_sequence(value) else value
    if not (isinstance(pair, list) and len(pair) == 2 and any(map(fields.is_formula, pair))):
        return fields.bounds(pair if isinstance(value, Iterator) else value, where)
    numbers = fields.bounds([None if fields.is_formula(bound) else bound for bound in pair], where)
    lower, upper = (
        fields.equation(bound, f"A bound of {where}") if fields.is_formula(bound) else number
        for bound, number in zip(pair, numbers, strict=True)
    )
    return lower, upper


def discrete_controls(controls: Mapping[str, tuple[float, float]]) -> dict[str, Discrete]:
    return {name: control for name, control in controls.items() if isinstance(control, Discrete)}


def written_bounds(control: Any) -> Any:
    """With any expressions, in place of their widest range."""
    return control.written if isinstance(control, ByExpression) else control
