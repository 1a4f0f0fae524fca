"""How strong an unmeasured confounder must be to change a conclusion."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Literal

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msinterv._util.arrays import Floats
from msinterv._util.options import numbers, one_of, time_position
from msinterv.analyses import arguments
from msinterv.contracts.frailty import Frailty
from msinterv.display.disclosure import Disclosure
from msinterv.display.printable import Illustration, Printable
from msinterv.display.tables import Quantity
from msinterv.errors import DataError, MsintervWarning
from msinterv.inference import intervals
from msinterv.inference.influence import SCALES
from msinterv.interventions.frailty import BinaryConfounder, GammaFrailty
from msinterv.results.contrast import compared_in_words, warn_of_missing_ratio
from msinterv.results.estimates import concerning
from msinterv.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_STRENGTHS = 9
_FAR = 1e100
_LIMITS = ("lower", "upper")


@attrs.frozen(eq=False, repr=False, kw_only=True)
class FrailtyCheck(Printable):
    """A contrast at one time, across assumed strengths of an unmeasured variable.

    Attributes
    ----------
    label, strength_label
        The contrast, and what the strength measures, in plain words.
    frailty
        The variable whose strength is varied.
    tipping_points
        For each subgroup, the weakest strength at which a limit of the `interval`, and the
        `estimate`, reach the null. NaN means not within the strengths that were tried.
        `excludes_null` says whether the interval excludes the null with no confounding: if not,
        `interval` is where it begins to. A negative strength is in the other direction.
    warnings
        The analysis's warnings that bear on the two interventions.
    """

    label: str
    strength_label: str
    frailty: Frailty
    tipping_points: pd.DataFrame
    warnings: tuple[MsintervWarning, ...]
    _table: pd.DataFrame
    _described: Quantity
    _away_from_null: bool
    tests_sensitivity = True

    @property
    def quantity(self) -> Quantity:
        return self._described

    def to_frame(self) -> pd.DataFrame:
        """The tidy table: `strength`, then the columns of a contrast."""
        return self._table.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the contrast and its interval against the strength, with the tipping points."""
        from msinterv.display import plots

        return plots.sensitivity(
            self._table, self.quantity, ax, self.strength_label, self.tipping_points
        )

    def for_figure(self, rule: Disclosure) -> Illustration:
        return self.plot, (6.4, 4.0), f"{self.heading()[0]}."

    def heading(self) -> list[str]:
        none, tried = self.frailty.strength_scale[1], self._table["strength"]
        strongest = max(tried[tried >= 0], key=lambda each: _distance(each, none))
        lines = [
            f"{self.quantity.title}, with {self.quantity.level * 100:g}% confidence intervals",
            f"The strength is the {self.strength_label.lower()}. At {strongest:g}: "
            f"{self.frailty.at_strength(strongest).describe()}.",
        ]
        if tried.min() < 0:
            lines.append(
                f"Below 0 the healthier are treated sooner. At {tried.min():g}: "
                f"{_at_strength(self.frailty, tried.min()).describe()}."
            )
        return lines

    def caveats(self) -> list[str]:
        notes = []
        for row in self.tipping_points.to_dict("records"):
            interval, estimate = (
                "at no strength tried" if np.isnan(row[key]) else f"at strength {row[key]:.3g}"
                for key in ("interval", "estimate")
            )
            words = (
                f"interval reaches the null {interval}"
                if row["excludes_null"]
                else f"interval includes the null with no confounding, and leaves it {interval}"
            )
            where = f"In the group {row['group']}, the" if "group" in row else "The"
            notes.append(f"{where} {words}. The estimate reaches the null {estimate}.")
        if self._away_from_null:
            notes.append(
                "These strengths only move the estimate away from the null. For the other "
                "direction, give a GammaFrailty negative strengths, or invert a BinaryConfounder's "
                "hazard ratio for treatment."
            )
        return [*notes, "The strength is an assumption. These data cannot estimate it."]


def frailty_check(
    result: Result,
    first: str,
    second: str,
    *,
    frailty: Frailty | None = None,
    strengths: ArrayLike | None = None,
    time: float | None = None,
    scale: Literal["difference", "ratio"] = "difference",
) -> FrailtyCheck:
    """Recompute a contrast across strengths of unmeasured confounding, without refitting.

    Parameters
    ----------
    result, first, second, scale
        The analysis, and the contrast of `first` with `second`.
    frailty
        The kind of variable, and the hazards that it acts on. By default the analysis's own, or
        else a gamma frailty with variance 2 on treatment and the event.
    strengths
        For a gamma frailty, variances. A negative one is the other direction: a trait in half of
        the subjects, whose log hazard ratio has that variance, and is reversed for treatment.
        For a binary confounder, values of its strongest hazard ratio (inverted, if below 1); the
        other log ratios change in proportion. By default they run from no confounding to the
        strength of `frailty`, and without `frailty` as far in the other direction. No confounding
        is always included.
    time
        One of the result's report times; by default the last.
    """
    influence, analysis = result.influence, result.influence.analysis
    template = arguments.frailty(
        frailty or analysis.targets.frailty or GammaFrailty(2.0), analysis.cohort
    )
    assert template is not None
    if influence.needs_resamples(first, second):
        raise DataError(
            "A frailty check needs influence functions. Use a window in place of an exact time, "
            "or pass frailty= to estimate."
        )
    contrast_scale = influence.contrast_scale(one_of("scale", scale, SCALES))
    at = time_position(result.times, time)
    strength_label, none, given = template.strength_scale
    if strengths is None:
        strengths = np.linspace(none, given, _DEFAULT_STRENGTHS)
        if frailty is None and isinstance(template, GammaFrailty):
            strengths = np.append(strengths, -strengths[1:])
    tried = np.union1d(
        numbers("strengths", strengths, signed=isinstance(template, GammaFrailty)), none
    )
    pair = [influence.strategy(name) for name in dict.fromkeys((first, second))]

    @functools.cache
    def rows(strength: float) -> list[dict[str, float]]:
        assumed = influence.asked_again(strategies=pair, frailty=_at_strength(template, strength))
        curves = (
            assumed.contrast_summary(first, second, scale, g) for g in range(len(analysis.labels))
        )
        tables = (
            intervals.columns(each, contrast_scale, result.level, result.interval, False, 0)
            for each in curves
        )
        return [{name: float(values[at]) for name, values in each.items()} for each in tables]

    null = contrast_scale.null
    assert null is not None

    def gap(group: int, column: str, strength: float) -> float:
        # A ratio's upper limit can be infinite, which a root finder cannot start from.
        return min(rows(strength)[group][column] - null, _FAR)

    table, tipping, away = [], [], False
    for group, label in enumerate(analysis.labels):
        keys: dict[str, Hashable] = {} if result.by is None else {"group": label}
        for strength in tried:
            where = {"strength": strength, **keys, "time": result.times[at]}
            table.append(where | rows(strength)[group])

        def reaches(columns: Sequence[str], group: int = group) -> float:
            found = [
                _crossing(functools.partial(gap, group, column), side, none)
                for column in columns
                for side in (tried[tried >= none], tried[tried <= none][::-1])
            ]
            return min(filter(np.isfinite, found), key=lambda s: _distance(s, none), default=np.nan)

        start = gap(group, "estimate", none)
        moves = [(gap(group, "estimate", each) - start) * start for each in tried[tried != none]]
        away |= bool(moves) and min(moves) > 0
        lower, upper = (rows(none)[group][limit] for limit in _LIMITS)
        tipping.append(
            keys
            | {"interval": reaches(_LIMITS), "estimate": reaches(["estimate"])}
            | {"excludes_null": not lower <= null <= upper}
        )
    pair_name, frame = f"{first} {SCALES[scale]} {second}", pd.DataFrame(table)
    undefined = np.unique(frame["time"][frame["estimate"].isna()])
    quantity = compared_in_words(result.quantity, scale)
    own = warn_of_missing_ratio(second, undefined, quantity.labels)
    words = f"{quantity.label} at {quantity.labels.time(result.times[at])}, {pair_name}"
    return FrailtyCheck(
        label=f"{result.label} {scale} at time {result.times[at]:g}, {pair_name}",
        strength_label=strength_label,
        frailty=template,
        tipping_points=pd.DataFrame(tipping),
        warnings=concerning(result.warnings, first, second) + own,
        table=frame,
        described=attrs.evolve(quantity, label=words),
        away_from_null=away,
    )


def _at_strength(frailty: Frailty, strength: float) -> Frailty:
    if strength >= 0 or not isinstance(frailty, GammaFrailty):
        return frailty.at_strength(strength)
    # A gamma frailty cannot raise one hazard and lower another. Near 0, this is its mirror image.
    ratio = float(np.exp(2 * np.sqrt(-strength)))
    ratios = {role: 1 / ratio if role == "treatment" else ratio for role in frailty.on}
    return BinaryConfounder(0.5, ratios)


def _distance(strength: float, none: float) -> float:
    return abs(np.log(strength)) if none else abs(strength)


def _crossing(gap: Callable[[float], float], strengths: Floats, none: float) -> float:
    """The first strength along the way at which `gap` is 0, or NaN."""
    from scipy.optimize import brentq

    if abs(gap(none)) < 1e-12:
        return none
    for near, far in itertools.pairwise(strengths):
        if gap(near) * gap(far) <= 0:
            return float(brentq(gap, near, far, xtol=1e-4 * abs(far - near)))
    return np.nan
