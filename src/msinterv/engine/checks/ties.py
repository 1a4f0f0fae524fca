"""Whether an order of ties that nobody has stated makes a difference.

Repeating the analysis would double its cost. The shift is measured on Nelson-Aalen hazards within a
few strata of the propensity score instead: they are quick to fit, and a few subjects then give
the whole plug-in.
"""

from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints, ratio
from msinterv._util.text import in_a_row
from msinterv.contracts import registry
from msinterv.contracts.learner import Hazard, Learner, Stays, ZeroHazard, design_matrix
from msinterv.contracts.model import CENSORED
from msinterv.contracts.transform import declares
from msinterv.data.cohort import Cohort, Ties
from msinterv.engine.analysis import Analysis, Targets, last_seen
from msinterv.engine.checks.at_baseline import AtBaseline
from msinterv.engine.checks.findings import Finding
from msinterv.engine.checks.wording import WHO, when
from msinterv.engine.fitting.working_models import fit_working_models
from msinterv.engine.prediction import Predictor
from msinterv.engine.recursion.influence import Block
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import Strategy
from msinterv.engine.subject_values import SubjectValues
from msinterv.engine.timegrid.spacing import choose_grid, observed_times
from msinterv.engine.timegrid.ties import ends_by_treatment, exit_orders, starts_and_ends
from msinterv.errors import DataWarning

NOTABLE_SHIFT = 0.25
# The shift is about the share of ties times treatment's cumulative hazard, seldom above this.
_MOST_HAZARD = 8.0
# A standard error of this share of the range, or less, counts as none.
_NO_ERROR = 1e-9
_SUBJECTS, _MOST_ON_A_PATH = 24, 750
_MOST_INDICATORS = 32
_STRATUM, _MOST_STRATA, _TREATED_IN_A_STRATUM = "stratum of treatment", 4, 40


class _Unused(Learner):
    """The plug-in does not depend on censoring."""

    def fit(self, stays: Stays, seed: int) -> Hazard:
        return ZeroHazard()


def about_ties(
    analysis: Analysis,
    found: Mapping[str, Sequence[SubjectValues]],
    resamples: Floats | None,
) -> Iterator[Finding]:
    """Try the other order, if ties are common enough for it to move an estimate."""
    cohort, payoffs = analysis.cohort, analysis.targets.payoffs
    # The shift comes from the recursion, which needs everyone to pass once through each state.
    if cohort.ties_known or cohort.is_irregular or not (share := _share_tied(analysis)):
        return
    if _MOST_HAZARD * share < NOTABLE_SHIFT * _NO_ERROR:
        return
    errors = _standard_errors(analysis, found, resamples)
    span = np.ptp(payoffs.rewards.bounds(payoffs.model, payoffs.times), axis=0)
    errors[errors <= _NO_ERROR * span] = np.inf
    errors = errors.min(axis=1)
    if not (NOTABLE_SHIFT * errors < _MOST_HAZARD * share * span).any():
        return
    other: Ties = "treatment_last" if cohort.ties == "treatment_first" else "treatment_first"
    shift = ratio(np.abs(_shift_between_orders(analysis)), errors, 0.0)
    for name, own in zip(found, shift, strict=True):
        if not (affected := own >= NOTABLE_SHIFT).any():
            continue
        yield Finding(
            cause="ties",
            strategy=name,
            problem=f"The order of ties matters for {WHO} {when(payoffs.times, affected)}: "
            f'ties="{other}" would move the estimate by up to about {own.max():.2g} standard '
            "errors.",
            advice="Treatment often ties with an event or with censoring, and the cohort was read "
            f'with ties="{cohort.ties}" by default. State the order when you build the cohort: '
            '"treatment_first" if someone treated at a time can still have the event at that '
            'time, and "treatment_last" if they had to survive it to be treated.',
            gist=f"The estimate for {WHO} depends on which came first when treatment and an "
            "event were recorded at the same time, and that was not stated." * bool(affected[-1]),
            category=DataWarning,
        )


def about_alternatives(analysis: Analysis) -> Iterator[Finding]:
    """With treatment last, a strategy cannot reach those who enter another state at time 0."""
    cohort, model = analysis.cohort, analysis.cohort.model
    if not analysis.targets.payoffs.grid.treatment_last:
        return
    stays, exits = cohort.sojourns[model.initial], model.exits(model.initial)
    entered = {exits[at] for at in np.unique(stays.target[stays.exit == 0]) if at >= 0}
    entered &= {*model.transient}
    for strategy in analysis.targets.strategies:
        target, change = strategy.changes.get(model.initial, (None, None))
        if target in entered and len(entered) > 1 and not declares(change, "never_treats"):
            others = in_a_row([repr(each) for each in exits if each in entered - {target}], "or")
            yield Finding(
                cause="alternatives",
                strategy=strategy.name,
                problem=f'With ties="treatment_last", those who enter {others} at time 0 do so '
                f"before {WHO} can act.",
                advice='If these states are alternative treatments, use ties="treatment_first", or '
                "read the cohort with treatment= and use Assign.",
                category=DataWarning,
            )


def _share_tied(analysis: Analysis) -> float:
    """The mean, over the treatments, of the share of those under follow-up who leave just then."""
    cohort, payoffs, share = analysis.cohort, analysis.targets.payoffs, 0.0
    for exit_order in exit_orders(analysis.targets.strategies):
        starts, ends = map(np.sort, starts_and_ends(cohort, exit_order))
        starts = starts[starts <= payoffs.times[-1]]
        tied = _matches(ends, starts)
        if cohort.model.treatment is None:
            tied += _matches(starts, starts) - 1
        treatments = [
            (state, exits.treatment) for state, exits in exit_order.items() if exits.treatment
        ]
        counts_treatment = any(payoffs.by_step[each].any() for each in treatments)
        if counts_treatment and np.isin(starts, payoffs.times).any():
            return 1.0
        if tied.any():
            present = len(cohort) - np.sort(last_seen(cohort)).searchsorted(starts[tied > 0])
            share = max(share, float(np.sum(tied[tied > 0] / present) / tied.size))
    return share


def _matches(ordered: Floats, values: Floats) -> Ints:
    """`(values,)`: how many of the `ordered` equal each."""
    return ordered.searchsorted(values, "right") - ordered.searchsorted(values)


def _standard_errors(
    analysis: Analysis, found: Mapping[str, Sequence[SubjectValues]], resamples: Floats | None
) -> Floats:
    """`(strategies, groups, times)`."""
    errors = np.empty((len(found), len(analysis.labels), analysis.targets.payoffs.times.size))
    for at, strategy in enumerate(analysis.targets.strategies):
        if resamples is not None and not strategy.has_influence_function:
            errors[at] = resamples[:, at].std(axis=0)
            continue
        first, clusters = found[strategy.name][0], analysis.cohort.clusters
        for group in range(len(analysis.labels)):
            moments = first.moments_of(group, analysis.cohort.weights)
            if clusters is None:
                errors[at, group] = moments.norms()
                continue
            shares, columns = (
                analysis.shares(group),
                zip(first.influence.T, moments.mean, strict=True),
            )
            scores = (np.bincount(clusters, (values - mean) * shares) for values, mean in columns)
            errors[at, group] = [np.linalg.norm(each) for each in scores]
    return errors


def _shift_between_orders(analysis: Analysis) -> Floats:
    """`(strategies, times)`: about how much higher the estimates are with treatment last."""
    cohort = _thinned(attrs.evolve(analysis.at_baseline, treatments=None))
    step, strategies = analysis.targets.payoffs.grid.resolution, []
    for each in analysis.targets.strategies:
        held = {state: (to, AtBaseline(rule, step)) for state, (to, rule) in each.changes.items()}
        strategies.append(Strategy(each.name, each.model, held) if each.along_history else each)
    stratum, some = _stratified(cohort, strategies[0])
    cohort = attrs.evolve(cohort, covariates=cohort.covariates.assign(**{_STRATUM: stratum}))
    orders: tuple[Ties, Ties] = "treatment_first", "treatment_last"
    first, last = (
        _plug_in(analysis, attrs.evolve(cohort, ties=each), strategies, some) for each in orders
    )
    return last - first


def _thinned(cohort: Cohort) -> Cohort:
    """Evenly spaced subjects from each common path, weighted to stand for it. Rare paths stay."""
    if len(cohort) <= _MOST_ON_A_PATH:
        return cohort
    path, ends = np.zeros(len(cohort), dtype=np.intp), last_seen(cohort)
    for state, sojourns in cohort.sojourns.items():
        path *= len(cohort.model.exits(state)) + 2
        path[sojourns.subject] += sojourns.target + 2
    first_exit, kept, weights = cohort.sojourns[cohort.model.initial].exit, [], []
    for rows in (np.flatnonzero(path == each) for each in pd.unique(path)):
        rows = rows[np.lexsort([ends[rows], first_exit[rows]])]
        starts = np.unique(np.arange(_MOST_ON_A_PATH) * rows.size // _MOST_ON_A_PATH)
        kept.append(rows[(starts + np.append(starts[1:], rows.size)) // 2])
        weights.append(np.add.reduceat(cohort.weights[rows], starts))
    return attrs.evolve(cohort.take(np.concatenate(kept)), weights=np.concatenate(weights))


def _stratified(cohort: Cohort, strategy: Strategy) -> tuple[Floats, Ints]:
    """`(subjects,)`: strata of a linear score for treatment; and a few who stand for everyone."""
    treated = ends_by_treatment(cohort, *strategy.exit_order[0])
    covariates = cohort.covariates.copy(deep=False)
    for name, column in cohort.covariates.select_dtypes("category").items():
        if len(column.dtype.categories) > _MOST_INDICATORS:
            # One column, each level's share who are treated, stands for all its indicators.
            level = np.unique(column.array.codes, return_inverse=True)[1]
            covariates[name] = (np.bincount(level, treated) / np.bincount(level))[level]
    design = design_matrix(covariates)[0]
    design = ratio(design - design.mean(axis=0), design.std(axis=0), 0.0)
    slopes = np.linalg.pinv(design.T @ design, 1e-10, hermitian=True) @ (treated @ design)
    score = np.round(design @ slopes, 9)
    order = np.argsort(score)
    share = np.cumsum(cohort.weights[order]) / cohort.weights.sum()
    strata = np.clip(treated.sum() // _TREATED_IN_A_STRATUM, 1, _MOST_STRATA)
    cuts = score[order[share.searchsorted(np.arange(1, strata) / strata)]]
    some = order[share.searchsorted((np.arange(_SUBJECTS) + 0.5) / _SUBJECTS)]
    return cuts.searchsorted(score).astype(float), some


def _plug_in(whole: Analysis, cohort: Cohort, strategies: Sequence[Strategy], some: Ints) -> Floats:
    """`(strategies, times)`: the plug-in values under Nelson-Aalen hazards."""
    payoffs = whole.targets.payoffs
    if cohort.ties != whole.cohort.ties:
        everyone = attrs.evolve(whole.at_baseline, ties=cohort.ties)
        grid = choose_grid(
            everyone, observed_times(everyone), strategies, payoffs.times, whole.grid
        )
        payoffs = Payoffs.of(payoffs.model, grid, payoffs.rewards, payoffs.times)
    roles = payoffs.model.roles
    learner = registry.get_learner("nelson_aalen", strata=[_STRATUM])
    analysis = attrs.evolve(
        whole,
        cohort=cohort,
        at_baseline=cohort,
        targets=Targets(payoffs=payoffs, strategies=strategies),
        learner_for=lambda role, _: _Unused() if roles[role][1] == CENSORED else learner,
        splits=[np.zeros(len(cohort), dtype=np.intp)],
        unit=np.arange(len(cohort)),
        n_jobs=1,
        progress=False,
    )
    few = cohort.take(some)
    values: dict[str, Floats] = {}
    for order, hazards in fit_working_models(analysis).at_baseline.items():
        block = Block(
            payoffs, dict(order), few, Predictor.of(few.model, hazards[0, 0], few.covariates)
        )
        own = [each for each in strategies if each.exit_order == order]
        values |= {s.name: found.value for s, found in zip(own, block.follow(own), strict=True)}
    return np.mean([values[each.name] for each in strategies], axis=1)
