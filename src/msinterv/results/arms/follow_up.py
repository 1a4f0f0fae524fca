"""How long each strategy's followers were followed, and why that ended."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats
from msinterv.data import description, trial_counts
from msinterv.data.cohort import Cohort
from msinterv.display import journal
from msinterv.display.disclosure import WITHHELD, Disclosure
from msinterv.errors import DataError
from msinterv.inference.influence import Influence

AT_START, SHARED = "Following it at the start", "Also counted under another strategy"


def followed(influence: Influence) -> Mapping[str, Floats]:
    """`Influence.departures`, or an error if no strategy has followers."""
    if not influence.departures:
        raise DataError(
            "Nobody in the data follows these strategies, which treat at an exact time. Allow a "
            "window, or use cohort.baseline_table() and cohort.counts()."
        )
    return influence.departures


def shared(members: Bools) -> Bools:
    """Of `(strategies, subjects)`, those who are in another row too."""
    return np.asarray(members & (members.sum(axis=0) > 1))


def secret_counts(cohort: Cohort, rule: Disclosure) -> set[int]:
    """Those that the flow of subjects withholds, and that no other table may repeat."""
    if not rule:
        return set()
    flow = cohort.subject_flow(rule)
    return {flow.counts[key] for key in flow.withheld} - {0}


@attrs.frozen(eq=False, kw_only=True)
class FollowUp:
    """Up to the last report time. Each array is `(strategies, subjects)`.

    Attributes
    ----------
    members
        Who follows the strategy once the treatment at time 0 is known.
    lengths
        For how long.
    endings
        For each reason in words, whose follow-up it ends. The first are the cohort's `causes`.
    hidden
        The `(row, strategy's position)` of each count that the `rule` withholds.
    """

    cohort: Cohort
    rule: Disclosure
    names: list[str]
    members: Bools
    lengths: Floats
    endings: dict[str, Bools]
    hidden: set[Hashable]

    @classmethod
    def of(cls, influence: Influence, rule: Disclosure) -> Self:
        cohort, last = influence.analysis.cohort, float(influence.times[-1])
        left, (ends, cause) = np.array(list(followed(influence).values())), cohort.endings()
        members, kept, labels = left > 0, np.isinf(left), cohort.labels
        lost = kept & (cause < 0) & (ends < last)
        endings = {
            f"Ended in {labels.events([state])}": kept & (cause == at) & (ends <= last)
            for at, state in enumerate(cohort.model.absorbing)
            if state in description.causes(cohort)
        }
        endings["Left the strategy"] = members & ~kept
        if cohort.sequence is None:
            endings["Censored"] = lost
        else:
            cut = ends >= cohort.sequence.data_end * (1 - 1e-9)
            endings |= {"Censored": lost & ~cut, "Reached the end of the data": lost & cut}
        endings[f"Still followed at {labels.time(last)}"] = members & ~np.any(
            list(endings.values()), axis=0
        )
        return cls(
            cohort=cohort,
            rule=rule,
            names=list(influence.departures),
            members=members,
            lengths=np.minimum(left, ends.clip(max=last)),
            endings=endings,
            hidden=_withheld({AT_START: members, **endings}, rule, secret_counts(cohort, rule)),
        )

    def counts(self) -> dict[str, list[str]]:
        """Those at the start, and then those with each ending, for each strategy."""
        return {
            row: [self.rule.count(n, (row, at) in self.hidden) for at, n in enumerate(who.sum(1))]
            for row, who in {AT_START: self.members, **self.endings}.items()
        }

    def table(self) -> pd.DataFrame:
        """See `Result.follow_up_table`."""
        (_, first), *endings = self.counts().items()
        rows = [(AT_START, first), *self._repeats(), *self._time(), *endings, *self._events()]
        header = self.cohort.labels.renamed("Subjects")
        return pd.DataFrame([[row, *texts] for row, texts in rows], columns=[header, *self.names])

    def _is_secret(self, row: str, at: int, *differences: int) -> bool:
        """Whether a count that goes with this one would give it, or a small difference, away."""
        return (row, at) in self.hidden or any(map(self.rule.is_small, differences))

    def _persons(self, row: str, who: Bools) -> list[str]:
        trials, rule = self.cohort.sequence, self.rule.of_persons
        assert trials is not None
        counts = [trial_counts.persons_among(trials, each) for each in who]
        return [rule.count(n, self._is_secret(row, at)) for at, n in enumerate(counts)]

    def _repeats(self) -> Iterator[tuple[str, list[str]]]:
        if (counts := shared(self.members).sum(axis=1)).any():
            alone = self.members.sum(axis=1) - counts
            # Those who follow only one strategy are the same few in each column.
            secret = any(self._is_secret(AT_START, at, n) for at, n in enumerate(alone))
            yield SHARED, [self.rule.count(n, secret) for n in counts]
        if self.cohort.sequence is not None:
            yield "Distinct persons", self._persons(AT_START, self.members)

    def _time(self) -> Iterator[tuple[str, list[str]]]:
        labels, totals, medians = self.cohort.labels, [], []
        few = any(map(self.rule.is_small, self.members.sum(axis=1)))
        for who, lengths in zip(self.members, self.lengths * labels.period, strict=True):
            quartiles = description.quartiles(lengths[who], self.cohort.weights[who])
            low, median, high = map(journal.length, quartiles)
            totals.append(WITHHELD if few else journal.length(lengths[who].sum()))
            medians.append(WITHHELD if few else f"{median} ({low} to {high})")
        unit = f", {labels.converted.unit}" * bool(labels.unit)
        yield f"Person-time{unit}", totals
        yield f"Median follow-up (IQR){unit}", medians

    def _events(self) -> Iterator[tuple[str, list[str]]]:
        cohort, rule = self.cohort, self.rule
        for state, row in zip(description.causes(cohort), self.endings, strict=False):
            if cohort.sequence is not None:
                words = f"Distinct persons with {cohort.labels.events([state])}"
                yield words, self._persons(row, self.endings[row])
        for kind, events in cohort.recurrences.items():
            seen = self.members[:, events.subject] & (
                events.time <= self.lengths[:, events.subject]
            )
            counts = np.array(
                [np.bincount(events.subject, events.count * s, len(cohort)) for s in seen]
            )
            some, again = (counts > 0).sum(axis=1), (counts > 1).sum(axis=1)
            # The report has the cohort's totals, from which one column would give another.
            few = any(map(rule.is_small, [*some, *(self.members.sum(axis=1) - some)]))
            repeated = few or any(map(rule.is_small, again))
            name = cohort.labels.state(kind)
            yield (
                f"Events that recur ({name})",
                [rule.count(int(n), repeated) for n in counts.sum(1)],
            )
            yield f"With at least one ({name})", [rule.count(n, few) for n in some]


def _withheld(rows: Mapping[str, Bools], rule: Disclosure, secret: set[int]) -> set[Hashable]:
    """The first row is the sum of the others. A row's total may be known from another table."""
    columns, totals = range(len(rows[AT_START])), [(row, None) for row in rows]
    counts: dict[Hashable, int] = {
        (row, at): int(who[at].sum()) for row, who in rows.items() for at in columns
    }
    counts |= {(row, None): int(who.sum()) for row, who in rows.items()}
    sums: list[list[Hashable]] = [[(row, at) for row in rows] for at in columns]
    sums += [[(row, at) for at in (None, *columns)] for row in rows]
    already = [key for key, count in counts.items() if count in secret]
    # So would all those who are not in an arm be, if they are few.
    already += [(AT_START, at) for at in columns if rule.is_small((~rows[AT_START][at]).sum())]
    return rule.withheld(counts, sums, already, [*totals, *((AT_START, at) for at in columns)])
