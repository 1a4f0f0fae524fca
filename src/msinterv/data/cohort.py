"""A validated cohort."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.options import as_names
from msinterv._util.text import counted
from msinterv.contracts.conditions import Condition
from msinterv.contracts.model import CENSORED
from msinterv.data import description, overview, trial_counts
from msinterv.data.constructors import FromTables
from msinterv.data.labelling import relabelled
from msinterv.data.layouts.baseline import BaselineColumns
from msinterv.data.layouts.layout import Layout, read_cohort
from msinterv.data.layouts.layout import Ties as Ties
from msinterv.data.layouts.measurements import FollowUp, Measurements
from msinterv.data.records import Records
from msinterv.data.trials import TrialDesign
from msinterv.display import baseline, changes, summary
from msinterv.display.disclosure import Disclosure
from msinterv.display.flow import Flow
from msinterv.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def missing_table(gaps: pd.DataFrame) -> pd.DataFrame:
    """`Cohort.missing`, from `(subjects, covariates)` booleans."""
    counts = gaps.loc[:, gaps.any()].sum().astype(int)
    columns = {"covariate": counts.index, "missing": counts.to_numpy()}
    return pd.DataFrame(columns).assign(share=lambda table: table["missing"] / len(gaps))


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Cohort(Records, FromTables):
    """Subjects' paths through a multistate model, with their covariates.

    Build one with `from_frame`, `from_intervals`, `from_periods`, `from_stays`,
    `from_transitions` or `from_wide`.

    Attributes
    ----------
    model
        The states and transitions.
    covariates
        `(subjects, covariates)`: the baseline values, as float and categorical columns with text
        names, indexed from 0. Only `missing="impute"` leaves any of them missing.
    ids
        `(subjects,)`: the user's name for each subject.
    weights
        `(subjects,)`: positive case weights, all 1 if none were given.
    clusters
        `(subjects,)`: each subject's cluster as a code from 0, or None.
    notes
        What the user was warned of when the cohort was read, and any value that was changed.
    ties
        "treatment_first" or "treatment_last": where a start of treatment comes among the things
        that happen at one time.
    """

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
        return cls(**read_cohort(frame, layout, columns, id, missing, ties))

    def with_measurements(
        self,
        table: pd.DataFrame,
        *,
        id: Hashable = "id",
        time: Hashable = "time",
        columns: Iterable[Hashable],
        missing: Literal["error", "drop"] = "error",
        repeated: Literal["error", "mean", "last"] = "error",
        outside: Literal["error", "ignore"] = "error",
    ) -> Self:
        """This cohort with covariates that change, from a table with a row for each visit.

        A value holds until the next, and is known before a treatment at the same time. The
        latest one at or before time 0 is the value at 0.

        Parameters
        ----------
        table
            The measurements, in any order. It is not modified.
        id
            The column with the subjects' names in `ids`.
        time
            The column that says when, on the scale of the cohort's own time columns. Dates need
            a cohort that was read with `origin=`, and numbers are then days since it.
        columns
            What was measured: numbers or categories, missing where a visit has no value.
        missing
            "drop" leaves out, with a warning, the subjects who have no value at time 0.
        repeated
            What stands for different values at one time: their "mean", or the table's "last".
        outside
            "ignore" leaves out, with a warning, the rows of ids that are not in the cohort and
            those after the end of follow-up.
        """
        visits = Measurements(id, time, columns, missing, repeated, outside)
        self._check_unused(map(str, visits.columns))
        kept, history, read = visits.read(table, self._follow_up())
        cohort = self if kept.size == len(self) else self.take(kept).without_unused_levels()
        if cohort.history is not None:
            history = cohort.history.joined(history)
        notes = (*self.notes, *read.notes, *(r for r in read.remarks if r not in self.notes))
        exclusions = (*self.exclusions, *read.exclusions)
        return attrs.evolve(cohort, history=history, notes=notes, exclusions=exclusions)

    def with_history(
        self,
        *,
        lag: str | Iterable[str] = (),
        first: str | Iterable[str] = (),
        since: str | Iterable[str] = (),
    ) -> Self:
        """This cohort with covariates that sum up the past of those that change.

        A `(start, stop]` row that repeats every value of the row before it is no new measurement,
        unless it is one of a regular series, such as months.

        Parameters
        ----------
        lag
            For "cd4", adds "cd4_lag": the measurement before the latest, or the first until
            there are two. Name "cd4_lag" after it to go back one more.
        first
            Adds the baseline covariate "cd4_first": the value at time 0.
        since
            Adds "cd4_since": the time since it was last measured.
        """
        lag, first, since = (tuple(dict.fromkeys(as_names(each))) for each in (lag, first, since))
        history = self.history
        if history is None:
            raise DataError(
                "The cohort has no covariates that change. Name them in time_varying=, or add "
                "them with cohort.with_measurements."
            )
        kinds = {"lag": lag, "first": first, "since": since}
        self._check_unused(f"{name}_{kind}" for kind, names in kinds.items() for name in names)
        for name in lag:
            history = history.with_lag(name, f"{name}_lag")
        for name in since:
            history = history.with_clock(name, f"{name}_since")
        firsts = {f"{name}_first": history.first_values(name) for name in first}
        return attrs.evolve(self, history=history, covariates=self.covariates.assign(**firsts))

    def trials(
        self,
        at: Any = None,
        *,
        every: Any = None,
        eligible: Condition | None = None,
        washout: Any = None,
        covariates: Iterable[str] = (),
    ) -> Self:
        """The cohort of person-trials: each person enters a trial whenever they are eligible.

        Time counts from each trial's start, for strategies and report times alike. No row of
        follow-up is copied. Folds and standard errors go by person.

        Parameters
        ----------
        at
            When the trials begin. If the cohort was read with `origin=`, these are dates or
            numbers on its calendar.
        every
            Or the time between trials, from the first entry to the end of the data. Where
            treatment starts on any day, a start before the next trial counts as one at time zero,
            and `Assign` spreads its starts evenly over that time.
        eligible
            A condition on what is known just before any treatment at the trial's start, such as
            "age >= 50". Or the name of a 0/1 covariate, which is then not adjusted for.
        washout
            How long a person must have been untreated. By default, always. The time before
            follow-up counts as untreated.
        covariates
            Which of "trial", its number from 0, and "calendar_time" to adjust for as well.

        References
        ----------
        Hernán et al. (2008), Observational studies analyzed like randomized experiments,
        Epidemiology 19.
        """
        return TrialDesign(
            at=at, every=every, eligible=eligible, washout=washout, covariates=covariates
        )(self)

    def labelled(
        self,
        *,
        unit: str | None = None,
        event: str | Mapping[Any, str] | None = None,
        treatment: str | None = None,
        covariates: Mapping[Any, str] | None = None,
    ) -> Self:
        """This cohort with the study's own words, for print-outs, plots, warnings and the report.

        Arguments and data frames keep the names and the times that they had.
        What is not given keeps its label.

        Parameters
        ----------
        unit
            The unit of time, in the plural. A cohort that was read from dates has "days". With
            one such as "100-day periods", sentences, curves and the report show days.
        event
            The event, as in "death". With several causes or states, or events that recur, a dict
            from each to its label.
        treatment
            As in "transplant".
        covariates
            A dict from names to labels, as in `{"age": "Age, years"}`.
        """
        names = [*self.covariates, *(() if self.history is None else self.history.values)]
        given: dict[str, Any] = {"unit": unit, "event": event, "treatment": treatment}
        labels = relabelled(self.labels, self.model, names, **given, covariates=covariates)
        return attrs.evolve(self, labels=labels)

    def baseline_table(self, *, min_count: int | None = None) -> pd.DataFrame:
        """The baseline characteristics as a paper gives them, as text.

        It has a column for everyone, and for those who were and were not treated during
        follow-up. With `treatment=` the columns go by the treatment at time 0, or if nobody has
        one then, by the first that is started. A covariate that changes has its value at time 0.
        Case weights enter all but the counts. Person-trials go by what they start at time 0.

        Parameters
        ----------
        min_count
            Suppress smaller counts, and those that would give them away.
        """
        return self.characteristics(self.disclosure(min_count))

    def characteristics(self, rule: Disclosure, flow: Flow | None = None) -> pd.DataFrame:
        """`baseline_table`, without the sizes that a `flow` beside it withholds."""
        groups = list(description.groups(self, self.treatments, self.labels))
        if self.sequence is not None:
            groups = list(trial_counts.arms(self, self.sequence))
        members = np.array([np.ones(len(self), dtype=bool), *(who for _, who, _ in groups)])
        secret = () if flow is None else flow.withheld
        withheld = [at for at, (*_, key) in enumerate(groups, start=1) if key in secret]
        names = ["All", *(name for name, *_ in groups)]
        columns = baseline.Columns(names, members.sum(axis=1), [range(len(names))] * bool(groups))
        found = description.characteristics(self.described(), self.weights * members, self.labels)
        return baseline.table(columns, found, rule, withheld, self.labels.renamed("Subjects"))

    def _check_unused(self, names: Iterable[str]) -> None:
        if self.sequence is not None:
            raise DataError("Add covariates to the cohort of persons, before calling trials().")
        for name in names:
            if name in self.covariates:
                raise DataError(
                    f"The cohort already has a baseline covariate {name!r}. Rename one of the two."
                )
            if self.treatments is not None and name == self.treatments.column:
                raise DataError(f"{name!r} is the cohort's treatment, so it cannot be a covariate.")
            if self.history is not None and name in self.history.values:
                raise DataError(f"The cohort already has a changing covariate {name!r}.")

    def _follow_up(self) -> FollowUp:
        ends, times = np.zeros(len(self)), [np.zeros(1)]
        events = np.ones(len(self), dtype=bool)
        for sojourns in self.sojourns.values():
            events[sojourns.subject[sojourns.target < 0]] = False
            ends[sojourns.subject] = np.maximum(ends[sojourns.subject], sojourns.exit)
            times.append(sojourns.exit)
        if self.history is not None:
            times.append(self.history.time)
        if self.treatments is not None:
            times.append(self.treatments.time)
        distinct = np.unique(np.concatenate(times))
        return FollowUp(
            self.ids, ends, events, distinct, self.origins, self.in_periods, self.restored
        )

    def counts(self) -> pd.DataFrame:
        """How often each transition is made, or censoring happens: origin, target and count.

        Of trials, `count` is of person-trials, and `persons` says how many distinct ones those are.
        """
        rows = []
        for origin in self.model.transient:
            targets = [*self.model.exits(origin), CENSORED]
            counts = np.bincount(
                self.sojourns[origin].target % len(targets), minlength=len(targets)
            )
            rows += [(origin, *each) for each in zip(targets, counts, strict=True)]
        table = pd.DataFrame(rows, columns=["origin", "target", "count"])
        if self.sequence is not None:
            table["persons"] = trial_counts.transitions(self, self.sequence)
        return table

    def flow(self) -> pd.DataFrame:
        """Who is left after each `step` of selection: the `persons`, and those `excluded` by it.

        Trials also have `person_trials` and `excluded_person_trials`, counted from every person in
        every trial. A person is left as long as they could enter one.
        """
        return trial_counts.flow(self)

    def treatment_counts(self) -> pd.DataFrame:
        """The treatments at time 0, and how often treatment changes after that.

        `change` is "at time 0", "start", "stop", "restart" or "switch", from the label `origin`
        to `target`. `count` is how often it happens, and `subjects` to how many. Of trials, those
        are person-trials of so many `persons`, and time 0 includes any grace period.
        """
        if self.model.treatment is None:
            raise DataError("This model has no one treatment. Use counts() for its transitions.")
        if self.sequence is None:
            return self.course_of_treatment().table(len(self))
        arms = trial_counts.with_arms(self, self.sequence)
        persons = arms.table(len(self), self.sequence.person)["subjects"]
        return arms.table(len(self)).assign(persons=persons)

    def subject_flow(self, rule: Disclosure) -> Flow:
        """The counts of states, transitions and changes of treatment, suppressed together."""
        if self.treatments is None and self.sequence is None:
            return Flow.of(
                self.model, self.counts(), self.labels, rule, returns=overview.returns(self)
            )
        treatments = self.treatment_counts(), self.course_of_treatment().labels.untreated
        return Flow.of(self.model, self.counts(), self.labels, rule, *treatments)

    def missing(self) -> pd.DataFrame:
        """A row for each incomplete `covariate`: the number `missing`, and its `share`."""
        return missing_table(self.covariates.isna())

    def to_frame(self) -> pd.DataFrame:
        """A row for each stay, subject by subject: id, state, entry, exit and target."""
        parts = []
        for state in self.model.transient:
            sojourns = self.sojourns[state]
            target = np.array([*self.model.exits(state), CENSORED], dtype=object)[sojourns.target]
            columns = {
                "state": state,
                "entry": sojourns.entry,
                "exit": sojourns.exit,
                "target": target,
            }
            parts.append(pd.DataFrame(columns, index=sojourns.subject))
        stays = pd.concat([part for part in parts if len(part)]).rename_axis("subject")
        stays = stays.sort_values(["subject", "entry", "exit"], kind="stable")
        stays.insert(0, "id", self.ids[stays.index.to_numpy()])
        return stays.reset_index(drop=True)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the model, with the number of transitions seen on each arrow."""
        from msinterv.display import diagram

        return diagram.draw(self.subject_flow(Disclosure()), ax)

    def facts(self) -> list[str]:
        last = max(sojourns.exit.max(initial=0.0) for sojourns in self.sojourns.values())
        labels = self.labels
        facts = [f"Cohort of {trial_counts.size(self)}, followed up to {labels.time(last)}"]
        facts += () if self.sequence is None else trial_counts.facts(self.sequence, labels)
        facts += overview.facts(self, labels)
        facts.append(f"Covariates: {summary.covariates(self.covariates, labels)}")
        if len(gaps := self.missing()):
            facts.append(f"To be imputed: {summary.missing(labels.table(gaps))}")
        if self.history is not None:
            rows = f"{self.history.time.size / len(self):.3g} times a subject"
            changing = summary.covariates(self.history.values, labels)
            facts.append(f"Changing: {changing}" + f"; recorded at {rows}" * (not self.sequence))
        if self.in_periods:
            facts.append("Time counts whole periods, from the start of the first")
        if self.treatments is not None and self.treatments.column is not None:
            facts.append(f"Treatment, from column {self.treatments.column!r}:")
            facts += [f"  {line}" for line in changes.facts(self.treatment_counts())]
        elif self.model.treatment is not None:
            starts = self.sojourns[self.model.treatment[1]].entry
            if starts.size and not starts.any():
                facts.append("Everyone who is treated starts at time 0")
            if self.stopped is not None:
                stop = int(np.isfinite(self.stopped).sum())
                facts.append(labels.worded(f"Treatment stops for {counted(stop, 'subject')}"))
        if (self.weights != 1).any():
            facts.append(f"Weights: {self.weights.min():.4g} to {self.weights.max():.4g}")
        if (self if self.sequence is None else self.sequence.persons).clusters is not None:
            facts.append(f"Clusters: {pd.unique(self.clusters).size:,}")
        return facts

    def __repr__(self) -> str:
        return summary.as_text(self.facts(), self.labels.table(self.counts()), self.notes)

    def _repr_html_(self) -> str:
        return summary.as_html(self.facts(), self.labels.table(self.counts()), self.notes)
