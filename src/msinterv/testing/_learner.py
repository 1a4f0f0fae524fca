"""The contract test for learners."""

import copy
import math
import warnings

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.frames import copied_rows
from msinterv.contracts.learner import Hazard, Learner, Stays
from msinterv.contracts.registry import resolve
from msinterv.errors import DataError, WorkingModelWarning
from msinterv.testing._shared import Broken, blaming, require, sent_to_a_worker, some_covariates

_STAYS = 600
_SUBJECTS = 40

# Four standard errors or more, and under half of the error that each mistake causes.
_TOLERANCE = 0.11


def check_learner(
    learner: Learner | str, *, covariates: pd.DataFrame | None = None, split: bool = False
) -> None:
    """Raise `ContractError`, with what is wrong, unless the learner keeps its contract.

    The learner is fitted to simulated stays with a constant hazard, which it must recover: from
    baseline, with case weights, with tied times and, unless it declares otherwise, with delayed
    entry. It must also cope with very few stays and with no covariates, or raise `DataError`.

    Parameters
    ----------
    learner
        The learner, or its registered name.
    covariates
        Rows like those that the learner will see. The default has a number "age" and a category
        "group". They have no effect on the simulated hazard.
    split
        Also check it on stays that are split into rows, as they are for covariates that change.
    """
    learner = resolve("learner", Learner, learner)
    who = f"The learner {type(learner).__name__}"
    random = np.random.default_rng(0)
    frame = some_covariates(covariates, _STAYS, random)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WorkingModelWarning)
        with blaming(who, "on stays that start at baseline"):
            _check_from_baseline(learner, _continuous(frame, random))
        with blaming(who, "with case weights"):
            _check_weights(learner, frame, random)
        if learner.handles_delayed_entry:
            with blaming(who, "with delayed entry"):
                _check_delayed_entry(learner, _continuous(frame, random, delayed=True))
        if split:
            _check_split(learner, frame, who)
        tied = _tied(frame, random, delayed=learner.handles_delayed_entry)
        with blaming(who, "on times in whole days"):
            _check_ties(learner, tied)
        events, others = np.flatnonzero(tied.event), np.flatnonzero(~tied.event)
        bare = attrs.evolve(tied, covariates=frame[[]]).take(np.arange(100))
        for situation, stays in {
            "on one stay": tied.take(events[:1]),
            "on six stays with two events": tied.take(np.append(events[:2], others[:4])),
            "with no covariates": bare,
        }.items():
            with blaming(who, situation):
                _fit_or_refuse(learner, stays)


def _stays(covariates: pd.DataFrame, entry: Floats, length: Floats, limit: Floats) -> Stays:
    ended = entry + np.minimum(length, limit)
    return Stays(
        role="event_after_treatment" if entry.any() else "event",
        covariates=covariates,
        entry=entry,
        exit=ended,
        event=length < limit,
        preempted=np.zeros(entry.size, dtype=bool),
        weights=np.ones(entry.size),
        groups=np.arange(entry.size),
        delayed_entry=bool(entry.any()),
        resolution=float(np.diff(np.union1d(entry, ended)).min()),
    )


def _continuous(
    covariates: pd.DataFrame,
    random: np.random.Generator,
    rate: Floats | float = 1.0,
    *,
    delayed: bool = False,
) -> Stays:
    entry = random.integers(0, 5, _STAYS).astype(float) * delayed
    length = random.exponential(size=_STAYS) / rate
    return _stays(covariates, entry, length, random.uniform(0.5, 3, _STAYS))


def _tied(covariates: pd.DataFrame, random: np.random.Generator, *, delayed: bool) -> Stays:
    """Each day another exit takes 60% of the stays, and then the event takes 40% of the rest."""
    entry = random.integers(0, 3, _STAYS).astype(float) * delayed
    length, other = (
        random.geometric(probability, _STAYS).astype(float) - 1 for probability in (0.4, 0.6)
    )
    stays = _stays(covariates, entry, length, other)
    return attrs.evolve(stays, preempted=~stays.event)


def _fit(learner: Learner, stays: Stays) -> Hazard:
    """Fit, and check all that can be checked without knowing the truth."""
    given = copy.deepcopy(stays)
    hazard = learner.fit(given, 1)
    require(isinstance(hazard, Hazard), f"returned {type(hazard).__name__}, not a msi.Hazard.")
    require(
        given.covariates.equals(stays.covariates)
        and all(
            np.array_equal(getattr(given, name), getattr(stays, name))
            for name in ("entry", "exit", "event", "preempted", "weights", "groups")
        ),
        "changed the stays that it was given, which other working models share.",
    )
    notes = hazard.notes
    require(
        not isinstance(notes, str) and all(isinstance(note, str) for note in notes),
        "must give a sequence of texts as its `notes`.",
    )
    require(isinstance(hazard.summary(), pd.DataFrame), "must give a DataFrame as its `summary`.")
    _check_curves(hazard, *_prediction_arguments(stays))
    return hazard


def _fit_or_refuse(learner: Learner, stays: Stays) -> Hazard | None:
    try:
        return _fit(learner, stays)
    except DataError:
        return None


def _prediction_arguments(stays: Stays) -> tuple[pd.DataFrame, Floats, Floats]:
    """Subjects, entries and times that reach beyond what the fit has seen."""
    end = 1.25 * stays.exit.max() + 1
    rows = np.arange(_SUBJECTS) % len(stays)
    entry = np.linspace(0, end, _SUBJECTS) * stays.delayed_entry
    entry[::2] = stays.entry[rows][::2]
    times = np.sort(np.concatenate([np.linspace(0, end, 30), stays.exit[:10], entry[:10]]))
    return copied_rows(stays.covariates, rows), entry, times


def _check_curves(hazard: Hazard, covariates: pd.DataFrame, entry: Floats, times: Floats) -> None:
    curves = hazard.cumulative(covariates.copy(), entry.copy(), times.copy())
    shape = (entry.size, times.size)
    require(
        isinstance(curves, np.ndarray) and curves.shape == shape,
        f"must return a (subjects, steps) array from `cumulative`: {shape}, not a "
        f"{type(curves).__name__} of shape {np.shape(curves)}.",
    )
    require(np.isfinite(curves).all(), "gives a missing or infinite hazard. Use msi.CERTAIN.")
    require(
        not curves[times < entry[:, None]].any(),
        "ignores delayed entry in prediction: the cumulative hazard must be 0 before `entry`.",
    )
    falls = (np.diff(curves, prepend=0.0) < -1e-12 * (1 + np.abs(curves))).any(axis=0)
    require(
        not falls.any(),
        f"has a cumulative hazard that decreases at time {times[falls.argmax()]:g}.",
    )

    def same(found: Floats, expected: Floats) -> bool:
        return np.shape(found) == expected.shape and np.allclose(found, expected, 1e-7, 1e-10)

    require(
        same(hazard.cumulative(covariates, entry, times[20:-5:3]), curves[:, 20:-5:3]),
        "has a cumulative hazard at one time that depends on the other times asked for.",
    )
    for rows in (slice(None, None, -3), slice(1, 2)):
        require(
            same(hazard.cumulative(covariates.iloc[rows], entry[rows], times), curves[rows]),
            "gives a subject a hazard that depends on the other subjects asked about.",
        )
    shortcut, together = hazard.for_subjects(covariates), np.full(entry.size, entry[-2])
    require(
        same(shortcut(together, times), hazard.cumulative(covariates, together, times))
        and same(shortcut(entry, times), curves),
        "has a `for_subjects` that disagrees with its `cumulative`.",
    )
    steps = np.arange(entry.size) * 7 % times.size
    at_entry = hazard.cumulative(covariates, times[steps], times)[np.arange(entry.size), steps]
    require(
        same(hazard.at_own_times(covariates, times[steps]), at_entry),
        "has an `at_own_times` that disagrees with its `cumulative`.",
    )
    if (claim := hazard.proportional(covariates)) is not None:
        risks, strata = np.asarray(claim[0], dtype=float), np.asarray(claim[1])
        _, first, stratum = np.unique(strata, return_index=True, return_inverse=True)
        for start in (together * 0, together):
            each = hazard.cumulative(covariates, start, times) / risks[:, None]
            require(
                same(each, each[first][stratum]),
                "has a `proportional` that disagrees with its `cumulative`.",
            )
    require(
        same(sent_to_a_worker(hazard, "its hazard").cumulative(covariates, entry, times), curves),
        "has a hazard that changes when it is pickled.",
    )


def _risk(hazard: Hazard, stays: Stays, length: float) -> float:
    """The mean fitted risk of the event within `length` of entry."""
    total = 0.0
    for entry in np.unique(stays.entry):
        some = stays.take(stays.entry == entry)
        curves = hazard.cumulative(some.covariates, some.entry, np.array([entry + length]))
        total -= np.expm1(-curves).sum()
    return total / len(stays)


def _compare(found: float, truth: float, too_low: str, too_high: str) -> None:
    if abs(found - truth) > _TOLERANCE:
        problem = too_low if found < truth else too_high
        raise Broken(f"gives a risk of {found:.2f} where the truth is {truth:.2f}. {problem}")


def _check_from_baseline(learner: Learner, stays: Stays) -> None:
    hazard = _fit(learner, stays)
    problem = "It must recover a constant hazard from censored stays."
    for length in (0.5, 1.5):
        _compare(_risk(hazard, stays, length), -math.expm1(-length), problem, problem)
    arguments = _prediction_arguments(stays)
    before = hazard.cumulative(*arguments).copy()
    _fit_or_refuse(learner, stays.take(stays.exit < 0.5))
    require(
        np.array_equal(hazard.cumulative(*arguments), before),
        "changed an earlier fit when it was fitted again. Copy an estimator before fitting it.",
    )
    again = sent_to_a_worker(learner, "it").fit(stays, 1).cumulative(*arguments)
    require(
        np.allclose(again, before, rtol=1e-9, atol=0),
        "gives different fits for the same stays and `seed`.",
    )


def _check_weights(learner: Learner, frame: pd.DataFrame, random: np.random.Generator) -> None:
    frail = np.arange(_STAYS) % 2 == 0
    stays = _continuous(frame, random, np.where(frail, 4.0, 0.2))
    hazard = _fit_or_refuse(learner, attrs.evolve(stays, weights=np.where(frail, 0.1, 1.9)))
    if hazard is not None:
        truth = 1 - 0.05 * math.exp(-4.0) - 0.95 * math.exp(-0.2)
        problem = "It ignores the case weights. Use them, or refuse them with msi.DataError."
        _compare(_risk(hazard, stays, 1.0), truth, problem, problem)


def _check_delayed_entry(learner: Learner, stays: Stays) -> None:
    _compare(
        _risk(_fit(learner, stays), stays, 0.7),
        -math.expm1(-0.7),
        "It ignores delayed entry in fitting: a stay is at risk only from its `entry`. Correct "
        "that, or set `handles_delayed_entry` to False.",
        "It ignores delayed entry in prediction: count only the hazard from `entry` on.",
    )


def _split_into_rows(stays: Stays, random: np.random.Generator) -> Stays:
    """Each stay cut at visits of its own, with any entry time as a covariate."""
    gap = random.uniform(0.3, 1, len(stays))
    counts = ((stays.exit - stays.entry) // gap).astype(np.intp) + 1
    stay = np.arange(len(stays)).repeat(counts)
    rows, goes_on = stays.take(stay), np.append(stay[1:] == stay[:-1], False)
    entry = rows.entry + (np.arange(stay.size) - (counts.cumsum() - counts)[stay]) * gap[stay]
    ended = np.where(goes_on, np.roll(entry, -1), rows.exit)
    column = {"entry_time": rows.entry} if stays.delayed_entry else {}
    return attrs.evolve(
        rows,
        covariates=rows.covariates.assign(**column),
        entry=entry,
        exit=ended,
        event=rows.event & ~goes_on,
        preempted=goes_on,
        delayed_entry=True,
        resolution=float(np.diff(np.union1d(entry, ended)).min()),
        split=True,
    )


def _check_split(learner: Learner, frame: pd.DataFrame, who: str) -> None:
    random = np.random.default_rng(1)
    for state, delayed in (("before", False), ("after", True)):
        with blaming(who, f"on split rows {state} treatment"):
            require(learner.handles_delayed_entry, "cannot take the delayed entry of the rows.")
            stays = _continuous(frame, random, delayed=delayed)
            rows = _split_into_rows(stays, random)
            hazard = _fit(learner, rows)
            first = rows.take(rows.entry == stays.entry[rows.groups])
            problem = "It must recover a constant hazard, with each row at risk from its `entry`."
            _compare(_risk(hazard, first, 0.7), -math.expm1(-0.7), problem, problem)
            some = first.take(np.flatnonzero(first.entry == 0)[:_SUBJECTS])
            times = np.linspace(1.1, 3, 10)
            early, late = (
                np.diff(hazard.cumulative(some.covariates, some.entry + begin, times))
                for begin in (0.0, 1.0)
            )
            require(
                np.allclose(early, late, 1e-7, 1e-10),
                "has a hazard that depends on where a row begins. If `stays.split`, take the time "
                "of entry into the state from the covariate `entry_time`, and never from `entry`.",
            )


def _check_ties(learner: Learner, stays: Stays) -> None:
    _compare(
        _risk(_fit(learner, stays), stays, 0.0),
        0.4,
        "The day of entry counts, and a `preempted` stay is not at risk on the day of its exit.",
        "A stay is at risk on the days of its entry and its exit, unless it is `preempted`.",
    )
