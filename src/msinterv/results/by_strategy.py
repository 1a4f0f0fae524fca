"""Estimates with a curve for each intervention, which can be compared and combined."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import attrs

from msinterv.data.cohort import Cohort
from msinterv.results.contrast import Contrast
from msinterv.results.estimates import Estimates
from msinterv.results.working_models import TimeGrid, WorkingModel

if TYPE_CHECKING:
    from msinterv.results.derived import Derived


@attrs.frozen(eq=False, repr=False, kw_only=True)
class ByStrategy(Estimates):
    """What a result and its landmark version have in common."""

    @property
    def shows_followers(self) -> bool:
        return True

    def contrast(
        self, first: str, second: str, scale: Literal["difference", "ratio"] = "difference"
    ) -> Contrast:
        """The intervention `first` minus, or over, `second`, within each subgroup."""
        return Contrast.of(self, first, second, scale)

    def derive(
        self, function: Callable[..., Any] | str, /, *, label: str | None = None, **options: Any
    ) -> "Derived":
        """Any smooth function of the estimates, with its interval, at each time and subgroup.

        Parameters
        ----------
        function
            It is given a dict with each intervention's estimate at one time, and returns a number,
            or a dict of numbers. Or the name of a registered quantity, such as "odds_ratio".
        label
            What to call the quantity.
        **options
            Passed on to the function.

        Notes
        -----
        The bundled names are "odds", and with the options `first` and `second`, "odds_ratio" and
        "prevented_fraction". The standard error is the delta method's. The default limits are the
        function's values at the score limits of its linear part, and are infinite if it turns or
        has a pole that near the estimate.
        """
        from msinterv.results.derived import Derived

        return Derived.of(self, function, label, options)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Fitted(ByStrategy):
    """With the data and the fits behind them, which a report describes. See `Result`."""

    cohort: Cohort
    interventions: Mapping[str, str]
    working_models: Mapping[str, WorkingModel]
    grid: TimeGrid
    settings: Mapping[str, Any]
