"""The files are made by samples/make.R."""

import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("error")

CLOCK = [pd.Timestamp("2020-03-28 06:30"), None, pd.Timestamp("2020-07-01")]
COLUMNS = {
    "date": [pd.Timestamp("1970-12-31"), None, pd.Timestamp("9999-12-31")],
    "level": ["b", None, "a"],
    "count": [None, 2, 3],
    "flag": [True, None, False],
    "weeks": [pd.Timedelta(days=7), pd.Timedelta(days=14), None],
    "lt": CLOCK,
    "ct": CLOCK,
    "falling": [3, 2, 1],
    "spelled": ["100000", None, "7"],
    "code": ["01", "1", "1.10"],
    "town": ["Köln", None, "Lund"],
    "scaled": [-1, 0, 1],
    "big": [100, None, -1],
    "bmi": [22, None, None],
    "stage": ["II", None, "I"],
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_is_read_by_its_class(samples, name):
    column = msi.read_table(samples / "classes.rds")[name]
    assert [None if pd.isna(value) else value for value in column] == COLUMNS[name]


def test_a_factor_keeps_the_order_of_its_levels(samples):
    assert msi.read_table(samples / "classes.rds")["level"].cat.categories.tolist() == ["b", "a"]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("surv", "Surv"),
        ("nested", "data.frame"),
        ("visits", "list"),
        ("grid", "matrix"),
        ("packed", "bitfield"),
    ],
)
def test_a_class_that_cannot_be_read_is_named_only_when_used(samples, name, kind):
    frame = msi.read_table(samples / "classes.rds")
    assert len(msi.Cohort.from_frame(frame)) == 3
    message = f"classes.rds: Column '{name}' has R's class '{kind}'"
    for role in ("covariates", "time", "event", "treatment_time", "weights", "cluster", "treated"):
        with pytest.raises(msi.DataError, match=message):
            msi.Cohort.from_frame(frame, **{role: name})
    with pytest.raises(msi.DataError, match=message):
        msi.read_table(samples / "classes.rds", columns=[name])


def test_models_and_functions_in_a_workspace_are_passed_over(samples):
    assert msi.read_table(samples / "workspace.RData")["time"].tolist() == [4, 7, 9]


def test_local_midnights_without_a_zone_are_whole_days_apart(samples):
    with pytest.warns(msi.DataWarning, match="look like a local midnight"):
        frame = msi.read_table(samples / "midnights.rds", columns=["start", "end"])
    assert frame.iloc[0].tolist() == [pd.Timestamp("2020-01-15"), pd.Timestamp("2020-04-14")]


def test_havens_labels_decide_what_0_means(samples):
    with pytest.warns(msi.DataWarning, match="0 = Dead, 1 = Alive"):
        assert msi.read_table(samples / "midnights.rds", columns=["status"])["status"][0] == "Dead"
