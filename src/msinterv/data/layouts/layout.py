"""What the layouts of a table have in common."""

import abc
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, TypeAlias

import attrs

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.model import MultistateModel
from msinterv.data.layouts.baseline import BaselineColumns
from msinterv.data.table import Table
from msinterv.errors import DataWarning, warn

StayArrays: TypeAlias = tuple[Ints, Floats, Floats, Ints]
"""The subject, entry, exit and target of each stay in one state."""

Paths: TypeAlias = tuple[MultistateModel, dict[str, StayArrays]]
Pending: TypeAlias = Callable[[], Paths]


class Layout(abc.ABC):
    """One way to write subjects' paths in a table."""

    long: ClassVar[bool] = False
    """Whether a subject may have several rows."""

    @abc.abstractmethod
    def outcomes(self) -> dict[Hashable, str]:
        """The columns that describe follow-up, and what each is."""

    @abc.abstractmethod
    def read(self, table: Table) -> Pending:
        """Read the columns and report unusable values. The rest waits until there are none."""


def read_cohort(
    frame: Any, layout: Layout, columns: BaselineColumns, id: Hashable, missing: str
) -> tuple[dict[str, StayArrays], dict[str, Any]]:
    """A cohort's stays, and its other attributes by name."""
    columns = attrs.evolve(columns, covariates=columns.names())
    rest: Table | None = Table(frame, id, missing, long=layout.long)
    # Those who remain are read afresh, so that the dropped leave no cause or level behind.
    while rest is not None:
        table = rest
        paths, baseline = layout.read(table), columns.read(table, layout.outcomes())
        rest = table.without_unusable()
    model, stays = paths()
    covariates, weights, clusters = baseline.per_subject(table)
    for note in table.notes:
        warn(DataWarning(note))
    return stays, {
        "model": model,
        "covariates": covariates,
        "ids": table.ids.copy(deep=True),
        "weights": weights,
        "clusters": clusters,
        "notes": tuple(table.notes),
    }
