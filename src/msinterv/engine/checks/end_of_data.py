"""Whether earlier trials can stand for those that the end of the data cuts short."""

from collections.abc import Iterator

import numpy as np

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv.contracts.learner import design_matrix
from msinterv.data.records import CALENDAR_TIME, TRIAL
from msinterv.engine.analysis import Analysis
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.history.roles import END_OF_DATA
from msinterv.engine.history.row_hazards import between_ticks
from msinterv.errors import SupportWarning

# The weights of treatment multiply these, so the limit is stricter than that for all censoring.
_UNLIKELY = 0.1
# So many person-trials with nobody to stand for them are worth a warning.
_NOTABLE_SHARE = 0.02


def about_end_of_data(analysis: Analysis, fits: Fits) -> Iterator[SupportWarning]:
    """Judged at the last report time, where the probability of being followed is lowest."""
    cohort, time = analysis.cohort, analysis.targets.payoffs.times[-1]
    if cohort.sequence is None or fits.models is None or END_OF_DATA not in fits.models.by_role:
        return
    if (followed := ~cohort.sequence.cut_short(time)).all():
        return
    chance = _probability_of_lasting(analysis, fits, time)
    unlikely = chance < _UNLIKELY
    share, lowest = np.average(unlikely, weights=cohort.weights), chance[followed].min(initial=1.0)
    if share < _NOTABLE_SHARE and lowest >= _UNLIKELY:
        return
    many = f"{share:.0%}" if share >= 0.01 else "under 1%"
    problem = (
        "Too few person-trials stand for those that the end of the data cuts short. By the "
        f"working model {END_OF_DATA!r}, the probability that the data last to time {time:g} is "
        f"below {_UNLIKELY} for {many} of all person-trials"
    )
    if lowest < _UNLIKELY:
        problem += f", and that model's weights reach {1 / lowest:.3g}"
    repair = "End the trials earlier with at=, or report an earlier time."
    cause = "Many trials begin too late."
    if chance.max() > 2 * _UNLIKELY and (name := _most_telling(analysis, unlikely)):
        cause = (
            f"The covariates, above all {name!r}, tell the late trials from the early ones, "
            "as does anything that drifts with time."
        )
        repair += (
            f' With learners={{"{END_OF_DATA}": "nelson_aalen"}} these weights ignore the '
            "covariates, and the value regressions must be right about them."
        )
    yield SupportWarning(
        f"{problem}. {cause} {repair}",
        gist="The estimates are fragile: the data end too soon for the late trials, and few "
        "person-trials like theirs were followed for long enough.",
    )


def _probability_of_lasting(analysis: Analysis, fits: Fits, time: float) -> Floats:
    """`(subjects,)`: the fitted probability that the data reach this time, by held-out fits."""
    assert fits.models is not None
    which, person_time = fits.models.by_role[END_OF_DATA], fits.models.person_time
    zero, last = person_time.timeline.zero, person_time.timeline.tick_after(np.array([time])) - 1
    split, hazard = analysis.splits[0], np.zeros(len(analysis.cohort))
    for block in person_time.blocks:
        cell = person_time.cell(zero, zero + 1, block)
        for fold in np.unique(split[cell.subject]).tolist():
            rows = np.flatnonzero(split[cell.subject] == fold)
            fit, ticks = fits.current[0, fold][END_OF_DATA], (0 * rows, last.repeat(rows.size))
            (hazard[cell.subject[rows]],) = between_ticks(
                fits.models, which, fit, cell, rows, *ticks
            )
    return np.exp(-hazard).clip(np.finfo(float).tiny)


def _most_telling(analysis: Analysis, unlikely: Bools) -> str:
    """The model's covariate in which these person-trials differ most from the whole cohort."""
    known = analysis.cohort.at_time_0().drop(columns=[TRIAL, CALENDAR_TIME], errors="ignore")
    design, names = design_matrix(known)
    distance = np.abs(design[unlikely].mean(axis=0) - design.mean(axis=0))
    return names[int(ratio(distance, design.std(axis=0), 0.0).argmax())] if names else ""
