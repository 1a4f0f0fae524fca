"""The partial likelihood of a design with categories of many levels, held as codes.

The information has a term for each event and pair of levels, so it is never formed in fitting. Its
product with a vector takes one pass over the stays, and conjugate gradients need only a few of
those, since a Poisson regression has nearly the same information and is easy to solve.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from msinterv_learners.arrays import Bools, Floats, Ints
from msinterv_learners.cox.likelihood import Information, Likelihood
from msinterv_learners.cox.moments import Inverse, Moments
from msinterv_learners.indicators import Indicators, other_rows
from msinterv_learners.risk_sets import RiskSets


def _runs(risk_sets: RiskSets) -> Ints:
    """`(at risk,)`: a number from 1 for each run of risk sets that are linked by shared stays.

    A combination of columns is constant in every risk set just if it is so in every run.
    """
    last, slots = risk_sets.stop - 1, risk_sets.tied.size
    last[risk_sets.events] += 1
    going_on = np.cumsum(np.bincount(risk_sets.first, None, slots) - np.bincount(last, None, slots))
    return np.cumsum(np.append(True, going_on[:-1] == 0))[risk_sets.first]


class LargeCategories(Likelihood):
    """The likelihood of the standardised `design` and of the categories' indicators.

    `center` and `scale`, `(columns,)`, standardise the indicators. The centre changes no
    likelihood, so it serves only to judge what is constant as for a column that is written out.
    """

    def __init__(
        self,
        risk_sets: RiskSets,
        design: Floats,
        weights: Floats,
        categories: Sequence[Indicators],
        center: Floats,
        scale: Floats,
    ) -> None:
        super().__init__(risk_sets, design, weights)
        self.categories, self.center, self.columns = categories, center, scale.size
        self.rows = other_rows(self.columns, [each.rows for each in categories])
        self.scale = scale.copy()
        self.scale[self.rows] = 1.0
        runs = _runs(risk_sets)
        # The Poisson regression has a rate for each run, as further columns after the design's.
        self.runs = Indicators(self.columns + np.arange(runs.max()), runs)
        events = np.zeros_like(weights)
        events[risk_sets.events] = weights[risk_sets.events]
        self._observed = self.sums(events)
        self._eventless = [
            (each.totals(events) == 0) & (each.totals(weights) > 0) for each in categories
        ]

    def keeping(self, kept: Bools) -> Likelihood:
        categories = [each.keeping(kept) for each in self.categories if kept[each.rows].any()]
        design, center, scale = self.design[kept[self.rows]], self.center[kept], self.scale[kept]
        return type(self)(self.risk_sets, design, self.weights, categories, center, scale)

    def largest_linear(self, coefficients: Floats) -> float:
        sizes = np.abs(coefficients / self.scale)
        by_level = sum(sizes[each.rows].max() for each in self.categories)
        return super().largest_linear(coefficients[self.rows]) + by_level

    def is_known_separated(self, ridge: Floats) -> bool:
        # A level with no events sinks for ever. The reference sinks by all the others' rising.
        return any(
            (eventless & np.append(not ridge[each.rows].any(), ridge[each.rows] == 0)).any()
            for each, eventless in zip(self.categories, self._eventless, strict=True)
        )

    def linear(self, coefficients: Floats) -> Floats:
        linear, effects = coefficients[self.rows] @ self.design, coefficients / self.scale
        for each in self.categories:
            linear += each.effects(effects).take(each.codes)
        return linear

    def sums(self, values: Floats) -> Floats:
        sums = np.empty(self.columns)
        sums[self.rows] = self.design @ values
        for each in self.categories:
            sums[each.rows] = each.totals(values)[1:]
        return sums / self.scale

    def _columns_to_total(self) -> None:
        return None

    def _information(self, risks: Floats, totals: Floats, expected_events: Floats) -> Information:
        return ImplicitInformation(self, risks, totals[0], expected_events)


@attrs.frozen(eq=False)
class ImplicitInformation:
    """The information, known by its products with vectors.

    Attributes
    ----------
    risks, exposure
        `(at risk,)`: the weighted relative risks, and the expected numbers of events.
    totals
        `(events,)`: the sum of the risks in each event's risk set.
    """

    likelihood: LargeCategories
    risks: Floats
    totals: Floats
    expected_events: Floats

    def dot(self, vector: Floats) -> Floats:
        likelihood = self.likelihood
        linear = likelihood.linear(vector)
        # A shift changes no covariance, and the risk sets guard the digits of positive terms only.
        low, high = linear.min(), linear.max()
        linear += high - 2 * low
        means = likelihood.totals(self.risks * linear)[0] / self.totals
        expected = likelihood.accrued(likelihood.event_weights / self.totals * means)
        expected *= self.risks
        linear *= self.expected_events
        linear -= expected
        return likelihood.sums(linear)

    def matrix(self) -> Floats:
        matrix = np.eye(self.likelihood.columns)
        for row in matrix:
            row[:] = self.dot(row)
        return matrix

    def _moments(self, categories: Sequence[Indicators], ridge: Floats) -> Moments:
        """The Poisson regression's information, for indicators that are 0 or 1."""
        likelihood = self.likelihood
        ridge = np.append(ridge, np.zeros(likelihood.runs.rows.size))
        return Moments.of(
            categories, likelihood.design, likelihood.rows, self.expected_events, ridge
        )

    def solve(self, ridge: Floats, score: Floats) -> Floats:
        """Preconditioned conjugate gradients."""
        likelihood, scale = self.likelihood, self.likelihood.scale
        widest = sorted([*likelihood.categories, likelihood.runs], key=lambda each: -each.rows.size)
        inverse = Inverse(self._moments(widest, ridge * scale**2))
        padding = np.zeros(likelihood.runs.rows.size)

        def guess(residual: Floats) -> Floats:
            return inverse(np.append(residual * scale, padding))[: scale.size] * scale

        step, residual = np.zeros_like(score), score.copy()
        direction = guess(residual)
        error = first_error = residual @ direction
        for _ in range(score.size):
            # A long step needs little precision. The last is the answer, and tells that no
            # direction is flat. Errors are squared.
            if error <= first_error * np.clip(np.abs(step).max(), 1e-9, 1e-2) ** 2:
                return step
            product = self.dot(direction) + ridge * direction
            curvature = direction @ product
            if not curvature > 0:
                raise np.linalg.LinAlgError("The likelihood is flat in some direction.")
            step += error / curvature * direction
            residual -= error / curvature * product
            guessed, before = guess(residual), error
            error = residual @ guessed
            direction = guessed + error / before * direction
        # By now the matrix itself costs no more than has been spent.
        return np.asarray(np.linalg.solve(self.matrix() + np.diag(ridge), score), dtype=float)

    def better_step(self, step: Floats) -> Floats | None:
        """For a level with `d` events and `e` expected, Newton's step is `d / e - 1`.

        The maximum is near `log(d / e)`. Without that, the rarest level would hold all the others
        back, and one with no events would sink by only 1 in each step.
        """
        scale, better_step, longest = self.likelihood.scale, step.copy(), 0.0
        for category in self.likelihood.categories:
            change = category.effects(step / scale)
            change -= np.average(change, weights=category.totals(self.expected_events))
            longest = max(longest, np.abs(change).max())
            change = np.minimum(change, np.log1p(np.maximum(change, -0.99)))
            better_step[category.rows] = (change[1:] - change[0]) * scale[category.rows]
        return better_step if longest > 0.5 else None

    def scatter(self) -> tuple[Floats, Floats]:
        """The columns' spread within the runs of risk sets, for indicators that are 0 or 1."""
        likelihood = self.likelihood
        moments = self._moments(
            [likelihood.runs, *likelihood.categories], np.zeros(likelihood.columns)
        )
        second = np.empty(likelihood.columns)
        second[likelihood.rows] = [column**2 @ self.expected_events for column in likelihood.design]
        for each in likelihood.categories:
            own, mean = each.totals(self.expected_events)[1:], likelihood.center[each.rows]
            second[each.rows] = own * (1 - mean) ** 2 + (self.expected_events.sum() - own) * mean**2
        # Standardising has made a column that is the same for every stay exactly 0.
        second[np.isinf(likelihood.scale)] = np.inf
        order = moments.rest.argsort()
        return moments.remainder[np.ix_(order, order)], second
