"""The result of an analysis."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msinterv.contracts import registry
from msinterv.contracts.estimand import Estimand, Rewards
from msinterv.data import description, trial_counts
from msinterv.data.cohort import Cohort
from msinterv.display.printable import Printable
from msinterv.display.tables import Measure
from msinterv.engine.checks.after_fitting import about_estimates
from msinterv.engine.other_times import curve_times
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.errors import DataError, MsintervWarning, warn
from msinterv.inference.influence import Influence
from msinterv.results import design
from msinterv.results.by_strategy import Fitted
from msinterv.results.contrast import Contrast
from msinterv.results.diagnostics import Diagnostics
from msinterv.results.estimates import summaries
from msinterv.results.other_estimands import Wanted, influence_of_each, of_outcome
from msinterv.results.working_models import time_grid, working_models

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from msinterv.results.for_whom.prediction import PredictionModel
    from msinterv.results.landmark import Landmark
    from msinterv.results.quantiles import Quantiles

_MOST_CAUSES = 6


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Result(Fitted):
    """Estimates for each intervention, subgroup and time, from `estimate`.

    Attributes
    ----------
    cohort
        The data.
    interventions
        Each intervention's name, with what it does in plain words.
    working_models
        Each role, with its `WorkingModel`.
    grid
        The `TimeGrid` that was used.
    settings
        The arguments that repeat the analysis, with the defaults filled in.
    warnings
        Every warning that the analysis gave.
    """

    @classmethod
    def of(
        cls,
        influence: Influence,
        settings: Mapping[str, Any],
        warnings: tuple[MsintervWarning, ...],
        cohort: Cohort | None = None,
        **more: Any,
    ) -> Self:
        analysis, payoffs = influence.analysis, influence.analysis.targets.payoffs
        return cls(
            label=payoffs.rewards.label,
            times=np.array(settings["times"]),
            by=settings["by"],
            level=settings["level"],
            interval=settings["interval"],
            curves=summaries(influence)[0],
            range=influence.range,
            influence=influence,
            trend=_trend(payoffs),
            words=analysis.cohort.labels.quantity(
                payoffs.rewards, payoffs.model, settings["outcome"]
            ),
            measure=_measure(payoffs),
            cohort=analysis.cohort if cohort is None else cohort,
            interventions={
                each.name: design.described(each, analysis.cohort)
                for each in analysis.targets.strategies
            },
            working_models=working_models(analysis, influence.fits),
            grid=time_grid(analysis, influence.fits),
            settings=settings,
            warnings=warnings,
            **more,
        )

    def quantile(self, probability: ArrayLike = 0.5) -> "Quantiles":
        """The time by which this share has had the event, under each intervention.

        It inverts the risk or the survival curve over all of follow-up, whatever the report times.
        Give a list for several.

        The interval holds the times at which the curve's own interval includes the share
        (Brookmeyer and Crowley, 1982). A contrast combines two such intervals with their
        correlation (Zou and Donner, 2008). Where the curve rests exactly on the share, the estimate
        is the middle of that stretch, as in R. With competing risks, it inverts the cause's
        cumulative incidence.
        """
        from msinterv.results.quantiles import Quantiles

        rewards, model = self.influence.analysis.targets.payoffs.rewards, self.cohort.model
        paid = [
            state
            for state in model.states
            if rewards.on_entry.get(state) or rewards.at_time.get(state)
        ]
        paid += rewards.for_events
        states = paid if self.trend > 0 else [state for state in model.states if state not in paid]
        return Quantiles.of(self, probability, self.cohort.labels.events(states))

    def given_survival(self, to: float) -> "Landmark":
        """The estimand among those who, under each intervention, are event-free at the time `to`.

        It has the report times after that one, and needs no new fits. Only an absorbing state ends
        being event-free: an event that recurs does not.
        """
        from msinterv.results.landmark import Landmark

        return Landmark.of(self, to)

    def for_estimand(
        self, estimand: Estimand | str = "risk", *, outcome: str | int | None = None
    ) -> "Result":
        """The same analysis for another estimand or outcome, from the same working models."""
        chosen = registry.resolve("estimand", Estimand, estimand)
        return self._for((chosen, None if outcome is None else self.cohort.model.outcome(outcome)))

    def for_outcome(self, outcome: str | int) -> "Result":
        """The same analysis of another cause or event that recurs, from the same working models.

        The estimand stays if it is about one outcome and suits this one. Otherwise it is the risk.
        """
        return self._for(of_outcome(self.influence, self.settings, outcome))

    def _for(self, wanted: Wanted) -> "Result":
        """Another estimand's result, after issuing those of its warnings that are new."""
        (result,) = self.for_each([wanted], list(self.interventions), slice(None))
        issued = set(map(str, self.warnings))
        for warning in (each for each in result.warnings if str(each) not in issued):
            warn(warning)
        return result

    def for_each(
        self, wanted: Sequence[Wanted], interventions: Sequence[str], at: slice
    ) -> list["Result"]:
        """A result for each estimand, under some strategies and `at` some times. None warns."""
        shared, results = [each for each in self.warnings if not each.per_estimand], []
        settings = {**self.settings, "times": self.settings["times"][at]}
        influences = influence_of_each(self.influence, wanted, interventions, at)
        for (estimand, outcome), new in zip(wanted, influences, strict=True):
            own = about_estimates(new.analysis, new.fits, new.found, new.resamples)
            theirs = settings | {"estimand": estimand, "outcome": outcome}
            results.append(self.of(new, theirs, (*shared, *own)))
        return results

    def plot_stacked(
        self,
        intervention: str,
        *,
        states: Sequence[str | int] | None = None,
        group: Hashable = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Stack the probabilities of being in each of `states`, under one intervention.

        By default the states are the competing causes, which gives their cumulative incidences,
        or with one cause every state. With subgroups, `group` says which to draw.
        """
        from msinterv.display import stacked

        model = self.cohort.model
        if self.by is None and group is not None:
            raise DataError("group= needs an analysis with by=.")
        at = self.influence.group(group)
        if states is None:
            states = model.absorbing if len(model.absorbing) > 1 else model.states[::-1]
        if not len(states):
            raise DataError("There is no state to stack. Name at least one in states=.")
        drawn, names = [self.influence.strategy(intervention)], map(model.state, states)
        times = curve_times(
            self.influence.analysis, self.influence.fits, self.influence.imputations
        )
        shares, labels = {}, self.cohort.labels
        for name in names:
            rewards = Rewards(label=name, at_time={name: 1.0})
            asked = self.influence.at(times, rewards=rewards, strategies=drawn)
            shares[name] = asked.summary(intervention, at).estimate
        table, label = pd.DataFrame(shares, times), self.influence.analysis.labels[at]
        title = intervention + ("" if self.by is None else f", {labels.group(self.by, label)}")
        return stacked.draw(table, title, labels, ax, causes=set(table) <= set(model.absorbing))

    def influence_values(self, intervention: str, *, repeat: int = 0) -> pd.DataFrame:
        """The uncentred influence values, with a row for each subject and a column for each time.

        Their mean, weighted by any case weights and within any subgroup, is the one-step estimate.
        Trials have a row for each `(id, trial)`: sum the centred values by id for a variance.
        """
        if self.influence.needs_resamples(intervention):
            raise DataError(self._without_influence([intervention])[0])
        found = self.influence.found[intervention]
        if repeat not in range(len(found)):
            raise DataError(f"repeat must be from 0 to {len(found) - 1}, not {repeat!r}.")
        times = pd.Index(self.times, name="time")
        return pd.DataFrame(found[repeat].influence, self.cohort.ids, times, copy=True)

    def predict(self, patients: object, **options: Any) -> pd.DataFrame:
        """Each strategy's value for new patients: a row for each patient, intervention and time.

        `patients` is a DataFrame, or a dict for one patient, and `options` go to
        `prediction_model`. The columns are `patient` (the index), `intervention`, `time`,
        `estimate`, `se`, `lower`, `upper` and `flag`, which is empty unless there is reason for
        doubt. A patient with a missing value or an unseen level gets a model without that
        covariate.

        The other flags are "outside the cohort" for a number beyond its range, "no follower" if no
        subject of that kind followed the strategy and was still at risk, "few events" or "no
        events" if under 10 followers had one, and "kept in range" if a regressor's value was
        impossible.
        """
        return self.prediction_model(**options).predict(patients)

    def prediction_model(
        self,
        *,
        covariates: str | Iterable[str] | None = None,
        regressor: object = None,
        interventions: str | Iterable[str] | None = None,
        times: ArrayLike | None = None,
    ) -> "PredictionModel":
        """The model behind `predict`, to use again and to check on held-out subjects.

        Parameters
        ----------
        covariates, interventions, times
            Some of the cohort's baseline covariates, and of the result's interventions and times.
            By default all.
        regressor
            A scikit-learn regressor or pipeline, which gives no intervals. By default the model is
            a logistic regression on splines.

        Notes
        -----
        The default model is additive, with a spline of 5 knots for each number. Its bends and a
        category's levels are shrunk as in a mixed model. Each time is fitted separately, so a
        patient's risks need not rise with time. Influence values are far noisier than outcomes, so
        give a `regressor` large leaves or strong penalties.
        """
        from msinterv.results.for_whom.prediction import PredictionModel

        return PredictionModel.of(self, covariates, regressor, interventions, times)

    def baseline_table(
        self, *, time: float | None = None, min_count: int | None = None
    ) -> pd.DataFrame:
        """The baseline values of each strategy's followers, before and after weighting, as text.

        The followers are those who keep to a strategy, uncensored, up to `time` or an earlier
        event. A row says how many also count for another. After weighting, each column stands for
        the population of the estimates, which the column `All` then describes. The standardised
        difference is the largest between two strategies, in that population's standard deviations.
        Subgroups are taken together. With imputations, the weights are the first one's.

        Parameters
        ----------
        time
            By default 0 where the first treatment is assigned, or else the end of the latest grace
            period or window. If the strategies name no time, it is the last report time.
        min_count
            Suppress smaller counts, and those that would give them away.
        """
        from msinterv.results.arms.baseline import Baseline

        rule = self.cohort.disclosure(min_count)
        return Baseline.of(self.influence, self.cohort, rule, time).table()

    def follow_up_table(self, *, min_count: int | None = None) -> pd.DataFrame:
        """Each strategy's follow-up, its events and why it ended, up to the last report time.

        It is text, with a column for each strategy that anyone can follow. What happens after
        leaving a strategy does not count for it. Of trials, it counts person-trials, and has rows
        for the distinct persons. It describes all the followers, whatever the `population`.

        Parameters
        ----------
        min_count
            Suppress smaller counts, and those that would give them away.

        Notes
        -----
        The counts are not weighted. A subject leaves a strategy at a change that it rules out, or
        at a deadline that they miss. Under a window, whoever is still untreated after the last
        start that anyone makes in it counts as leaving.
        """
        from msinterv.results.arms.follow_up import FollowUp

        return FollowUp.of(self.influence, self.cohort.disclosure(min_count)).table()

    def diagnostics(self) -> Diagnostics:
        """Support, weights, influence, balance and calibration: when not to believe the numbers."""
        return Diagnostics.of(self.influence, self.times, self.by, self.working_models)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        contrasts: Sequence[Contrast] | None = None,
        title: str | None = None,
        subject_data: bool = False,
        extras: Sequence[Printable] | Mapping[str, Printable] = (),
        min_count: int | None = None,
    ) -> None:
        """Write the whole analysis for a clinical reader, with the diagnostics as an appendix.

        Parameters
        ----------
        path
            A name that ends in .docx gets a Word file, and any other one self-contained HTML.
        contrasts
            By default, each intervention against a reference.
        title
            The report's heading.
        subject_data
            Also list the most influential subjects. Otherwise it holds no subject's data.
        extras
            Further analyses to show, such as a hazard ratio, negative controls, a frailty check,
            quantiles or another result. A dict gives each its heading.
        min_count
            Suppress smaller counts, and those that would give them away. The manual's page on
            results says what that covers, and what it does not.

        Notes
        -----
        The default reference is the strategy that never treats. Failing that, it is the natural
        course, assigning no treatment, or the first strategy. With two or more `Assign` and two or
        more others, each group is compared within itself. `contrasts=[]` gives none.
        """
        from msinterv.results.reporting import writing

        writing.write(
            self,
            path=path,
            contrasts=contrasts,
            title=title,
            subject_data=subject_data,
            extras=extras,
            min_count=min_count,
            imputed=getattr(self, "missing", self.cohort.missing()),
            causes=self._other_causes,
            diagnostics=self.diagnostics(),
        )

    def _other_causes(self) -> list["Result"]:
        """The same for a few competing causes. For events that recur, the risks that end them."""
        rewards, own = self.influence.analysis.targets.payoffs.rewards, self.settings["outcome"]
        causes = description.causes(self.cohort)
        paid = {*rewards.on_entry, *rewards.at_time, *rewards.per_time}
        competes = rewards.for_events or (paid == {own} and own in causes)
        if not competes or len(causes) > _MOST_CAUSES:
            return []
        others = [of_outcome(self.influence, self.settings, each) for each in causes if each != own]
        return self.for_each(others, list(self.interventions), slice(None)) if others else []

    def heading(self) -> list[str]:
        learners = dict.fromkeys(
            type(each.learner).__name__ for each in self.working_models.values()
        )
        if "regressor" in self.settings:
            learners[f"{type(self.settings['regressor']).__name__} regressions"] = None
        folds, repeats, frailty = (self.settings[key] for key in ("folds", "repeats", "frailty"))
        crossed = "no cross-fitting" if folds == 1 else f"{folds}-fold cross-fitting"
        trials = self.cohort.sequence
        crossed += f", {repeats} repeats" * (repeats > 1)
        return [
            *super().heading(),
            *([] if trials is None else trial_counts.facts(trials, self.cohort.labels)),
            f"{trial_counts.size(self.cohort)}; {', '.join(learners)}; {crossed}",
            *([] if frailty is None else [f"Assumed: {frailty.describe()}"]),
        ]

    def footnotes(self) -> list[str]:
        return [
            *(
                f"{name}: {self.cohort.labels.worded(words)}."
                for name, words in self.interventions.items()
            ),
            *design.end_of_data(self.cohort, self.times),
            *super().footnotes(),
        ]


def _measure(payoffs: Payoffs) -> Measure:
    rewards = payoffs.rewards
    lumps, rates = (
        {*rewards.on_entry.values(), *rewards.at_time.values()},
        rewards.per_time.values(),
    )
    if rewards.per_event or rewards.while_alive:
        return "number"
    if not rates:
        low, high = rewards.bounds(payoffs.model, payoffs.times[-1:])
        return "probability" if lumps <= {0, 1} and low[0] == 0 and high[0] == 1 else "number"
    return "time" if not any(lumps) and all(0 <= each <= 1 for each in rates) else "number"


def _trend(payoffs: Payoffs) -> int:
    rewards, model = payoffs.rewards, payoffs.model
    if rewards.while_alive:
        return 0
    gains = [*rewards.for_events.values(), *(rewards.per_time.get(s, 0.0) for s in model.states)]
    gains += [
        rewards.on_entry.get(target, 0.0)
        + rewards.at_time.get(target, 0.0)
        - rewards.at_time.get(origin, 0.0)
        for origin, target in model.transitions
    ]
    return 1 if np.min(gains) >= 0 else -1 if np.max(gains) <= 0 else 0
