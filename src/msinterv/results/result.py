"""The result of an analysis."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import attrs
import numpy as np
import pandas as pd

from msinterv.contracts import registry
from msinterv.contracts.estimand import Estimand, Rewards, checked_rewards
from msinterv.contracts.model import MultistateModel
from msinterv.data.cohort import Cohort
from msinterv.display.cells import plain
from msinterv.engine.bootstrap import resampled_estimates
from msinterv.engine.checks.estimates import about_estimates
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import Strategy
from msinterv.errors import DataError, MsintervWarning, warn
from msinterv.inference.influence import Influence
from msinterv.results.contrast import Contrast
from msinterv.results.diagnostics import Diagnostics
from msinterv.results.estimates import Estimates
from msinterv.results.working_models import TimeGrid, WorkingModel, working_models

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _InState(Estimand):
    def rewards(self, model: MultistateModel, outcome: str | None) -> Rewards:
        return Rewards(label=f"Probability of being in state {outcome}", at_time={str(outcome): 1})


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Result(Estimates):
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

    cohort: Cohort
    interventions: Mapping[str, str]
    working_models: Mapping[str, WorkingModel]
    grid: TimeGrid
    settings: Mapping[str, Any]
    warnings: tuple[MsintervWarning, ...]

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
            curves={
                (name, label): influence.summary(name, group)
                for name in influence.found
                for group, label in enumerate(analysis.labels)
            },
            range=influence.range,
            influence=influence,
            trend=_trend(payoffs),
            cohort=analysis.cohort if cohort is None else cohort,
            interventions={each.name: each.describe() for each in analysis.targets.strategies},
            working_models=working_models(analysis, influence.fits),
            grid=TimeGrid(payoffs.grid.follow_up_ends, payoffs.grid.exact),
            settings=settings,
            warnings=warnings,
            **more,
        )

    def contrast(
        self, first: str, second: str, scale: Literal["difference", "ratio"] = "difference"
    ) -> Contrast:
        """The intervention `first` minus, or over, `second`, within each subgroup."""
        return Contrast.of(self, first, second, scale)

    def for_estimand(
        self, estimand: Estimand | str = "risk", *, outcome: str | int | None = None
    ) -> "Result":
        """The same analysis for another estimand or outcome, from the same working models."""
        chosen = registry.resolve("estimand", Estimand, estimand)
        result = self._asked(chosen, outcome, self.influence.analysis.targets.strategies)
        told = set(map(str, self.warnings))
        for warning in (each for each in result.warnings if str(each) not in told):
            warn(warning)
        return result

    def _asked(
        self, chosen: Estimand, outcome: str | int | None, strategies: Sequence[Strategy]
    ) -> "Result":
        model, old = self.cohort.model, self.influence.analysis.targets.payoffs
        state = None if outcome is None else model.state(outcome)
        rewards = checked_rewards(chosen, model, state, old.times)
        payoffs = Payoffs.of(model, old.grid, rewards, old.times)
        new = self.influence.asked_again(payoffs=payoffs, strategies=strategies)
        if not all(each.has_influence_function for each in strategies):
            resamples = resampled_estimates(new.analysis, self.settings["bootstrap"])
            new = attrs.evolve(new, resamples=resamples)
        settings = {**self.settings, "estimand": chosen, "outcome": state}
        shared = (each for each in self.warnings if not each.per_estimand)
        own = about_estimates(new.analysis, new.found, new.resamples, self.by, settings["grid"])
        return self.of(new, settings, (*shared, *own))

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
        asked = {name: self._asked(_InState(), name, drawn).influence for name in names}
        shares = {k: each.summary(intervention, at).estimate for k, each in asked.items()}
        table, label = pd.DataFrame(shares, self.times), self.influence.analysis.labels[at]
        title = intervention + ("" if self.by is None else f", {self.by} = {plain(label)}")
        return stacked.draw(table, title, ax, causes=set(table) <= set(model.absorbing))

    def influence_values(self, intervention: str, *, repeat: int = 0) -> pd.DataFrame:
        """The uncentred influence values, with a row for each subject and a column for each time.

        Their mean, weighted by any case weights and within any subgroup, is the one-step estimate.
        """
        if self.influence.needs_resamples(intervention):
            raise DataError(self._without_influence([intervention])[0])
        found = self.influence.found[intervention]
        if repeat not in range(len(found)):
            raise DataError(f"repeat must be from 0 to {len(found) - 1}, not {repeat!r}.")
        times = pd.Index(self.times, name="time")
        return pd.DataFrame(found[repeat].influence, self.cohort.ids, times, copy=True)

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
    ) -> None:
        """Write one self-contained HTML page that holds the whole analysis.

        Parameters
        ----------
        contrasts
            By default, the difference of each intervention from a reference.
        title
            The page's heading.
        subject_data
            Also list the most influential subjects. Otherwise the page holds no subject's data.
        """
        from msinterv.results import report

        report.write(
            self,
            report.default_contrasts(self)
            if contrasts is None
            else report.checked_contrasts(contrasts, self),
            path=path,
            title=title,
            subject_data=subject_data,
            diagnostics=self.diagnostics(),
            models=self.working_models,
            grid=self.grid,
            settings=self.settings,
            warnings=self.warnings,
        )

    def heading(self) -> list[str]:
        learners = dict.fromkeys(
            type(each.learner).__name__ for each in self.working_models.values()
        )
        if "regressor" in self.settings:
            learners[f"{type(self.settings['regressor']).__name__} regressions"] = None
        folds, repeats, frailty = (self.settings[key] for key in ("folds", "repeats", "frailty"))
        crossed = "no cross-fitting" if folds == 1 else f"{folds}-fold cross-fitting"
        crossed += f", {repeats} repeats" * (repeats > 1)
        return [
            *super().heading(),
            f"{len(self.cohort):,} subjects; {', '.join(learners)}; {crossed}; {self.grid}",
            *([] if frailty is None else [f"Assumed: {frailty.describe()}"]),
        ]

    def footnotes(self) -> list[str]:
        return [
            *(f"{name}: {words}." for name, words in self.interventions.items()),
            *super().footnotes(),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]


def _trend(payoffs: Payoffs) -> int:
    rewards, model = payoffs.rewards, payoffs.model
    gains = [rewards.per_time.get(state, 0.0) for state in model.states]
    gains += [
        rewards.on_entry.get(target, 0.0)
        + rewards.at_time.get(target, 0.0)
        - rewards.at_time.get(origin, 0.0)
        for origin, target in model.transitions
    ]
    return 1 if np.min(gains) >= 0 else -1 if np.max(gains) <= 0 else 0
