"""Which contrasts a report shows, and how it rounds them."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import attrs
import pandas as pd

from msinterv._util.collecting import collected_warnings
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.data.cohort import Cohort
from msinterv.display.journal import Style
from msinterv.engine.history.scope import protocols_of
from msinterv.engine.strategy import Strategy, reference_among
from msinterv.errors import DataError
from msinterv.results.contrast import Contrast
from msinterv.results.estimates import Estimates
from msinterv.results.reporting.design import Adherence, adherence


@attrs.frozen(eq=False)
class Comparisons:
    """The `own` contrasts are between the result's estimates, and the `others` are not.

    `by_scale` has each own pair of strategies as a difference and, if it can be, as a ratio.
    `styles` says how to write those, and under None the estimates themselves.
    """

    own: list[Contrast]
    others: list[Contrast]
    by_scale: dict[str, list[Contrast]]
    styles: dict[str | None, Style]

    @classmethod
    def of(cls, result: Estimates, contrasts: Sequence[Contrast]) -> Self:
        own = [c for c in contrasts if c.influence is result.influence and not c.between_subgroups]
        pairs = dict.fromkeys((each.first, each.second) for each in own)
        ratios = (result.influence.range.low >= 0).all() or any(c.scale == "ratio" for c in own)
        scales = ["difference", *["ratio"] * bool(ratios)] * bool(pairs)
        # A ratio that is undefined shows as such, with a note.
        with collected_warnings():
            by_scale = {s: [Contrast.of(result, *pair, s) for pair in pairs] for s in scales}
        styles: dict[str | None, Style] = {None: Style.of(result.to_frame(), result.quantity)}
        for scale, parts in by_scale.items():
            styles[scale] = Style.of(pd.concat(c.to_frame() for c in parts), parts[0].quantity)
        # A reader subtracts one estimate from another, so they have their difference's decimals.
        alike = styles.keys() - {"ratio"}
        decimals = max(styles[key].decimals for key in alike)
        styles |= {key: attrs.evolve(styles[key], decimals=decimals) for key in alike}
        return cls(own, [each for each in contrasts if each not in own], by_scale, styles)


def default_contrasts(estimates: Estimates) -> list[Contrast]:
    """Each intervention against never-treat, or else the natural course, or else the first.

    Two or more by intention to treat are compared with each other, and so are the rest.
    """
    analysis = estimates.influence.analysis
    strategies, cohort = analysis.targets.strategies, analysis.cohort
    assigned = [each for each in strategies if adherence(each, cohort) is Adherence.ASSIGNED]
    trials = [assigned, [each for each in strategies if each not in assigned]]
    contrasts = []
    for arms in trials if min(map(len, trials)) > 1 else [list(strategies)]:
        untreated = (each for each in arms if _begins_untreated(each, cohort))
        reference = reference_among(arms) or next(untreated, arms[0])
        others = (each.name for each in arms if each is not reference)
        contrasts += [Contrast.of(estimates, name, reference.name, "difference") for name in others]
    return contrasts


def _begins_untreated(strategy: Strategy, cohort: Cohort) -> bool:
    """Whether it assigns no treatment at time 0."""
    if cohort.model.treatment is None:
        return False
    return all(each.first == NOT_STARTED for each, _ in protocols_of(strategy, cohort))


def checked_contrasts(contrasts: object, result: Estimates) -> list[Contrast]:
    given: list[Any] = list(contrasts) if isinstance(contrasts, Iterable) else [contrasts]
    for each in given:
        if not isinstance(each, Contrast):
            raise DataError(
                f"contrasts= holds a {type(each).__name__}. Give a list of contrasts, as in "
                '[result.contrast("early", "never")].'
            )
        mine, theirs = result.influence, each.influence
        same = theirs.analysis.splits is mine.analysis.splits
        if not same or theirs.imputations != mine.imputations:
            raise DataError(
                f"The contrast of {each.first!r} with {each.second!r} comes from another analysis, "
                "which this page's settings and diagnostics would not describe. Make it from this "
                "result, or pass it in extras=."
            )
    return given
