"""One value regression: the reward still to come, given what is known now."""

from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints, ratio
from msinterv._util.frames import rows_of, with_columns
from msinterv.contracts.regressor import Regression, Regressor
from msinterv.engine.history.pieces import ENTRY
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.errors import PluginError

# A stratum of a rule's memory gets a regression of its own if it has this many subjects.
_OWN_FIT = 30
_POOLED = -1


def reach(payoffs: Payoffs, state: str, since: float, times: Floats) -> Floats:
    """`(2, times)`: the least and the most that can still be earned in `state`, from `since` on."""
    found = [np.zeros((1, times.size))]
    for target in payoffs.model.exits(state):
        later = reach(payoffs, target, since, times)
        first = payoffs.rewards.paid(state, target, np.array([min(since, times[0])]), times)
        last = np.diagonal(payoffs.rewards.paid(state, target, times, times))
        found += [first + later, last + later]
    every = np.vstack(found)
    return np.array([every.min(axis=0), every.max(axis=0)])


@attrs.frozen(eq=False)
class Value:
    """V at one moment, as a function of what is known. With no `fits` it is 0.

    `bounds` is `(2, times)`, for the report times that are still to come.
    """

    fits: Mapping[int, Regression]
    bounds: Floats
    latest_entry: float | None = None

    def __call__(self, frame: pd.DataFrame, times: int, stratum: Ints | None = None) -> Floats:
        """`(rows, times)`, for the last `times` report times."""
        found, (low, high) = np.zeros((len(frame), times)), self.bounds
        if not self.fits or not len(frame):
            return found
        if (
            self.latest_entry is not None
            and (entry := frame[ENTRY].to_numpy()).max() > self.latest_entry
        ):
            # A slope over the few first entries must not be carried far beyond them.
            frame = with_columns(frame, {ENTRY: entry.clip(max=self.latest_entry)})
        shares = found[:, times - low.size :]
        if len(self.fits) == 1 or stratum is None:
            shares[:] = _predicted(next(iter(self.fits.values())), frame, low.size)
        else:
            key = np.where(np.isin(stratum, list(self.fits)), stratum, next(iter(self.fits)))
            for each in np.unique(key).tolist():
                rows = np.flatnonzero(key == each)
                shares[rows] = _predicted(self.fits[each], rows_of(frame, rows), low.size)
        shares *= high - low
        shares += low
        return found


def _predicted(fit: Regression, frame: pd.DataFrame, times: int) -> Floats:
    shares = np.asarray(fit.predict(frame), dtype=float)
    if shares.shape != (len(frame), times) or not np.isfinite(shares.sum()):
        raise PluginError(
            f"{type(fit).__name__}.predict must return finite values of the shape "
            f"{(len(frame), times)}. Test the regressor with msinterv.testing.check_regressor."
        )
    return shares


@attrs.frozen(eq=False, kw_only=True)
class Fitter:
    """Fits value regressions on the subjects who are `training`, and keeps their `notes`."""

    regressor: Regressor
    training: Bools
    weights: Floats
    unit: Ints
    seed: int
    notes: dict[str, None] = attrs.field(factory=dict)

    def __call__(
        self,
        frame: pd.DataFrame,
        subjects: Ints,
        weights: Floats,
        outcomes: Floats,
        bounds: Floats,
        stratum: Ints | None = None,
    ) -> Value | None:
        """The fit to the rows whose weight is above 0, or None if there are none."""
        weights = weights * self.weights[subjects] * self.training[subjects]
        if not (used := weights > 0).any():
            return None
        parts = {_POOLED: used}
        if stratum is not None:
            sizes = np.bincount(stratum[used], minlength=stratum.max() + 1)
            parts = {} if (sizes[np.unique(stratum)] >= _OWN_FIT).all() else parts
            parts |= {int(s): used & (stratum == s) for s in np.flatnonzero(sizes >= _OWN_FIT)}
        shares, fits = ratio(outcomes - bounds[0], bounds[1] - bounds[0], 0.0).clip(0, 1), {}
        for key, chosen in parts.items():
            rows = np.flatnonzero(chosen)
            arguments = shares[rows], weights[rows], self.unit[subjects[rows]], self.seed
            fits[key] = self.regressor.fit(rows_of(frame, rows), *arguments)
            self.notes.update(dict.fromkeys(fits[key].notes))
        return Value(fits, bounds, frame[ENTRY].to_numpy()[used].max() if ENTRY in frame else None)
