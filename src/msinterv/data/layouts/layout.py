"""What the layouts of a table have in common."""

import abc
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, Literal, TypeAlias, get_args

import attrs

from msinterv._util.arrays import Floats
from msinterv._util.options import one_of
from msinterv.contracts.model import MultistateModel
from msinterv.data.courses import Sojourns
from msinterv.data.layouts.baseline import BaselineColumns
from msinterv.data.layouts.changing import read_history, require_first_values, without_repeats
from msinterv.data.layouts.covariates import column_names, read_covariates
from msinterv.data.layouts.recurrent import with_counts_so_far
from msinterv.data.layouts.suspicions import note_repeated_subjects
from msinterv.data.recurrences import Recurrences
from msinterv.data.table import Table
from msinterv.data.treatments import Treatments
from msinterv.display.labels import Labels
from msinterv.errors import DataError, DataWarning, warn

Ties = Literal["treatment_first", "treatment_last"]


@attrs.frozen(eq=False)
class Paths:
    """What every layout makes of its table: the stays in each state, and whatever else it tells.

    Attributes
    ----------
    starts
        `(rows,)`: when each row's covariates become known, if the rows are intervals.
    treatments
        The changes of treatment, unless the stays say all: one treatment, which never stops.
    ties
        The order of ties, if this way of writing implies one.
    recurrences
        By kind, the events that recur.
    """

    model: MultistateModel
    stays: dict[str, Sojourns]
    starts: Floats | None = None
    treatments: Treatments | None = None
    ties: Ties | None = None
    recurrences: Mapping[str, Recurrences] = attrs.field(factory=dict)


Pending: TypeAlias = Callable[[], Paths]


@attrs.frozen(kw_only=True)
class Layout(abc.ABC):
    """One way to write subjects' paths in a table."""

    origin: Hashable
    time_varying: list[Hashable] = attrs.field(default=(), converter=column_names)

    long: ClassVar[bool] = False
    """Whether a subject may have several rows."""

    in_periods: ClassVar[bool] = False

    changes: ClassVar[str] = "Add one that changes with cohort.with_measurements."
    """How to give a covariate that changes."""

    def settled(self, table: Table) -> "Layout":
        """The layout without those of its default columns that this table can do without."""
        return self

    @abc.abstractmethod
    def outcomes(self) -> dict[Hashable, str]:
        """The columns that describe follow-up, and what each is."""

    @abc.abstractmethod
    def times(self) -> list[Hashable]:
        """The columns that hold times."""

    @abc.abstractmethod
    def read(self, table: Table) -> Pending:
        """Read the columns and report unusable values. The rest waits until there are none."""


def _check_sources(paths: Paths) -> None:
    """A second state that no transition leads to, and in which nobody starts, is a slip."""
    entered = {target for _, target in paths.model.transitions}
    sources = [state for state in paths.model.transient if state not in entered]
    if sources[1:] and not all(paths.stays[state].subject.size for state in sources):
        raise DataError(
            f"No transition leads to any of {sources}, and in some of them nobody starts. Check "
            "the spelling in the model, or add the missing transition."
        )


def read_cohort(
    frame: Any,
    layout: Layout,
    columns: BaselineColumns,
    id: Hashable,
    missing: str,
    ties: Ties | None,
) -> dict[str, Any]:
    """A cohort's attributes, by name."""
    if ties is not None:
        one_of("order of ties", ties, get_args(Ties))
    table = Table(frame, id, missing, long=layout.long)
    layout = layout.settled(table)
    taken = layout.outcomes() | dict.fromkeys(columns.covariates, "also in covariates=")
    # Those who remain are read afresh, so that the dropped leave no cause or level behind.
    while True:
        pending, baseline = layout.read(table), columns.read(table, layout.outcomes())
        changing = read_covariates(table, layout.time_varying, taken, "time_varying")
        if (rest := table.without_unusable()) is None:
            paths = pending()
            if paths.starts is not None:
                require_first_values(table, paths.starts, changing)
            if (rest := table.without_unusable()) is None:
                break
        table = rest
    _check_sources(paths)
    covariates, weights, clusters = baseline.per_subject(table, layout.changes)
    # These hold several arrays as long as the table, and the history needs the room.
    del pending, baseline
    if not layout.long:
        note_repeated_subjects(table, layout.times()[0], columns.cluster)
    history = None
    if changing and paths.starts is not None:
        repair = "An interval of length 0 must have the values of the one that follows it."
        history = read_history(table, paths.starts, changing, layout.times()[0], repair)
        history = history if layout.in_periods else without_repeats(history)
    if paths.recurrences and ties == "treatment_first":
        raise DataError(
            "An event that recurs closes a row before treatment opens the next, so with "
            'recurrent= the order of ties is "treatment_last". Leave out ties=.'
        )
    history = with_counts_so_far(history, paths.recurrences, len(table.ids))
    for note in table.notes:
        warn(DataWarning(note))
    return {
        "sojourns": paths.stays,
        "model": paths.model,
        "covariates": covariates,
        "ids": table.ids.copy(deep=True),
        "weights": weights,
        "clusters": clusters,
        "notes": (*table.notes, *table.remarks),
        "rounding": table.rounding,
        "ties": ties or paths.ties or "treatment_first",
        "ties_known": bool(ties or paths.ties),
        "in_periods": layout.in_periods,
        "history": history,
        "treatments": paths.treatments,
        "recurrences": paths.recurrences,
        "origins": table.origins,
        "labels": Labels(unit=table.unit),
        "exclusions": tuple(table.exclusions),
    }
