"""Whether a strategy's weights do their job: to let its followers stand for the whole cohort."""

from collections.abc import Iterator, Sequence

import numpy as np

from msinterv._util.arrays import Bools, Floats, as_slice
from msinterv.data.cohort import Cohort
from msinterv.engine.checks.followers import Followers
from msinterv.engine.checks.kinds import Kind
from msinterv.engine.checks.wording import when
from msinterv.engine.subject_values import SubjectValues

HEAVY_SHARE = 0.1
LOW_CENSORING_SURVIVAL = 0.05
# One subject also decides if they move the estimate by so many of the others' standard errors, and
# count as so many subjects. Without the second, any lone event would.
_DECISIVE_ERRORS, _DECISIVE_WEIGHT = 3.0, 20.0
# Large weights inflate their own standard error, so an excess needs fewer than a shortfall does.
_HIGH_MEAN_WEIGHT, _EXCESS_ERRORS = 1.1, 3.0
# The usual limit of a standardised difference. It is tried on many kinds of subject, hence the 4.
IMBALANCE, ERRORS = 0.1, 4.0
_NO_SHARE = 1e-5

WEIGHTING_FAILS = "Weighting fails"
WRONG_MODEL = (
    "A model of treatment or of censoring is wrong, so the estimate may be biased. Give those "
    "models every confounder, and nonlinear terms or a flexible learner; see diagnostics()."
)

Clause = tuple[str, Bools]
"""What is wrong, and `(times,)`: at which report times."""


def _whole(followers: Followers) -> str:
    return "cohort" if followers.tilt is None else "population"


def thin(followers: Followers, found: SubjectValues, group: int) -> Iterator[Clause]:
    """Signs that too few subjects stand for the rest."""
    support, total, times = followers.support, followers.total, followers.times
    if (heavy := followers.heaviest > HEAVY_SHARE * total).any():
        share, person = followers.heaviest.max() / total, followers.analysis.cohort.labels.person
        words = f"{'up to ' * (int(heavy.sum()) > 1)}{share:.0%} of the"
        words = "more than the whole" if share > 1 else words
        yield f"{when(times, heavy)} one {person} stands for {words} {_whole(followers)}", heavy
    shifts = _decisive_shifts(followers, found, group) * ~heavy
    if (decided := shifts > 0).any():
        words = f"{'up to ' * (int(decided.sum()) > 1)}{shifts.max():.2g}"
        yield f"{when(times, decided)} one subject alone moves the estimate by {words}", decided
    if (light := support.falls_short(total)).any():
        words = (
            f"{'as little as ' * (int(light.sum()) > 1)}{support.total[light].min() / total:.2f}"
        )
        yield (
            f"{when(times, light)} the weights average {words} in place of 1, so part of the "
            f"{_whole(followers)} has nobody to stand for it",
            light,
        )
    if (low := support.inverse_censoring * LOW_CENSORING_SURVIVAL > 1).any():
        at = support.inverse_censoring.argmax()
        if low.sum() > 1:
            below = f"the censoring survival is below {LOW_CENSORING_SURVIVAL}"
            yield f"{when(times, low)} {below}", low
        lowest = 1 / support.inverse_censoring[at]
        yield f"by time {times[at]:g} the censoring survival falls to {lowest:.2g}", low


def _decisive_shifts(followers: Followers, found: SubjectValues, group: int) -> Floats:
    """`(times,)`: how far one subject moves the estimate if that decides it, and otherwise 0.

    An influence value keeps what a weight did at any point of the path, even if it ended as 0.
    """
    analysis, payoffs = followers.analysis, followers.analysis.targets.payoffs
    moments = found.moments_of(group, analysis.cohort.weights)
    low, high = payoffs.rewards.bounds(payoffs.model, payoffs.times)
    errors, shifts = moments.norms(), np.zeros(payoffs.times.size)
    rows = slice(None) if len(analysis.labels) == 1 else as_slice(followers.rows)
    cases, values = analysis.cohort.weights[rows], found.influence[rows]
    least = min(_DECISIVE_WEIGHT / moments.subjects, HEAVY_SHARE) * (high - low)
    farthest = np.maximum(values.max(axis=0) - moments.mean, moments.mean - values.min(axis=0))
    for at in np.flatnonzero((farthest * cases.max() > least * moments.total) & (high > low)):
        shift = np.abs((values[:, at] - moments.mean[at]) * cases).max() / moments.total
        stands_out = shift**2 > _DECISIVE_ERRORS**2 * (errors[at] ** 2 - shift**2)
        if shift > (least[at] if stands_out else HEAVY_SHARE * (high - low)[at]):
            shifts[at] = shift
    return shifts


def excess(followers: Followers) -> Clause | None:
    """Weights that average more than 1, which no lack of followers can explain."""
    mean, error = followers.support.mean_weight(followers.total)
    if not (high := mean > np.maximum(_HIGH_MEAN_WEIGHT, 1 + _EXCESS_ERRORS * error)).any():
        return None
    words = f"{'as much as ' * (int(high.sum()) > 1)}{mean[high].max():.2f}"
    return f"{when(followers.times, high)} the weights average {words} in place of 1", high


def imbalance(followers: Followers, kinds: Sequence[Kind]) -> Clause | None:
    """The kind of subject whose share among the weighted followers is farthest from the cohort's.

    Weights accumulate, so the last report time shows an error from any time before it. The first
    shows one in the first treatment best, because the weights are still precise then.
    """
    support, times = followers.support, followers.times
    ends = [at for at in sorted({0, times.size - 1}) if support.total[at] > 0]
    if not kinds or not ends:
        return None
    # Each row sums to 1, and the last is the cohort itself.
    weights = np.zeros((len(ends) + 1, len(followers.analysis.cohort)), dtype=np.float32)
    rows = as_slice(followers.rows)
    for row, at in enumerate(ends):
        own = np.concatenate([each.weight[:, at] for each in support.subjects])
        weights[row, rows] = own * (followers.cases / support.total[at])
    weights[-1, rows] = followers.target
    shares = np.array([weights @ kind.members.astype(np.float32) for kind in kinds], dtype=float)
    plain = shares[:, -1:].clip(_NO_SHARE, 1 - _NO_SHARE)
    sizes = np.abs(shares[:, :-1] - plain) / np.sqrt(plain * (1 - plain))
    if sizes.max() <= IMBALANCE:
        return None
    # This is the standard error if a weight's size says nothing of a subject's kind.
    noise = np.square(weights[:-1] - weights[-1])
    notable = np.argwhere(sizes > np.maximum(IMBALANCE, ERRORS * np.sqrt(noise.sum(axis=1))))
    for kind, row in sorted(notable.tolist(), key=lambda at: -sizes[tuple(at)]):
        wanted, share = plain[kind, 0], np.clip(shares[kind, row], _NO_SHARE, 1 - _NO_SHARE)
        errors = ((weights[row] - weights[-1]) * (kinds[kind].members - wanted))[rows, None]
        error = np.linalg.norm(followers.by_person(errors))
        # A kind that lacks its few heavy weights by chance also lacks their variance.
        if abs(share - wanted) > ERRORS * error * max(wanted / share, (1 - wanted) / (1 - share)):
            return (
                f"at time {times[ends[row]]:g} subjects with {kinds[kind].words} are {wanted:.0%} "
                f"of the {_whole(followers)}, but {share:.0%} of the weighted followers",
                np.arange(times.size) >= ends[row],
            )
    return None


def after_measurements(cohort: Cohort) -> str:
    """Advice on the usual cause of an `excess`, if the cohort could have it."""
    history = (cohort if cohort.sequence is None else cohort.sequence.persons).history
    if history is None or history.clocks:
        return ""
    # Where every period has a measurement, the time since the last is always 0.
    names = [k for k, v in history.measured.items() if not (cohort.in_periods and v.rows.all())]
    if not names:
        return ""
    return (
        "If treatment tends to change soon after a measurement, add the time since it with "
        f"cohort.with_history(since={names[0]!r}){', before trials()' * bool(cohort.sequence)}."
    )
