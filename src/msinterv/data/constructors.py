"""The ways to make a cohort from a table: one for each layout."""

import abc
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, Self

import pandas as pd

from msinterv.contracts.model import CENSORED, MultistateModel
from msinterv.data.layouts.baseline import BaselineColumns
from msinterv.data.layouts.intervals import Intervals, Periods
from msinterv.data.layouts.layout import Layout, Ties
from msinterv.data.layouts.stays import Stays
from msinterv.data.layouts.transitions import Transitions
from msinterv.data.layouts.treatment import OneRow
from msinterv.data.layouts.treatment_column import TreatmentColumn
from msinterv.data.layouts.wide import Wide
from msinterv.errors import DataError

Missing = Literal["error", "drop", "impute"]


class FromTables(abc.ABC):
    """The constructors of `Cohort`."""

    __slots__ = ()

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        time: Hashable = "time",
        event: Hashable | list[Hashable] = "event",
        treatment_time: Hashable = "treatment_time",
        covariates: Iterable[Hashable] = (),
        id: Hashable = None,
        weights: Hashable = None,
        cluster: Hashable = None,
        origin: Hashable = None,
        treated: Hashable = None,
        treatment: Hashable = None,
        untreated: object = None,
        censored: object = None,
        missing: Missing = "error",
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
            or booleans, yes/no or labels. Or a list, with an indicator column for each cause.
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
            Without a column of treatment times, the treated start at time 0.
        treatment
            In place of `treated`, a column with the label of each subject's treatment, such as
            "A", "B" and "none".
        untreated
            The label in `treatment` that means no treatment. By default "none", 0 or False.
        censored
            The value of `event` that means censoring, or a list of them.
        missing
            "drop" leaves out, with a warning, the subjects who have a missing value or a negative
            or infinite time. "impute" keeps those who lack a baseline covariate, for `estimate` to
            impute. Times and events are never imputed.
        ties
            Where a start of treatment comes among the things that happen at one time. With
            "treatment_first", the default here, whoever has the event or is censored at a time was
            at risk of treatment at that time. With "treatment_last" they were not, and whoever is
            treated at a time was still at risk of the event as untreated.

        Raises
        ------
        DataError
            With the column, the subjects and the repair.

        Notes
        -----
        Column names are matched whatever their letter case and surrounding spaces.

        Times are read as follows, and so are the report times and those of strategies:

        - Times that differ only by rounding error, such as 0.1 + 0.2 and 0.3, are merged.
        - Single precision is read as the decimals that it prints as, in covariates too.
        - If a whole column holds months, weeks, days or hours in a larger unit, rounded to 3 or
          more decimals, they become the exact multiples: 0.083 is 1/12.
        - Numbers such as 19701231 are dates. Other digits that spell dates, such as 202001, are an
          error.
        - Summer time is ignored, so midnight to midnight is whole days.
        - 9999-12-31, 0001-01-01 and 0000-00-00 are no date, with a warning. Another program's
          default, such as 1900-01-01, is used as it stands, with a warning.

        The event labels "censored", "censor", "cens", "alive", "no", "none" and "no event" mean
        censoring. Codes of 1 and 2 with no 0 need `censored=1` for R's coding, or `censored=0` for
        two causes. A column named like "CNSR", or a cause such as "Lost to follow-up", is read as
        it stands, with a warning.

        A covariate may not be a date, the id, text among numbers, or text with a level for nearly
        every subject. It may not be named "time" or "entry_time", nor, if it changes,
        "trigger_time", "time_left" or "stopped_treatment".
        """
        column = TreatmentColumn.of(treated, treatment, untreated)
        layout = OneRow(time, event, treatment_time, column, censored, origin=origin)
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
        event: Hashable | list[Hashable] = "event",
        treated: Hashable = "treated",
        treatment: Hashable = None,
        untreated: object = None,
        covariates: Iterable[Hashable] = (),
        time_varying: Iterable[Hashable] = (),
        recurrent: Iterable[Hashable] = (),
        weights: Hashable = None,
        cluster: Hashable = None,
        origin: Hashable = None,
        censored: object = None,
        missing: Missing = "error",
        ties: Ties | None = None,
    ) -> Self:
        """Read `(start, stop]` rows, as in lifelines and R. The subjects are sorted by id.

        The other parameters are those of `from_frame`.

        Parameters
        ----------
        start, stop
            The columns with each interval's ends. A subject's intervals run from 0 without gaps.
        event
            The column that says how each interval ends. Only the last may end in an event. If it
            is missing there, the subject is censored at that interval's start, with a warning.
            With `recurrent`, None says that no event ends follow-up.
        treated
            An indicator column. Treatment starts where the first treated interval does, and
            stops where the next untreated one starts.
        treatment
            In place of `treated`, a column with the label of the treatment over each interval.
            Treatment may stop, restart and switch any number of times.
        time_varying
            Covariates that change. A row's values are known at its start, before a treatment that
            starts there. A missing one keeps the value before it.
        recurrent
            For each kind of event that does not end follow-up, a column with how many happen at
            each row's stop. Under the same name, the count so far is a covariate that changes.
        ties
            By default "treatment_last": an event closes one interval before treatment opens the
            next.

        Notes
        -----
        These also hold for periods:

        - Rows with no outcome after the end of follow-up are left out, and counted in `notes`.
        - If the row of the event has no treatment, that of the row before is used, with a warning.
        - Baseline covariates, weights and clusters may be given on the first row alone.
        - With a list of causes, one may be missing on the row where another is 1.
        - Any other missing value during follow-up is an error. `missing="drop"` would select
          subjects by what happened to them, so its warning counts the events that it removes.
        """
        column = TreatmentColumn.of(treated, treatment, untreated, default="treated")
        layout = Intervals(
            start,
            stop,
            event,
            column,
            censored,
            origin=origin,
            time_varying=time_varying,
            recurrent=recurrent,
        )
        columns = BaselineColumns(covariates, weights, cluster)
        return cls._read(frame, layout, columns, id, missing, ties)

    @classmethod
    def from_periods(
        cls,
        frame: pd.DataFrame,
        *,
        id: Hashable = "id",
        period: Hashable = "period",
        event: Hashable | list[Hashable] = "event",
        treated: Hashable = "treated",
        treatment: Hashable = None,
        untreated: object = None,
        covariates: Iterable[Hashable] = (),
        time_varying: Iterable[Hashable] = (),
        recurrent: Iterable[Hashable] = (),
        weights: Hashable = None,
        cluster: Hashable = None,
        origin: Hashable = None,
        censored: object = None,
        missing: Missing = "error",
        ties: Ties | None = None,
    ) -> Self:
        """Read a row for each subject and period. Period k is the interval `(k, k + 1]`.

        In a period the covariates come first, then treatment, then the event, then loss to
        follow-up. The other parameters are those of `from_intervals`.

        Parameters
        ----------
        period
            The column that numbers the periods. If they do not begin at 0, time counts from the
            start of the first, with a warning.
        origin
            The column with the number of each subject's first period. If it names the `period`
            column, each subject's time counts from their own first row.

        Notes
        -----
        Periods are consecutive numbers. If subjects begin at different numbers above 1, such as
        calendar years, each one's time counts from their own first period, with a warning. If some
        begin at 0 or 1 and others later, that looks like delayed entry, and is an error unless
        `origin` is given.
        """
        column = TreatmentColumn.of(treated, treatment, untreated, default="treated")
        layout = Periods(
            period,
            period,
            event,
            column,
            censored,
            origin=origin,
            time_varying=time_varying,
            recurrent=recurrent,
        )
        columns = BaselineColumns(covariates, weights, cluster)
        return cls._read(frame, layout, columns, id, missing, ties)

    @classmethod
    def from_stays(
        cls,
        frame: pd.DataFrame,
        model: MultistateModel,
        *,
        id: Hashable = "id",
        start: Hashable = "Tstart",
        stop: Hashable = "Tstop",
        from_state: Hashable = "from",
        to_state: Hashable = "to",
        status: Hashable = "status",
        states: Mapping[Any, Any] | None = None,
        covariates: Iterable[Hashable] = (),
        time_varying: Iterable[Hashable] = (),
        weights: Hashable = None,
        cluster: Hashable = None,
        origin: Hashable = None,
        censored: object = None,
        missing: Missing = "error",
        ties: Ties | None = None,
    ) -> Self:
        """Read the multistate layouts of R's mstate, etm and survival.

        `start`, `from_state` and `status` may be None, and are if the table lacks the default
        column. The other parameters are those of `from_intervals`.

        Parameters
        ----------
        model
            The states and transitions.
        start, stop
            Each row's interval. With no `start`, it begins where the row before it stops.
        from_state
            The state during the interval; survival's "istate" is found by itself. Subjects may
            start in any state that can be left. Without it, all start in the first.
        to_state
            The state entered at `stop`. A row that repeats the state is no transition. With None,
            a state is entered where the first row that has it in `from_state` starts.
        status
            mstate's indicator of whether the row's transition is made.
        states
            The table's label for each state that it names otherwise, as in `{"waiting": 1}`.
            States may share a label: the subject's state at that time decides.
        censored
            The `to_state` of a row that enters no state, or a list of them. By default "cens",
            "censor", "censored", "none", 0 and the like, unless they name a state.
        ties
            By default "treatment_last", unless someone enters and leaves a state at one time.

        Notes
        -----
        Rows at one time are taken in the order of the graph, or if it has cycles, in the order of
        the table. A column named "status" is taken as mstate's, unless `to_state` itself says where
        no state is entered. Pass `status=None` to ignore it.
        """
        layout = Stays(
            _checked(model),
            *(start, stop, from_state, to_state, status, states, censored),
            origin=origin,
            time_varying=time_varying,
        )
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
        missing: Missing = "error",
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
            The `state` of the row that ends a follow-up which reaches no absorbing state, or a
            list of them.
        """
        layout = Transitions(_checked(model), time, state, censored, origin=origin)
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
        missing: Missing = "error",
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
            Events after an absorbing state are always left out, with a warning.
        """
        if _checked(model).revisited:
            raise DataError(
                f"One time for each state cannot record a return to {sorted(model.revisited)}. Use "
                "Cohort.from_stays or from_transitions."
            )
        layout = Wide(model, states, time, unmodelled, origin=origin)
        columns = BaselineColumns(covariates, weights, cluster)
        return cls._read(frame, layout, columns, id, missing, ties)

    @classmethod
    @abc.abstractmethod
    def _read(
        cls,
        frame: Any,
        layout: Layout,
        columns: BaselineColumns,
        id: Hashable,
        missing: str,
        ties: Ties | None,
    ) -> Self: ...


def _checked(model: object) -> MultistateModel:
    if not isinstance(model, MultistateModel):
        raise DataError(
            f"The model must be a MultistateModel, not a {type(model).__name__}. "
            "Write MultistateModel({state: [its exits], ...})."
        )
    return model
