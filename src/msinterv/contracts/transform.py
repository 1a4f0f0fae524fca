"""Calling an intervention's transform, checking its answer and differentiating it."""

from typing import TypeGuard

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints, as_slice
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.rule import Rule
from msinterv.contracts.tilt import Tilt
from msinterv.errors import PluginError

NO_SUPPORT = (
    "That puts probability where the data have none, so it has no influence function. Make "
    "`transform` drop only where `untreated` drops, or set `has_influence_function` to False to "
    "get a plug-in estimate with a bootstrap interval."
)

_ROUNDING = 1e-9
# Near the cube root of the machine precision, less a margin for narrow windows.
_NUDGE = 2e-6


def _shaped(change: Intervention, method: str, answer: object, like: Floats) -> Floats:
    who = f"The intervention {type(change).__name__}"
    try:
        array = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(())
    if array.shape != like.shape:
        got = f"shape {array.shape}" if array.ndim else type(answer).__name__
        raise PluginError(
            f"{who} returned {got} from `{method}`. It must return an array of the shape of "
            f"`untreated`, {like.shape}."
        )
    if not np.isfinite(array.sum()):
        raise PluginError(
            f"{who} returned missing or infinite values from `{method}`. Check for a division by "
            "a probability that can be 0."
        )
    return array


def checked_transform(
    change: Intervention, untreated: Floats, times: Floats, covariates: pd.DataFrame
) -> Floats:
    """`change.transform`, or an error that says why its answer is no survival curve."""
    answer = change.transform(untreated.copy(), times.copy(), covariates)
    curve = _shaped(change, "transform", answer, untreated)
    rises = curve[:, 1:] - curve[:, :-1]
    if curve[:, 0].max() > 1 + _ROUNDING:
        problem = f"goes above 1, to {curve.max():g}"
    elif curve[:, -1].min() < -_ROUNDING:
        problem = f"goes below 0, to {curve.min():g}"
    elif rises.size and rises.max() > _ROUNDING:
        problem = f"rises at time {times[1 + rises.max(axis=0).argmax()]:g}"
    else:
        return curve
    raise PluginError(
        f"The intervention {type(change).__name__} returned no survival curve: it {problem}. "
        "`transform` must return the probability of not yet being treated."
    )


def overrides(change: Intervention, member: str) -> bool:
    """Whether an optional member is defined at or below the class that defines `transform`.

    A subclass with a new `transform` inherits members, such as `derivative`, that describe the old
    one. They must not be used.
    """
    for base in type(change).__mro__:
        if member in vars(base) or "transform" in vars(base):
            return member in vars(base) and base is not Intervention
    return False


def declares(change: Intervention | None, trait: str) -> bool:
    """Whether it has a trait, such as "never_treats", that it `overrides` and that is true."""
    return change is not None and overrides(change, trait) and bool(getattr(change, trait))


def is_plain_tilt(change: Intervention | None) -> TypeGuard[Tilt]:
    """Whether it is a `Tilt` that keeps that class's `transform`, `derivative` and `adherence`."""
    names = "transform", "derivative", "adherence"
    return all(getattr(type(change), name, None) is getattr(Tilt, name) for name in names)


def is_plain_rule(change: Intervention) -> bool:
    """Whether it is a `Rule` with no `transform` of its own. It needs the history engine."""
    return type(change).transform is Rule.transform


def parts(change: Intervention, covariates: pd.DataFrame) -> list[tuple[Intervention, Ints]]:
    """The simple interventions of which it is made, each with its subjects' positions."""
    if not overrides(change, "split_subjects"):
        return [(change, np.arange(len(covariates)))]
    return [
        (part, rows[among])
        for choice, rows in change.split_subjects(covariates)
        for part, among in parts(choice, covariates.iloc[as_slice(rows)])
    ]


def for_data(
    change: Intervention, treatment_times: Floats, covariates: pd.DataFrame
) -> Intervention:
    """`change.for_data`, if it has no influence function and `overrides` that method."""
    if change.has_influence_function or not overrides(change, "for_data"):
        return change
    return change.for_data(treatment_times, covariates)


def _pace(untreated: Floats, direction: Floats) -> Floats:
    """`(subjects,)`: the fastest relative change in a row, or in one of its drops; at least 1."""
    drop, loss = -np.diff(untreated, prepend=1.0), np.diff(direction, prepend=0.0)
    drop[drop <= 1e-12 * untreated] = np.inf
    return np.maximum(loss / drop, np.abs(direction) / untreated).max(axis=1, initial=1.0)


def derivative(
    change: Intervention,
    untreated: Floats,
    changed: Floats,
    direction: Floats,
    times: Floats,
    covariates: pd.DataFrame,
) -> Floats:
    """How the transform's answer, `changed`, moves as `untreated` moves along `direction`.

    A row stays a survival curve for a small step forward, but not backward, so the numerical
    derivative is a one-sided difference of second order.
    """
    if overrides(change, "derivative"):
        answer = change.derivative(untreated.copy(), direction.copy(), times.copy(), covariates)
        if answer is not None:
            return _shaped(change, "derivative", answer, untreated)
    size = _NUDGE / _pace(untreated, direction)[:, None]
    nudge = size * direction
    near, far = (
        _shaped(change, "transform", change.transform(curve, times.copy(), covariates), untreated)
        for curve in (untreated + nudge, untreated + 2 * nudge)
    )
    return (4 * (near - changed) - (far - changed)) * (0.5 / size)
