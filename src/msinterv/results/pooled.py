"""A result that is pooled over imputations of the missing covariates."""

import re
from collections.abc import Iterator, Sequence
from typing import NoReturn, Self

import attrs
import pandas as pd

from msinterv.data.cohort import Cohort
from msinterv.display import summary
from msinterv.errors import DataError, MsintervWarning, SupportWarning
from msinterv.inference.rubin import Pooled
from msinterv.results.other_estimands import Wanted
from msinterv.results.result import Result

# A number, or a list of them, which differs from one imputation's warning to the next.
_NUMBERS = re.compile(r"\d[\d.,e+%-]*(?:(?:, | and )\d[\d.,e+%-]*)*")


@attrs.frozen(eq=False, repr=False, kw_only=True)
class PooledResult(Result):
    """A `Result` by Rubin's rules, from `pool` or from a cohort read with `missing="impute"`.

    Its tables, and those of its contrasts, have two more columns: `df`, the degrees of freedom of
    the interval, and `missing_share`, the share of the variance that is due to the missing values.
    `working_models` and `diagnostics()` describe the first imputation.

    Attributes
    ----------
    imputations
        Each imputation's own `Result`.
    missing
        A row for each incomplete covariate: the number `missing`, and its `share` of the cohort.
    """

    imputations: tuple[Result, ...]
    missing: pd.DataFrame
    # What `pool` had to say of the imputations, as against what their analyses said.
    _own_warnings: tuple[MsintervWarning, ...] = ()

    @classmethod
    def from_imputations(
        cls,
        results: Sequence[Result],
        cohort: Cohort,
        missing: pd.DataFrame,
        own_warnings: tuple[MsintervWarning, ...] = (),
    ) -> Self:
        return cls.of(
            Pooled.of([each.influence for each in results]),
            {**results[0].settings, "imputations": len(results)},
            (*own_warnings, *_merged([each.warnings for each in results])),
            cohort=cohort,
            imputations=tuple(results),
            missing=missing,
            own_warnings=own_warnings,
        )

    def for_each(
        self, wanted: Sequence[Wanted], interventions: Sequence[str], at: slice
    ) -> list[Result]:
        again = [each.for_each(wanted, interventions, at) for each in self.imputations]
        pooling = self.cohort, self.missing, self._own_warnings
        return [self.from_imputations(each, *pooling) for each in zip(*again, strict=True)]

    def influence_values(self, intervention: str, *, repeat: int = 0) -> NoReturn:
        """An error: each of the `imputations` has its own."""
        raise DataError(
            "A pooled result has no influence values of its own, since they would leave out the "
            "variance between imputations. Ask each of result.imputations for its values."
        )

    def heading(self) -> list[str]:
        gaps = (
            f" of {summary.missing(self.cohort.labels.table(self.missing))}"
            if len(self.missing)
            else ""
        )
        return [
            *super().heading(),
            f"Pooled by Rubin's rules over {len(self.imputations)} imputations{gaps}",
        ]


def _topic(warning: MsintervWarning) -> str:
    """What stays the same between imputations. A support warning lists its evidence after that."""
    text = str(warning).partition(": ")[0] if isinstance(warning, SupportWarning) else str(warning)
    return _NUMBERS.sub("", text)


def _merged(warnings: Sequence[Sequence[MsintervWarning]]) -> Iterator[MsintervWarning]:
    """Each warning once, in the words of the first imputation to give it, and how many did."""
    alike: dict[object, list[MsintervWarning]] = {}
    for theirs in warnings:
        keys = [(type(w), w.interventions, _topic(w)) for w in theirs]
        for at, (key, warning) in enumerate(zip(keys, theirs, strict=True)):
            alike.setdefault((key, keys[:at].count(key)), []).append(warning)
    for first, *others in alike.values():
        count, total = 1 + len(others), len(warnings)
        same = all(str(each) == str(first) for each in others)
        if same and count == total:
            yield first
            continue
        where = f"{count} of {total} imputations" + "; the details are the first's" * (not same)
        gist = next((each.gist for each in (first, *others) if each.gist != ""), "")
        yield type(first)(f"{first} (In {where}.)", interventions=first.interventions, gist=gist)
