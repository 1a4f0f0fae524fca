"""How long each strategy's followers were followed, and why that ended."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.data import description, trial_counts
from msinterv.data.cohort import Cohort
from msinterv.display import journal
from msinterv.display.disclosure import WITHHELD, Disclosure
from msinterv.errors import DataError
from msinterv.inference.influence import Influence

AT_START, SHARED = "Following it at the start", "Also counted under another strategy"
LEFT = "Left the strategy"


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


def repeats(
    arms: Bools, secret: bool, cohort: Cohort, rule: Disclosure
) -> Iterator[tuple[str, list[str]]]:
    """The rows that say how often a person is counted: in the whole cohort, and in each arm.

    They would give away the size of an arm that is `secret`.
    """
    if (both := shared(arms).sum(axis=1)).any():
        rest = np.append(arms.sum(axis=1) - both, (~arms.any(axis=0)).sum())
        yield SHARED, ["", *(rule.count(n, secret or any(map(rule.is_small, rest))) for n in both)]
    if (trials := cohort.sequence) is not None:
        everyone, persons = trial_counts.persons_among(trials), rule.of_persons
        counts = (trial_counts.persons_among(trials, each) for each in arms)
        texts = [persons.count(n, secret or persons.is_small(everyone - n)) for n in counts]
        yield "Distinct persons", [persons.count(everyone), *texts]


def recurrences(counts: Ints, sizes: Ints, rule: Disclosure) -> tuple[list[str], list[str]]:
    """Each group's events, and its subjects with any. `counts` is `(groups, subjects)`."""
    some, again = (counts > 0).sum(axis=1), (counts > 1).sum(axis=1)
    # Those with none and the events after a first follow by subtraction, as one group does from
    # the others and the cohort.
    few = any(map(rule.is_small, [*some, *(sizes - some)]))
    repeated = few or any(map(rule.is_small, again))
    return [rule.count(int(n), repeated) for n in counts.sum(1)], [rule.count(n, few) for n in some]


def secrets(influence: Influence, rule: Disclosure) -> set[int]:
    """The counts that the flow of subjects or the follow-up withholds. No table may repeat one."""
    if not rule:
        return set()
    found = influence.analysis.cohort.subject_flow(rule).secrets
    if influence.departures:
        arms = FollowUp.of(influence, rule)
        found |= {int(arms.rows[row][at].sum()) for row, at in arms.hidden}
    return found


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
    hidden: set[tuple[str, int]]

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
        endings[LEFT] = members & ~kept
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
            hidden=_withheld({AT_START: members, **endings}, cohort, rule) if rule else set(),
        )

    @property
    def rows(self) -> dict[str, Bools]:
        return {AT_START: self.members, **self.endings}

    def counts(self) -> dict[str, list[str]]:
        """Those at the start, and then those with each ending, for each strategy."""
        return {
            row: [self.rule.count(n, (row, at) in self.hidden) for at, n in enumerate(who.sum(1))]
            for row, who in self.rows.items()
        }

    def table(self) -> pd.DataFrame:
        """See `Result.follow_up_table`."""
        (_, first), *endings = self.counts().items()
        secret = any(row == AT_START for row, _ in self.hidden)
        again = [
            (row, texts)
            for row, (_, *texts) in repeats(self.members, secret, self.cohort, self.rule)
        ]
        rows = [(AT_START, first), *again, *self._time(), *endings, *self._events()]
        header = self.cohort.labels.renamed("Subjects")
        return pd.DataFrame([[row, *texts] for row, texts in rows], columns=[header, *self.names])

    def _time(self) -> Iterator[tuple[str, list[str]]]:
        labels, totals, medians = self.cohort.labels, [], []
        few = any(map(self.rule.is_small, self.members.sum(axis=1)))
        for who, lengths in zip(self.members, self.lengths * labels.period, strict=True):
            quartiles = description.quartiles(lengths[who], self.cohort.weights[who])
            low, median, high = journal.lengths(*quartiles)
            totals.append(WITHHELD if few else journal.lengths(lengths[who].sum())[0])
            medians.append(WITHHELD if few else f"{median} ({low} to {high})")
        unit = f", {labels.converted.unit}" * bool(labels.unit)
        yield f"Person-time{unit}", totals
        yield f"Median follow-up (IQR){unit}", medians

    def _events(self) -> Iterator[tuple[str, list[str]]]:
        cohort, rule = self.cohort, self.rule
        for state, row in zip(description.causes(cohort), self.endings, strict=False):
            if (trials := cohort.sequence) is not None:
                persons = (trial_counts.persons_among(trials, each) for each in self.endings[row])
                texts = [
                    rule.of_persons.count(n, (row, at) in self.hidden)
                    for at, n in enumerate(persons)
                ]
                yield f"Distinct persons with {cohort.labels.events([state])}", texts
        for kind, events in cohort.recurrences.items():
            seen = self.members[:, events.subject] & (
                events.time <= self.lengths[:, events.subject]
            )
            counts = np.array(
                [np.bincount(events.subject, events.count * s, len(cohort)) for s in seen]
            )
            totals, some = recurrences(counts, self.members.sum(axis=1), rule)
            yield f"Events that recur ({cohort.labels.state(kind)})", totals
            yield f"With at least one ({cohort.labels.state(kind)})", some


def _withheld(rows: Mapping[str, Bools], cohort: Cohort, rule: Disclosure) -> set[tuple[str, int]]:
    """The first row is the sum of the others."""
    columns, secret = range(len(rows[AT_START])), cohort.subject_flow(rule).secrets
    cells = {(row, at): who[at] for row, who in rows.items() for at in columns}
    counts: dict[Hashable, int] = {key: int(who.sum()) for key, who in cells.items()}
    others = np.array(list(_counted_elsewhere(cohort)))
    hiding = np.isin(others.sum(axis=1), list(secret))
    groups = np.array(list(cells.values()))
    hidden = rule.withheld_groups(groups, others[~hiding], others[hiding])
    already = [
        key for key, hide in zip(cells, hidden, strict=True) if hide or counts[key] in secret
    ]
    sums = [[(row, at) for row in rows] for at in columns]
    return cells.keys() & rule.withheld(counts, sums, already, [(AT_START, at) for at in columns])


def _counted_elsewhere(cohort: Cohort) -> Iterator[Bools]:
    """The groups whose sizes a report gives for the whole cohort and all of its follow-up."""
    subjects, cause = np.arange(len(cohort)), cohort.endings()[1]
    yield from (cause == each for each in np.unique(cause))
    yield np.ones(len(cohort), dtype=bool)
    for visits in cohort.sojourns.values():
        for target in np.unique(visits.target):
            yield np.isin(subjects, visits.subject[visits.target == target])
    if cohort.treatments is not None or cohort.sequence is not None:
        course = cohort.course_of_treatment()
        changes = pd.Series(course.subject).groupby([course.origin, course.code, course.time > 0])
        yield from (np.isin(subjects, who) for _, who in changes)
