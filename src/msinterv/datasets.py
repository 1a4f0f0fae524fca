"""Real data to try the package on."""

import importlib.util
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from msinterv.data.cohort import Cohort

__all__ = ["stanford"]

# 17 December 1970, in years since the programme began.
_LATE = 3.2115
_LABELS = {
    "age": "Age minus 48 years",
    "surgery": "Prior bypass surgery",
    "year": "Year of the programme",
    "late": "Accepted late",
}


def stanford(*, covariates: Iterable[str] = ("age", "surgery")) -> Cohort:
    """The Stanford heart transplant programme: 103 patients, 69 transplants and 75 deaths.

    Time is in days since acceptance, the treatment is the transplant and the event is death.
    The data are read from lifelines, which ships them.

    Parameters
    ----------
    covariates
        Any of "age" (years at acceptance, minus 48), "surgery" (1 after bypass surgery), "year"
        (of acceptance, counted from the programme's start in 1967) and "late" (whether accepted
        after 17 December 1970).

    References
    ----------
    Crowley, J. and Hu, M. (1977). Covariance analysis of heart transplant survival data.
    Journal of the American Statistical Association, 72, 27-36.
    """
    frame = _stanford_intervals()
    frame["late"] = frame["year"] > _LATE
    cohort = Cohort.from_intervals(
        frame, treated="transplant", covariates=covariates, ties="treatment_first"
    )
    labels = {name: words for name, words in _LABELS.items() if name in cohort.covariates}
    return cohort.labelled(unit="days", event="death", treatment="transplant", covariates=labels)


def _stanford_intervals() -> pd.DataFrame:
    # Importing lifelines takes a second or more, so look for its file first.
    spec = importlib.util.find_spec("lifelines")
    if spec is not None and spec.origin is not None:
        path = Path(spec.origin).parent / "datasets" / "stanford_heart.csv"
        if path.is_file():
            return pd.read_csv(path)
    from lifelines.datasets import load_stanford_heart_transplants

    return load_stanford_heart_transplants()
