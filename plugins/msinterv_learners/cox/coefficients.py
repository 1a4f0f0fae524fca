"""Finite Cox coefficients from any design, with a note on each column left out or penalised."""

import functools
from collections.abc import Callable, Sequence

import attrs
import numpy as np
import pandas as pd

from msinterv_learners.arrays import Bools, Floats
from msinterv_learners.columns import listed
from msinterv_learners.cox.likelihood import Information, Likelihood, Point
from msinterv_learners.cox.newton import Solution, maximise
from msinterv_learners.indicators import Indicators

# A standard normal prior on the log hazard ratio of one standard deviation. It is tightened
# tenfold, round by round, while the relative risks are too far apart for floating point.
_FALLBACK_PENALTY = 1.0
_ROUNDS = 20
_PANEL = 64
_TOO_MANY = "event(s), so a ridge penalty was put on {}. Use fewer covariates in this model."
_SEPARATED = (
    "The events are separated by {}, so a ridge penalty keeps the effect finite. Merge rare "
    "levels. Do not leave out a confounder to be rid of this: that would bias the estimate."
)
_FAILED = "The fit did not converge, even with a penalty. Look for outliers in {}."


@attrs.frozen(eq=False)
class Coefficients:
    """`(columns,)` each, for the standardised design. One left out has 0 and a NaN variance.

    The `variances` are worked out on demand, since with many levels they cost more than the fit.
    """

    values: Floats
    variances: Callable[[], Floats]
    penalised: Bools
    notes: list[str]
    converged: bool

    def table(self, names: Sequence[str], scale: Floats, ratio: str) -> pd.DataFrame:
        """The summary in the columns' own units. `ratio` names the coefficient's exponential."""
        coefficients = self.values / scale
        with np.errstate(over="ignore"):
            columns = {
                "coefficient": coefficients,
                "se": np.sqrt(self.variances()) / scale,
                ratio: np.exp(coefficients),
                "penalised": self.penalised,
            }
        return pd.DataFrame(columns, index=pd.Index(names, name="term"))


@attrs.define(eq=False)
class _Variances:
    """The diagonal of the inverse penalised information, for the `kept` columns."""

    _information: Information
    _ridge: Floats
    _kept: Bools
    _unit: float
    _found: Floats | None = None

    def __call__(self) -> Floats:
        if self._found is None:
            found = np.full(self._kept.size, np.nan)
            matrix = self._information.matrix()
            np.fill_diagonal(matrix, matrix.diagonal() + self._ridge)
            found[self._kept] = np.linalg.inv(matrix).diagonal() / self._unit
            self._found = found
        return self._found


def standardise(design: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Give `(columns, stays)` weighted mean 0 and variance 1, in place; the means and the scales.

    A column that is constant but for rounding becomes exactly 0.
    """
    means, scales = np.empty((2, len(design)))
    total = weights.sum()
    for index, column in enumerate(design):
        # Dividing by a power of two is exact, and keeps the squares from overflowing.
        size = np.ldexp(1.0, np.frexp(np.abs(column).max())[1] - 1)
        column /= size
        mean = column @ weights / total
        column -= mean
        spread = np.sqrt(column**2 @ weights / max(total - 1, 1))
        if np.ptp(column) < 1e-13 or not spread:
            spread = np.inf
        column /= spread
        means[index], scales[index] = mean * size, spread * size
    return means, scales


def indicator_scales(category: Indicators, weights: Floats) -> tuple[Floats, Floats]:
    """`(indicators,)`: the means and the scales that `standardise` would find."""
    totals, total = category.totals(weights), weights.sum()
    means = totals[1:] / total
    spreads = np.sqrt(means * (totals.sum() - totals[1:]) / max(total - 1, 1))
    return means, np.where(spreads > 0, spreads, np.inf)


def _redundant(start: Point) -> tuple[Bools, Bools]:
    """The columns that are constant in every risk set, and those that earlier ones determine.

    This is Cholesky's method, passing over any column of which nothing is left. It takes a panel
    of columns at a time, so that thousands cost only a few matrix products.
    """
    factor, second_moment = start.information.scatter()
    floor = 1e-10 * second_moment
    constant = factor.diagonal() <= floor
    collinear = np.zeros_like(constant)
    for first in range(0, constant.size, _PANEL):
        panel = slice(first, first + _PANEL)
        factor[panel, first:] -= factor[:first, panel].T @ factor[:first, first:]
        for column, row in enumerate(factor[panel], start=first):
            row[column:] -= factor[first:column, column] @ factor[first:column, column:]
            collinear[column] = not constant[column] and row[column] <= floor[column]
            row[column:] *= 0.0 if constant[column] or collinear[column] else row[column] ** -0.5
    return constant, collinear


def _start(likelihood: Likelihood) -> Point:
    point = likelihood.at(np.zeros(likelihood.columns))
    assert point is not None
    return point


def _growth_rates(likelihood: Likelihood, start: Point, ridge: Floats) -> Floats:
    """`(columns,)`: how fast each coefficient still grows as an extra penalty fades.

    Each of these fits has a unique maximum. The last steps of a fit without one would show the
    way out too, but their direction is rounding noise once the likelihood is flat.
    """
    point, speeds = start, np.ones_like(ridge)
    for extra in (1e4, 1e2, 1.0, 1e-2, 1e-4):
        solution = maximise(likelihood, point, ridge + extra)
        reached = likelihood.at(solution.coefficients) if solution.converged else None
        if reached is None:
            break
        point, speeds = reached, np.abs(reached.coefficients - point.coefficients)
    return speeds


def _finite(likelihood: Likelihood, start: Point, ridge: Floats) -> tuple[Solution, Floats]:
    """The maximum, after penalising whichever coefficients run away; and the penalty then."""
    solution, stronger = maximise(likelihood, start, ridge), ridge
    for _ in range(_ROUNDS):
        if solution.converged:
            break
        speed = _growth_rates(likelihood, start, stronger)
        stronger = np.where(
            speed >= speed.max() / 4, np.maximum(10 * stronger, _FALLBACK_PENALTY), stronger
        )
        solution = maximise(likelihood, start, stronger)
    return solution, stronger


def _note(names: Sequence[str], columns: Bools, text: str) -> list[str]:
    """`text` with the names of the chosen columns in place of {}, if there are any."""
    if not columns.any():
        return []
    return [text.format(listed([names[each] for each in np.flatnonzero(columns).tolist()]))]


def _screen(
    likelihood: Likelihood, start: Point, names: Sequence[str], subjects: int
) -> tuple[Bools, list[str]]:
    constant, collinear = _redundant(start)
    # With more columns than subjects some are bound to be collinear, and a penalty shares them out.
    collinear &= (~constant).sum() <= max(
        min(likelihood.weights.size, subjects) - 1, likelihood.risk_sets.events.size
    )
    return ~constant & ~collinear, [
        *_note(names, constant, "Left out as constant among those at risk: {}."),
        *_note(names, collinear, "Left out as collinear with the covariates before: {}."),
    ]


def screen(likelihood: Likelihood, names: Sequence[str], subjects: int) -> tuple[Bools, list[str]]:
    """`(columns,)`: those that have an effect of their own; and notes that name the others."""
    return _screen(likelihood, _start(likelihood), names, subjects)


def estimate(
    likelihood: Likelihood, names: Sequence[str], penalty: float, subjects: int, unit: float
) -> Coefficients:
    """Fit the standardised design, with a ridge `penalty` for each subject.

    The variances count a weight of 1 as `unit` subjects.
    """
    penalty *= subjects
    values, separated = np.zeros(len(names)), np.zeros(len(names), dtype=bool)
    no_variances = functools.partial(np.full, len(names), np.nan)
    # A logistic model has no rows if everyone at risk has the event.
    if not names or not likelihood.weights.size:
        return Coefficients(values, no_variances, separated, [], True)
    start = _start(likelihood)
    kept, notes = _screen(likelihood, start, names, subjects)
    if not kept.any():
        return Coefficients(values, no_variances, separated, notes, True)
    if not kept.all():
        likelihood = likelihood.keeping(kept)
        start = _start(likelihood)
    columns, events = int(kept.sum()), likelihood.risk_sets.events.size
    if columns > events and penalty < _FALLBACK_PENALTY:
        penalty = _FALLBACK_PENALTY
        notes += _note(names, kept, f"{columns} coefficients are too many for {events} {_TOO_MANY}")
    solution, ridge = _finite(likelihood, start, np.full(columns, penalty))
    separated[kept], converged = ridge > penalty, solution.converged
    notes += _note(names, separated, _SEPARATED) + _note(names, kept & (not converged), _FAILED)
    values[kept] = solution.coefficients
    variances = _Variances(solution.information, ridge, kept, unit)
    return Coefficients(values, variances, separated | (kept & (penalty > 0)), notes, converged)
