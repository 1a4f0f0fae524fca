"""The Nelson-Aalen learner."""

from collections.abc import Sequence
from typing import Literal

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Curves, Floats, Ints
from msinterv_learners.baseline import Baseline
from msinterv_learners.columns import as_names
from msinterv_learners.fitted import Fitted
from msinterv_learners.risk_sets import RiskSets
from msinterv_learners.strata import Strata
from msinterv_learners.subjects import has_entry_time, subject_shares
from msinterv_learners.validators import is_time_scale


@attrs.frozen(kw_only=True)
class NelsonAalen(msi.Learner):
    """A hazard that uses no covariates, other than as strata.

    The weighted share of a risk set that has the event is the step's probability, so
    Kaplan-Meier and Aalen-Johansen are exact special cases.

    Parameters
    ----------
    strata
        Covariates, and perhaps "entry_time", whose every combination gets a hazard of its own.
        An entry time that the fit has not seen gets the hazard pooled over entry times, and an
        unseen combination of covariates gets the hazard of all strata pooled.
    time_scale
        "baseline" for time since baseline, or "entry" for time since entry into the state.
    """

    strata: tuple[str, ...] = attrs.field(default=(), converter=as_names)
    time_scale: Literal["baseline", "entry"] = attrs.field(
        default="baseline", validator=is_time_scale
    )

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        return "stratified " * bool(self.strata) + "Nelson-Aalen estimates", self.strata

    def fit(self, stays: msi.Stays, seed: int) -> msi.Hazard:
        def jumps(risk_sets: RiskSets) -> Floats:
            rows = stays.weights[risk_sets.rows], np.empty((0, risk_sets.rows.size))
            surviving, failing = risk_sets.sums(*rows)
            with np.errstate(divide="ignore"):
                odds = failing[0] / surviving[0]
            return np.minimum(np.log1p(odds), msi.CERTAIN)

        strata = Strata.of(self.strata, stays)
        from_entry = self.time_scale == "entry" and has_entry_time(stays)
        codes = strata.codes(stays)
        codes = np.zeros(len(stays), dtype=np.intp) if codes is None else codes
        # A subject whose covariates change counts once in each stratum that they pass through.
        shares = subject_shares(attrs.evolve(stays, groups=stays.groups * strata.size + codes))
        counts = {
            "stratum": strata.labels(stays),
            "stays": np.bincount(codes, shares).round().astype(int).tolist(),
            "events": np.bincount(codes[stays.event], minlength=strata.size).tolist(),
        }
        baseline = Baseline.fit(stays, strata, jumps, from_entry=from_entry)
        return _NelsonAalenHazard(baseline, counts, notes=tuple(strata.notes(stays)))


@attrs.frozen(eq=False, repr=False)
class _NelsonAalenHazard(Fitted):
    _baseline: Baseline
    _counts: dict[str, list[str]]

    def for_subjects(self, covariates: pd.DataFrame) -> Curves:
        baseline = self._baseline.for_subjects(covariates)

        def curves(entry: Floats, times: Floats) -> Floats:
            found = baseline(entry, times)
            return found if len(found) == entry.size else found.repeat(entry.size, axis=0)

        return curves

    def proportional(self, covariates: pd.DataFrame) -> tuple[Floats, Ints] | None:
        if self._baseline.split:
            return None
        return np.ones(len(covariates)), self._baseline.strata.by_covariates(covariates)

    def summary(self) -> pd.DataFrame:
        """The number of stays and of events in each stratum."""
        return pd.DataFrame(self._counts).set_index("stratum")

    def __repr__(self) -> str:
        return f"Nelson-Aalen hazard\n{self.summary()}"
