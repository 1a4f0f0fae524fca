"""Simulated cohorts in which the best timing depends on the patient, with each patient's truth.

Every hazard is constant given the covariates, the state and whether treatment started early, so a
patient's risk under a window has a closed form.
"""

from collections.abc import Callable

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv.simulation import Scenario

TIME = 2.0
WINDOWS = {"early": (0.0, 0.4), "late": (0.4, 1.0)}
STRATEGIES = {
    "never": msi.NeverTreat(),
    **{name: msi.TreatInWindow.between(*ends) for name, ends in WINDOWS.items()},
}


def draw(rng, n):
    return {
        "age": rng.uniform(40, 80, n),
        "marker": rng.normal(size=n),
        "noise": rng.normal(size=n),
        "site": rng.choice(list("ABCD"), n),
    }


def treatment(age, marker):
    return 0.8 * np.exp(0.2 * marker - 0.01 * (age - 60))


def log_linear(age, marker):
    return 0.25 * np.exp(0.3 * marker + 0.02 * (age - 60))


@attrs.frozen
class World:
    """The event hazard before treatment, and after an early start and a later one."""

    untreated: Callable
    early: Callable
    late: Callable

    def scenario(self, **options):
        def after(entry_time, age, marker):
            soon = entry_time <= WINDOWS["early"][1]
            return np.where(soon, self.early(age, marker), self.late(age, marker))

        hazards = {
            "treatment": treatment,
            "event": self.untreated,
            "event_after_treatment": after,
            "censoring": 0.1,
        }
        return Scenario(hazards, covariates=draw, follow_up=2.5, **options)

    def risks(self, patients) -> pd.DataFrame:
        """Each patient's true risk by `TIME`, with a column for each strategy."""
        age, marker = (np.asarray(patients[name], float) for name in ("age", "marker"))
        rate, before = treatment(age, marker), self.untreated(age, marker)
        found = {"never": 1 - np.exp(-before * TIME)}
        for name, (start, end) in WINDOWS.items():
            after = getattr(self, name)(age, marker)

            def integral(decay, start=start, end=end):
                return np.exp(-decay * start) * -np.expm1(-decay * (end - start)) / decay

            # A start at u has density ∝ exp(-rate·u), and survival exp(-before·u - after·(t - u)).
            found[name] = 1 - np.exp(-after * TIME) * integral(rate + before - after) / integral(
                rate
            )
        return pd.DataFrame(found)


def with_ratios(early, late, untreated=log_linear):
    """A world in which treatment multiplies the hazard by these functions of age and marker."""
    return World(
        untreated,
        lambda age, marker: untreated(age, marker) * early(age, marker),
        lambda age, marker: untreated(age, marker) * late(age, marker),
    )


def three_timings(benefit, harm):
    """The old do best untreated. The young do best early if their marker is high, else late."""
    return with_ratios(
        lambda age, marker: np.where((age <= 65) & (marker > 0), benefit, harm),
        lambda age, marker: np.where((age <= 65) & (marker <= 0), benefit, harm),
    )


def smooth_ratio(age, marker):
    return np.exp(-0.3 + 0.025 * (age - 60))


def _flat(age, marker):
    """The hazard under which an early start leaves 0.1 less risk than never, for everyone."""
    rate, before = treatment(age, marker), log_linear(age, marker) + 0.1
    wanted, low, high = 0.9 - np.exp(-before * TIME), np.zeros_like(before), before
    for _ in range(30):
        middle = (low + high) / 2
        decay, end = rate + before - middle, WINDOWS["early"][1]
        share = np.expm1(-decay * end) / decay * rate / np.expm1(-rate * end)
        above = 1 - np.exp(-middle * TIME) * share > wanted
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2


def rare(age, marker):
    return log_linear(age, marker) / 25


def curved(age, marker):
    return 0.15 * np.exp(0.35 * np.minimum(marker**2, 6) + 0.02 * (age - 60))


def same(value):
    return lambda age, marker: value


WORLDS = {
    "smooth": with_ratios(smooth_ratio, same(0.8)),
    "rare": with_ratios(smooth_ratio, same(0.8), rare),
    "flat": World(lambda age, marker: log_linear(age, marker) + 0.1, _flat, log_linear),
    "no effect": with_ratios(same(1.0), same(1.0)),
    "no effect, rare": with_ratios(same(1.0), same(1.0), rare),
    "early for all": with_ratios(same(0.6), same(0.8)),
    "three timings": three_timings(0.4, 1.4),
    "three timings, weak": three_timings(0.7, 1.2),
    "curved": with_ratios(same(0.6), same(0.8), curved),
}
