"""A result among those who are event-free at a landmark."""

from typing import Self

import attrs
import numpy as np

from msinterv._util.times import as_time, snap
from msinterv.display.labels import Labels
from msinterv.errors import DataError
from msinterv.inference.landmark import GivenSurvival
from msinterv.results.by_strategy import ByStrategy
from msinterv.results.estimates import Estimates, summaries


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Landmark(ByStrategy):
    """What happens after a time to those who are then event-free, from `Result.given_survival`.

    Attributes
    ----------
    landmark
        That time. The report times are the result's that come after it.
    """

    landmark: float

    @classmethod
    def of(cls, result: Estimates, to: object) -> Self:
        asked = result.influence.analysis.cohort.restored(np.array([as_time(to)]))
        landmark = float(snap(asked, result.influence.times)[0])
        later = result.influence.times > landmark
        if not (landmark >= 0 and later.any()):
            raise DataError(
                f"to= must be from 0 to before the last report time, {result.times[-1]:g}; not "
                f"{to!r}. Choose an earlier landmark, or give estimate a later time."
            )
        times, quantity = result.influence.times[later], result.quantity
        influence = result.influence.each(lambda one: GivenSurvival.of(one, landmark, times))
        curves, scale = summaries(influence)
        given, model = "{} among those {} at {}".format, influence.analysis.cohort.model
        return cls(
            **result.shared(times=result.times[later], influence=influence),
            label=given(result.label, Labels().event_free(model), f"time {landmark:g}"),
            words=given(
                quantity.label, quantity.labels.event_free(model), quantity.labels.time(landmark)
            ),
            measure=quantity.measure,
            curves=curves,
            range=scale,
            trend=result.trend,
            landmark=landmark,
        )

    def caveats(self) -> list[str]:
        return [
            "Times count from the start of follow-up, and only what comes after the landmark is "
            "counted. Each strategy has its own survivors, so a contrast compares different "
            "people unless the strategies agree up to the landmark.",
            *super().caveats(),
        ]
