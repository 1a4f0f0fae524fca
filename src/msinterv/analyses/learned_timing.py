"""`learn_timing`: which of a result's strategies suits whom."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv._util.options import one_of, time_position, whole_number
from msinterv.data.domains import Domain
from msinterv.display.labels import Labels
from msinterv.engine.checks.support import FEW_AT_RISK
from msinterv.engine.strategy import reference_among
from msinterv.errors import DataError, SupportWarning, warn
from msinterv.inference import intervals
from msinterv.inference.conditional.conditions import MOST_BINS, Bins, in_words
from msinterv.inference.conditional.gaps import Gap, gaps_in, in_gaps
from msinterv.inference.conditional.means import Basis, at_time, conditional_curve
from msinterv.inference.conditional.outcomes import (
    PseudoOutcomes,
    coded_covariates,
    pseudo_outcomes,
    shuffled_units,
)
from msinterv.inference.conditional.pruning import FOLDS, learn_tree
from msinterv.inference.conditional.search import Search, without_guesses
from msinterv.inference.conditional.tree import Node
from msinterv.results.estimates import concerning, more_is_better
from msinterv.results.for_whom import arguments
from msinterv.results.for_whom.rule import LEARNED, Chooser, TimingRule
from msinterv.results.result import Result

_DEEPEST = 4
_FEW_CLUSTERS = 20
# How far a strategy counts as behind for those who never follow it, as a share of the range.
_BEHIND = 0.01
_NUMBERS = ["estimate", "se", "lower", "upper"]


def learn_timing(
    result: Result,
    *,
    time: float | None = None,
    covariates: str | Iterable[str] | None = None,
    interventions: Iterable[str] | None = None,
    max_depth: int = 2,
    min_gain: float = 0.0,
    reference: str | None = None,
    higher_is_better: bool | None = None,
    min_followers: int = FEW_AT_RISK,
    held_out: float = 0.4,
    seed: int | None = None,
) -> TimingRule:
    """Learn a shallow tree that picks one of the result's strategies for each patient.

    The tree is learned on some subjects and judged on the others. It has one leaf unless, by
    cross-validation among the first, a larger tree clearly does better.

    Parameters
    ----------
    result
        An analysis of two or more strategies.
    time
        One of its report times; by default the last.
    covariates
        The baseline covariates that the tree may ask about; by default all.
    interventions
        The strategies to choose from; by default all.
    max_depth
        The most questions that a patient is asked, from 1 to 4.
    min_gain, reference
        The smallest gain worth treating for, in the estimand's unit: a leaf gets the `reference`
        unless another strategy beats it by more. That is by default the one that never treats, or
        else the natural course.
    higher_is_better
        By default False for a risk or time lost, and True for survival or its restricted mean. Say
        otherwise if the event is a good one. Other estimands need it.
    min_followers
        The fewest in a leaf who must have followed a strategy for the leaf to be given it.
    held_out
        The share of the subjects, or of the clusters, that is kept to judge the rule.
    seed
        Decides who is held out; by default the analysis's.

    References
    ----------
    Athey and Wager (2021), Policy learning with observational data, Econometrica 89.
    """
    if not isinstance(result, Result):
        raise DataError(
            f"learn_timing needs the result of estimate, not a {type(result).__name__}."
        )
    influence, labels = result.influence, result.cohort.labels
    at = time_position(result.times, time)
    names = arguments.strategies(influence, interventions, ", or leave it out of interventions=")
    if len(names) < 2:
        raise DataError(
            f"A rule needs two or more strategies to choose from, not just {names[0]!r}."
        )
    if whole_number("max_depth", max_depth, 1) > _DEEPEST:
        raise DataError(f"max_depth must be at most {_DEEPEST}, not {max_depth}.")
    least = whole_number("min_followers", min_followers, 1)
    higher = more_is_better(influence, higher_is_better)
    reference = _reference(result, names, reference, min_gain, at)
    domains, codes = coded_covariates(influence, arguments.covariates(influence, covariates))
    seed = influence.analysis.seed if seed is None else whole_number("seed", seed, 0)
    # For each imputation, the subjects' places in a random order. The first few are held out.
    places = shuffled_units(influence, seed)
    first = _held_out_units(int(places[0].max()) + 1, held_out, result)
    outcomes = list(zip(pseudo_outcomes(influence, names, at, codes), places, strict=True))

    learning = PseudoOutcomes.stacked([each.take(place >= first) for each, place in outcomes])
    # Where strategies coincide, rounding error must not decide against the reference.
    costs = (min_gain + 1e-9 * (learning.high - learning.low)) * (np.array(names) != reference)
    rewards = learning.cases[:, None] * ((1 if higher else -1) * learning.mean - costs)
    unit = np.concatenate([place[place >= first] - first for place in places])
    tree, gaps, unsupported = _learned(
        learning, domains, rewards, unit, max_depth, least, len(places)
    )

    judging = [each.take(place < first) for each, place in outcomes]
    judge = _HeldOut(result, at, higher, [e.with_choice(tree.choose(e.codes)) for e in judging])
    leaves = judge.leaves(tree, domains, names, reference)
    own = [
        *_about_support(leaves, [names[each] for each in unsupported], judging[0]),
        *_about_gaps(tree, gaps, learning, domains, names, labels),
        *_about_levels(domains, labels),
    ]
    for warning in own:
        warn(warning)
    return TimingRule(
        label=f"{result.quantity.label} at {labels.time(result.times[at])}",
        time=float(result.times[at]),
        reference=reference,
        min_gain=float(min_gain),
        higher_is_better=higher,
        leaves=leaves,
        warnings=(*concerning(result.warnings, *names), *own),
        result=result,
        chooser=Chooser(tree, domains, names),
        gaps=gaps,
        table=judge.table(names),
        learned_on=len(learning) // len(places),
    )


def _reference(
    result: Result, names: Sequence[str], reference: str | None, min_gain: float, at: int
) -> str:
    width = (result.influence.range.high - result.influence.range.low)[at]
    if not isinstance(min_gain, Real) or not (min_gain == 0 or 0 < min_gain < width):
        raise DataError(
            f"min_gain must be from 0 to under {width:g}, in the estimand's own unit; not "
            f"{min_gain!r}. For a risk, 2 percentage points are 0.02."
        )
    if reference is not None:
        return one_of("intervention", reference, names)
    found = reference_among(list(map(result.influence.strategy, names)))
    if found is None and min_gain:
        raise DataError(
            "min_gain is a gain over some strategy, and none of these is never-treat or the "
            "natural course. Name one in reference=."
        )
    return names[0] if found is None else found.name


def _held_out_units(units: int, share: float, result: Result) -> int:
    if not isinstance(share, Real) or not 0 < share < 1:
        raise DataError(f"held_out must be a share between 0 and 1, as in 0.4; not {share!r}.")
    count = round(units * share)
    if count < 2 or units - count < FOLDS:
        kind = "subjects" if result.cohort.clusters is None else "clusters"
        raise DataError(
            f"{units} {kind} leave {units - count} to learn a rule on and {count} to judge it, and "
            f"it takes {FOLDS} and 2. Change held_out=, or compare the strategies with contrast."
        )
    return count


def _learned(
    outcomes: PseudoOutcomes,
    domains: Sequence[Domain],
    rewards: Floats,
    unit: Ints,
    depth: int,
    least: int,
    imputations: int,
) -> tuple[Node, list[list[Gap]], Ints]:
    """The tree; the kinds of subject who never follow each strategy; and the unsupported.

    The last are the positions of the strategies that could not be given to everyone.
    """
    bins = [Bins.of(outcomes.codes, *each) for each in enumerate(domains)]
    gaps = [gaps_in(outcomes, bins, each, imputations) for each in range(rewards.shape[1])]
    inside = np.column_stack([in_gaps(each, outcomes.codes) for each in gaps])
    margin = _BEHIND * (outcomes.high - outcomes.low) * outcomes.cases
    rewards = without_guesses(rewards, inside, margin)
    search = Search.of(outcomes, bins, rewards, inside, least * imputations)
    tree = learn_tree(search, rewards, unit, depth)
    if tree.worth == -np.inf:
        raise DataError(
            f"No rule gives every patient a strategy that {least} or more like them followed. "
            "Choose an earlier time or strategies that more follow, or restrict the cohort."
        )
    return tree, gaps, np.flatnonzero(np.isinf(search.worth(search.channels.sum(axis=0))))


class _HeldOut:
    """Judges the rule on those who were held out. It is the last strategy of their `outcomes`."""

    def __init__(
        self, result: Result, at: int, higher: bool, outcomes: Sequence[PseudoOutcomes]
    ) -> None:
        self._result, self._at, self._higher, self._outcomes = result, at, higher, outcomes

    def _rows(self, columns: Sequence[Basis], *strategies: int) -> pd.DataFrame:
        """One strategy's value, or the gain of the first of two over the second."""
        result, influence = self._result, self._result.influence
        scale = influence.contrast_scale("difference") if strategies[1:] else influence.range
        ordered = strategies if self._higher else strategies[::-1]
        curve = conditional_curve([each.only(*ordered) for each in self._outcomes], columns)
        scale = at_time(scale, self._at)
        found = intervals.columns(curve, scale, result.level, result.interval, False, 0)
        return pd.DataFrame(found).drop(columns=["one_step", "plug_in"])

    def table(self, names: Sequence[str]) -> pd.DataFrame:
        whole = [Basis.of_levels(each, np.zeros(len(each)), 1) for each in self._outcomes]
        rows = [self._rows(whole, at) for at in range(-1, len(names))]
        rows += [self._rows(whole, -1, at) for at in range(len(names))]
        table = pd.concat(rows, ignore_index=True)
        table.insert(0, "quantity", ["value"] * (len(names) + 1) + ["gain"] * len(names))
        table.insert(1, "intervention", [LEARNED, *names, *names])
        return table

    def leaves(
        self, tree: Node, domains: Sequence[Domain], names: Sequence[str], reference: str
    ) -> pd.DataFrame:
        label = self._result.quantity.labels.covariate
        paths, chosen = zip(*tree.leaves(), strict=True)
        columns = [Basis.of_levels(e, tree.leaf_of(e.codes), len(paths)) for e in self._outcomes]
        counts = [
            basis.subjects.T @ np.column_stack([np.ones(len(each)), each.weight[:, -1] > 0])
            for basis, each in zip(columns, self._outcomes, strict=True)
        ]
        subjects, followers = np.ceil(np.mean(counts, axis=0)).astype(int).T
        table = {
            "who": [in_words(path, domains, label, None) or "everyone" for path in paths],
            "intervention": [names[each] for each in chosen],
            "subjects": subjects,
            "followers": followers,
        }
        return pd.DataFrame(table).join(self._rows(columns, -1, names.index(reference))[_NUMBERS])


def _about_support(
    leaves: pd.DataFrame, unsupported: Sequence[str], held: PseudoOutcomes
) -> Iterator[SupportWarning]:
    for name in unsupported:
        yield SupportWarning(
            f"{name!r} could not be given to everyone: too few followed it, or some kinds of "
            "subject never did. Its value for all, and the gain over it, rest on the working "
            "models' guess.",
            interventions=[name],
        )
    for leaf in leaves[leaves["followers"] < FEW_AT_RISK].itertuples():
        yield SupportWarning(
            f"Thin support for the rule's value: fewer than {FEW_AT_RISK} who were held out "
            f"followed {leaf.intervention!r}" + f" where {leaf.who}" * (len(leaves) > 1) + "."
        )
    if held.clustered and held.units < _FEW_CLUSTERS:
        yield SupportWarning(
            f"Only {held.units} clusters were held out, so the rule's intervals may be too narrow."
        )


def _about_gaps(
    tree: Node,
    gaps: Sequence[Sequence[Gap]],
    learning: PseudoOutcomes,
    domains: Sequence[Domain],
    names: Sequence[str],
    labels: Labels,
) -> Iterator[SupportWarning]:
    """A leaf may hold a few subjects of a kind that never follows its strategy."""
    choices = tree.choose(learning.codes)
    for at, name in enumerate(names):
        theirs = learning.codes[choices == at]
        if met := [each for each in gaps[at] if in_gaps([each], theirs).any()]:
            kinds = " or ".join(
                in_words(each.conditions, domains, labels.covariate) for each in met
            )
            yield SupportWarning(
                f"The rule gives {name!r} to some subjects of a kind in which nobody followed it "
                f"to the end: where {kinds}. They are a small part of their leaf.",
                interventions=[name],
            )


def _about_levels(domains: Sequence[Domain], labels: Labels) -> Iterator[SupportWarning]:
    for each in domains:
        if len(each.levels) > MOST_BINS:
            how = f"its {len(each.levels) - MOST_BINS + 1} rarest levels are kept together"
            how = f"its levels are taken in {MOST_BINS} runs" if each.ordered else how
            yield SupportWarning(
                f"{labels.covariate(each.name)!r} has {len(each.levels)} levels, so {how}."
            )
