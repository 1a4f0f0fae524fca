"""The contract test for interventions."""

from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.registry import resolve
from msinterv.contracts.rule import Rule
from msinterv.contracts.transform import (
    NO_SUPPORT,
    checked_transform,
    is_plain_rule,
    overrides,
    parts,
)
from msinterv.interventions.regimens import Sustained
from msinterv.interventions.target_trial import TreatWhen
from msinterv.testing._rule import check_rule
from msinterv.testing._shared import blaming, require, sent_to_a_worker, some_covariates

_SUBJECTS = 24
_STEPS = 40
_NUDGE = 1e-5


def check_intervention(
    intervention: Intervention | str,
    *,
    follow_up: float | None = None,
    covariates: pd.DataFrame | None = None,
) -> None:
    """Raise `ContractError`, with what is wrong, unless the intervention keeps its contract.

    `transform` must give survival curves, treat each subject on their own, drop only where its
    input drops, and be differentiable. An analytic `derivative` must match a numerical one.
    A `Rule` must answer for each row on its own, be smooth in the observed hazard, and name the
    times at which it changes. So must the `then` and the `unless` of `Sustained`.

    Parameters
    ----------
    intervention
        The intervention, or its registered name.
    follow_up
        The last time of the curves that are tried. The default is twice the last of
        `grid_times`, or without those both 5 and 1,000, for times in years and in days.
    covariates
        Rows like those that the intervention will see. The default has a number "age" and a
        category "group".
    """
    change = resolve("intervention", Intervention, intervention)
    who = f"The intervention {type(change).__name__}"
    random = np.random.default_rng(0)
    subjects = some_covariates(covariates, _SUBJECTS, random)
    with blaming(who, "before any data"):
        named = np.asarray(change.grid_times(), dtype=float)
        require(named.ndim == 1 and (named >= 0).all(), "must name `grid_times` of at least 0.")
        require(isinstance(change.describe(), str), "must return text from `describe`.")
    named = named[np.isfinite(named)]
    ends = [follow_up] if follow_up else [2 * named.max()] if named.any() else [5.0, 1000.0]
    with blaming(who, "on the covariates"):
        components, rules = parts(change, subjects), list(_rules(change, subjects))
    for name, rule, rows in rules:
        for end in ends:
            with blaming(name, f"at times from 0 to {end:g}"):
                check_rule(rule, subjects.iloc[np.resize(rows, _SUBJECTS)], end)
    if any(is_plain_rule(part) for part, _ in components):
        return
    for end in ends:
        check = _TransformCheck(change, _times(named, end), subjects)
        shape = (_SUBJECTS, check.times.size)
        jumps = random.uniform(0.2, 1.8, shape) * random.uniform(0.2, 3, (_SUBJECTS, 1)) / shape[1]
        with blaming(who, f"on curves from time 0 to {end:g}"):
            check.check_rows(jumps)
            check.check_optional_methods(jumps)
            if change.has_influence_function:
                check.check_support(jumps)
                check.check_derivative(jumps, jumps * random.normal(size=shape))
        with blaming(who, "on curves that stay at 1, or reach 0, as they can in a small cohort"):
            for stays_until in (shape[1], shape[1] // 2, 0):
                check.transform(np.ones(shape) * (np.arange(shape[1]) < stays_until))


def _rules(change: Intervention, covariates: pd.DataFrame) -> Iterator[tuple[str, Rule, Ints]]:
    """The rules within an intervention: what to call each, and its subjects' positions."""
    everyone = np.arange(len(covariates))
    if isinstance(change, Sustained):
        if change.then is not None:
            yield from _rules(change.then, covariates)
        if change.unless is not None:
            # The condition is asked in the same way as a trigger is.
            yield "The condition in unless=", TreatWhen(change.unless, within=1), everyone
    if overrides(change, "split_subjects"):
        for choice, rows in change.split_subjects(covariates):
            for name, rule, among in _rules(choice, covariates.iloc[rows]):
                yield name, rule, rows[among]
    elif isinstance(change, Rule) and overrides(change, "hazard"):
        yield f"The rule {type(change).__name__}", change, everyone


def _times(named: Floats, end: float) -> Floats:
    """Times from 0 to `end` that hold the named ones, with a step between any two of those."""
    times = np.union1d(np.linspace(0, end, _STEPS // 2 + 1), named[named <= end])
    return np.union1d(times, (times[1:] + times[:-1]) / 2)


def _curves(jumps: Floats) -> Floats:
    return np.exp(-jumps.cumsum(axis=1))


@attrs.frozen(eq=False)
class _TransformCheck:
    change: Intervention
    times: Floats
    covariates: pd.DataFrame

    def transform(self, untreated: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return checked_transform(self.change, untreated, self.times, self.covariates.copy())

    def check_rows(self, jumps: Floats) -> None:
        untreated = _curves(jumps)
        whole = self.transform(untreated)
        copy = attrs.evolve(self, change=sent_to_a_worker(self.change, "it"))
        require(
            np.array_equal(whole, copy.transform(untreated))
            and np.array_equal(whole, self.transform(untreated)),
            "gives different curves when it is asked twice. Return probabilities, not draws.",
        )
        for rows in (slice(None, None, -3), slice(1, 2)):
            part = attrs.evolve(self, covariates=self.covariates.iloc[rows])
            require(
                np.allclose(part.transform(untreated[rows]), whole[rows], rtol=0, atol=1e-10),
                "gives a subject a curve that depends on the other subjects. It is called on "
                "blocks of them, so compute a mean or a cut-off beforehand.",
            )

    def check_support(self, jumps: Floats) -> None:
        for parity in (0, 1):
            flat = np.arange(self.times.size) % 2 == parity
            treated = -np.diff(self.transform(_curves(jumps * ~flat)), prepend=1.0)
            forced = treated.max(axis=0) * flat
            require(
                forced.max() < 1e-9,
                f"starts treatment at time {self.times[forced.argmax()]:g} even if nobody is "
                f"treated then. {NO_SUPPORT}",
            )

    def check_derivative(self, jumps: Floats, change_in_jumps: Floats) -> None:
        untreated = _curves(jumps)
        direction = -untreated * change_in_jumps.cumsum(axis=1)
        down, here, up = (self.transform(untreated + e * direction) for e in (-_NUDGE, 0, _NUDGE))
        numerical = (up - down) / (2 * _NUDGE)
        scale = max(np.abs(numerical).max(), np.abs(direction).max())
        # A step function has the slope 0 nearly everywhere, so only a large change shows it.
        is_flat = np.abs(numerical).max(axis=1) < 1e-9
        moves_eventually = np.abs(self.transform(_curves(jumps * 1.5)) - here).max(axis=1) > 1e-6
        require(
            np.abs(up - 2 * here + down).max() < 1e-3 * _NUDGE * scale
            and (is_flat & moves_eventually).mean() < 0.5,
            "is not a smooth function of `untreated`, so its standard errors would be wrong. "
            "Avoid rounding, thresholds and single precision.",
        )
        arguments = untreated, direction, self.times.copy(), self.covariates.copy()
        analytic = self.change.derivative(*arguments)
        if analytic is None:
            return
        require(
            np.shape(analytic) == untreated.shape,
            f"returned shape {np.shape(analytic)} from `derivative`, not {untreated.shape}.",
        )
        gap = np.nan_to_num(np.abs(analytic - numerical), nan=np.inf)
        worst = np.unravel_index(gap.argmax(), gap.shape)
        require(
            gap[worst] < 1e-6 * scale,
            f"has a wrong `derivative`: at time {self.times[worst[1]]:g} it gives "
            f"{analytic[worst]:.6g} where `transform` has the slope {numerical[worst]:.6g}. "
            "Correct it, or delete it and the engine will differentiate numerically.",
        )

    def check_optional_methods(self, jumps: Floats) -> None:
        untreated = _curves(jumps)
        alone = np.asarray(self.change.leaves_alone(self.covariates.copy()))
        require(
            alone.shape == (len(untreated),) and alone.dtype == bool,
            "must return one boolean for each subject from `leaves_alone`.",
        )
        require(
            np.allclose(self.transform(untreated)[alone], untreated[alone], rtol=0, atol=1e-10),
            "changes the curves of subjects whom it `leaves_alone`.",
        )
        adherence = self.change.adherence(untreated, self.times.copy(), self.covariates.copy())
        require(
            adherence is None
            or (
                np.shape(adherence) == alone.shape
                and not (np.abs(adherence - 0.5) > 0.5 + 1e-9).any()
            ),
            "must return one probability for each subject, or None, from `adherence`.",
        )
