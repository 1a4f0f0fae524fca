"""From the hazards of the moves out of one treatment to probabilities and weights.

Each move's hazard gives its odds against staying. Continuous time counts as a very fine lattice of
opportunities, so one set of formulas serves periods, days and exact times.
"""

from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv.engine.recursion.laws import LARGEST_HAZARD

_CERTAIN_ODDS = np.exp(LARGEST_HAZARD)


@attrs.frozen(eq=False, kw_only=True)
class Hazards:
    """The moves from one treatment at one opportunity. Each array is `(targets, rows)`.

    Attributes
    ----------
    fitted, wanted, slope
        The fitted hazard, the strategy's, and its derivative in the fitted one. All are 0 for a
        move that is left as observed.
    left
        The opportunities up to a deadline, this one included, or infinity. The move is uniform
        over them.
    """

    fitted: Floats
    wanted: Floats
    slope: Floats
    left: Floats


@attrs.frozen(eq=False, kw_only=True)
class Decision:
    """One opportunity, given that no move which is left as observed is made in it.

    Attributes
    ----------
    fitted, wanted
        `(rows,)`: the hazard of making any move, as fitted and under the strategy.
    chance
        `(targets, rows)`: the strategy's probability of each move.
    influence
        `(targets, rows)`: that, plus its change as the fits follow what the subject did. It
        multiplies the gain in value from the move.
    weight_ratio
        `(rows,)`: the strategy's probability of what the subject did, over the fitted one.
    """

    fitted: Floats
    wanted: Floats
    chance: Floats
    influence: Floats
    weight_ratio: Floats

    @classmethod
    def of(cls, hazards: Hazards, made: Bools) -> Self:
        """`made` is `(targets, rows)`: which move each subject made, if any."""
        fitted, wanted = hazards.fitted.clip(max=LARGEST_HAZARD), hazards.wanted
        odds, wanted_odds = np.expm1(fitted), np.expm1(wanted)
        if (due := np.isfinite(hazards.left)).any():
            wanted_odds[due] = ratio(np.ones(1), hazards.left[due] - 1, _CERTAIN_ODDS)
        total, wanted_total = odds.sum(axis=0), wanted_odds.sum(axis=0)
        chance, stays = wanted_odds / (1 + wanted_total), ~made.any(axis=0)
        stay_ratio = (1 + total) / (1 + wanted_total) * (wanted_total < _CERTAIN_ODDS / 2)
        influence = chance
        if hazards.slope.any():
            moved = hazards.slope * (1 + wanted_odds) / (1 + odds) * (made - odds * stays)
            moved *= (1 + total) / (1 + wanted_total)
            influence = chance + moved - chance * moved.sum(axis=0)
        weight_ratio = stay_ratio * stays
        target, row = np.nonzero(made)
        # Where a held-out subject makes a move whose fit is 0, the ratio is taken as its limit.
        density = ratio(chance[target, row] * (1 + total[row]), odds[target, row])
        weight_ratio[row] = np.where(np.isnan(density), hazards.slope[target, row], density)
        return cls(
            fitted=np.log1p(total),
            wanted=np.log1p(wanted_total),
            chance=chance,
            influence=influence,
            weight_ratio=weight_ratio,
        )


@attrs.frozen(eq=False, kw_only=True)
class Stretch:
    """A run of opportunities with the same hazards, all of which the subject lets pass.

    Weights are relative to that at its start.

    Attributes
    ----------
    staying, on_time
        `(rows,)`: the strategy's probability of letting them all pass, and its deadlines' part.
    fitted
        `(rows,)`: the fitted cumulative hazard of moving.
    mean_weight, middle
        `(rows,)`: the weight's mean over it, and how far into it the strategy moves on average.
    chance, influence
        `(targets, rows)`: the strategy's probability of each move, and the sum over the
        opportunities of the weight times `Decision.influence`.
    """

    staying: Floats
    on_time: Floats
    fitted: Floats
    mean_weight: Floats
    middle: Floats
    chance: Floats
    influence: Floats

    @classmethod
    def of(cls, hazards: Hazards, count: Floats, lost: Floats, slack: float) -> Self:
        """`count` is the number of opportunities, and `lost` the cumulative hazard of censoring.

        A deadline is reached if fewer opportunities than `slack` are left before it.
        """
        left, never = hazards.left, np.broadcast_to(np.inf, hazards.left.shape)
        each = Decision.of(attrs.evolve(hazards, left=never), np.zeros(left.shape, dtype=bool))
        used, on_time, per_opportunity = count, np.ones(count.size), each.influence
        chance, linear = each.chance, on_time
        if np.isfinite(left).any():
            used = np.minimum(count, left.min(axis=0))
            on_time = np.where(left - count < slack, 0.0, 1 - count / left).prod(axis=0)
            # A deadline takes the same share at each opportunity, so the rest falls in a line.
            halfway = 1 - (used - 1).clip(0) / 2 / left
            linear = halfway.prod(axis=0)
            per_opportunity, chance = (p + 1 / (left * halfway) for p in (per_opportunity, chance))
        growth = each.fitted - each.wanted + lost / count
        total_weight = used * mean_exp(used * growth) / mean_exp(growth) * linear
        staying = np.exp(-count * each.wanted) * on_time
        return cls(
            staying=staying,
            on_time=on_time,
            fitted=count * each.fitted,
            mean_weight=total_weight / count,
            middle=used / count / 2,
            chance=ratio(chance, chance.sum(axis=0), 0.0) * (1 - staying),
            influence=total_weight * per_opportunity,
        )


def mean_exp(exponent: Floats) -> Floats:
    """The mean of exp(s) for s from 0 to `exponent`."""
    safe = np.where(exponent == 0, 1e-200, exponent.clip(max=LARGEST_HAZARD))
    return np.expm1(safe) / safe
