"""Fitting a user's scikit-learn-style estimator, which may be a pipeline."""

from typing import Any

from msinterv_learners.arrays import Floats

_OWN_STOPPING = {"early_stopping_round", "early_stopping_rounds"}


def last_step(estimator: Any) -> tuple[str, Any]:
    """The prefix of a pipeline's last step, and that step."""
    prefix = ""
    while hasattr(estimator, "steps"):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


def seeded(estimator: Any, seed: int) -> Any:
    """An unfitted copy, with `seed` for each `random_state` that is not set."""
    from sklearn.base import clone

    copy = clone(estimator, safe=False)
    options = copy.get_params() if hasattr(copy, "get_params") else {}
    for name, value in options.items():
        if name.split("__")[-1] == "random_state" and value is None:
            copy.set_params(**{name: seed})
        elif hasattr(value, "split") and getattr(value, "random_state", seed) is None:
            # A splitter has no `set_params`. This one is the copy's own.
            value.random_state = seed
    return copy


def prepared(regressor: Any, seed: int) -> Any:
    """A `seeded` regressor that prints nothing unasked, and needs no held-out rows of its own."""
    model = seeded(regressor, seed)
    last = last_step(model)[1]
    options = last.get_params() if hasattr(last, "get_params") else {}
    # LightGBM's and XGBoost's own stopping needs rows in `fit`. They are stopped here instead.
    for option in _OWN_STOPPING.intersection(options):
        last.set_params(**{option: None})
    if "num_leaves" in options and not {"verbose", "verbosity"}.intersection(options):
        # LightGBM would print a line for each leaf that it cannot split.
        last.set_params(verbose=-1)
    return model


def weighted_step(estimator: Any) -> tuple[str, Any]:
    """`last_step`, but through any search for parameters, which hands on what `fit` is given."""
    prefix, last = last_step(estimator)
    if not any(each.__name__ == "BaseSearchCV" for each in type(last).__mro__):
        return prefix, last
    inner, last = weighted_step(last.estimator)
    return prefix + inner, last


def fit(estimator: Any, features: Any, outcome: Any, weights: Floats | None) -> None:
    """Fit in place. A pipeline's last step gets the weights, inside a search too."""
    from sklearn import config_context

    arguments = {} if weights is None else {f"{weighted_step(estimator)[0]}sample_weight": weights}
    # With routing switched on, a pipeline refuses weights that its steps have not asked for.
    with config_context(enable_metadata_routing=False):
        estimator.fit(features, outcome, **arguments)
