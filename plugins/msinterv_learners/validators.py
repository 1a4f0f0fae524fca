"""The attrs validators of options that several learners and regressors have."""

import numbers
from collections.abc import Callable
from typing import Any

import msinterv as msi


def whole_number(least: int, most: int | None = None) -> Callable[[Any, Any, Any], None]:
    def check(_: Any, field: Any, value: Any) -> None:
        whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if not whole or int(value) < least or (most is not None and int(value) > most):
            limits = f"of at least {least}" if most is None else f"from {least} to {most}"
            raise msi.DataError(f"{field.name} must be a whole number {limits}, not {value!r}.")

    return check


def is_fraction(_: Any, field: Any, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise msi.DataError(f"{field.name} must be above 0 and at most 1, not {value!r}.")


def is_formula(_: Any, field: Any, value: Any) -> None:
    if not isinstance(value, str | None):
        raise msi.DataError(f'formula must be text such as "age + sex", not {value!r}.')


def is_time_scale(_: Any, field: Any, value: Any) -> None:
    if value not in ("baseline", "entry"):
        raise msi.DataError(
            f'time_scale must be "baseline" (time since baseline) or "entry" (time since entry '
            f"into the state, such as since treatment), not {value!r}."
        )
