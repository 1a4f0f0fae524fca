"""Errors and warnings."""

import copy
import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Self


class DataError(ValueError):
    """The data cannot answer the question as it was asked."""


class PluginError(ValueError):
    """A learner, estimand or intervention does not keep its contract."""


class MsintervWarning(UserWarning):
    """The base class of every msinterv warning.

    `interventions` names those that it concerns. With none named, it concerns the whole analysis.
    `per_estimand` says that it need not hold for another estimand from the same working models.
    `gist` is what it means for the last report time, in a clinician's words: "" if nothing, and
    None if the message itself says so.
    """

    def __init__(
        self,
        *args: object,
        interventions: Iterable[str] = (),
        per_estimand: bool = False,
        gist: str | None = None,
    ) -> None:
        super().__init__(*args)
        self.interventions = tuple(interventions)
        self.per_estimand = per_estimand
        self.gist = gist

    def reworded(self, change: Callable[[str], str]) -> Self:
        """The same warning, with its words changed."""
        other = copy.copy(self)
        other.args, other.gist = (change(str(self)),), self.gist and change(self.gist)
        return other


class DataWarning(MsintervWarning):
    """Data were dropped, or read in a way that the user should know of."""


class WorkingModelWarning(MsintervWarning):
    """A working model was not fitted exactly as it was asked for."""


class SupportWarning(MsintervWarning):
    """An estimate rests on few subjects, large weights or extrapolation."""


class PluginWarning(MsintervWarning):
    """An installed plugin could not be loaded."""


def unknown_name(kind: str, name: object, known: Iterable[object]) -> str:
    """Say that `name` is no known `kind`, and which names are nearest to it."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    near = [folded[each] for each in difflib.get_close_matches(str(name).casefold(), folded)]
    message = f"There is no {kind} {name!r}."
    if near:
        message += f" Did you mean {' or '.join(map(repr, near))}?"
    if not names:
        return f"{message} There are none to choose from."
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return f"{message} The choices are {', '.join(map(repr, names[:20]))}{more}."


def warn(warning: MsintervWarning) -> None:
    """Issue a warning that points at the user's own line."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "msinterv":
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
