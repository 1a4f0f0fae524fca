import importlib.util

import pandas as pd

from msinterv.datasets import stanford


def test_stanford_has_the_published_counts():
    cohort = stanford(covariates=["age", "late"])
    entered = cohort.counts().groupby("target")["count"].sum()
    assert (len(cohort), entered["treated"], entered["event"]) == (103, 69, 75)
    assert cohort.covariates["late"].value_counts().to_dict() == {True: 58, False: 45}
    assert list(stanford().covariates) == ["age", "surgery"]


def test_stanford_is_the_same_through_lifelines_own_loader(monkeypatch):
    direct = stanford().to_frame()
    importlib.import_module("lifelines.datasets")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    pd.testing.assert_frame_equal(stanford().to_frame(), direct)
