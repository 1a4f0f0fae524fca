"""The warnings that are worked out again for each estimand."""

from collections.abc import Mapping, Sequence

from msinterv._util.arrays import Floats
from msinterv.engine.analysis import Analysis
from msinterv.engine.checks.findings import as_warnings
from msinterv.engine.checks.support import about_support
from msinterv.engine.checks.ties import about_ties
from msinterv.engine.evaluated import Evaluated
from msinterv.engine.fitting.working_models import Fits
from msinterv.errors import MsintervWarning


def about_estimates(
    analysis: Analysis,
    fits: Fits,
    found: Mapping[str, Sequence[Evaluated]],
    resamples: Floats | None,
    by: str | None,
) -> list[MsintervWarning]:
    """`by` is as `estimate` takes it."""
    ties = as_warnings(about_ties(analysis, found, resamples), per_estimand=True)
    told = *about_support(analysis, fits, found, by), *ties
    return [each.reworded(analysis.cohort.labels.worded) for each in told]
