"""The baseline values of each strategy's followers, before and after weighting."""

from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv._util.times import as_time
from msinterv.data import description
from msinterv.data.cohort import Cohort
from msinterv.display import baseline, journal
from msinterv.display.disclosure import WITHHELD, Disclosure
from msinterv.engine.analysis import Analysis
from msinterv.engine.checks.courses import target_weights
from msinterv.engine.checks.followers import Followers
from msinterv.engine.history.population import EVERYONE
from msinterv.engine.history.scope import protocols_of
from msinterv.engine.timegrid.clock import knots_of
from msinterv.errors import DataError
from msinterv.inference.influence import Influence
from msinterv.results.arms.follow_up import followed, repeats, secrets

_DIFFERENCE = "Standardised difference"


def parting_time(analysis: Analysis) -> float:
    """When the strategies have told their followers apart: at time 0, or as a grace period ends.

    If none names a time for the first treatment, it is the last report time.
    """
    cohort, last = analysis.cohort, float(analysis.targets.payoffs.times[-1])
    named: list[float] = []
    for strategy in (each for each in analysis.targets.strategies if each.has_influence_function):
        protocols = protocols_of(strategy, cohort) if cohort.model.treatment else []
        if protocols and all(each.first is not None or each.grace for each, _ in protocols):
            named += [each.grace for each, _ in protocols]
        else:
            named += knots_of(strategy.at(cohort.model.initial)).tolist()
    return min(max(named, default=last), last)


def _weights(influence: Influence, time: float) -> Floats:
    """`(strategies, subjects)`, once any treatment at this time is known."""
    analysis, last = influence.analysis, float(influence.times[-1])
    strategies = list(map(influence.strategy, followed(influence)))
    if time < last:
        after = time + 1e-7 * last * (analysis.cohort.ties == "treatment_last")
        influence = influence.at(np.array([after]), strategies=strategies)
    weights = np.zeros((len(strategies), len(analysis.cohort)))
    for own, strategy in zip(weights, strategies, strict=True):
        for group in range(len(analysis.labels)):
            found = influence.found[strategy.name][0]
            followers = Followers.of(influence.analysis, strategy, found, group)
            own[followers.rows] = followers.weight[:, -1] * followers.cases
    return weights


@attrs.frozen(eq=False, kw_only=True)
class Baseline:
    """Of those who follow each strategy up to a `time`, or up to an earlier event.

    Attributes
    ----------
    before, after
        The tables, as text.
    differences
        A row for each `covariate` or level that is not withheld: its standardised difference
        `before` and `after` weighting.
    withheld
        The labels of the covariates of which something is withheld.
    """

    time: float
    before: pd.DataFrame
    after: pd.DataFrame
    differences: pd.DataFrame
    withheld: set[str]

    @classmethod
    def of(
        cls, influence: Influence, cohort: Cohort, rule: Disclosure, time: float | None = None
    ) -> Self:
        """The `cohort` has the values as they were read, with any that are missing."""
        influence, labels = influence.first, cohort.labels
        analysis, names = influence.analysis, list(followed(influence))
        time = parting_time(analysis) if time is None else as_time(time)
        if not 0 <= time <= influence.times[-1]:
            raise DataError(
                f"time must be from 0 to the last report time, {influence.times[-1]:g}; "
                f"not {time:g}."
            )
        weights = np.vstack([target_weights(analysis, influence.fits), _weights(influence, time)])
        members = np.vstack([np.ones(len(cohort), dtype=bool), weights[1:] > 0])
        parts, sums = _parts(members) if rule else (members[:0], [])
        columns, values = np.vstack([members, parts]), cohort.described()
        plain = list(description.characteristics(values, cohort.weights * columns, labels))
        weighted = list(description.characteristics(values, weights, labels))
        sizes, secret = columns.sum(axis=1), secrets(influence, rule)
        layout, seen = baseline.Columns(["All", *names], sizes, sums), range(len(members))
        hidden = layout.withheld(sizes, rule, [at for at in seen[1:] if sizes[at] in secret])
        noun, when = labels.renamed("Subjects"), labels.time(time) if time else "time 0"
        counted = [[noun, f"following at {when}, n", *layout.size_texts(hidden, rule)]]
        for row, texts in repeats(members[1:], bool(hidden & {*seen}), cohort, rule):
            counted.append([noun, f"{row.lower()}, n", *texts])
        found = [row for each in plain for row in baseline.rows(each, layout, hidden, rule)]
        rows, others, differences = _with_differences(found, plain, weighted, len(members))
        effective = ratio(weights.sum(axis=1) ** 2, (weights**2).sum(axis=1), 0.0)
        # With equal weights it is the count.
        sized = [
            rule.count(sizes[at], True) if at in hidden else rule.count(round(effective[at]))
            for at in seen
        ]
        whom = "All" if analysis.targets.population == EVERYONE else "Population"
        header = ["Characteristic", "Statistic", *layout.names, _DIFFERENCE]
        return cls(
            time=time,
            before=pd.DataFrame([*([*row, ""] for row in counted), *rows], columns=header),
            after=pd.DataFrame(
                [[noun, "effective n", *sized, ""], *others],
                columns=[*header[:2], whom, *header[3:]],
            ),
            differences=differences,
            withheld={row.texts[0] for row in found if row.secret},
        )

    def table(self) -> pd.DataFrame:
        """See `Result.baseline_table`."""
        parts = {"before": self.before, "after": self.after}
        rows = [[name, *row] for name, part in parts.items() for row in part.to_numpy()]
        return pd.DataFrame(rows, columns=["Weighting", *self.before.columns])


def _parts(members: Bools) -> tuple[Bools, list[list[int]]]:
    """The subjects by the very columns that they are in, and each column as a sum of those parts.

    Columns overlap, so a small count can lie in the difference between two of them.
    """
    patterns, part = np.unique(members, axis=1, return_inverse=True)
    sums = [[at, *(len(members) + np.flatnonzero(row)).tolist()] for at, row in enumerate(patterns)]
    return part.ravel() == np.arange(patterns.shape[1])[:, None], sums


def _with_differences(
    rows: list[baseline.Row],
    plain: list[baseline.Categories | baseline.Numbers],
    weighted: list[baseline.Categories | baseline.Numbers],
    columns: int,
) -> tuple[list[list[str]], list[list[str]], pd.DataFrame]:
    """The `rows` with their differences, the same rows after weighting, and the differences."""
    before, after, differences = [], [], []
    lines = (
        line
        for one, other in zip(plain, weighted, strict=True)
        for line in zip(baseline.lines(one), baseline.lines(other), strict=True)
    )
    for (row, secret), (one, other) in zip(rows, lines, strict=True):
        sizes = [_difference(each.means[:columns], other.spread) for each in (one, other)]
        texts = ["" if np.isnan(s) else WITHHELD if secret else journal.number(s, 2) for s in sizes]
        before.append([*row, texts[0]])
        if other.texts:
            shown = [WITHHELD] * columns if secret else other.texts
            after.append([row[0], other.statistic, *shown, texts[1]])
        if not (secret or np.isnan(sizes).any()):
            differences.append((other.name, *sizes))
    return before, after, pd.DataFrame(differences, columns=["covariate", "before", "after"])


def _difference(means: Floats, spread: float) -> float:
    """The largest between two strategies, or that of a single one from the first column."""
    compared = means[1:] if means.size > 2 else means
    return float(np.ptp(compared) / spread) if spread > 1e-9 * abs(means[0]) else np.nan
