"""Check values against type annotations, with one-line errors that name the setting."""

import inspect
import math
import reprlib
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar, get_type_hints

from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError

from approx_mapi.errors import MapiError, unknown

T = TypeVar("T")
MAX_STAGES = 100_000


def _not_boolean(value: object) -> object:
    value = _plain(value)
    if isinstance(value, bool):
        raise ValueError("input should be a number")
    return value


def _plain(value: Any) -> Any:
    """Convert a NumPy or torch scalar to a Python number, and return any other value unchanged."""
    return value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value


Integer = Annotated[int, BeforeValidator(_not_boolean)]
Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
Discount = Annotated[float, Field(gt=0, le=1), BeforeValidator(_not_boolean)]
TeamSize = Annotated[int, Field(ge=1, le=1024), BeforeValidator(_not_boolean)]
Side = Annotated[int, Field(ge=1, le=10_000), BeforeValidator(_not_boolean)]
Stages = Annotated[int, Field(ge=1, le=MAX_STAGES), BeforeValidator(_not_boolean)]


def whole_number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> int:
    """Return `value`, an integer of any type, as an int. Raise a MapiError unless it is from `least` to `most`."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, int):
        raise MapiError(f"{name}: must be a whole number, got {reprlib.repr(value)}")
    if not least <= value <= most:
        raise MapiError(f"{name}: must be from {least:,} to {most:,}, got {value}")
    return value


def explain(error: ValidationError, prefix: str = "") -> MapiError:
    """Return a MapiError for the first failure in `error`, prefixed with the name of its setting."""
    first = error.errors()[0]
    name = prefix + ".".join(str(part) for part in first["loc"][:1] if isinstance(part, str))
    reason = first["msg"].removeprefix("Value error, ")
    if not first["loc"] and not prefix:
        return MapiError(reason)
    return MapiError(f"{name}: {reason[0].lower()}{reason[1:]}, got {reprlib.repr(first['input'])}")


def checked_arguments(factory: Callable[..., Any], given: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Check the `given` arguments against the signature of `factory`, and return them converted to its types."""
    parameters = inspect.signature(factory).parameters
    try:
        hints = get_type_hints(factory, include_extras=True)
    except NameError:
        hints = {}
    checked = {}
    for name, value in given.items():
        if name not in parameters and any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            checked[name] = value
            continue
        if name not in parameters:
            raise unknown("setting", f"{prefix}{name}", (prefix + known for known in parameters))
        kind = hints.get(name, parameters[name].annotation)
        if kind is inspect.Parameter.empty or isinstance(kind, str):
            kind = Any
        try:
            adapter = TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True))  # type: ignore[valid-type]
            (checked[name],) = adapter.validate_python((_plain(value),))
        except ValidationError as error:
            raise explain(error, prefix + name) from None
    return checked


def check_fields(problem: Any) -> None:
    """Check and convert the fields of a dataclass problem in place."""
    vars(problem).update(checked_arguments(type(problem), vars(problem), "problem."))
