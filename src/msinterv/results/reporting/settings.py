"""What it takes to repeat an analysis: its settings, and the versions of its software."""

import contextlib
import platform
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata

import attrs

from msinterv.contracts.protocol import Regimen
from msinterv.engine.strategy import Strategy

_LIBRARIES = ("msinterv", "numpy", "scipy", "pandas", "formulaic", "scikit-learn", "lifelines")
_KNOWN_MODULES = {"builtins", "__main__", "msinterv", "msinterv_learners", "msinterv_estimands"}


def settings(strategies: Sequence[Strategy], arguments: Mapping[str, object]) -> dict[str, str]:
    """The arguments of `estimate`, as Python shows them."""
    found = {f"interventions[{each.name!r}]": _as_written(each) for each in strategies}
    for name, value in arguments.items():
        if not isinstance(value, Mapping):
            found[name] = repr(value)
        elif len(texts := set(map(repr, value.values()))) == 1:
            found[name] = texts.pop()
        else:
            found |= {f"{name}[{key!r}]": repr(each) for key, each in value.items()}
    return found


def _as_written(strategy: Strategy) -> str:
    changes = {(state, target): change for state, (target, change) in strategy.changes.items()}
    first = strategy.at(strategy.model.initial)
    if [*changes] == [strategy.model.treatment] and isinstance(first, Regimen):
        return repr(first)
    return repr(changes) if changes else "NaturalCourse()"


def versions(strategies: Sequence[Strategy], arguments: Mapping[str, object]) -> dict[str, str]:
    """Python, the numerical libraries, and the packages of any other learner or plugin in use."""
    changes = [each.changes for each in strategies]
    modules = set(_modules([arguments, changes])) - _KNOWN_MODULES
    owners = metadata.packages_distributions() if modules else {}
    found = {"Python": platform.python_version()}
    for name in [*_LIBRARIES, *sorted(x for module in modules for x in owners.get(module, ()))]:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _modules(value: object, depth: int = 8) -> Iterator[str]:
    """The top-level modules that define this object's class and those of its parts."""
    kind = value if isinstance(value, type) else type(value)
    yield kind.__module__.partition(".")[0]
    parts: object = value
    if isinstance(value, Mapping):
        parts = list(value.values())
    elif kind is not value and attrs.has(kind):
        parts = [getattr(value, field.name, None) for field in attrs.fields(kind)]
    if depth and isinstance(parts, list | tuple):
        for part in parts:
            yield from _modules(part, depth - 1)
