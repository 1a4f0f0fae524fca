"""Drawing one covariate's missing values, given its predictors.

Each draw learns from a bootstrap sample of those who have the value, so that the imputations differ
by as much as the model is uncertain. Each returns a donor for each gap: a row with the value drawn.
"""

import math

import numpy as np

from msinterv._util.arrays import Floats, Ints

_DONORS = 10
# Predictions are compared to this share of the covariate's range. Their last digits depend on the
# processor and on a row's place in the matrix, and must not tell apart subjects who are alike.
_RESOLUTION = 1e-9
_NEWTON_COEFFICIENTS = 1000


def number(known: Floats, values: Floats, gaps: Floats, rng: np.random.Generator) -> Ints:
    """Predictive mean matching: a subject whose linear prediction is among the nearest.

    `known` and `gaps` are the standardised predictors of those with and without `values`.
    """
    sample = rng.integers(values.size, size=values.size)
    centred = known[sample] - known[sample].mean(axis=0)
    # The ridge is worth one subject. It is there for predictors that are collinear.
    gram = centred.T @ centred + np.eye(known.shape[1])
    slopes = np.linalg.solve(gram, centred.T @ (values[sample] - values[sample].mean()))
    slopes /= _RESOLUTION * (np.ptp(values) or 1.0)
    predicted, wanted = np.rint(known @ slopes)[sample], np.rint(gaps @ slopes)
    order = np.argsort(predicted, kind="stable")
    predicted, donors = predicted[order], min(_DONORS, math.ceil(values.size / 4))
    # The nearest donors lie within so many places on either side, in the order of the predictions.
    width = min(2 * donors, values.size)
    first = (predicted.searchsorted(wanted) - donors).clip(0, values.size - width)
    near = first[:, None] + np.arange(width)
    ranked = np.argsort(np.abs(predicted[near] - wanted[:, None]), axis=1, kind="stable")
    rows = np.arange(wanted.size)
    chosen = predicted[near[rows, ranked[rows, rng.integers(donors, size=rows.size)]]]
    # Subjects who are alike in every predictor are equally good donors, however many they are.
    low, high = predicted.searchsorted(chosen), predicted.searchsorted(chosen, "right")
    return sample[order[rng.integers(low, high)]]


def category(known: Floats, values: Floats, gaps: Floats, rng: np.random.Generator) -> Ints:
    """A level drawn from a multinomial logistic regression."""
    sample = rng.integers(values.size, size=values.size)
    levels, example, codes = np.unique(values[sample], return_index=True, return_inverse=True)
    if levels.size == 1 or not known.shape[1]:
        return rng.choice(sample, len(gaps))
    import sklearn
    from sklearn.linear_model import LogisticRegression

    # Before scikit-learn 1.6, this solver fits each level against the rest.
    multinomial = levels.size == 2 or not sklearn.__version__.startswith("1.5.")
    few = multinomial and levels.size * known.shape[1] <= _NEWTON_COEFFICIENTS
    model = LogisticRegression(solver="newton-cholesky" if few else "newton-cg")
    probabilities = model.fit(known[sample], codes).predict_proba(gaps).cumsum(axis=1)
    return sample[example[(probabilities[:, :-1] < rng.random((len(gaps), 1))).sum(axis=1)]]
