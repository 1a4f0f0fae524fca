"""Strategies, learners and estimands from the text of their flags."""

import argparse
import ast
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from msinterv.contracts.intervention import Intervention
from msinterv.contracts.registry import get_intervention, get_learner
from msinterv.errors import DataError, unknown_name

_Built = TypeVar("_Built")
_WORDS = {"true": True, "false": False, "none": None}


def build(getter: Callable[..., _Built], text: str) -> _Built:
    """What `NAME` or `NAME:option=value,option=value` stands for."""
    name, _, rest = text.partition(":")
    options = {}
    for part in _split(rest):
        key, equals, value = (each.strip() for each in part.partition("="))
        if not equals or not key.isidentifier():
            raise DataError(f"Write the options in {text!r} as NAME:option=value,option=value.")
        options[key] = _value(value)
    try:
        return getter(name.strip(), **options)
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(f"{text!r} cannot be used: {error.args[0] if error.args else ''}") from None


def _split(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotation marks."""
    parts, depth, quote = [""], 0, ""
    for char in text:
        if quote:
            quote = "" if char == quote else quote
        elif char in "'\"":
            quote = char
        elif char == "," and not depth:
            parts.append("")
            continue
        else:
            depth += (char in "([{") - (char in ")]}")
        parts[-1] += char
    return [part for part in parts if part.strip()]


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return _WORDS.get(text.lower(), text)


def strategies(flags: Sequence[tuple[str, Any]]) -> dict[str, Intervention]:
    """The strategies by name, from `(flag, values)` in the order of the command line."""
    named: list[tuple[str, Intervention]] = []
    for flag, values in flags:
        if flag != "--name":
            named.append(_strategy(flag, values))
        elif named:
            named[-1] = values, named[-1][1]
        else:
            raise DataError("--name names the strategy before it, as in: --never --name control")
    if not named:
        raise DataError(
            "Give at least one strategy: --never, --natural, --from-start, --window or "
            "--intervention."
        )
    names = [name for name, _ in named]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise DataError(f"Two strategies are named {repeated[0]!r}. Drop one, or give it a --name.")
    return dict(named)


def _strategy(flag: str, values: Any) -> tuple[str, Intervention]:
    if flag == "--never":
        return "never", get_intervention("never")
    if flag == "--natural":
        return "as observed", get_intervention("natural_course")
    if flag == "--from-start":
        return f"within {values:.10g}", get_intervention("from_start", within=values)
    if flag == "--window":
        center, half_width = values
        window = get_intervention("window", center=center, half_width=half_width)
        return f"window {max(center - half_width, 0):.10g} to {center + half_width:.10g}", window
    return values, build(get_intervention, values)


def learners(options: argparse.Namespace) -> Any:
    """One learner, or one for each role."""
    default = build(get_learner, options.learners)
    by_role = {role: build(get_learner, text) for role, text in options.learner_for}
    return {"default": default, **by_role} if by_role else default


def contrasts(pairs: Sequence[Sequence[str]], names: Sequence[str]) -> list[tuple[str, str]]:
    """The pairs of strategies, each given by its name or by its position from 1."""

    def find(text: str) -> str:
        if text in names:
            return text
        if text.isdecimal() and 1 <= int(text) <= len(names):
            return names[int(text) - 1]
        raise DataError(unknown_name("strategy", text, names))

    return [(find(first), find(second)) for first, second in pairs]
