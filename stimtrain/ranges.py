"""Types for settings, each with the range that it is checked against, and the wording of what is wrong."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from stimtrain.errors import refuse

Target = TypeVar("Target", bound=Callable[..., Any])

_PLAIN = BeforeValidator(lambda value: value.item() if isinstance(value, np.generic) else value)


def number(wording: str, **bounds: float) -> Any:
    """Return the annotation of a finite number within pydantic's `bounds`, which `wording` describes."""
    return Field(description=wording, allow_inf_nan=False, **bounds)  # type: ignore[call-overload]


Count = Annotated[int, Field(description="a whole number of at least 0", ge=0), _PLAIN]
PositiveCount = Annotated[int, Field(description="a whole number of at least 1", ge=1), _PLAIN]
Number = Annotated[float, number("a finite number"), _PLAIN]
Amount = Annotated[float, number("a finite number of at least 0", ge=0), _PLAIN]
Positive = Annotated[float, number("a finite number above 0", gt=0), _PLAIN]
NonPositive = Annotated[float, number("a finite number of at most 0", le=0), _PLAIN]
Share = Annotated[float, number("above 0 and at most 1", gt=0, le=1), _PLAIN]
Probability = Annotated[float, number("between 0 and 1", ge=0, le=1), _PLAIN]
Switch = Annotated[bool, Field(description="true or false"), _PLAIN]


def problems(section: str, kinds: Mapping[str, Any], values: Mapping[str, Any]) -> list[str]:
    """Name each of the `values` that is not of its kind, as the key `section.name`.

    Only the types above, others with a description and `Literal`s are checked, each of them also `| None`.
    """
    found = []
    for name, value in values.items():
        if wording := _wording(kinds.get(name)):
            try:
                _adapter(kinds[name]).validate_python(value, strict=True)
            except ValidationError:
                found.append(f"{section}{'.' * bool(section)}{name} must be {wording}, got {value!r}")
    return found


def checked(section: str = "") -> Callable[[Target], Target]:
    """Make a function or a class refuse, in one `InputError`, all arguments that are outside their range."""

    def decorate(target: Any) -> Any:
        if isinstance(target, type):
            target.__init__ = decorate(target.__init__)  # type: ignore[misc]
            return target
        signature = inspect.signature(target)
        kinds = {name: parameter.annotation for name, parameter in signature.parameters.items()}

        @functools.wraps(target)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            refuse(problems(section, kinds, signature.bind(*args, **kwargs).arguments))
            return target(*args, **kwargs)

        return wrapper

    return decorate


def _wording(kind: Any) -> str | None:
    members = get_args(kind)
    if get_origin(kind) is Literal:
        return " or ".join(map(str, members))
    if get_origin(kind) is Annotated:
        return next(filter(None, (getattr(part, "description", None) for part in members[1:])), None)
    return _wording(members[0]) if members[1:] == (type(None),) else None


_adapter = functools.cache(TypeAdapter)
