"""The population over which the risk is averaged, where it rests on the first treatment.

Its tilt h is a function of the fitted probabilities of the first treatments. The estimate is
Σ(d·V + h·R) / Σd, with R the rest of the influence value, and d the tilt plus its change along the
subject's own first treatment.

Li, Morgan and Zaslavsky (2018), Balancing covariates via propensity score weighting, JASA 113. Li
and Li (2019), Propensity score weighting for causal inference with multiple treatments, Annals of
Applied Statistics 13.
"""

from collections.abc import Hashable
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv._util.text import counted, listed, shown
from msinterv.contracts.treatments import NOT_STARTED, STOPPED
from msinterv.data.records import Records
from msinterv.data.trial_counts import with_arms
from msinterv.engine.recursion.influence import Followed
from msinterv.errors import DataError

EVERYONE, TREATED, OVERLAP = "all", "treated", "overlap"


def first_treatments(cohort: Records) -> Ints:
    """`(subjects,)`: the code of the treatment at time zero, or within a trial's grace period."""
    trials = cohort.sequence
    treatments = cohort.course_of_treatment() if trials is None else with_arms(cohort, trials)
    return treatments.at_time_zero(len(cohort))


def codes_of(population: Hashable, cohort: Records) -> Ints | None:
    """The first treatments of those in a population. None for the overlap."""
    labels, first = cohort.course_of_treatment().labels, first_treatments(cohort)
    held = np.unique(first)
    if population == OVERLAP:
        codes = held[:1]
    elif population == TREATED and labels.find(TREATED) is None:
        codes = np.array(labels.drug_codes)
    elif (code := labels.find(population)) is not None:
        codes = np.array([NOT_STARTED if code == STOPPED else code])
    else:
        raise DataError(
            f'population must be "all", "treated", "overlap" or one of the treatments '
            f"{listed((*labels.drugs, labels.untreated), 20)}; not {shown(population)}."
        )
    if (members := int(np.isin(first, codes).sum())) in (0, first.size):
        count = first.size if population == OVERLAP else members
        raise DataError(
            f"population={shown(population)} needs subjects who differ in their first treatment, "
            f"but {count:,} of {counted(first.size, 'subject')} are alike in it. At time zero "
            f"there are {listed([labels.label(code) for code in held.tolist()], 20)}. Name one "
            'that only some have, or use "all".'
        )
    return None if population == OVERLAP else codes


@attrs.frozen(eq=False)
class Population:
    """`(subjects,)`: h and d, over the mean of d in each one's subgroup."""

    tilt: Floats
    membership: Floats

    @classmethod
    def of(cls, population: Hashable, cohort: Records, chances: Floats, group: Ints) -> Self:
        """`chances` is `(codes, subjects)`: the fitted probability of each first treatment."""
        first, codes = first_treatments(cohort), codes_of(population, cohort)
        if codes is None:
            chances = chances.clip(1e-100)
            tilt = 1 / (1 / chances[np.unique(first)]).sum(axis=0)
            membership = (tilt / chances[first, np.arange(first.size)]) ** 2
        else:
            tilt, membership = chances[codes].sum(axis=0), np.isin(first, codes).astype(float)
        means = np.bincount(group, cohort.weights * membership) / np.bincount(group, cohort.weights)
        if not means.all():
            raise DataError(
                f"A subgroup has nobody in the population {shown(population)}. Merge subgroups."
            )
        return cls(tilt / means[group], membership / means[group])

    def averaged(self, followed: Followed) -> Followed:
        """With values whose mean over everyone is the estimate in this population."""
        assert followed.peak is not None
        tilt = self.tilt[:, None]
        return attrs.evolve(
            followed,
            value=followed.value * self.membership[:, None],
            correction=followed.correction * tilt,
            weight=followed.weight * tilt,
            peak=followed.peak * tilt,
        )
