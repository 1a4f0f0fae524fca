"""What another library says of its convergence, as the notes of a fit."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import attrs

import msinterv as msi

# lifelines' other warnings of this category are doubts about the data, and come with sound fits.
_LIFELINES_FAILURES = ("Newton-Raphson", "The log-likelihood is getting suspiciously close")
_IGNORE_ALL = ("ignore", None, Warning, None, 0)
_turn = threading.RLock()


def first_sentence(message: object) -> str:
    return " ".join(str(message).split()).partition(". ")[0].removesuffix(".")


@attrs.define
class Report:
    """The notes of a fit, and whether it converged."""

    notes: list[str] = attrs.field(factory=list)
    converged: bool = True

    def add(self, library: str, warning: Warning) -> None:
        said = first_sentence(warning)
        failed = library != "lifelines" or said.startswith(_LIFELINES_FAILURES)
        note = f"{'The fit did not converge. ' * failed}{library} warns: {said}."
        if note not in self.notes:
            self.notes.append(note)
        self.converged &= not failed


@contextlib.contextmanager
def reporting(library: str, report: Report, *, mute_others: bool = True) -> Iterator[None]:
    """Add the library's warnings about convergence to `report`. Other threads keep theirs.

    A survival library's other warnings are about its own standard errors or its optimiser's trial
    steps, neither of which reaches an estimate.
    """
    with msi.Learner.collected_warnings() as found:
        yield
    for warning in found:
        # Each library has a class of its own by this name.
        if any(each.__name__ == "ConvergenceWarning" for each in type(warning).__mro__):
            report.add(library, warning)
        elif not mute_others:
            warnings.warn(warning, stacklevel=1)


@contextlib.contextmanager
def reporting_lifelines(report: Report) -> Iterator[None]:
    """`reporting`, for a library that mutes the whole process while it optimises.

    So its fits take turns. Another library's `catch_warnings` that overlaps with the muting, in
    another thread, brings it back for good; that is undone.
    """
    with _turn, reporting("lifelines", report):
        muted = _IGNORE_ALL in warnings.filters
        try:
            yield
        finally:
            filters: Any = warnings.filters
            if not muted and _IGNORE_ALL in filters:
                filters.remove(_IGNORE_ALL)
