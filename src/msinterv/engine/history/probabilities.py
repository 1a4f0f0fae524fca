"""From the hazards of the moves out of one treatment to probabilities and weights.

Each move's hazard gives its odds against staying. Continuous time counts as a very fine lattice of
opportunities, so one set of formulas serves periods, days and exact times.
"""

import functools
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv.engine.recursion.laws import LARGEST_HAZARD

_CERTAIN_ODDS = np.exp(LARGEST_HAZARD)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Hazards:
    """The moves from one treatment at one opportunity. Each array is `(targets, rows)`.

    Attributes
    ----------
    fitted, wanted, slope
        The fitted hazard, the strategy's, and its derivative in the fitted one. All are 0 for a
        move that is left as observed.
    left
        The opportunities up to a deadline, this one included, or infinity. The move is uniform
        over them. If no move has a deadline, one value may stand for all.
    """

    fitted: Floats
    wanted: Floats
    slope: Floats
    left: Floats

    @functools.cached_property
    def has_deadline(self) -> bool:
        return bool(self.left.min() < np.inf)


@attrs.frozen(eq=False, kw_only=True)
class Decision:
    """One opportunity, given that no move which is left as observed is made in it.

    Attributes
    ----------
    odds, staying
        `(rows,)`: the fitted odds of making any move, and the strategy's probability of none.
    chance
        `(targets, rows)`: the strategy's probability of each move.
    influence, stay_influence
        `(targets, rows)`: that, plus its change as the fits follow what the subject did. It
        multiplies the gain in value from the move. And `(rows,)`: the same for making none.
    weight_ratio
        `(rows,)`: the strategy's probability of what the subject did, over the fitted one.
    """

    odds: Floats
    staying: Floats | float
    chance: Floats
    influence: Floats
    stay_influence: Floats | float
    weight_ratio: Floats

    @classmethod
    def of(cls, hazards: Hazards, made: Bools) -> Self:
        """`made` is `(targets, rows)`: which move each subject made, if any."""
        total, depends = _total(odds := _odds(hazards.fitted)), hazards.slope.any()
        if not (depends or hazards.has_deadline or hazards.wanted.any()):
            return cls(
                odds=total,
                staying=1.0,
                chance=hazards.wanted,
                influence=hazards.wanted,
                stay_influence=1.0,
                weight_ratio=(1 + total) * ~made.any(axis=0),
            )
        wanted_odds = _odds(hazards.wanted)
        if hazards.has_deadline:
            wanted_odds += 1 / np.maximum(hazards.left - 1, 1 / _CERTAIN_ODDS)
        wanted_total = _total(wanted_odds)
        staying = 1 / (1 + wanted_total)
        chance = wanted_odds * staying
        staying[wanted_total >= _CERTAIN_ODDS / 2] = 0.0
        weight_ratio = staying * (1 + total)
        target, row = np.divmod(np.flatnonzero(made), made.shape[1])
        # Where a held-out subject makes a move whose fit is 0, the ratio is taken as its limit.
        density = ratio(chance[target, row] * (1 + total[row]), odds[target, row])
        weight_ratio[row] = np.where(np.isnan(density), hazards.slope[target, row], density)
        influence = chance
        if depends:
            residual = made - odds * ~made.any(axis=0)
            influence = _influence(hazards.slope, odds, wanted_odds, residual)
        return cls(
            odds=total,
            staying=staying,
            chance=chance,
            influence=influence,
            stay_influence=1 - _total(influence),
            weight_ratio=weight_ratio,
        )


def _total(by_target: Floats) -> Floats:
    return by_target[0] if len(by_target) == 1 else by_target.sum(axis=0)


def _odds(hazard: Floats) -> Floats:
    found = hazard.clip(0, LARGEST_HAZARD)
    return np.expm1(found, out=found) if found.any() else found


def _influence(slope: Floats, odds: Floats, wanted_odds: Floats, residual: Floats) -> Floats:
    """`Decision.influence`. The `residual` is 1 for the move made; minus the odds if none is."""
    fitted, wanted = 1 + odds.sum(axis=0), 1 + wanted_odds.sum(axis=0)
    chance = wanted_odds / wanted
    change = slope * (1 + wanted_odds) / (1 + odds) * residual * (fitted / wanted)
    return chance + change - chance * change.sum(axis=0)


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
        left, odds, wanted_odds = hazards.left, _odds(hazards.fitted), _odds(hazards.wanted)
        fitted, wanted = (np.log1p(each.sum(axis=0)) for each in (odds, wanted_odds))
        per_opportunity = _influence(hazards.slope, odds, wanted_odds, -odds)
        used, chance, (on_time, linear) = count, wanted_odds, np.ones((2, count.size))
        if hazards.has_deadline:
            used = np.minimum(count, left.min(axis=0))
            on_time = np.where(left - count < slack, 0.0, 1 - count / left).prod(axis=0)
            # A deadline takes the same share at each opportunity, so the rest falls in a line.
            halfway = 1 - (used - 1).clip(0) / 2 / left
            linear = halfway.prod(axis=0)
            per_opportunity, chance = (p + 1 / (left * halfway) for p in (per_opportunity, chance))
        growth = fitted - wanted + lost / count
        total_weight = used * linear * mean_exp(used * growth) / mean_exp(growth)
        staying = np.exp(-count * wanted) * on_time
        return cls(
            staying=staying,
            on_time=on_time,
            fitted=count * fitted,
            mean_weight=total_weight / count,
            middle=used / count / 2,
            chance=chance * ((1 - staying) / np.maximum(chance.sum(axis=0), 1e-300)),
            influence=total_weight * per_opportunity,
        )


def inverse_survival(hazard: Floats) -> Floats:
    """exp(hazard), which stays finite."""
    found = hazard.clip(0, LARGEST_HAZARD)
    return np.exp(found, out=found)


def mean_exp(exponent: Floats) -> Floats:
    """The mean of exp(s) for s from 0 to `exponent`."""
    safe = np.where(exponent == 0, 1e-200, exponent.clip(max=LARGEST_HAZARD))
    return np.expm1(safe) / safe
