"""The checks that follow the fitting, in the order in which their warnings are given."""

from collections.abc import Iterator, Mapping, Sequence

from msinterv._util.arrays import Floats
from msinterv.engine.analysis import Analysis
from msinterv.engine.checks.end_of_data import about_end_of_data
from msinterv.engine.checks.findings import as_warnings
from msinterv.engine.checks.fits import about_fits, about_forced_treatment, about_grid
from msinterv.engine.checks.history import about_history
from msinterv.engine.checks.support import about_support
from msinterv.engine.checks.ties import about_alternatives, about_ties
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.subject_values import SubjectValues
from msinterv.engine.warning_counts import WarningCounts
from msinterv.errors import DataError, MsintervWarning, SupportWarning


def about_analysis(
    analysis: Analysis,
    fits: Fits,
    found: Mapping[str, Sequence[SubjectValues]],
    counts: WarningCounts,
) -> Iterator[MsintervWarning]:
    """The warnings that hold for every estimand."""
    yield from as_warnings(about_forced_treatment(analysis, found, counts))
    yield from as_warnings(about_grid(analysis.targets))
    yield from as_warnings(about_alternatives(analysis))
    yield from about_fits(analysis, fits, counts)
    yield from about_history(analysis, fits, counts)
    yield from about_end_of_data(analysis, fits)


def about_resamples(kept: int, drawn: int) -> Iterator[MsintervWarning]:
    problem = (
        f"{drawn - kept} of {drawn} bootstrap resamples gave no estimate, because they lack a "
        "subgroup or anyone treated in a window."
    )
    if kept < max(drawn / 2, 2):
        raise DataError(f"{problem} Widen the window, or merge the small subgroups.")
    if kept < drawn:
        yield SupportWarning(
            f"{problem} The intervals rest on the others.",
            gist="Some intervals may be too narrow, because a strategy or a subgroup has few "
            "subjects.",
        )


def about_estimates(
    analysis: Analysis,
    fits: Fits,
    found: Mapping[str, Sequence[SubjectValues]],
    resamples: Floats | None,
) -> list[MsintervWarning]:
    """The warnings that are worked out again for each estimand."""
    ties = as_warnings(about_ties(analysis, found, resamples), per_estimand=True)
    warnings = *about_support(analysis, fits, found), *ties
    return [each.reworded(analysis.cohort.labels.worded) for each in warnings]
