"""Validators for the interventions' numbers."""

import math
from typing import Any

import attrs

from msinterv._util.times import as_time
from msinterv.errors import DataError


def _validate(instance: object, field: "attrs.Attribute[Any]", value: float, top: float) -> None:
    if not 0 <= value <= top:
        kind = "a number" if math.isinf(top) else "a finite number"
        raise DataError(
            f"{type(instance).__name__}: {field.name} must be {kind} of at least 0, not {value:g}."
        )


def non_negative(instance: object, field: "attrs.Attribute[Any]", value: float) -> None:
    _validate(instance, field, value, math.inf)


def finite(instance: object, field: "attrs.Attribute[Any]", value: float) -> None:
    _validate(instance, field, value, 1e300)


OPTIONAL_TIME: dict[str, Any] = {
    "converter": attrs.converters.optional(as_time),
    "validator": attrs.validators.optional(finite),
}
