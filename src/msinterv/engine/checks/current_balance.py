"""Imbalance in the covariates that change, which the weights at a report time cannot show."""

from collections.abc import Iterator, Sequence

import numpy as np

from msinterv._util.arrays import Floats, ratio
from msinterv._util.frames import as_frame
from msinterv._util.text import in_a_row
from msinterv.contracts import registry
from msinterv.contracts.learner import design_matrix
from msinterv.engine.analysis import Analysis
from msinterv.engine.checks.weights import ERRORS, IMBALANCE, WEIGHTING_FAILS, WRONG_MODEL
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.history.models import RowModel
from msinterv.engine.history.row_hazards import between_ticks
from msinterv.errors import MsintervWarning, SupportWarning


def about_current_balance(
    analysis: Analysis, fits: Fits, warnings: Sequence[MsintervWarning]
) -> Iterator[MsintervWarning]:
    """Compare those who change treatment, or are censored, with whom the model expects to.

    The default learners make the two agree on every covariate's mean, and are not tried.
    """
    models, problems = fits.models, []
    if models is None or analysis.cohort.history is None:
        return
    if any(str(each).startswith(WEIGHTING_FAILS) for each in warnings):
        return
    defaults = [registry.bundled_learner(name) for name in ("cox", "logistic")]
    for role, which in models.by_role.items():
        if which.is_at_time_zero or role in models.idle or not models.sizes[role][1]:
            continue
        if analysis.learner_for(role, role in models.discrete) not in defaults:
            sizes, names = _differences(analysis, fits, which)
            if sizes.any():
                at = int(sizes.argmax())
                problems.append(f"{sizes[at]:.2f} in {names[at]!r} for {role!r}")
    models.forget_rows()
    if problems:
        yield SupportWarning(
            f"{WEIGHTING_FAILS} for the covariates that change. Those who change treatment or are "
            "censored differ from whom the working model expects to, by a standardised difference "
            f"of {in_a_row(problems)}. {WRONG_MODEL}",
            gist="The estimates may be biased: weighting does not remove the differences between "
            "those who kept to a strategy and those who did not.",
        )


def _differences(analysis: Analysis, fits: Fits, which: RowModel) -> tuple[Floats, Sequence[str]]:
    """For each current value: the size of its standardised difference if notable, and else 0."""
    models, history = fits.models, analysis.cohort.history
    assert models is not None and history is not None
    risk, expected = models.at_risk(which), []
    subject = risk.cell.subject[risk.rows]
    folds = models.of_subjects(which, analysis.splits[0])[subject]
    order = np.argsort(folds, kind="stable")
    for fold in np.unique(folds).tolist():
        own, fit = folds == fold, fits.current[0, fold][which.role]
        ticks = risk.first[own], risk.stop[own] - 1, risk.stop[own]
        during, last = between_ticks(models, which, fit, risk.cell, risk.rows[own], *ticks)
        expected.append(during - np.expm1(-last))
    current = models.source.covariates(risk.cell, risk.rows[order])
    design, names = design_matrix(as_frame({k: current[k] for k in history.values}, order.size))
    cases = models.source.cohort.weights[subject[order]]
    seen, fitted = cases * risk.event[order], cases * np.concatenate(expected)
    if not fitted.any():
        return np.zeros(len(names)), names
    centred = design - np.average(design, axis=0, weights=fitted)
    spread = np.sqrt(np.average(centred**2, axis=0, weights=fitted))
    sizes = np.abs(ratio(seen @ centred / seen.sum(), spread * (np.ptp(design, axis=0) > 0), 0.0))
    # A rare value's observed variance exceeds its expected one when it does come by chance.
    variance = np.maximum((cases * fitted) @ centred**2, (cases * seen) @ centred**2)
    errors = ratio(np.sqrt(variance) / seen.sum(), spread, np.inf)
    return sizes * (sizes > np.maximum(IMBALANCE, ERRORS * errors)), names
