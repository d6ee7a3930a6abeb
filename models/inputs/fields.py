"""Each value a user gives for a problem, checked on its own and brought to one plain form."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import islice
from numbers import Real
from operator import length_hint
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from harvestopt.models import limits
from harvestopt.models.errors import ProblemError
from harvestopt.models.expressions.operators import RESERVED
from harvestopt.models.expressions.parser import NAME

Value = TypeVar("Value")
_RESERVED = {"t": "the period", "pi": "the number π"} | dict.fromkeys(RESERVED, "a function")


def brief(value: object) -> str:
    shown = repr(value)
    return shown if len(shown) <= 60 else shown[:57] + "..."


def _is_sympy(value: object) -> bool:
    return any(base.__module__ == "sympy.core.basic" for base in type(value).__mro__)


def is_formula(value: object) -> bool:
    return isinstance(value, str) or (_is_sympy(value) and not isinstance(value, Real))


def is_sequence(value: object) -> bool:
    unordered = str | bytes | Mapping | set | frozenset
    return isinstance(value, Iterable) and not isinstance(value, unordered) and getattr(value, "ndim", 1) > 0


def is_numeric(value: object) -> bool:
    """Whether it is meant as a number or as a path of numbers."""
    if isinstance(value, Real | np.ndarray):
        return True
    return (
        is_sequence(value) and not hasattr(value, "columns") and _are_periods(getattr(value, "index", None))
    )


def _are_periods(labels: Any) -> bool:
    """False for a Series that is indexed by the names of controls."""
    return not (
        isinstance(labels, Iterable) and any(isinstance(x, str) and NAME.fullmatch(x) for x in labels)
    )


def entries(values: Any, where: str, most: int = limits.VALUES) -> list[Any]:
    if getattr(values, "ndim", 1) > 1 and hasattr(values, "columns"):
        raise ProblemError(f"{where} is a DataFrame. Give one of its columns.")
    with suppress(OverflowError):  # the length of a vast range
        # A generator may never end.
        if length_hint(values) <= most and len(found := list(islice(values, most + 1))) <= most:
            return found
    raise ProblemError(f"{where} has more than {most:,} values, which is the limit. Give fewer.")


def number(value: Any, where: str, *, infinite: bool = False) -> float:
    if isinstance(value, ProblemError):  # a table's cell that holds no number, and now turns out to be needed
        raise value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        advice = " without quotes; a formula belongs in definitions" if isinstance(value, str) else ""
        raise ProblemError(f"{where} is {brief(value)}. Give a number{advice}.")
    try:
        result = float(value)
    except OverflowError:
        raise ProblemError(f"{where} is too large. Use larger units.") from None
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise ProblemError(f"{where} is {'NaN' if math.isnan(result) else result}. Give a finite number.")
    return result


def whole_number(value: Any, where: str, least: float = -math.inf) -> int:
    result = number(value, where)
    if not result.is_integer() or result < least:
        floor = f" of at least {least}" if math.isfinite(least) else ""
        raise ProblemError(f"{where} is {value}. Give a whole number{floor}.")
    return int(result)


def time_limit(value: Any) -> float:
    seconds = math.inf if value is None else number(value, "time_limit", infinite=True)
    if seconds <= 0:
        raise ProblemError(
            f"time_limit is {seconds:g}. Give a number of seconds above 0, or None for no limit."
        )
    return seconds


def number_or_series(value: Any, where: str) -> float | tuple[float, ...]:
    if is_sequence(value):
        return tuple(number(entry, f"{where}[{t}]") for t, entry in enumerate(entries(value, where)))
    return number(value, where)


def bounds(value: Any, where: str) -> tuple[float, float]:
    pair = list(islice(value, 3)) if is_sequence(value) else []
    if len(pair) != 2:
        raise ProblemError(f"{where} is {brief(value)}. Give its bounds as [lower, upper], such as [0, 1].")
    lower, upper = (
        default if bound is None else number(bound, f"The {side} bound of {where}", infinite=True)
        for bound, side, default in zip(pair, ("lower", "upper"), (-math.inf, math.inf), strict=True)
    )
    if lower > upper:
        raise ProblemError(
            f"{where} has its lower bound {lower:g} above its upper bound {upper:g}. "
            f"Did you mean [{upper:g}, {lower:g}]?"
        )
    if lower == math.inf or upper == -math.inf:
        raise ProblemError(f"{where} has both bounds at {lower}. For no bounds give [-inf, inf].")
    return lower, upper


def text(value: Any, where: str) -> str:
    if not isinstance(value, str):
        raise ProblemError(f"{where} is {brief(value)}. Give text, in quotes.")
    return value


def name(value: Any, where: str) -> str:
    result = text(str(value) if _is_sympy(value) else value, f"A name in {where}")
    if not NAME.fullmatch(result):
        raise ProblemError(
            f'{where} has the name "{result}". Use letters, digits and underscores, and start with a letter.'
        )
    if result in _RESERVED:
        raise ProblemError(f'{where} has the name "{result}", which is {_RESERVED[result]}. Rename it.')
    return result


def equation(value: Any, where: str) -> str:
    if _is_sympy(value):
        from harvestopt.models.expressions.from_sympy import as_text

        return as_text(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        return repr(number(value, where))
    if not isinstance(value, str) or not value.strip():
        raise ProblemError(f'{where} is {brief(value)}. Give an equation as text, such as "h*x".')
    return value


def items(value: Any, where: str) -> Iterable[tuple[Any, Any]]:
    if value is not None and not hasattr(value, "items"):
        raise ProblemError(f"{where} is {brief(value)}. Give a mapping from names to values.")
    return () if value is None else value.items()


def table(value: Any, where: str, read: Callable[[Any, str], Value]) -> Mapping[str, Value]:
    """By plain name. `by_member` reads one that may have indexed keys."""
    return MappingProxyType(
        {name(key, where): read(entry, f'{where}["{key}"]') for key, entry in items(value, where)}
    )


def several(value: Any, where: str, read: Callable[[Any, str], Value]) -> tuple[Value, ...]:
    """A list of values; one value alone is a list of one."""
    if value is None:
        return ()
    found = (
        entries(value, where)
        if is_sequence(value)
        else sorted(value, key=str)
        if isinstance(value, set)
        else [value]
    )
    return tuple(read(entry, f"{where}[{index}]") for index, entry in enumerate(found))
