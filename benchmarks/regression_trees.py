"""The "boosting" regressor's trees against scikit-learn's and LightGBM's, all stopped early.

    python benchmarks/regression_trees.py   # needs lightgbm

The data are simulated. The first table has the root mean squared error of the fitted probability,
from 2,000 outcomes of 0 or 1. The second has the CPU seconds of a whole analysis.
"""

import time
import warnings

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor

import msinterv as msi
from machine_learning import NEVER, header, show
from time_varying import nonlinear_scenario

REGRESSORS = {
    "glm": "glm",
    "boosting": "boosting",
    "scikit-learn": HistGradientBoostingRegressor(max_depth=3, early_stopping=False),
    "LightGBM": LGBMRegressor(objective="cross_entropy", max_depth=3, n_jobs=1),
}
LOGITS = {
    "linear": lambda x, z: -1 + x / 2 + 0.3 * z,
    "U": lambda x, z: -2 + 0.6 * x**2 + 0.3 * z,
    "threshold": lambda x, z: -2 + 1.5 * (x > 0.8),
    "interaction": lambda x, z: -1 + x * np.where(z > 0.4, 1, -0.5),
}


def squared_error(choice, logit, seed, n=2000):
    rng = np.random.default_rng(seed)
    seen, unseen = (pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"]) for _ in range(2))
    outcomes = (rng.random(n) < expit(logit(**seen))).to_numpy(float)[:, None]
    is_name = isinstance(choice, str)
    regressor = (
        msi.get_regressor(choice) if is_name else msi.get_regressor("sklearn", estimator=choice)
    )
    fit = regressor.fit(seen, outcomes, np.ones(n), np.arange(n), seed)
    return np.mean((fit.predict(unseen)[:, 0] - expit(logit(**unseen))) ** 2)


def seconds(cohort, regressor):
    began = time.process_time()
    msi.estimate(cohort, NEVER, range(1, 7), regressor=regressor, folds=3, n_jobs=1)
    return time.process_time() - began


def main():
    warnings.simplefilter("ignore", msi.MsintervWarning)
    header("Logit", *REGRESSORS)
    for name, logit in LOGITS.items():
        errors = [
            [squared_error(each, logit, s) for s in range(10)] for each in REGRESSORS.values()
        ]
        show(name, *(f"{error:.3f}" for error in np.sqrt(np.mean(errors, axis=1))))
    cohort = nonlinear_scenario().cohort(5000, seed=1)
    header("Subjects", *REGRESSORS)
    taken = [[seconds(cohort, each) for each in REGRESSORS.values()] for _ in range(2)]
    show(f"{len(cohort):,}", *(f"{each:.2f}" for each in np.min(taken, axis=0)))


if __name__ == "__main__":
    main()
