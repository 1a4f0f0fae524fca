"""Step-function cumulative hazards, by stratum and on either time scale."""

import functools
import warnings
from collections.abc import Callable
from typing import Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Curves, Floats, Ints
from msinterv_learners.columns import ENTRY, TIME_TOLERANCE
from msinterv_learners.ranges import running_total, sum_by_range
from msinterv_learners.risk_sets import RiskSets, Slots
from msinterv_learners.strata import Strata
from msinterv_learners.subjects import entry_column, entry_times


def since_entry(stays: msi.Stays) -> msi.Stays:
    """The stays on a clock that starts at entry, with the subtraction's rounding error merged."""
    if not stays.split:
        ended = _differences(stays.exit, stays.entry)
        return attrs.evolve(stays, entry=np.zeros_like(ended), exit=ended, delayed_entry=False)
    # Rows on a grid of times have few distinct pairs of a time and an entry time.
    origin = 1j * entry_times(stays)
    (begun, starts), (ended, ends) = (pd.factorize(at + origin) for at in (stays.entry, stays.exit))
    pairs = np.append(starts, ends)
    merged = _differences(pairs.real, pairs.imag)
    return attrs.evolve(stays, entry=merged[begun], exit=merged[starts.size :][ended])


def _differences(times: Floats, origins: Floats) -> Floats:
    """`times - origins`, where those that differ only by rounding error are equal."""
    lengths = times - origins
    order = lengths.argsort()
    lengths, noise = lengths[order], TIME_TOLERANCE * times[order]
    distinct = np.append(True, np.diff(lengths) > np.maximum(noise[1:], noise[:-1]))
    # A length is placed at the low end of its noise, so that any other pair of times that is as
    # far apart reaches it.
    lowest = np.minimum.reduceat(np.maximum(lengths - noise / 2, 0.0), np.flatnonzero(distinct))
    merged = np.empty_like(lengths)
    merged[order] = np.maximum.accumulate(lowest)[distinct.cumsum() - 1]
    return merged


def elapsed(entry: Floats, times: Floats) -> Floats:
    """`(subjects, steps)`: the time since entry, to compare with those of `since_entry`."""
    lengths = times - entry[:, None]
    return np.where(lengths < 0, -1.0, lengths + TIME_TOLERANCE / 2 * times)


@attrs.frozen(eq=False, kw_only=True)
class Baseline:
    """The jumps of a cumulative hazard in each stratum, and a `pooled` one for unseen strata.

    `noise` bounds how far `since_entry` has moved an event time. A pooled logistic model keeps its
    intercepts in `jumps`, and sums its own hazards over `slots_between`.
    """

    strata: Strata
    slots: Slots
    jumps: Floats
    total: Floats | None
    from_entry: bool
    split: bool
    noise: float
    pooled: "Baseline | None"
    gaps_noted: bool

    @classmethod
    def fit(
        cls,
        stays: msi.Stays,
        strata: Strata,
        jumps: Callable[[RiskSets], Floats],
        *,
        from_entry: bool,
        risk_sets: RiskSets | None = None,
    ) -> Self:
        """Apply `jumps`, which gives `(slots,)`, to the risk sets of each coarsening."""
        if risk_sets is None:
            risk_sets = RiskSets.of(
                since_entry(stays) if from_entry else stays, strata.codes(stays)
            )
        found = jumps(risk_sets)
        pooled = None
        if strata.names:
            coarser = strata.coarser()
            sets = risk_sets.of(since_entry(stays) if from_entry else stays, coarser.codes(stays))
            pooled = cls.fit(stays, coarser, jumps, from_entry=from_entry, risk_sets=sets)
        return cls(
            strata=strata,
            slots=risk_sets.slots,
            jumps=found,
            total=running_total(found),
            from_entry=from_entry,
            split=stays.split,
            noise=TIME_TOLERANCE * stays.exit.max(),
            pooled=pooled,
            gaps_noted=strata.have_gaps(stays),
        )

    def for_subjects(self, covariates: pd.DataFrame) -> Curves:
        """The subjects' curves. They come as a single row when all are the same."""
        origin = entry_column(covariates) if self.split else None
        if self.pooled is None:
            return functools.partial(self._unstratified, origin)
        codes = self.codes(covariates)
        pooled = self.pooled.for_subjects(covariates)

        def curves(entry: Floats, times: Floats) -> Floats:
            stratum = self.strata.with_entry(codes, entry if origin is None else origin)
            if self._on_one_clock(origin, entry):
                present, position = np.unique(stratum, return_inverse=True)
                found = self._between(present, _first(origin), entry[:1], times)[position]
            else:
                found = self._between(stratum, origin, entry, times)
            unseen = stratum < 0
            return np.where(unseen[:, None], pooled(entry, times), found) if unseen.any() else found

        return curves

    def codes(self, covariates: pd.DataFrame) -> Ints:
        """`Strata.by_covariates`, with a warning of any unseen stratum that the notes lack."""
        codes = self.strata.by_covariates(covariates)
        if not self.gaps_noted and ENTRY not in self.strata.names and (codes < 0).any():
            # A number that the fit never saw could not be foreseen in its notes.
            warnings.warn(msi.WorkingModelWarning(self.strata.unseen_rule()), stacklevel=3)
        return codes

    def _on_one_clock(self, origin: Floats | None, entry: Floats) -> bool:
        """Whether the subjects of a stratum all have the same curve."""
        if not entry.size or entry.min() < entry.max():
            return False
        return origin is None or not self.from_entry or origin.min() == origin.max()

    def _unstratified(self, origin: Floats | None, entry: Floats, times: Floats) -> Floats:
        if self._on_one_clock(origin, entry):
            origin, entry = _first(origin), entry[:1]
        return self._between(None, origin, entry, times)

    def slots_between(
        self, stratum: Ints | None, origin: Floats | None, entry: Floats, times: Floats
    ) -> tuple[Ints, Ints]:
        """The first slot from each entry on, and the first after each time.

        They broadcast to `(subjects, steps)`. For split rows, `origin` is when the subjects
        entered the state.
        """
        event_times = self.slots.times
        if self.from_entry and origin is not None:
            first = event_times.searchsorted(entry - origin - self.noise)[:, None]
            stop = event_times.searchsorted(elapsed(origin, times), side="right")
            stop = np.where(times < entry[:, None], first, stop)
        elif self.from_entry:
            first = np.zeros((entry.size, 1), dtype=np.intp)
            stop = event_times.searchsorted(elapsed(entry, times), side="right")
        else:
            first = event_times.searchsorted(entry)[:, None]
            stop = event_times.searchsorted(times, side="right")
        column = None if stratum is None else stratum[:, None]
        return self.slots.locate(column, first), self.slots.locate(column, stop)

    def _between(
        self, stratum: Ints | None, origin: Floats | None, entry: Floats, times: Floats
    ) -> Floats:
        """The sum of the jumps from each entry to each time, both included."""
        first, stop = self.slots_between(stratum, origin, entry, times)
        if self.total is None:
            return np.maximum.accumulate(sum_by_range(self.jumps, first, stop), axis=1)
        sums = self.total[stop] - self.total[first]
        return np.maximum(sums, 0.0, out=sums)


def _first(values: Floats | None) -> Floats | None:
    return None if values is None else values[:1]
