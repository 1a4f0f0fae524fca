"""A contrast along a baseline covariate, or across its categories."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msinterv._util.arrays import Bools
from msinterv._util.options import one_of, time_position, whole_number
from msinterv._util.text import in_a_row
from msinterv.data.domains import Domain
from msinterv.data.records import TRIAL
from msinterv.display import cells, journal
from msinterv.display.cells import plain
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import capitalised
from msinterv.display.printable import Illustration, Printable
from msinterv.display.tables import Quantity
from msinterv.errors import DataError, MsintervWarning, SupportWarning, warn
from msinterv.inference import intervals
from msinterv.inference.conditional.means import at_time
from msinterv.inference.conditional.outcomes import (
    coded_covariates,
    outcomes_by_trial,
    pseudo_outcomes,
)
from msinterv.inference.intervals import Scale
from msinterv.results.design import of_everyone
from msinterv.results.estimates import Estimates, Interval
from msinterv.results.for_whom import arguments, withholding
from msinterv.results.for_whom.effect_curve import EffectCurve, effect_curve, thin_support

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KNOTS, _MOST_KNOTS = 4, 12
_FEW_VALUES = 10
_ROWS_IN_A_REPORT = 10
_TAKEN = ("estimate", "se", "lower", "upper", "one_step", "p_value", "band_lower", "band_upper")
_TAKEN_TOO = ("df", "missing_share", "subjects", "effective_n")


@attrs.frozen(eq=False, repr=False, kw_only=True)
class CovariateEffect(Printable):
    """A contrast at one time, among the subjects who have each value of a baseline covariate.

    Attributes
    ----------
    label
        The contrast, in plain words.
    covariate, time
        What it runs along, and when.
    warnings
        The contrast's warnings, and any about values of the covariate that few followers have.
    """

    label: str
    covariate: str
    time: float
    warnings: tuple[MsintervWarning, ...]
    _contrast: Estimates
    _pair: str
    _by: str | None
    _groups: Sequence[EffectCurve]
    _range: Scale

    @classmethod
    def of(
        cls,
        contrast: Estimates,
        pair: tuple[str, str],
        scale: str,
        covariate: str,
        time: float | None,
        at: ArrayLike | None,
        knots: int | None,
    ) -> Self:
        influence, when = contrast.influence, time_position(contrast.times, time)
        arguments.strategies(influence, pair, "")
        if not isinstance(covariate, str):
            raise DataError(f"by_covariate takes the name of one covariate, not {covariate!r}.")
        few = _FEW_VALUES if at is None and knots is None else 1
        (domain,), codes = coded_covariates(
            influence, arguments.covariates(influence, covariate), few
        )
        count = _knot_count(domain, at, knots)
        drift = covariate == TRIAL and influence.analysis.cohort.sequence is not None
        everyone = (outcomes_by_trial if drift else pseudo_outcomes)(influence, pair, when, codes)
        by, labels = None if contrast.by == covariate else contrast.by, contrast.quantity.labels
        groups, own = [], list[SupportWarning]()
        for group, label in enumerate([None] if by is None else influence.analysis.labels):
            outcomes = [each if by is None else each.take(each.group == group) for each in everyone]
            where = "" if by is None else f" in the subgroup {labels.group(by, label)}"
            groups.append(effect_curve(label, outcomes, domain, count, at, scale, where))
            own += thin_support(groups[-1], outcomes, domain, pair, labels, where)
        for warning in own:
            warn(warning)
        word, quantity = "minus" if scale == "difference" else "over", contrast.quantity
        return cls(
            label=f"{quantity.label} at {labels.time(contrast.times[when])}",
            pair=f"{pair[0]!r} {word} {pair[1]!r}",
            covariate=covariate,
            time=float(contrast.times[when]),
            warnings=(*contrast.warnings, *own),
            contrast=contrast,
            by=by,
            groups=groups,
            range=at_time(influence.contrast_scale(scale), when),
        )

    def to_frame(self, *, interval: Interval | None = None, band: bool = False) -> pd.DataFrame:
        """The tidy table: any `group`, the covariate, then the columns of a contrast.

        `effective_n` is the effective number of followers behind a row, for the strategy that has
        fewer. Categories also have their number of `subjects`. With `band`, `band_lower` and
        `band_upper` hold for all of a subgroup's rows at once.
        """
        contrast, parts = self._contrast, []
        kind = one_of("interval", interval or contrast.interval, intervals.INTERVALS)
        seed = contrast.influence.analysis.seed
        for each in self._groups:
            keys = {} if self._by is None else {"group": each.label}
            found = intervals.columns(each.curve, self._range, contrast.level, kind, band, seed)
            del found["plug_in"]
            counts = {} if each.subjects is None else {"subjects": each.subjects}
            counts["effective_n"] = each.followers.min(axis=0)
            parts.append(pd.DataFrame({**keys, self._column: each.points, **found, **counts}))
        return pd.concat(parts, ignore_index=True)

    def test(self) -> pd.DataFrame:
        """The test of no variation: any `group`, `statistic`, `df` and `p_value`."""
        rows = [{"group": each.label} | attrs.asdict(each.variation) for each in self._groups]
        return pd.DataFrame(rows).drop(columns=["group"] * (self._by is None))

    @property
    def _column(self) -> str:
        taken = (*_TAKEN, *_TAKEN_TOO, *["group"] * (self._by is not None))
        return self.covariate + "_value" * (self.covariate in taken)

    @property
    def quantity(self) -> Quantity:
        quantity = self._contrast.quantity
        label = f"{self.label}, by {quantity.labels.covariate(self.covariate)}"
        return attrs.evolve(quantity, label=label, by=self._by)

    @property
    def _is_spline(self) -> bool:
        return self._groups[0].knots is not None

    def plot(self, ax: "Axes | None" = None, *, min_count: int | None = None) -> "Axes":
        """Draw the contrast with its pointwise and simultaneous intervals, and the test.

        `min_count` leaves out whatever rests on fewer followers.
        """
        from msinterv.display import plots

        rule = self._contrast.influence.analysis.cohort.disclosure(min_count)
        table, _ = self._allowed(rule, band=True)
        quantity = attrs.evolve(self.quantity, label=self.label)
        name, draw = quantity.labels.covariate(self.covariate), plots.across_categories
        draw = plots.along_covariate if self._is_spline else draw
        table = table.rename(columns={self._column: "value"})
        return draw(table, quantity, ax, name, [self._pair, *self._tests()])

    def _allowed(self, rule: Disclosure, band: bool) -> tuple[pd.DataFrame, Bools]:
        table = self.to_frame(band=band)
        return withholding.blanked(table, table["effective_n"], rule)

    def for_figure(self, rule: Disclosure) -> Illustration:
        from msinterv.display import plots

        inches = plots.covariate_size([len(each.points) for each in self._groups], self._is_spline)
        return lambda ax: self.plot(ax, min_count=rule.min_count), inches, f"{self.heading()[0]}."

    def for_journal(self, rule: Disclosure) -> pd.DataFrame:
        table, withheld = self._allowed(rule, band=False)
        quantity, found = self.quantity, {}
        if self._by is not None:
            found[capitalised(quantity.labels.covariate(self._by))] = table["group"].map(plain)
        name = capitalised(quantity.labels.covariate(self.covariate))
        found[name] = table[self._column].map(plain)
        if "subjects" in table and not rule:
            found["Subjects"] = table["subjects"].map("{:,}".format)
        found[journal.header("Estimate", quantity)] = withholding.texts(table, withheld, quantity)
        # The figure has the whole curve.
        sizes = [len(each.points) for each in self._groups]
        steps = [-(-size // _ROWS_IN_A_REPORT) if self._is_spline else 1 for size in sizes]
        kept = [np.arange(size) % step == 0 for size, step in zip(sizes, steps, strict=True)]
        return pd.DataFrame(found)[np.concatenate(kept)]

    def heading(self) -> list[str]:
        return [
            f"{self.quantity.title}, with {self.quantity.confidence}s",
            self._pair,
            *self._tests(),
        ]

    def _tests(self) -> Iterator[str]:
        for each in self._groups:
            labels, p_value = self.quantity.labels, cells.p_value(each.variation.p_value)
            where = "" if self._by is None else f", {labels.group(self._by, each.label)}"
            outcome = f"P {p_value.replace('<', '< ') if '<' in p_value else '= ' + p_value}"
            yield f"Test of no variation{where}: {'too few data' if p_value == 'NA' else outcome}"

    def caveats(self) -> list[str]:
        notes = [
            "This compares patients who differ in other ways too. Unless the covariate was chosen "
            "beforehand, it is exploratory."
        ]
        for each in self._groups:
            if each.knots is not None:
                knots = in_a_row([f"{knot:.3g}" for knot in each.knots])
                where = "" if self._by is None else f" in the subgroup {each.label!r}"
                notes.append(f"The curve{where} is a natural cubic spline, with knots at {knots}.")
        if any((np.abs(g.curve.one_step - g.curve.estimate) > 1e-9).any() for g in self._groups):
            notes.append("Where a strategy's fitted value left the range, it is kept at the end.")
        return [*notes, *of_everyone(self._contrast.influence.analysis)]


def _knot_count(domain: Domain, at: ArrayLike | None, knots: int | None) -> int:
    if len(domain.levels) == 1:
        raise DataError(
            f"{domain.name!r} is the same for everyone. Choose a covariate that varies."
        )
    if domain.levels and (at is not None or knots is not None):
        raise DataError(f"{domain.name!r} is a category, so leave out at= and knots=.")
    if (count := _KNOTS if knots is None else whole_number("knots", knots, 2)) > _MOST_KNOTS:
        raise DataError(f"knots must be at most {_MOST_KNOTS}, not {knots}.")
    return count
