"""Diagnostics: when not to believe the numbers."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv._util.options import one_of
from msinterv.display.diagnostic_tables import (
    FURTHER_KINDS,
    KINDS,
    Tables,
    as_html,
    as_text,
    kinds_of,
)
from msinterv.display.labels import Labels
from msinterv.engine.analysis import Analysis
from msinterv.engine.checks.calibration import calibration
from msinterv.engine.checks.courses import (
    QUANTILES,
    along_paths,
    first_treatment,
    population_tilt,
    target_weights,
)
from msinterv.engine.checks.followers import Followers
from msinterv.engine.checks.kinds import kinds_of as kinds_of_subject
from msinterv.engine.checks.positivity import lost_to_censoring
from msinterv.engine.checks.support import FEW_AT_RISK, LOW_CENSORING_SURVIVAL
from msinterv.engine.subject_values import SubjectValues
from msinterv.inference.influence import Influence
from msinterv.results.working_models import WorkingModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHADED = {"at_risk": FEW_AT_RISK, "censoring": LOW_CENSORING_SURVIVAL}

_MOST_INFLUENTIAL = 5
_RISK_GROUPS = 5


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Diagnostics:
    """Plain tables that show how far the data support an analysis.

    A subject's weight at a time is the inverse of their chance of having followed the strategy,
    uncensored, until then or until their event. It is 0 for those who did not. Tables by
    intervention have a column `group` if there are subgroups. They leave out an intervention that
    has no influence function, and with repeats they describe the first split. Of trials, the
    tables count person-trials, but `influential` is by person. With `population=`, balance is
    judged against that population.

    Attributes
    ----------
    support
        For each intervention and time: `at_risk` (followers still under follow-up),
        `effective_n` (Kish's), `mean_weight` (near 1 if the weights' models are right),
        `largest_weight`, `lowest_censoring_survival` (0 once a whole kind of subject is censored)
        and `truncated` (subjects whose weights were scaled down).
    adherence
        For each intervention that has one, quantiles of the chance of being treated in the window
        unprompted, which the paper calls c*(L).
    influential
        For each intervention and time, the subjects who move the estimate most: their `id`, the
        `shift` that each gives the estimate, and that shift in standard errors, `shift_in_se`.
    balance
        For each intervention, time and covariate: the `cohort_mean`, the `weighted_mean` of the
        followers, and their `standardised_difference`.
    balance_over_time
        For each strategy that is followed along the history, each `move` that it changes, each
        stretch from `start` to `time` and each covariate: how the current values of the followers
        who make the move differ from those of all who could (`unadjusted`) and from what its model
        expects (`standardised_difference`), in standard deviations; and their number, `starts`.
    support_over_time
        For each such strategy, from `start` to `time` in each cell of the grid: `at_risk`,
        `effective_n` and `mean_weight` at its end, and the `largest_weight` at any point in it.
    overlap
        If the first treatment has a model: for each `treatment`, and among those who `received`
        each one, the number of `subjects` and quantiles of their probability of getting it.
    first_treatment_balance
        For each first `treatment` and `covariate`: how its subjects differ from the cohort at time
        zero, `unadjusted` and after weighting (`standardised_difference`), in standard deviations.
    working_models
        For each role: the `learner`, `stays`, `events`, whether it `converged`, and the events
        `observed` and `expected` up to the last report time.
    calibration
        For each role, the events `observed` and `expected` in each fifth of the predicted hazard.
    """

    support: pd.DataFrame
    adherence: pd.DataFrame
    influential: pd.DataFrame
    balance: pd.DataFrame
    working_models: pd.DataFrame
    calibration: pd.DataFrame
    balance_over_time: pd.DataFrame
    support_over_time: pd.DataFrame
    overlap: pd.DataFrame
    first_treatment_balance: pd.DataFrame
    _labels: Labels = attrs.field(factory=Labels)

    @classmethod
    def of(
        cls,
        influence: Influence,
        times: Floats,
        by: str | None,
        models: Mapping[str, WorkingModel],
    ) -> Self:
        analysis = influence.analysis
        regular = [name for name in influence.found if not influence.needs_resamples(name)]
        tables = {}
        balance = functools.partial(_balance, target_weights(analysis, influence.fits))
        for key, make in (_BY_INTERVENTION | {"balance": balance}).items():
            parts = [
                pd.DataFrame({"intervention": name, "group": label, **part})
                for name in regular
                for group, label in enumerate(analysis.labels)
                for part in make(analysis, influence.found[name][0], group, times)
            ]
            table = pd.DataFrame(columns=["intervention", "group"])
            table = pd.concat(parts, ignore_index=True) if parts else table
            if key == "support" and parts:
                table.loc[_lost(influence, regular), "lowest_censoring_survival"] = 0.0
            tables[key] = table.drop(columns="group") if by is None else table
        tables |= along_paths(analysis, influence.fits)
        tables |= first_treatment(analysis, influence.fits)
        judged = calibration(analysis, influence.fits)
        return cls(
            **tables,
            working_models=_models(models, judged),
            calibration=_calibration(judged),
            labels=analysis.cohort.labels,
        )

    def plot(
        self,
        kind: Literal[
            "at_risk",
            "weights",
            "censoring",
            "adherence",
            "influence",
            "balance",
            "calibration",
            "balance_over_time",
            "support_over_time",
            "overlap",
            "first_treatment_balance",
        ]
        | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes | Sequence[Axes]":
        """Draw one diagnostic and return its axes. With no `kind`, draw all in a new figure.

        The kinds are "at_risk", "weights", "censoring", "adherence", "influence", "balance" and
        "calibration". Where their tables exist, there are also "overlap",
        "first_treatment_balance", "support_over_time" and "balance_over_time".
        """
        from msinterv.display import diagnostic_plots

        tables, kinds = tables_of(self), (*KINDS, *FURTHER_KINDS)
        if kind is None and ax is None:
            return diagnostic_plots.overview(tables, SHADED, None, kinds_of(tables))
        return diagnostic_plots.draw(tables, SHADED, one_of("plot", kind or "at_risk", kinds), ax)

    def __repr__(self) -> str:
        return as_text(tables_of(self))

    def _repr_html_(self) -> str:
        return as_html(tables_of(self))


def tables_of(diagnostics: Diagnostics) -> Tables:
    fields = attrs.asdict(diagnostics, recurse=False)
    labels = fields.pop("_labels")
    return Tables(fields, labels)


_Parts = Iterator[dict[str, object]]


def _support(analysis: Analysis, found: SubjectValues, group: int, times: Floats) -> _Parts:
    support = found.support[group]
    yield {
        "time": times,
        "at_risk": support.at_risk,
        "effective_n": np.nan_to_num(ratio(support.total**2, support.squares)),
        "mean_weight": support.total / analysis.group_weights()[group],
        "largest_weight": support.largest,
        "lowest_censoring_survival": ratio(np.ones(1), support.inverse_censoring),
        "truncated": support.truncated,
    }


def _lost(influence: Influence, names: Sequence[str]) -> Bools:
    """For each row of `support`: whether censoring has taken every follower of some kind."""
    analysis = influence.analysis
    kinds = list(kinds_of_subject(analysis.at_baseline.covariates))
    tilt = population_tilt(analysis, influence.fits)
    followers = (
        Followers.of(analysis, influence.strategy(name), influence.found[name][0], group, tilt)
        for name in names
        for group in range(len(analysis.labels))
    )
    return np.concatenate([lost_to_censoring(each, kinds) for each in followers])


def _adherence(analysis: Analysis, found: SubjectValues, group: int, times: Floats) -> _Parts:
    known = found.adherence[(analysis.group == group) & ~np.isnan(found.adherence)]
    if known.size:
        yield {name: [np.quantile(known, at)] for name, at in QUANTILES.items()}


def _influential(analysis: Analysis, found: SubjectValues, group: int, times: Floats) -> _Parts:
    rows = np.flatnonzero(analysis.group == group)
    shares = analysis.shares(group)[rows]
    trials = analysis.cohort.sequence
    ids = (analysis.cohort if trials is None else trials.persons).ids
    persons, person = np.unique(
        rows if trials is None else trials.person[rows], return_inverse=True
    )
    count, units = min(_MOST_INFLUENTIAL, persons.size), np.unique(analysis.unit[rows]).size
    for time, values in zip(times, found.influence.T, strict=True):
        shift = shares * (values[rows] - shares @ values[rows])
        variance = (np.bincount(analysis.unit[rows], shift) ** 2).sum() * units / max(units - 1, 1)
        shift = np.bincount(person, shift).astype(float)
        top = np.argpartition(-np.abs(shift), count - 1)[:count]
        top = top[np.lexsort([top, -np.abs(shift[top])])]
        yield {
            "time": time,
            "id": ids[persons[top]].to_numpy(),
            "shift": shift[top],
            "shift_in_se": ratio(shift[top], np.sqrt(variance)),
        }


def _columns(covariates: pd.DataFrame, shares: Floats) -> Iterator[tuple[int, str, float, float]]:
    """Each of the `Columns` that varies, but for first levels: its place, name, mean and spread."""
    first = 0
    for name, column in covariates.items():
        if column.dtype != "category":
            if np.ptp(values := column.to_numpy()):
                mean = shares @ values
                yield first, name, mean, np.sqrt(shares @ (values - mean) ** 2)
            first += 1
            continue
        codes, levels = column.array.codes, column.dtype.categories
        sizes, means = (np.bincount(codes, each, len(levels)) for each in (None, shares))
        for at in filter(None, np.flatnonzero((sizes > 0) & (sizes < codes.size)).tolist()):
            yield (
                first + at,
                f"{name}[{levels[at]}]",
                means[at],
                np.sqrt(means[at] * (1 - means[at])),
            )
        first += len(levels)


def _balance(
    target: Floats, analysis: Analysis, found: SubjectValues, group: int, times: Floats
) -> _Parts:
    support, members = found.support[group], analysis.group == group
    covariates = analysis.cohort.covariates[members]
    shares = target[members] / target[members].sum()
    for column, name, mean, spread in _columns(covariates, shares):
        weighted = ratio(support.covariate_totals[column], support.total)
        yield {
            "time": times,
            "covariate": name,
            "cohort_mean": mean,
            "weighted_mean": weighted,
            "standardised_difference": (weighted - mean) / spread,
        }


_BY_INTERVENTION: dict[str, Callable[[Analysis, SubjectValues, int, Floats], _Parts]] = {
    "support": _support,
    "adherence": _adherence,
    "influential": _influential,
}


def _models(models: Mapping[str, WorkingModel], judged: Mapping[str, Floats]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "role": role,
            "learner": type(model.learner).__name__,
            "stays": model.stays,
            "events": model.events,
            "converged": model.converged,
            "observed": judged[role][0] @ judged[role][2],
            "expected": judged[role][0] @ judged[role][3],
        }
        for role, model in models.items()
    )


def _calibration(judged: Mapping[str, Floats]) -> pd.DataFrame:
    rows = []
    for role, (weights, predicted, observed, expected) in judged.items():
        if not predicted.any():
            continue
        # Rounded, so that equal predictions share a group.
        predicted = np.round(predicted, 10)
        cuts = np.quantile(predicted, np.linspace(0, 1, _RISK_GROUPS + 1)[1:-1])
        groups = np.searchsorted(cuts, predicted)
        for rank, group in enumerate(np.unique(groups), start=1):
            inside = weights * (groups == group)
            rows.append(
                (role, rank, np.count_nonzero(inside), inside @ observed, inside @ expected)
            )
    return pd.DataFrame(rows, columns=["role", "risk_group", "stays", "observed", "expected"])
