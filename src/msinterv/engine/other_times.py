"""An analysis at other times than its report times: along a curve, or around a quantile."""

import numpy as np

from msinterv._util.arrays import Bools, Floats
from msinterv._util.times import snap
from msinterv.contracts.estimand import Rewards
from msinterv.engine.analysis import Analysis
from msinterv.engine.fitting.working_models import Fits, fit_working_models
from msinterv.engine.history.scope import always_on_rows
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.timegrid.spacing import choose_grid, observed_times

# Each point of a curve holds a value for each subject, so a large cohort's smooth curves get few.
_VALUES_HELD = 20_000_000
_LEAST_POINTS, _MOST_POINTS = 20, 600
# Each point has value regressions of its own.
_MOST_POINTS_ALONG_HISTORY = 64


def retimed(
    analysis: Analysis, times: Floats, rewards: Rewards | None = None, grid: str | int | None = None
) -> Analysis:
    """The analysis at these times, on its own grid if that has them and no `grid` is given."""
    old, cohort = analysis.targets.payoffs, analysis.at_baseline
    observed, strategies = observed_times(cohort), analysis.targets.strategies
    times = snap(snap(times, observed[0]), old.times)
    new = choose_grid(cohort, observed, strategies, times, grid or analysis.grid)
    # Past the last report time, the old grid is too coarse.
    suits = times[-1] <= old.times[-1] and np.isin(times, old.grid.ends).all()
    if grid is None and suits and new.treatment_last <= old.grid.treatment_last:
        new = old.grid
    payoffs = Payoffs.of(old.model, new, rewards or old.rewards, times)
    return analysis.with_targets(payoffs=payoffs)


def fits_for(new: Analysis, old: Analysis, fits: Fits) -> Fits:
    """The `old` analysis's fits, unless the rows that they learn from depend on the times."""
    differ = new.targets.payoffs.grid.treatment_last != old.targets.payoffs.grid.treatment_last
    return fit_working_models(new) if differ else fits


def most_points(analysis: Analysis, imputations: int) -> int:
    copies = len(analysis.targets.strategies) * len(analysis.splits) * imputations
    most = _MOST_POINTS_ALONG_HISTORY if analysis.targets.along_history else _MOST_POINTS
    return min(max(_VALUES_HELD // (len(analysis.cohort) * copies), _LEAST_POINTS), most)


def thinned(times: Floats, most: int) -> Floats:
    """About `most` of them, evenly spread, with the first and the last."""
    return times[
        np.unique(np.linspace(0, times.size - 1, min(most, times.size)).round().astype(int))
    ]


def curve_times(analysis: Analysis, fits: Fits, imputations: int) -> Floats:
    """From 0 to the last report time, the times at which its own steps end.

    A curve through these needs no other grid, so it passes through the table's estimates.
    """
    payoffs = analysis.targets.payoffs
    ends = payoffs.grid.follow_up_ends
    if fits.models is not None and analysis.targets.along_history:
        cells = fits.models.person_time.cell_ends
        # Any strategy of the recursion must keep its grid.
        nearest = np.unique(ends.take(ends.searchsorted(cells), mode="clip"))
        ends = cells if always_on_rows(analysis.cohort) else nearest
    ends = ends[ends <= payoffs.times[-1]]
    return np.union1d(thinned(ends, most_points(analysis, imputations)), [0.0, *payoffs.times])


def none_between(analysis: Analysis, times: Floats) -> Bools:
    """`(times,)`: whether nothing was observed between each time and the one before it."""
    observed = observed_times(analysis.cohort)[0]
    after_previous = observed.searchsorted(np.append(-np.inf, times[:-1]), side="right")
    return after_previous >= observed.searchsorted(times)
