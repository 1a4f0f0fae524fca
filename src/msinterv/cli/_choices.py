"""Strategies, learners and estimands from the text of their flags."""

import argparse
import ast
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import attrs

from msinterv.contracts.intervention import Intervention
from msinterv.contracts.registry import get_intervention, get_learner
from msinterv.engine.strategy import Choice
from msinterv.errors import DataError, unknown_name
from msinterv.interventions.regimens import Assign, Discontinue, Sustained, SwitchTo
from msinterv.interventions.target_trial import TreatBy, TreatUniformly, TreatWhen

_Built = TypeVar("_Built")
_WORDS = {"true": True, "false": False, "none": None}
# The flags that modify the strategy before them, each with an example of its use.
_MODIFIERS = {
    "--name": "--never --name control",
    "--last": "--treat-by 180 --last 30",
    "--sustained": "--treat-by 3 --sustained",
    "--unless": '--assign A --sustained --unless "egfr < 30"',
    "--discontinue": "--assign A --sustained --discontinue --uniformly 330 390",
    "--switch-to": '--assign A --sustained --switch-to B --when "hba1c > 8" 90',
    "--on": "--never --on waiting treated",
    "--and": "--never --on waiting treated --and --from-start 30 --on ill treated",
}
_PLANNED = ("--discontinue", "--switch-to")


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


@attrs.define
class _Part:
    """One intervention of a strategy, with its words and the transitions that it sets."""

    words: str
    intervention: Intervention
    on: list[tuple[str, str]] = attrs.Factory(list)

    def modify(self, flag: str, values: Any) -> None:
        if flag == "--on":
            self.on.append((values[0], values[1]))
        elif flag == "--sustained":
            self.words, self.intervention = f"{self.words}, sustained", Sustained(self.intervention)
        elif flag != "--last":
            self._qualify(flag, values)
        elif isinstance(self.intervention, TreatBy):
            self.intervention = attrs.evolve(self.intervention, last=values)
        else:
            raise DataError("--last comes just after --treat-by, as in: --treat-by 180 --last 30")

    def _qualify(self, flag: str, values: Any) -> None:
        """Give a sustained strategy its exception, or its planned change."""
        field = "unless" if flag == "--unless" else "then"
        if not isinstance(self.intervention, Sustained) or getattr(self.intervention, field):
            raise DataError(f"{flag} comes once, after --sustained, as in: {_MODIFIERS[flag]}")
        words, value = (f"unless {values}", values) if flag == "--unless" else values
        self.words += f", {words}"
        self.intervention = attrs.evolve(self.intervention, **{field: value})

    def __str__(self) -> str:
        moves = ", ".join(f"{origin} -> {target}" for origin, target in self.on)
        return f"{moves}: {self.words}" if moves else self.words


def _with_timing(flags: Sequence[tuple[str, Any]]) -> Iterator[tuple[str, Any]]:
    """The flags, with each planned change and the flag that times it made into one."""
    remaining = iter(flags)
    for flag, values in remaining:
        if flag not in _PLANNED:
            yield flag, values
            continue
        timing, times = next(remaining, ("", None))
        if timing not in ("--uniformly", "--when"):
            raise DataError(f"Follow {flag} with --uniformly or --when, as in: {_MODIFIERS[flag]}")
        words, start = _strategy(timing, times)
        period: dict[str, Any] = {"between": times}
        if isinstance(start, TreatWhen):
            period = {"when": start.condition, "within": start.within}
        if flag == "--discontinue":
            yield flag, (f"stop {words}", Discontinue(**period))
        else:
            yield flag, (f"switch to {values} {words}", SwitchTo(values, **period))


def strategies(flags: Sequence[tuple[str, Any]], has_labels: bool = False) -> dict[str, Choice]:
    """The strategies by name, from `(flag, values)` in the order of the command line.

    `has_labels` says whether the cohort is read with --treatment.
    """
    parts: list[list[_Part]] = []
    given: dict[int, str] = {}
    joining = False
    for flag, values in _with_timing(flags):
        if flag not in _MODIFIERS:
            if not joining:
                parts.append([])
            parts[-1].append(_Part(*_strategy(flag, values)))
        elif not parts or joining:
            verb = "names" if flag == "--name" else "applies to"
            raise DataError(f"{flag} {verb} the strategy before it, as in: {_MODIFIERS[flag]}")
        elif flag == "--name":
            given[len(parts) - 1] = values
        elif flag != "--and":
            parts[-1][-1].modify(flag, values)
        joining = flag == "--and"
    if not parts or joining:
        raise DataError(
            f"Give {'a strategy after --and' if joining else 'at least one strategy'}: --never, "
            "--natural, --assign, --from-start, --window, --uniformly, --treat-by, --when or "
            "--intervention."
        )
    names = [given.get(at, "; ".join(map(str, each))) for at, each in enumerate(parts)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise DataError(f"Two strategies are named {repeated[0]!r}. Drop one, or give it a --name.")
    return {name: _joined(each, has_labels) for name, each in zip(names, parts, strict=True)}


def _joined(parts: list[_Part], has_labels: bool) -> Choice:
    if len(parts) == 1 and not parts[0].on:
        return parts[0].intervention
    keys = [_keys(part, has_labels) for part in parts]
    if not all(keys) or len(set().union(*keys)) < sum(map(len, keys)):
        raise DataError(
            f"Each part of a strategy needs a transition of its own, as in: {_MODIFIERS['--and']}"
        )
    return {key: part.intervention for part, own in zip(parts, keys, strict=True) for key in own}


def _keys(part: _Part, has_labels: bool) -> list[str | tuple[str, str]]:
    """The keys under which this part goes into a strategy that is written as a dict."""
    if not part.on and isinstance(part.intervention, Assign | Sustained):
        return ["treatment"]
    return [":".join(move) if has_labels and move[0] == "treatment" else move for move in part.on]


def _strategy(flag: str, values: Any) -> tuple[str, Intervention]:
    if flag == "--never":
        return "never", get_intervention("never")
    if flag == "--natural":
        return "as observed", get_intervention("natural_course")
    if flag == "--assign":
        return f"assigned {values}", Assign(values)
    if flag == "--from-start":
        return f"within {values:.10g}", get_intervention("from_start", within=values)
    if flag == "--window":
        center, half_width = values
        window = get_intervention("window", center=center, half_width=half_width)
        return f"window {max(center - half_width, 0):.10g} to {center + half_width:.10g}", window
    if flag == "--uniformly":
        return f"uniformly {values[0]:.10g} to {values[1]:.10g}", TreatUniformly(*values)
    if flag == "--treat-by":
        return f"by {values:.10g}", TreatBy(values)
    if flag == "--when":
        try:
            within = float(values[1])
        except ValueError:
            raise DataError('Write a condition and a time, as in: --when "cd4 < 350" 6') from None
        return f"within {within:.10g} of {values[0]}", TreatWhen(values[0], within)
    return values, build(get_intervention, values)


def learners(options: argparse.Namespace) -> Any:
    """One learner, or one for each role."""
    default = [("default", options.learners)] if options.learners else []
    given = default + options.learner_for
    return {role: build(get_learner, text) for role, text in given}


def contrasts(pairs: Sequence[Sequence[str]], names: Sequence[str]) -> list[tuple[str, str]]:
    """The pairs of strategies, each given by its name or by its position from 1."""

    def find(text: str) -> str:
        if text in names:
            return text
        if text.isdecimal() and 1 <= int(text) <= len(names):
            return names[int(text) - 1]
        raise DataError(unknown_name("strategy", text, names))

    return [(find(first), find(second)) for first, second in pairs]
