"""The Stanford heart transplant data, against an independent implementation."""

import numpy as np
import pytest

import msinterv as msi
from analysis_examples import column, estimate

INTERVENTIONS = {
    "never": msi.NeverTreat(),
    "0-30": msi.TreatFromStart(within=30),
    "30-90": msi.TreatInWindow(center=60, half_width=30),
    "natural": msi.NaturalCourse(),
}
TIMES = [60, 180, 365]

# Plug-in, one-step and standard error, for each intervention and time. "never" is also R's
# Kaplan-Meier with Greenwood's standard error times sqrt(n / (n - 1)), and the "natural" plug-in
# is R's Aalen-Johansen (survival 3.5.3, with the transplants moved 0.01 days earlier).
NELSON_AALEN = [
    (0.35464042, 0.35464042, 0.06451659),
    (0.56153511, 0.56153511, 0.09863881),
    (0.76615206, 0.76615206, 0.12137579),
    (0.35441961, 0.37100942, 0.06562025),
    (0.56369993, 0.62158188, 0.07233683),
    (0.67516022, 0.67717145, 0.07073378),
    (0.35586042, 0.33575100, 0.05823579),
    (0.55266745, 0.48631740, 0.07294934),
    (0.66694617, 0.62995247, 0.07872950),
    (0.35499045, 0.35485812, 0.04782860),
    (0.55788538, 0.55755543, 0.05003512),
    (0.67811460, 0.67767805, 0.04794883),
]
# Age in all five models, and the entry time after transplant; Efron's ties.
COX = [
    (0.3565, 0.3562, 0.0650),
    (0.5653, 0.5577, 0.0959),
    (0.7627, 0.8141, 0.0995),
    (0.3368, 0.3810, 0.0697),
    (0.5288, 0.6004, 0.0721),
    (0.6288, 0.6485, 0.0703),
    (0.3550, 0.3351, 0.0591),
    (0.5487, 0.4730, 0.0718),
    (0.6545, 0.6289, 0.0867),
    (0.3523, 0.3542, 0.0478),
    (0.5508, 0.5543, 0.0500),
    (0.6655, 0.6744, 0.0485),
]


def table(learners, **options):
    cohort = msi.datasets.stanford(covariates=["age"])
    result = estimate(cohort, INTERVENTIONS, TIMES, learners=learners, **options)
    return result.to_frame()[["plug_in", "one_step", "se"]].to_numpy()


@pytest.mark.parametrize("grid", ["auto", "exact"])
def test_nelson_aalen_matches_to_seven_decimals(grid):
    np.testing.assert_allclose(table("nelson_aalen", grid=grid), NELSON_AALEN, rtol=0, atol=1e-7)


@pytest.mark.parametrize("grid", ["auto", "exact"])
def test_cox_matches_to_a_twentieth_of_a_standard_error(grid):
    expected = np.array(COX)
    assert (np.abs(table("cox", grid=grid) - expected) < 0.05 * expected[:, 2:]).all()


def test_one_intervention_at_one_time_is_what_it_is_among_many():
    cohort = msi.datasets.stanford()
    alone = estimate(cohort, {"30-90": INTERVENTIONS["30-90"]}, [60], learners="nelson_aalen")
    found = [column(alone, name).item() for name in ("plug_in", "one_step", "se")]
    np.testing.assert_allclose(found, NELSON_AALEN[6], rtol=0, atol=1e-7)
