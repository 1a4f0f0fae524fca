"""Any smooth function of a result's estimates."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import attrs
import numpy as np

from msinterv._util.options import one_of
from msinterv._util.text import listed
from msinterv.contracts import registry
from msinterv.display.labels import capitalised
from msinterv.errors import DataError, SupportWarning, unknown_name, warn
from msinterv.inference.functions import Function, called, curve_of
from msinterv.inference.influence import SCALES, Influence
from msinterv.inference.intervals import Scale
from msinterv.results.estimates import Curves, Estimates

_UNNAMED = "derived"


def _entry(function: Function, name: str, values: Mapping[str, float]) -> Any:
    return function(values)[name]


def _compared(first: Function, second: Function, scale: str, values: Mapping[str, float]) -> Any:
    return (
        first(values) - second(values) if scale == "difference" else first(values) / second(values)
    )


def _summary(functions: Mapping[str, Function], null: float | None, influence: Influence) -> Curves:
    curves = {
        (name, label): curve_of(influence, function, group)
        for name, function in functions.items()
        for group, label in enumerate(influence.analysis.labels)
    }
    ends = np.full(influence.times.size, np.inf)
    return curves, Scale(low=-ends, high=ends, link="identity", null=null)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Derived(Estimates):
    """A function of the estimates at each time, from `Result.derive`.

    Its table has a result's columns, with the quantity's name under `intervention`.
    """

    _functions: Mapping[str, Function]
    _inherited: Estimates

    @classmethod
    def of(
        cls,
        source: Estimates,
        function: Callable[..., Any] | str,
        label: str | None,
        options: Mapping[str, Any],
    ) -> Self:
        given = registry.get_quantity(function) if isinstance(function, str) else function
        name = function if isinstance(function, str) else getattr(given, "__name__", "")
        name = name.strip("_").replace("_", " ") if name.isidentifier() else _UNNAMED
        bound = _bound(given, name, options)
        # A function may be undefined at the estimates of some times, but hardly halfway up.
        names, scale = list(source.influence.found), source.influence.range
        middle = np.linspace(scale.low[-1], scale.high[-1], len(names) + 2)[1:-1]
        tried = called(bound, names, middle)
        functions = {label or name: bound}
        if isinstance(tried, Mapping):
            functions = {str(key): functools.partial(_entry, bound, key) for key in tried}
        if not functions:
            raise DataError("The function returned an empty dict. Give it a number for each name.")
        words = label or ("Derived quantity" if name == _UNNAMED else capitalised(name))
        return cls._with(source, functions, words, None)

    @classmethod
    def _with(
        cls, source: Estimates, functions: Mapping[str, Function], label: str, null: float | None
    ) -> Self:
        curves, scale = _summary(functions, null, source.influence)
        lacking = np.any([np.isnan(each.se) for each in curves.values()], axis=0)
        warnings = source.warnings
        if lacking.any():
            problem = (
                f"{label} or its slope is not finite at time {listed(source.times[lacking])}, so "
                "it has no interval there."
            )
            warnings += (SupportWarning(source.quantity.labels.worded(problem)),)
            warn(warnings[-1])
        return cls(
            **source.shared(warnings=warnings),
            label=label,
            words=label,
            curves=curves,
            range=scale,
            functions=functions,
            inherited=source,
        )

    def contrast(
        self, first: str, second: str, scale: Literal["difference", "ratio"] = "difference"
    ) -> "Derived":
        """Of a function that returns a dict: its entry `first` minus, or over, `second`."""
        one_of("scale", scale, SCALES)
        for name in (first, second):
            if name not in self._functions:
                raise DataError(
                    f"{unknown_name('derived quantity', name, self._functions)} To compare "
                    "several, have the function return a dict with an entry for each."
                )
        function = functools.partial(
            _compared, self._functions[first], self._functions[second], scale
        )
        functions = {f"{first} {SCALES[scale]} {second}": function}
        return self._with(
            self._inherited, functions, f"{self.label} {scale}", float(scale == "ratio")
        )

    def _summary(self, influence: Influence) -> Curves:
        return _summary(self._functions, self._range.null, influence)

    def heading(self) -> list[str]:
        return [*super().heading(), f"Derived from: {self._inherited.quantity.title}"]

    def remarks(self) -> list[str]:
        unbounded = np.isinf(self.to_frame()[["lower", "upper"]]).any(axis=None)
        note = (
            "A limit is infinite where the function is, or where it turns or breaks within the "
            "estimates' own intervals."
        )
        return [*self._inherited.caveats(), *[note] * bool(unbounded)]


def _bound(function: Callable[..., Any], name: str, options: Mapping[str, Any]) -> Function:
    if not callable(function):
        raise DataError(
            "derive needs a function of the estimates, or the name of a registered quantity; not "
            f"{function!r}."
        )
    try:
        inspect.signature(function).bind({}, **options)
    except ValueError:
        pass  # A built-in has no signature to check.
    except TypeError as error:
        raise DataError(
            f"The quantity {name!r} cannot be worked out: {error}. It is given a dict of the "
            "estimates, and then derive's keyword arguments."
        ) from None
    return functools.partial(function, **options)
