"""The warning that an order of ties, which nobody has stated, makes a difference."""

import re

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from analysis_examples import column, estimate
from warning_examples import NATURAL, NEVER, followed_along_history, read, rounded, told, years

FRAME = years(1500, seed=1)
MONTHS = rounded(FRAME, 12)


@pytest.mark.parametrize(("n", "levels"), [(1500, None), (8000, None), (8000, 40)])
def test_the_stated_shift_is_that_of_repeating_the_analysis(n, levels):
    frame = rounded(years(n, seed=1), 12)
    if levels:
        frame["x"] = pd.qcut(frame["x"], levels).astype(str)
    first, last = (
        estimate(read(frame, **ties), NEVER | NATURAL, [12, 24])
        for ties in ({}, {"ties": "treatment_last"})
    )
    shifts = np.abs(column(last, "estimate") - column(first, "estimate")) / column(first, "se")
    (warning,) = first.warnings
    assert isinstance(warning, msi.DataWarning)
    assert "'never' at times 12 and 24" in str(warning)
    stated = float(re.search(r"about ([\d.]+) standard", str(warning))[1])
    assert stated == pytest.approx(shifts[0].max(), rel=0.25)
    assert shifts[1].max() < 0.25
    assert warning.interventions == ("never",)


@pytest.mark.parametrize("ties", ["treatment_first", "treatment_last"])
def test_a_stated_order_is_not_questioned(ties):
    assert not estimate(read(MONTHS, ties=ties), NEVER, [12, 24]).warnings


@pytest.mark.parametrize(
    ("frame", "time"), [(FRAME, 2), (rounded(FRAME, 365), 730)], ids=["continuous", "days"]
)
def test_fine_times_get_no_warning(frame, time):
    assert not estimate(read(frame), NEVER, [time]).warnings


@pytest.mark.parametrize(
    "change",
    [
        msi.TreatBy(6),
        msi.TreatUniformly(1, 2),
        msi.TreatWhen("x > 1", within=6),
        msi.TreatAt(3),
        msi.ByCovariates(lambda rows: rows["x"] > 1, {True: msi.TreatBy(6), False: NEVER["never"]}),
    ],
    ids=["by", "uniformly", "when", "at", "by covariates"],
)
def test_rules_and_exact_times_get_it_too(change):
    result = estimate(read(rounded(FRAME, 4)), {"mine": change}, [4, 8])
    assert told(result, "order of ties matters for 'mine'")


def test_so_does_a_cohort_whose_covariates_change():
    assert told(estimate(followed_along_history(read(MONTHS)), NEVER, [24]), "order of ties")
