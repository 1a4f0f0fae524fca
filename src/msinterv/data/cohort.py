"""A validated cohort."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv._util.options import one_of
from msinterv._util.text import counted
from msinterv.contracts.model import CENSORED, MultistateModel
from msinterv.data.history import History
from msinterv.data.layouts.baseline import BaselineColumns
from msinterv.data.layouts.layout import Layout, read_cohort
from msinterv.data.layouts.transitions import Transitions
from msinterv.data.layouts.treatment import Intervals, OneRow
from msinterv.data.layouts.wide import Wide
from msinterv.display import summary
from msinterv.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Ties = Literal["treatment_first", "treatment_last"]


@attrs.frozen(eq=False)
class Visits:
    """The stays in one state, in the order of the subjects. Each array is `(stays,)`.

    `target` is a position in `model.exits(state)`, or -1 for a stay that ends in censoring.
    """

    subject: Ints
    entry: Floats
    exit: Floats
    target: Ints


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Cohort:
    """Subjects' paths through a multistate model, with their baseline covariates.

    Build one with `from_frame`, `from_intervals`, `from_transitions` or `from_wide`.

    Attributes
    ----------
    model
        The states and transitions.
    covariates
        `(subjects, covariates)`: float and categorical columns with text names, indexed from 0.
    ids
        `(subjects,)`: the user's name for each subject.
    weights
        `(subjects,)`: positive case weights, all 1 if none were given.
    clusters
        `(subjects,)`: each subject's cluster as a code from 0, or None.
    notes
        What the user was warned of when the cohort was read.
    ties
        "treatment_first" or "treatment_last": where a start of treatment comes among the things
        that happen at one time.
    """

    model: MultistateModel
    visits: Mapping[str, Visits]
    covariates: pd.DataFrame
    ids: pd.Index
    weights: Floats
    clusters: Ints | None = None
    notes: tuple[str, ...] = ()
    ties: Ties = "treatment_first"
    # Whether the user or the layout settles `ties`, so that it is no guess.
    ties_known: bool = False
    # Whether time counts whole periods, so that treatment can start at whole numbers alone.
    in_periods: bool = False
    history: History | None = None
    # `(subjects,)`: when treatment first stops, or infinity. None if nobody stops.
    stopped: Floats | None = None

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        time: Hashable = "time",
        event: Hashable = "event",
        treatment_time: Hashable = "treatment_time",
        covariates: Iterable[Hashable] = (),
        id: Hashable = None,
        weights: Hashable = None,
        cluster: Hashable = None,
        origin: Hashable = None,
        treated: Hashable = None,
        censored: object = None,
        missing: Literal["error", "drop"] = "error",
        ties: Ties | None = None,
    ) -> Self:
        """Read a table with one row for each subject.

        One kind of event gives the illness-death model, and several give competing risks.

        Parameters
        ----------
        frame
            The table. It is not modified.
        time
            The column with the time of the event or of censoring.
        event
            The column that says how follow-up ends: 0 for censoring and 1, 2, ... for the causes;
            or booleans, yes/no or labels.
        treatment_time
            The column with the start of treatment, missing for those never treated.
        covariates
            Baseline columns. Booleans, text and categoricals become categories.
        id
            The column that names the subjects. By default the frame's index does.
        weights
            A column of positive case weights.
        cluster
            A column that groups the subjects who are not independent of each other.
        origin
            The column with the start of follow-up, if the times are dates. They become days since
            then. A numeric origin is subtracted from numeric times.
        treated
            An indicator column of who was treated. The others' treatment times are ignored.
        censored
            The value of `event` that means censoring, or a list of them.
        missing
            "drop" leaves out, with a warning, the subjects who have a missing value or a negative
            or infinite time.

        Raises
        ------
        DataError
            With the column, the subjects and the repair.
        """
        layout = OneRow(time, event, treatment_time, treated, censored, origin)
        columns = BaselineColumns(covariates, weights, cluster)
        return cls._read(frame, layout, columns, id, missing, ties)

    @classmethod
    def from_intervals(
        cls,
        frame: pd.DataFrame,
        *,
        id: Hashable = "id",
        start: Hashable = "start",
        stop: Hashable = "stop",
        event: Hashable = "event",
        treated: Hashable = "treated",
        covariates: Iterable[Hashable] = (),
        weights: Hashable = None,
        cluster: Hashable = None,
        origin: Hashable = None,
        censored: object = None,
        missing: Literal["error", "drop"] = "error",
        ties: Ties | None = None,
    ) -> Self:
        """Read `(start, stop]` rows, as in lifelines and R. The subjects are sorted by id.

        The other parameters are those of `from_frame`.

        Parameters
        ----------
        start, stop
            The columns with each interval's ends. A subject's intervals run from 0 without gaps.
        event
            The column that says how each interval ends. Only the last may end in an event.
        treated
            An indicator column. Treatment starts where the first treated interval does.
        """
        layout = Intervals(start, stop, event, treated, censored, origin)
        ties = ties or "treatment_last"
        columns = BaselineColumns(covariates, weights, cluster)
        return cls._read(frame, layout, columns, id, missing, ties)

    @classmethod
    def from_transitions(
        cls,
        frame: pd.DataFrame,
        model: MultistateModel,
        *,
        id: Hashable = "id",
        time: Hashable = "time",
        state: Hashable = "state",
        covariates: Iterable[Hashable] = (),
        weights: Hashable = None,
        cluster: Hashable = None,
        origin: Hashable = None,
        censored: object = CENSORED,
        missing: Literal["error", "drop"] = "error",
        ties: Ties | None = None,
    ) -> Self:
        """Read a row for each entry into a state after the first. The subjects are sorted by id.

        The other parameters are those of `from_frame`.

        Parameters
        ----------
        model
            The states and transitions.
        time, state
            The columns that say when which state is entered. Rows may come in any order.
        censored
            The `state` of the row that ends a follow-up which reaches no absorbing state.
        """
        layout = Transitions(_checked(model), time, state, censored, origin)
        columns = BaselineColumns(covariates, weights, cluster)
        return cls._read(frame, layout, columns, id, missing, ties)

    @classmethod
    def from_wide(
        cls,
        frame: pd.DataFrame,
        model: MultistateModel,
        *,
        states: Mapping[Any, Any],
        time: Hashable = "time",
        covariates: Iterable[Hashable] = (),
        id: Hashable = None,
        weights: Hashable = None,
        cluster: Hashable = None,
        origin: Hashable = None,
        unmodelled: Literal["error", "ignore"] = "error",
        missing: Literal["error", "drop"] = "error",
        ties: Ties | None = None,
    ) -> Self:
        """Read a table with one row for each subject and a time column for each state.

        A subject leaves each state by its earliest exit. Exits at one time are taken in the order
        that lets most of them happen, and otherwise in the model's order. The other parameters
        are those of `from_frame`.

        Parameters
        ----------
        model
            The states and transitions.
        states
            For each state after the first, where its entry is recorded: a time column that is
            missing if it was not entered, `(time column, indicator column)`, or `(time column,
            status column, value)`. States may share a column, such as "transplant" and
            "transplant after relapse": the subject's state at that time decides.
        time
            The column with the end of follow-up, where those not yet absorbed are censored.
        unmodelled
            What to do with an event for which the subject's state has no exit. "ignore" leaves
            the subject in that state, with a warning. It never turns an absorption into censoring.
        """
        layout = Wide(_checked(model), states, time, origin, unmodelled)
        columns = BaselineColumns(covariates, weights, cluster)
        return cls._read(frame, layout, columns, id, missing, ties)

    @classmethod
    def _read(
        cls,
        frame: Any,
        layout: Layout,
        columns: BaselineColumns,
        id: Hashable,
        missing: str,
        ties: Ties | None,
    ) -> Self:
        if ties is not None:
            one_of("order of ties", ties, get_args(Ties))
        stays, others = read_cohort(frame, layout, columns, id, missing)
        others |= {} if ties is None else {"ties": ties, "ties_known": True}
        return cls(visits={state: Visits(*arrays) for state, arrays in stays.items()}, **others)

    def counts(self) -> pd.DataFrame:
        """How many subjects make each transition, or are censored: origin, target and count."""
        rows = []
        for origin in self.model.transient:
            targets = [*self.model.exits(origin), CENSORED]
            counts = np.bincount(self.visits[origin].target % len(targets), minlength=len(targets))
            rows += [(origin, *each) for each in zip(targets, counts, strict=True)]
        return pd.DataFrame(rows, columns=["origin", "target", "count"])

    def to_frame(self) -> pd.DataFrame:
        """A row for each stay, subject by subject: id, state, entry, exit and target."""
        parts = []
        for state in self.model.transient:
            visits = self.visits[state]
            target = np.array([*self.model.exits(state), CENSORED], dtype=object)[visits.target]
            columns = {"state": state, "entry": visits.entry, "exit": visits.exit, "target": target}
            parts.append(pd.DataFrame(columns, index=visits.subject))
        stays = pd.concat([part for part in parts if len(part)]).sort_index(kind="stable")
        stays.insert(0, "id", self.ids[stays.index.to_numpy()])
        return stays.reset_index(drop=True)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the model, with the number of transitions seen on each arrow."""
        from msinterv.display import diagram

        return diagram.draw(self.model, self.counts(), ax)

    def facts(self) -> list[str]:
        last = max(visits.exit.max(initial=0.0) for visits in self.visits.values())
        facts = [f"Cohort of {counted(len(self), 'subject')}, followed up to time {last:.6g}"]
        names = [
            f"{name} ({counted(len(dtype.categories), 'level')})" if dtype == "category" else name
            for name, dtype in self.covariates.dtypes.iloc[:20].items()
        ]
        more = self.covariates.shape[1] - len(names)
        facts.append(f"Covariates: {', '.join(names) or 'none'}" + f" and {more} more" * (more > 0))
        if (self.weights != 1).any():
            facts.append(f"Weights: {self.weights.min():.4g} to {self.weights.max():.4g}")
        if self.clusters is not None:
            facts.append(f"Clusters: {np.unique(self.clusters).size:,}")
        return facts

    def __repr__(self) -> str:
        return summary.as_text(self.facts(), self.counts(), self.notes)

    def _repr_html_(self) -> str:
        return summary.as_html(self.facts(), self.counts(), self.notes)

    def __len__(self) -> int:
        return self.weights.size

    def take(self, subjects: Ints) -> Self:
        """The cohort of these subjects, who may repeat."""
        visits = {}
        for state, old in self.visits.items():
            rows = np.searchsorted(old.subject, subjects)
            present = rows < old.subject.size
            present[present] = old.subject[rows[present]] == subjects[present]
            rows = rows[present]
            visits[state] = Visits(
                np.flatnonzero(present), old.entry[rows], old.exit[rows], old.target[rows]
            )
        return attrs.evolve(
            self,
            visits=visits,
            covariates=self.covariates.iloc[subjects].reset_index(drop=True),
            ids=self.ids[subjects],
            weights=self.weights[subjects],
            clusters=None if self.clusters is None else self.clusters[subjects],
            history=None if self.history is None else self.history.take(subjects),
            stopped=None if self.stopped is None else self.stopped[subjects],
        )


def _checked(model: object) -> MultistateModel:
    if not isinstance(model, MultistateModel):
        raise DataError(
            f"The model must be a MultistateModel, not a {type(model).__name__}. "
            "Write MultistateModel({state: [its exits], ...})."
        )
    return model
