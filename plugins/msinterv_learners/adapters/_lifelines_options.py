"""The options of the lifelines learner, checked before anything is fitted."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import msinterv as msi
from msinterv_learners.columns import nearest

_SET_HERE = ("df", "duration_col", "event_col", "entry_col", "weights_col", "cluster_col")
_NO_STRATA = (
    "Strata work with CoxPHFitter's default baseline alone. Put the covariate in the formula, or "
    'use the learner "cox".'
)


def as_fitter(choice: Any) -> Any:
    import lifelines
    from lifelines.fitters import ParametricRegressionFitter, RegressionFitter

    if isinstance(choice, str):
        known = {
            name: found
            for name, found in vars(lifelines).items()
            if inspect.isclass(found) and issubclass(found, RegressionFitter)
        }
        if choice not in known:
            raise msi.DataError(
                f"lifelines has no regression fitter {choice!r}. {nearest(choice, list(known))}"
            )
        try:
            choice = known[choice]()
        except (TypeError, AssertionError) as error:
            raise msi.DataError(f"{choice} needs options, so pass an instance: {error}") from None
    if not isinstance(choice, RegressionFitter) or isinstance(
        choice, lifelines.CoxTimeVaryingFitter
    ):
        raise msi.DataError(
            "fitter must be a lifelines regression fitter for baseline covariates, such as "
            f'"CoxPHFitter" or WeibullAFTFitter(), not {choice!r}.'
        )
    if vars(choice).get("strata") and not is_semiparametric(choice):
        raise msi.DataError(_NO_STRATA)
    choice = copy.deepcopy(choice)
    if isinstance(choice, ParametricRegressionFitter):
        # The columns come centred, and the generalised gamma has no intercept by default.
        # A CRC spline's is a parameter of its own.
        choice.fit_intercept = not isinstance(choice, lifelines.CRCSplineFitter)
    return choice


def is_semiparametric(fitter: Any) -> bool:
    return vars(fitter).get("baseline_estimation_method") == "breslow"


def check_arguments(fitter: Any, formula: str | None, arguments: Mapping[str, Any]) -> None:
    """Refuse the `fit_arguments` that the fitter lacks, or that cannot work here."""
    name, known = type(fitter).__name__, list(inspect.signature(fitter.fit).parameters)
    if arguments.get("strata") and not is_semiparametric(fitter):
        raise msi.DataError(_NO_STRATA)
    if formula and arguments.get("formula") and is_semiparametric(fitter):
        raise msi.DataError("There are two formulas. Keep formula=, and drop fit_arguments' own.")
    for key, value in arguments.items():
        if key in _SET_HERE and (value is not None or key == "weights_col"):
            raise msi.DataError(
                f"fit_arguments cannot hold {key!r}. Times, events, weights and clusters come "
                "from the cohort."
            )
        if key not in known:
            free = [each for each in known if each not in _SET_HERE]
            raise msi.DataError(f"{name}.fit has no argument {key!r}. {nearest(key, free)}")
