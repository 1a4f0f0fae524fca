"""One value regression: the reward still to come, given what is known now."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.frames import as_frame, taken
from msinterv.contracts.regressor import Regression, Regressor
from msinterv.engine.history import roles
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.errors import PluginError

Columns: TypeAlias = dict[str, Any]

# A stratum of a rule's memory gets a regression of its own if it has this many subjects.
_OWN_FIT = 30
_POOLED = -1
_ROOM = 2.0
# A slope over the few values that these have in one cell must not be carried far beyond them.
_CLOCKS = (roles.ENTRY, roles.LAST_CHANGE, roles.TIME_LEFT)


class Sample(NamedTuple):
    """The rows of a regression. `outcomes` is `(times, rows)`, and the other arrays `(rows,)`.

    The `weights` include the case weights. The `units` are the subjects, or their clusters.
    """

    covariates: Columns
    units: Ints
    weights: Floats
    outcomes: Floats
    stratum: Ints | None = None


def joined(blocks: Sequence[Any]) -> Any:
    """Arrays with the rows last, or categoricals with the same levels, one after the other."""
    if len(blocks) == 1:
        return blocks[0]
    if isinstance(blocks[0], pd.Categorical):
        codes = np.concatenate([each.codes for each in blocks])
        return pd.Categorical.from_codes(codes, dtype=blocks[0].dtype)
    return np.concatenate(blocks, axis=-1)


def bounds_of(payoffs: Payoffs, state: str, since: float, times: Floats, seen: Floats) -> Floats:
    """`(2, times)`: the range of a regression on the responses `seen`, `(times, rows)`.

    For a count it ends at a multiple of the largest response. Well below that the logit link is a
    log link, and above it a fit that is carried to extreme values cannot run away.
    """
    rewards, found = payoffs.rewards, _reach(payoffs, state, since, times)
    if not rewards.per_event:
        return found + np.array(rewards.event_bounds())[:, None]
    return found + np.sign(rewards.event_bounds())[:, None] * _ROOM * np.abs(seen).max(axis=1)


def _reach(payoffs: Payoffs, state: str, since: float, times: Floats) -> Floats:
    """`(2, times)`: the least and the most that can still be earned in `state`, from `since` on."""
    if payoffs.model.treatment is None:
        rewards, left = payoffs.rewards, np.diff(payoffs.rewards.clock(np.array([since, times[0]])))
        elapsed = left.clip(0) + rewards.clock(times) - rewards.clock(times[:1])
        own = rewards.at_time.get(state, 0.0) + rewards.per_time.get(state, 0.0) * elapsed
        return rewards.in_any_order(sorted(payoffs.model.reachable(state)), elapsed) - own
    found = [np.zeros((1, times.size))]
    for target in payoffs.model.exits(state):
        later = _reach(payoffs, target, since, times)
        first = payoffs.rewards.paid(state, target, np.array([min(since, times[0])]), times)
        last = np.diagonal(payoffs.rewards.paid(state, target, times, times))
        found += [first + later, last + later]
    every = np.vstack(found)
    return np.array([every.min(axis=0), every.max(axis=0)])


@attrs.frozen(eq=False)
class Fitted:
    """A regression for each stratum, with the `bounds` `(2, times)` of what they predict."""

    fits: Mapping[int, Regression]
    bounds: Floats
    ranges: Mapping[str, tuple[float, float]]

    def __call__(self, columns: Columns, rows: int, stratum: Ints | None = None) -> Floats:
        """`(times, rows)`."""
        columns = columns | {name: columns[name].clip(*ends) for name, ends in self.ranges.items()}
        low, high = self.bounds[:, :, None]
        if len(self.fits) == 1 or stratum is None:
            shares = _predicted(next(iter(self.fits.values())), as_frame(columns, rows), low.size)
        else:
            shares = np.empty((low.size, rows))
            first, strata = next(iter(self.fits)), range(stratum.max(initial=0) + 1)
            key = np.array([each if each in self.fits else first for each in strata]).take(stratum)
            for each, fit in self.fits.items():
                if (some := np.flatnonzero(key == each)).size:
                    own = as_frame(taken(columns, some), some.size)
                    shares[:, some] = _predicted(fit, own, low.size)
        return shares if _is_unit_range(self.bounds) else low + shares * (high - low)


def _is_unit_range(bounds: Floats) -> bool:
    return not bounds[0].any() and bool((bounds[1] == 1).all())


def _predicted(fit: Regression, frame: pd.DataFrame, times: int) -> Floats:
    shares = np.asarray(fit.predict(frame), dtype=float)
    if shares.shape != (len(frame), times) or not np.isfinite(shares.sum()):
        raise PluginError(
            f"{type(fit).__name__}.predict must return finite values of the shape "
            f"{(len(frame), times)}. Test the regressor with msinterv.testing.check_regressor."
        )
    return np.require(shares.T, requirements=["C", "W"])


@attrs.frozen(eq=False, kw_only=True)
class Fitter:
    """Fits value regressions on the subjects who are `training`, and keeps their `notes`."""

    regressor: Regressor
    training: Bools
    weights: Floats
    unit: Ints
    seed: int
    notes: dict[str, None] = attrs.field(factory=dict)

    def __call__(self, sample: Sample, bounds: Floats) -> Fitted:
        """Fit some rows of the training subjects. The sample is used up."""
        covariates, outcomes = sample.covariates, sample.outcomes
        if not _is_unit_range(bounds):
            low, high = bounds[:, :, None]
            outcomes -= low
            outcomes /= np.where(high > low, high - low, np.inf)
        outcomes.clip(0, 1, out=outcomes)
        ranges = {
            name: (values.min(), values.max())
            for name in _CLOCKS
            if isinstance(values := covariates.get(name), np.ndarray)
        }
        return Fitted({key: self._fit(own) for key, own in _by_stratum(sample)}, bounds, ranges)

    def _fit(self, sample: Sample) -> Regression:
        columns, units, weights, outcomes, stratum = sample
        covariates = as_frame(columns, units.size)
        if stratum is None:
            # Nothing else will read them, and a large cohort has no room for them beside the fit.
            columns.clear()
        found = self.regressor.fit(covariates, outcomes.T, weights, units, self.seed)
        self.notes.update(dict.fromkeys(found.notes))
        return found


def _by_stratum(sample: Sample) -> Iterator[tuple[int, Sample]]:
    """The rows of each fit. All rows come first, unless every stratum has a fit of its own."""
    covariates, units, weights, outcomes, stratum = sample
    sizes = np.zeros(0) if stratum is None else np.bincount(stratum)
    if stratum is None or ((sizes > 0) & (sizes < _OWN_FIT)).any():
        yield _POOLED, sample
    for key in np.flatnonzero(sizes >= _OWN_FIT).tolist():
        rows = np.flatnonzero(stratum == key)
        own = units.take(rows), weights.take(rows), outcomes.take(rows, axis=1)
        yield key, Sample(taken(covariates, rows), *own)
