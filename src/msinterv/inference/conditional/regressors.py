"""A user's scikit-learn regressor, as the model of a prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msinterv._util.arrays import Floats
from msinterv.data.domains import Domain, decoded
from msinterv.errors import DataError
from msinterv.inference.conditional import bases


def _steps(regressor: Any) -> list[tuple[str, Any]]:
    """A pipeline's steps, each with the prefix of its options. Anything else is one step."""
    if not hasattr(regressor, "steps"):
        return [("", regressor)]
    return [(f"{name}__{rest}", s) for name, each in regressor.steps for rest, s in _steps(each)]


def name_of(regressor: Any) -> str:
    return type(_steps(regressor)[-1][1]).__name__


def check(regressor: Any, weighted: bool) -> None:
    from sklearn.utils.validation import has_fit_parameter

    last = None if isinstance(regressor, type) else _steps(regressor)[-1][1]
    usable = all(hasattr(last, method) for method in ("fit", "predict", "get_params"))
    if not usable or hasattr(last, "classes_") or hasattr(type(last), "predict_proba"):
        raise DataError(
            "regressor= must be an instance of a scikit-learn regressor, such as "
            f"RandomForestRegressor(min_samples_leaf=50), or None; not {regressor!r}."
        )
    if weighted and not has_fit_parameter(last, "sample_weight"):
        raise DataError(
            f"The cohort has case weights, and {name_of(regressor)} takes no sample_weight. "
            "Choose a regressor that does."
        )


def features(regressor: Any, codes: Floats, domains: Sequence[Domain]) -> Any:
    """An array with an indicator for each level, or for a `ColumnTransformer` the table itself."""
    if type(_steps(regressor)[0][1]).__name__ == "ColumnTransformer":
        return decoded(codes, domains)
    return np.column_stack(
        [
            bases.dense(bases.indicators(column, len(each.levels))) if each.levels else column
            for each, column in zip(domains, codes.T, strict=True)
        ]
    )


def fitted(regressor: Any, table: Any, values: Floats, cases: Floats, seed: int) -> Any:
    """A fitted copy, with `seed` for any `random_state` that is not set."""
    from sklearn import clone, config_context

    copy = clone(regressor)
    unset = (k for k, v in copy.get_params().items() if k.endswith("random_state") and v is None)
    copy.set_params(**dict.fromkeys(unset, seed))
    weights = {f"{_steps(copy)[-1][0]}sample_weight": cases} if np.ptp(cases) else {}
    with config_context(enable_metadata_routing=False):
        return copy.fit(table, values, **weights)


def predicted(fits: Sequence[Any], table: Any) -> Floats:
    """`(patients,)`: the mean over each imputation's fit."""
    found = np.mean([np.ravel(each.predict(table)) for each in fits], axis=0, dtype=float)
    if not np.isfinite(found).all():
        raise DataError(
            f"{name_of(fits[0])} predicted missing or infinite values. Choose a regressor that "
            "predicts for any patient."
        )
    return found
