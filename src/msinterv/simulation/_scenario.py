"""A data-generating process that the user writes."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msinterv._util.options import as_names, numbers, whole_number
from msinterv.contracts.estimand import Estimand, Rewards, checked_rewards
from msinterv.contracts.model import MultistateModel
from msinterv.contracts.registry import resolve
from msinterv.data.cohort import Cohort
from msinterv.data.courses import Sojourns
from msinterv.engine.strategy import parse_strategies
from msinterv.errors import DataError, unknown_name
from msinterv.simulation._changing import tables as changing_tables
from msinterv.simulation._changing import truth as changing_truth
from msinterv.simulation._changing.prescribing import (
    SWITCHES,
    is_graph,
    treatment_variables,
)
from msinterv.simulation._changing.process import Process
from msinterv.simulation._hazards import read_hazards
from msinterv.simulation._mechanism import Draw, Mechanism, as_columns, check_names, draw_table
from msinterv.simulation._rates import CLOCKS, take
from msinterv.simulation._tables import RESERVED, one_row_a_subject, one_row_a_transition
from msinterv.simulation._truth import Truth, TruthSettings, simulate_truth

_BLOCK = 1 << 14


@attrs.frozen(eq=False)
class Scenario:
    """Covariates and hazards, from which cohorts are drawn and true values computed.

    Parameters
    ----------
    hazards
        A hazard for every transition, keyed by its role, such as "treatment", or by
        `(origin, target)`. The key "censoring" serves every state that has no
        `(state, "censored")` or "censoring_after_treatment" of its own. A hazard is a number, or
        an elementwise NumPy function whose arguments are passed by name: any of `time` (since
        baseline), `entry_time` (into the current state), the covariates and the latent variables.
        The keys "stopping" and "restarting" let treatment stop and start again. With those, with
        `update` or with `periods`, a function may also ask for `treated`, 1 while on treatment.
    first_treatment
        For a treatment with labels, each label's probability at time 0, written as a hazard is.
        The rest start on "none". A pair of labels, such as `("A", "none")`, then keys the hazard
        of that move, and a move with no hazard never happens. "event" serves after treatment too,
        unless that has its own hazard. A function may ask for `treatment`, the current label, and
        `entry_time` is the time of the first start.
    model
        The states and transitions. The default is illness-death. In any other model with
        returns, `first_state` or `update`, a function may ask for `state`, the current one.
    first_state
        Each later state's probability at time 0. The rest start in the model's first state.
    recurrent
        The kinds of event that recur. Each name keys its hazard, and a function may ask under
        that name for the count so far. A period has at most one event of a kind.
    covariates
        A function of `(rng, n)` that returns a dict or DataFrame of `n` independent rows.
    latent
        The same, for variables that drive hazards but are left out of the cohort. They are
        independent of the covariates.
    follow_up
        The time at which everyone who is still followed is censored.
    cluster_size
        Put consecutive subjects in clusters of this size.
    shared
        The covariates and latent variables that are drawn once for a whole cluster,
        independently of its members' own.
    update
        A function that returns a dict with new values of some covariates, whose values at time 0
        come from `covariates`. It asks by name for `rng`, `n` and whatever a hazard can.
    visits
        When `update` applies: at a rate, written as a hazard is, or at a list of times.
    periods
        In place of `visits` and `follow_up`, the number of periods. The hazards are then
        probabilities. In a period the order is `update`, treatment, the event and censoring.

    Examples
    --------
    >>> scenario = Scenario(
    ...     {
    ...         "treatment": lambda age: 0.4 * np.exp(0.3 * age),
    ...         "event": lambda time, age: 0.3 * time * np.exp(0.5 * age),
    ...         "event_after_treatment": lambda time, entry_time: 0.1 + np.exp(entry_time - time),
    ...         "censoring": 0.2,
    ...     },
    ...     covariates=lambda rng, n: {"age": rng.normal(size=n)},
    ... )
    >>> len(scenario.cohort(500, seed=1))
    500
    """

    hazards: Mapping[Any, float | Callable[..., Any]]
    first_treatment: Mapping[str, float | Callable[..., Any]] | None = attrs.field(
        default=None, kw_only=True
    )
    model: MultistateModel = attrs.field(factory=MultistateModel.illness_death, kw_only=True)
    first_state: Mapping[str, float | Callable[..., Any]] | None = attrs.field(
        default=None, kw_only=True
    )
    recurrent: tuple[str, ...] = attrs.field(default=(), converter=as_names, kw_only=True)
    covariates: Draw | None = attrs.field(default=None, kw_only=True)
    latent: Draw | None = attrs.field(default=None, kw_only=True)
    follow_up: float | None = attrs.field(default=None, kw_only=True)
    cluster_size: int | None = attrs.field(default=None, kw_only=True)
    shared: tuple[str, ...] = attrs.field(default=(), converter=as_names, kw_only=True)
    update: Callable[..., Any] | None = attrs.field(default=None, kw_only=True)
    visits: Callable[..., Any] | ArrayLike | None = attrs.field(default=None, kw_only=True)
    periods: int | None = attrs.field(default=None, kw_only=True)
    _measured: tuple[str, ...] = attrs.field(init=False, repr=False)
    _mechanism: Mechanism = attrs.field(init=False, repr=False)
    _process: Process | None = attrs.field(init=False, repr=False, default=None)

    def __attrs_post_init__(self) -> None:
        self._check_options()
        if self.recurrent:
            exits = {state: self.model.exits(state) for state in self.model.transient}
            object.__setattr__(self, "model", MultistateModel(exits, self.recurrent))
        self._check_model()
        first = self.first_state if is_graph(self.model) else self.first_treatment
        changes = any(each is not None for each in (first, self.update, self.visits, self.periods))
        changes |= any(key in self.hazards for key in SWITCHES)
        changes |= bool(self.model.revisited or self.model.recurrent)
        end, rng = self._end(), np.random.default_rng(0)
        measured = tuple(draw_table("covariates", self.covariates, rng, 16))
        latent = tuple(draw_table("latent", self.latent, rng, 16))
        variables = (*measured, *latent)
        check_names((*variables, *self.model.recurrent), (*CLOCKS, *RESERVED))
        for name in self.shared:
            if name not in variables:
                raise DataError(unknown_name("variable to share", name, variables))
        variables += (*treatment_variables(self.model, first), *self.model.recurrent) * changes
        mechanism = Mechanism(
            model=self.model,
            rates=read_hazards(
                self.model, self.hazards, variables, self.first_treatment is not None
            ),
            covariates=self.covariates,
            latent=self.latent,
            latent_names=frozenset(latent),
            shared=self.shared,
            end=end,
        )
        object.__setattr__(self, "_measured", measured)
        object.__setattr__(self, "_mechanism", mechanism)
        if changes:
            in_periods = self.periods is not None
            process = Process.read(
                mechanism, self.hazards, first, self.update, self.visits, in_periods
            )
            object.__setattr__(self, "_process", process)

    def _check_options(self) -> None:
        if not isinstance(self.model, MultistateModel):
            raise DataError("model= must be a msinterv.MultistateModel({state: [exits]}).")
        if self.follow_up is not None and not self.follow_up > 0:
            raise DataError(f"follow_up must be above 0, not {self.follow_up!r}.")
        if self.cluster_size is not None:
            whole_number("cluster_size", self.cluster_size, 1)
        elif self.shared:
            raise DataError("shared= names what a cluster has in common, so set cluster_size=.")
        if not isinstance(self.hazards, Mapping):
            raise DataError(f"hazards must be a dict with keys among {list(self.model.roles)}.")

    def _check_model(self) -> None:
        """Refuse the options that this kind of model cannot take."""
        model = self.model
        given = {
            "first_treatment=": self.first_treatment is not None,
            "periods=": self.periods is not None,
            "recurrent=": bool(model.recurrent),
            "Stopping and restarting": any(key in self.hazards for key in SWITCHES),
        }
        if is_graph(model) and any(given.values()):
            raise DataError(
                f"{max(given, key=given.__getitem__)} needs the default model or one from "
                "MultistateModel.competing_risks. Let a covariate record any further state."
            )
        if self.first_state is not None and model.treatment is not None:
            raise DataError(
                f"In this model, a start in {model.treatment[1]!r} is a treatment at time 0. Use "
                "first_treatment= with the default model, in place of first_state=."
            )

    def _end(self) -> float:
        """The end of follow-up, which may be infinite."""
        if self.periods is None:
            return math.inf if self.follow_up is None else float(self.follow_up)
        end = float(whole_number("periods", self.periods, 1))
        if self.follow_up not in (None, end):
            raise DataError("Follow-up ends with the last of the periods. Leave out follow_up=.")
        return end

    def frame(self, n: int, seed: int = 0) -> pd.DataFrame:
        """A simulated cohort of `n` subjects, as a table.

        With the states "untreated" and "treated" it suits `Cohort.from_frame`, and has the
        columns id, time, event and treatment_time. With any other model it suits
        `Cohort.from_transitions`, and has the columns id, time and state. The covariates follow,
        and `cluster` if there are clusters.

        With `update` or stopping it suits `Cohort.from_intervals`, with the columns id, start,
        stop, event and treated. With `periods` it suits `Cohort.from_periods`, and has period in
        place of start and stop. With `first_treatment` it has treatment, a column of labels, in
        place of treated: read it with `treatment="treatment"`. Each kind of event that recurs has
        a column for `recurrent=`.

        Any other model with returns, `first_state` or `update` suits `Cohort.from_stays`, with the
        columns id, Tstart, Tstop, from and to.
        """
        if self._process is not None:
            return changing_tables.draw_rows(self._process, *self._baseline(n, seed))
        sojourns, baseline = self._draw(n, seed)
        if self.model.transient == ("untreated", "treated"):
            return one_row_a_subject(self.model, sojourns, baseline)
        return one_row_a_transition(self.model, sojourns, baseline)

    def cohort(self, n: int, seed: int = 0) -> Cohort:
        """The subjects of `frame(n, seed)`, ready for `estimate`."""
        cluster = None if self.cluster_size is None else "cluster"
        if self._process is not None:
            return changing_tables.as_cohort(self._process, self.frame(n, seed), cluster)
        return Cohort.from_transitions(
            one_row_a_transition(self.model, *self._draw(n, seed)),
            self.model,
            id="id",
            time="time",
            state="state",
            covariates=list(self._measured),
            cluster=cluster,
        )

    def truth(
        self,
        interventions: Mapping[str, Any],
        times: ArrayLike,
        *,
        estimand: str | Estimand = "risk",
        outcome: object = None,
        by: str | None = None,
        n: int = 200_000,
        steps: int = 192,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Truth:
        """The true values, from uncensored paths that are simulated under each intervention.

        An intervention transforms the treatment hazard that an analyst would observe, given the
        covariates and the entry time. Treatment then ignores the latent variables, which go on
        driving the other hazards. The natural course stays as it is.

        Where covariates change, a `Rule` acts on their current values. Any other intervention
        draws the start at baseline, from the hazard that is observed given the values at time 0.
        `Assign`, `Sustained`, `Discontinue`, `SwitchTo` and rules on moves mean what they do in
        `msinterv.estimate`.

        Parameters
        ----------
        interventions, times, estimand, outcome, by, n_jobs, progress
            As in `msinterv.estimate`.
        n
            The number of paths. A risk has a Monte Carlo error of about 0.5 / sqrt(n).
        steps
            The least number of steps on which `transform` sees the treatment law, up to the last
            report time or window end. Only the intervened times use this grid.
        seed
            The paths are independent of `cohort(n, seed)`, even for the same seed.

        Notes
        -----
        A hazard that depends on `time` is integrated in adaptive steps, each to 1e-7. A spike can
        be missed if it is narrower than 1.2% of `follow_up`, or without that, than 10% of the time
        in the state or 0.003. Under latent variables, the observed hazard is an average over 128
        draws, with a bias of order 1/128 of the hazard at most.

        `transform` sees `follow_up` units of time from entry into any state, but the estimator sees
        only what is left of follow-up. So with a window in a later state, keep the report times a
        window's length before the end. With no `follow_up`, it sees 64 times the last report time
        or window end.

        If an intervened hazard and earlier ones all depend on a latent variable, the intervened
        state must be the initial one or be entered from it alone.
        """
        report = numbers("times", times)
        if report[-1] > self._mechanism.end:
            raise DataError(
                f"Time {report[-1]:g} is after the end of follow-up, {self._mechanism.end:g}. "
                "Ask for earlier times, or raise follow_up."
            )
        if by is not None and by not in self._measured:
            raise DataError(unknown_name("covariate", by, self._measured))
        state = None if outcome is None else self.model.outcome(outcome)
        estimand = resolve("estimand", Estimand, estimand)
        labels = None
        if self._process is not None and not is_graph(self.model):
            labels = self._process.prescribing.labels
        settings = TruthSettings(
            strategies=parse_strategies(interventions, self.model, labels),
            rewards=checked_rewards(estimand, self.model, state, report),
            times=report,
            by=by,
            n=whole_number("n", n, 1000),
            steps=whole_number("steps", steps, 1),
            seed=whole_number("seed", seed, 0),
            n_jobs=n_jobs,
            progress=progress,
        )
        if not settings.rewards.while_alive:
            return self._mean_reward(settings)
        alive = Rewards(label="Time alive", per_time=dict.fromkeys(self.model.transient, 1.0))
        time_alive = self._mean_reward(attrs.evolve(settings, rewards=alive))
        return self._mean_reward(settings).per_unit(time_alive)

    def _mean_reward(self, settings: TruthSettings) -> Truth:
        if process := self._process or changing_truth.process_if_needed(self._mechanism, settings):
            return changing_truth.simulate_truth(process, settings)
        return simulate_truth(self._mechanism, settings)

    def _baseline(
        self, n: int, seed: int
    ) -> tuple[pd.DataFrame, pd.DataFrame, np.random.Generator]:
        """The covariates with any clusters, the latent variables, and the random generator."""
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        clusters = np.arange(whole_number("n", n, 1)) // (self.cluster_size or 1)
        baseline = self._mechanism.draw("covariates", rng, clusters)
        if self.cluster_size is not None:
            baseline["cluster"] = clusters
        return baseline, self._mechanism.draw("latent", rng, clusters), rng

    def _draw(self, n: int, seed: int) -> tuple[dict[str, Sojourns], pd.DataFrame]:
        """The stays in each state, and the baseline columns."""
        baseline, latent, rng = self._baseline(n, seed)
        mechanism, subjects, columns = self._mechanism, np.arange(n), as_columns(baseline, latent)
        parts: dict[str, list[tuple[Any, ...]]] = {state: [] for state in self.model.transient}
        for rows in np.split(subjects, range(_BLOCK, n, _BLOCK)):
            thresholds = mechanism.thresholds(rng, rows.size)
            sojourns = mechanism.follow(
                take(columns, rows), thresholds, until=mechanism.end, censor=True
            )
            for state, stays in sojourns.items():
                if np.isinf(stays.exit).any():
                    raise DataError(
                        f"Some subjects never leave {state!r}. Set follow_up=, or add a censoring "
                        "hazard."
                    )
                parts[state].append((rows[stays.subject], stays.entry, stays.exit, stays.target))
        joined = {
            state: Sojourns(*map(np.concatenate, zip(*blocks, strict=True)))
            for state, blocks in parts.items()
        }
        return joined, baseline
