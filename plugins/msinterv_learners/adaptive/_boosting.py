"""A piecewise-constant multiplier, boosted on top of a simple fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.adaptive._person_time import PersonTime, TimeCuts, Training, features
from msinterv_learners.adaptive._shared import (
    Boosted,
    Multiplier,
    as_learner,
    groups_with_events,
    split_groups,
)
from msinterv_learners.adaptive._start import ConstantStart, FittedStart, Start
from msinterv_learners.adaptive._user_regressor import regress
from msinterv_learners.arrays import BINS, Curves, Floats
from msinterv_learners.fitted import Fitted, notes_of
from msinterv_learners.subjects import entry_column
from msinterv_learners.validators import is_fraction, whole_number

_FEWEST_EVENTS = 10
_PATIENCE = 8
# The best of many rounds beats the start by a little through chance alone.
_LEAST_GAIN = 1.0
# Once this many events are held out, more folds add more time than accuracy.
_ENOUGH_HELD_OUT = 2000
_TREE_OPTIONS = ("max_rounds", "learning_rate", "max_depth")


@attrs.frozen(kw_only=True)
class Boosting(msi.Learner):
    """Gradient boosting of a piecewise-exponential hazard, with or without delayed entry.

    The hazard is a starting fit times a multiplier that depends on the covariates, time, entry
    time and time since entry. The multiplier is boosted with Poisson loss on person-time rows,
    once without each fold of subjects (or clusters), until the held-out folds stop gaining, and
    the folds' log multipliers are averaged. If no round helps, the result is exactly the starting
    fit.

    Parameters
    ----------
    start
        "cox", "nelson_aalen", "constant", or a Cox learner with options of its own.
    regressor
        A scikit-learn-style regressor with Poisson loss and sample weights, to use in place of
        the built-in trees. It is copied, never changed.
    folds
        The number of folds for early stopping.
    pieces
        The most intervals into which each time axis is cut. Each has at least about 10 events.
    max_rounds, learning_rate, max_depth
        For the built-in trees: the most trees, the share of each that is kept, and their depth.

    Notes
    -----
    `start` may not have strata or `time_scale="entry"`. It is used alone if fewer than 10 subjects
    or clusters have the event, or if the best round gains less than 1 in held-out log-likelihood. A
    fit's `summary()` then shows zero rounds.

    A `regressor` gets the covariates, with categories as indicators, and then the interval numbers
    of time, entry time and time since entry. The last two are left out if they have one interval.
    LightGBM, XGBoost and any regressor with `staged_predict` are stopped early on the held-out
    subjects. The multiplier is kept between 1/1000 and 1000, and raised to the power between 0 and
    1 that does best on those subjects.
    """

    start: str | msi.Learner = "cox"
    regressor: Any = None
    folds: int = attrs.field(default=3, validator=whole_number(2))
    pieces: int = attrs.field(default=8, validator=whole_number(1, BINS - 1))
    max_rounds: int = attrs.field(default=500, validator=whole_number(0))
    learning_rate: float = attrs.field(default=0.25, validator=is_fraction)
    max_depth: int = attrs.field(default=3, validator=whole_number(1, 8))
    _learner: msi.Learner | None = attrs.field(init=False, eq=False, repr=False)

    @_learner.default
    def _look_up_start(self) -> msi.Learner | None:
        # A worker process does not know the names that were registered at run time.
        return None if self.start == "constant" else as_learner(self.start)

    def __attrs_post_init__(self) -> None:
        if self.regressor is None:
            return
        methods = [getattr(self.regressor, name, None) for name in ("fit", "predict")]
        if isinstance(self.regressor, type) or not all(map(callable, methods)):
            raise msi.DataError(
                "regressor must be an object with fit() and predict(), such as "
                f"HistGradientBoostingRegressor(loss='poisson'); not {self.regressor!r}."
            )
        for name in _TREE_OPTIONS:
            if getattr(self, name) != attrs.fields_dict(Boosting)[name].default:
                raise msi.DataError(
                    f"{name} is an option of the built-in trees, which regressor= replaces. "
                    "Set it on the regressor instead."
                )

    @property
    def handles_delayed_entry(self) -> bool:
        return self._learner is None or self._learner.handles_delayed_entry

    @property
    def needs_cross_fitting(self) -> bool:
        return True

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        return (
            "gradient boosting"
            if self.regressor is None
            else f"{type(self.regressor).__name__} regressions",
            covariates,
        )

    def fit(self, stays: msi.Stays, seed: int) -> msi.Hazard:
        return self.fit_with(lambda learner: learner.fit(stays, seed), stays, seed)

    def fit_with(
        self, fit_of: Callable[[msi.Learner], msi.Hazard], stays: msi.Stays, seed: int
    ) -> msi.Hazard:
        """`fit`, for a caller who may already have the start's fit to these stays."""
        start: Start
        if self._learner is None:
            start = ConstantStart.of(stays)
        else:
            start = FittedStart.of(fit_of(self._learner), stays)
        time_cuts = TimeCuts.of(stays, self.pieces)
        notes, boosted = tuple(notes_of(start.hazard)), Boosted()
        if start.reproduces_fit(stays):
            boosted = self._boost(stays, start, time_cuts, seed)
        elif self.start in ("cox", "nelson_aalen"):
            notes += (
                "The starting fit's hazards span too many orders of magnitude to boost, so it is "
                "used as it is. Try start='nelson_aalen'.",
            )
        else:
            raise msi.DataError(
                f"Boosting cannot start from {self.start!r} for {stays.role!r}: a start must have "
                "proportional hazards and one baseline that jumps at the event times. Use 'cox', "
                "'nelson_aalen' or 'constant', or put both learners in a super learner."
            )
        report = boosted.report
        notes += tuple(report.notes)
        if boosted.gain < _LEAST_GAIN:
            boosted = Boosted()
        if not boosted.stopped:
            notes += (
                f"Boosting was still improving after max_rounds={self.max_rounds}. Raise "
                "max_rounds or learning_rate.",
            )
        table = {"rounds": boosted.rounds, "held-out gain": boosted.gain, **boosted.details}
        converged = start.hazard.converged and boosted.stopped and report.converged
        fit = start, time_cuts, boosted.multiplier, stays.split, table
        return _BoostedHazard(*fit, notes=notes, converged=converged)

    def _boost(self, stays: msi.Stays, start: Start, time_cuts: TimeCuts, seed: int) -> Boosted:
        events = groups_with_events(stays)
        if events < _FEWEST_EVENTS:
            return Boosted()
        rng = np.random.default_rng(seed)
        rows = PersonTime.of(stays, start, time_cuts)
        folds = min(self.folds, events)
        needed = min(folds, -(-_ENOUGH_HELD_OUT * folds // int(stays.event.sum())))
        held_out = split_groups(stays, folds, rng)[rows.stay] == np.arange(needed)[:, None]
        training = Training(rows, time_cuts, *features(stays.covariates, stays.split), held_out)
        if self.regressor is not None:
            return regress(self.regressor, training, int(rng.integers(2**31)))
        from msinterv_learners.adaptive._poisson_trees import boost
        from msinterv_learners.trees import Settings

        patience = max(_PATIENCE, round(2 / self.learning_rate))
        settings = Settings(self.max_rounds, patience, self.max_depth, self.learning_rate)
        return boost(training, settings, rng)


@attrs.frozen(eq=False)
class _BoostedHazard(Fitted):
    start: Start
    time_cuts: TimeCuts
    multiplier: Multiplier | None
    split: bool
    table: Mapping[str, float]

    def for_subjects(self, covariates: pd.DataFrame) -> Curves:
        if self.multiplier is None:
            return self.start.hazard.for_subjects(covariates)
        from msinterv_learners.adaptive._compiled import cumulative_hazard

        start, time_cuts, risk = self.start, self.time_cuts, self.start.risk(covariates)
        # Every entry time draws on the same few cells, so the trees are asked only once.
        cells = time_cuts.possible_cells()
        indices = np.array(np.unravel_index(cells, time_cuts.shape))
        multiplier = np.exp(self.multiplier.predict(features(covariates, self.split)[0], indices))
        column = np.zeros(np.prod(time_cuts.shape), dtype=np.intp)
        column[cells] = np.arange(cells.size)

        def cumulative(entry: Floats, times: Floats) -> Floats:
            # The compiled loop does not check its bounds.
            if entry.shape != (len(multiplier),):
                raise msi.DataError(
                    f"There are {len(multiplier)} subjects, but entry has the shape {entry.shape}."
                )
            entered = entry_column(covariates) if self.split else entry
            alike = (entry == entry[:1]).all() and (entered == entered[:1]).all()
            distinct, entered = (entry[:1], entered[:1]) if alike else (entry, entered)
            ends, cell = time_cuts.intervals(entered)
            first = start.before(distinct)[:, None]
            at_start = np.hstack([first, np.maximum(start.through(ends), first)])
            interval = time_cuts.interval_of(entered[:, None], times)
            accrued = start.through(times) - np.take_along_axis(at_start, interval, axis=1)
            accrued = np.maximum(accrued, 0) * (times >= distinct[:, None])
            by_interval, by_time = (column[cell], at_start), (interval, accrued)
            return cumulative_hazard(multiplier, risk(entry), by_interval, by_time)

        return cumulative

    def summary(self) -> pd.DataFrame:
        """The rounds kept, their gain in held-out log-likelihood, and what the splits used."""
        return pd.DataFrame({"value": self.table}, dtype=float)
