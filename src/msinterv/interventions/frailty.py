"""Unmeasured variables that multiply the hazards of an illness-death model.

The working models give the hazards that are seen among those still at risk. Once treatment no
longer selects on the unmeasured variable, other subjects are at risk and the hazards differ. A
frailty maps the first kind to the second.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs
import numpy as np

from msinterv._util import dual
from msinterv._util.arrays import Floats
from msinterv._util.dual import Duals
from msinterv._util.options import as_names
from msinterv.contracts.frailty import AfterTreatment, Frailty
from msinterv.errors import DataError, unknown_name

ROLES = ("treatment", "event", "event_after_treatment")

# Past exp(100) nobody is left, and products of such numbers must stay finite.
_LARGEST_EXPONENT = 100.0


def _roles(names: str | Iterable[str]) -> tuple[str, ...]:
    given = as_names(names)
    for name in given:
        if name not in ROLES:
            raise DataError(unknown_name("hazard that a frailty can act on, called", name, ROLES))
    if not given:
        raise DataError(f"Name the hazards that the frailty acts on, from {list(ROLES)}.")
    return tuple(role for role in ROLES if role in given)


def _so_far(steps: Duals) -> Duals:
    """The sum over the earlier steps."""
    total = np.zeros_like(steps)
    np.cumsum(steps[:, :-1], axis=1, out=total[:, 1:])
    return total


@attrs.frozen
class GammaFrailty(Frailty):
    """A gamma variable with mean 1 that multiplies some hazards.

    Parameters
    ----------
    variance
        The paper's θ. It is an assumption: these data cannot estimate it.
    on
        Any of "treatment", "event" and "event_after_treatment".
    """

    variance: float = attrs.field(converter=float)
    on: tuple[str, ...] = attrs.field(default=("treatment", "event"), converter=_roles)

    def __attrs_post_init__(self) -> None:
        if not 0 <= self.variance < math.inf:
            raise DataError(f"GammaFrailty: variance must be 0 or more, not {self.variance:g}.")

    def describe(self) -> str:
        return f"A gamma frailty with variance {self.variance:g} multiplies {', '.join(self.on)}"

    def at_strength(self, strength: float) -> Self:
        return attrs.evolve(self, variance=strength)

    @property
    def strength_scale(self) -> tuple[str, float, float]:
        return "Frailty variance", 0.0, self.variance

    def unconfound(self, treatment: Duals, event: Duals) -> tuple[Duals, AfterTreatment]:
        theta = self.variance
        if theta == 0:
            return np.cumsum(event, axis=1), lambda _, hazard: hazard
        frail_treatment = treatment * ("treatment" in self.on)
        frail_event = event * ("event" in self.on)

        def bounded(exponent: Duals) -> Duals:
            return dual.at_most(exponent, _LARGEST_EXPONENT)

        # log(1 + θ·A_0) at the start of each step: minus the log mean frailty of those still there.
        before = theta * _so_far(frail_treatment + frail_event)
        latent = np.zeros_like(event)
        if "event" in self.on:
            latent = dual.exp(bounded(before + theta * frail_treatment))
            latent *= dual.expm1(bounded(theta * frail_event))
        accrued = np.cumsum(latent, axis=1)
        untreated = dual.log1p(accrued) / theta if "event" in self.on else np.cumsum(event, axis=1)
        if "event_after_treatment" not in self.on:
            return untreated, lambda _, hazard: hazard
        earlier = _so_far(latent)

        def after_treatment(step: Any, hazard: Duals) -> Duals:
            mean = dual.exp(-bounded(before[step]))
            spread = np.full_like(mean, theta)
            if "treatment" in self.on:
                # The gamma with the moments of the frailty among those treated in a step. For a
                # small step its shape is exactly 1/θ + 1, and for a certain one exactly 1/θ.
                base, first, second = (
                    dual.growth(-(1 + power * theta) * treatment[step]) for power in (0, 1, 2)
                )
                mean *= (1 + theta) * first / base
                spread = (1 + 2 * theta) / (1 + theta) * second * base / (first * first) - 1
            grown = hazard * dual.growth(bounded(spread * hazard))
            return dual.log1p(theta / (mean * (1 + earlier[step])) * grown) / theta

        return untreated, after_treatment


def _ratios(given: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise DataError('BinaryConfounder: give hazard_ratios as {"treatment": 2, "event": 2}.')
    return {role: float(given[role]) for role in _roles(given)}


@attrs.frozen(hash=False)
class BinaryConfounder(Frailty):
    """An unmeasured trait that some subjects have, whatever their covariates.

    Parameters
    ----------
    prevalence
        The share of subjects who have it at baseline.
    hazard_ratios
        Its hazard ratio for any of "treatment", "event" and "event_after_treatment"; 1 for the
        rest. With event ratios above 1, a treatment ratio above 1 means that the sicker are
        treated sooner, and one below 1 that the healthier are.
    """

    prevalence: float = attrs.field(converter=float)
    hazard_ratios: Mapping[str, float] = attrs.field(converter=_ratios)

    def __attrs_post_init__(self) -> None:
        if not 0 < self.prevalence < 1:
            raise DataError(
                f"BinaryConfounder: prevalence must be between 0 and 1, not {self.prevalence:g}."
            )
        for role, ratio in self.hazard_ratios.items():
            if not 1e-4 <= ratio <= 1e4:
                raise DataError(
                    f"BinaryConfounder: the hazard ratio for {role!r} must be from 0.0001 to "
                    f"10000, not {ratio:g}."
                )

    def describe(self) -> str:
        ratios = ", ".join(f"{ratio:g} for {role}" for role, ratio in self.hazard_ratios.items())
        return f"An unmeasured trait with prevalence {self.prevalence:g} has hazard ratios {ratios}"

    @property
    def strength_scale(self) -> tuple[str, float, float]:
        largest = max(max(ratio, 1 / ratio) for ratio in self.hazard_ratios.values())
        return "Largest hazard ratio of the trait", 1.0, largest

    def at_strength(self, strength: float) -> Self:
        if self.strength_scale[2] == 1 or not strength > 0:
            raise DataError(
                "To vary a BinaryConfounder, give it a hazard ratio other than 1, and use "
                "strengths above 0: they are hazard ratios, and 1 is no confounding."
            )
        power = math.log(strength) / math.log(self.strength_scale[2])
        ratios = {role: ratio**power for role, ratio in self.hazard_ratios.items()}
        return attrs.evolve(self, hazard_ratios=ratios)

    def unconfound(self, treatment: Duals, event: Duals) -> tuple[Duals, AfterTreatment]:
        for_treatment, for_event, for_after = (self.hazard_ratios.get(role, 1.0) for role in ROLES)
        prior = math.log(self.prevalence / (1 - self.prevalence))
        # The log odds of the trait among those still untreated.
        odds = dual.dual(np.full(len(event), prior))
        treatment, event = np.asfortranarray(treatment), np.asfortranarray(event)
        odds_before, latent = np.empty_like(event), np.zeros_like(event)
        latent_treatment = np.zeros_like(event)
        treats, ends = np.count_nonzero(treatment, axis=0), np.count_nonzero(event, axis=0)
        for step in range(event.shape[1]):
            odds_before[:, step] = odds
            if treats[step]:
                latent_treatment[:, step] = _latent(treatment[:, step], odds, for_treatment)
                odds = odds + (1 - for_treatment) * latent_treatment[:, step]
            if ends[step]:
                latent[:, step] = _latent(event[:, step], odds, for_event)
                odds = odds + (1 - for_event) * latent[:, step]
        alive_odds = prior + (1 - for_event) * _so_far(latent)

        def after_treatment(step: Any, hazard: Duals) -> Duals:
            start = latent_treatment[step]
            selection = for_treatment * dual.growth(-for_treatment * start) / dual.growth(-start)
            baseline = _latent(hazard, odds_before[step] + dual.log(selection), for_after)
            return _mixed(baseline, alive_odds[step], for_after)

        start = dual.dual(np.full((1, 1), prior))
        return _mixed(np.cumsum(latent, axis=1), start, for_event), after_treatment


def _softplus(odds: Floats) -> tuple[Floats, Floats]:
    """log(1 + exp(odds)), and its slope: the probability."""
    capped = np.minimum(odds, 40.0)
    ratio = np.exp(capped)
    return np.log1p(ratio) + (odds - capped), ratio / (1 + ratio)


def _mixed(latent: Duals, odds: Duals, ratio: float) -> Duals:
    """The cumulative hazard of a mix with these log odds of the trait, from that without it."""
    later = odds + (1 - ratio) * latent
    (start, start_share), (end, end_share) = _softplus(odds.real), _softplus(later.real)
    return latent + (start - end) + 1j * (start_share * odds.imag - end_share * later.imag)


def _latent(mixed: Duals, odds: Duals, ratio: float) -> Duals:
    """The inverse of `_mixed`. It is concave, so Newton's method rises to it from 0."""
    if ratio == 1:
        return mixed
    start, start_share = _softplus(odds.real)
    latent = mixed.real / (1 + (ratio - 1) * start_share)
    for _ in range(100):
        end, share = _softplus(odds.real + (1 - ratio) * latent)
        slope = 1 + (ratio - 1) * share
        step = (mixed.real - latent - start + end) / slope
        latent = latent + step
        if not (np.abs(step) > 1e-9 * (1 + latent)).any():
            break
    return dual.joined(latent, (mixed.imag - (start_share - share) * odds.imag) / slope)
