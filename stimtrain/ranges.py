"""Types for numeric settings, each of which carries the range that it is checked against."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Annotated, Any, get_args

from stimtrain.errors import refuse


@dataclass(frozen=True)
class _Range:
    wording: str
    kind: type
    holds: Callable[[Any], bool]


Count = Annotated[int, _Range("a whole number of at least 0", Integral, lambda x: x >= 0)]
PositiveCount = Annotated[int, _Range("a whole number of at least 1", Integral, lambda x: x >= 1)]
Amount = Annotated[float, _Range("a finite number of at least 0", Real, lambda x: 0 <= x < math.inf)]
Positive = Annotated[float, _Range("a positive number", Real, lambda x: 0 < x < math.inf)]
Share = Annotated[float, _Range("above 0 and at most 1", Real, lambda x: 0 < x <= 1)]
Factor = Annotated[float, _Range("a finite number above 1", Real, lambda x: 1 < x < math.inf)]
Switch = Annotated[bool, _Range("true or false", bool, lambda x: True)]


def range_problems(settings: Any, declared: Any, prefix: str) -> list[str]:
    """Name each attribute of `settings` that is outside the range that a class or a function declares."""
    problems = []
    for name, kind in inspect.get_annotations(declared).items():
        value = getattr(settings, name, None)
        if type(None) in get_args(kind):
            kind = None if value is None else get_args(kind)[0]
        for allowed in getattr(kind, "__metadata__", ()):
            if isinstance(allowed, _Range) and not (isinstance(value, allowed.kind) and allowed.holds(value)):
                problems.append(f"{prefix}.{name} must be {allowed.wording}, got {value!r}")
    return problems


class Validated:
    """A base for dataclasses that refuse a field outside its range."""

    def __post_init__(self) -> None:
        refuse(range_problems(self, type(self), type(self).__name__))
