"""The Cox learner."""

import math
from collections.abc import Sequence
from typing import Literal

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners._arrays import Curves, Floats
from msinterv_learners._baseline import Baseline, since_entry, time_scale_is_known
from msinterv_learners._coefficients import Coefficients, estimate, standardise
from msinterv_learners._columns import as_names
from msinterv_learners._design import Design, design_of
from msinterv_learners._likelihood import Likelihood
from msinterv_learners._risk_sets import RiskSets
from msinterv_learners._strata import Strata

# Relative risks stay within exp(±this) of the largest one fitted, so no product can overflow.
_LOG_RISK_LIMIT = 300.0


@attrs.frozen(kw_only=True)
class Cox(msi.Learner):
    """Cox's proportional hazards model, with delayed entry, case weights and Efron's ties.

    A constant or collinear column is left out. Separation, or more coefficients than events,
    brings in a ridge penalty. The fit's notes say so, and name the columns.

    Parameters
    ----------
    formula
        The right-hand side in formulaic's syntax, such as "bs(age, df=4) + sex * entry_time".
        The default is every covariate that is not a stratum, and `entry_time` linearly. In the
        initial state `entry_time` is 0, and terms with a factor made of it alone are left out.
    strata
        Covariates, and perhaps "entry_time", whose every combination has its own baseline hazard.
    penalty
        The ridge penalty for each stay, on standardised columns: lifelines' `penalizer`.
    time_scale
        "baseline" for time since baseline, or "entry" for time since entry into the state.

    References
    ----------
    Efron (1977), The efficiency of Cox's likelihood function for censored data, JASA 72.
    """

    formula: str | None = None
    strata: tuple[str, ...] = attrs.field(default=(), converter=as_names)
    penalty: float = attrs.field(default=0.0, converter=float)
    time_scale: Literal["baseline", "entry"] = attrs.field(
        default="baseline", validator=time_scale_is_known
    )

    def __attrs_post_init__(self) -> None:
        if not 0 <= self.penalty < math.inf:
            raise msi.DataError(f"penalty must be finite and at least 0, not {self.penalty:g}.")
        if not isinstance(self.formula, str | None):
            raise msi.DataError(f'formula must be text such as "age + sex", not {self.formula!r}.')

    def fit(self, stays: msi.Stays, seed: int) -> msi.Hazard:
        strata = Strata.of(self.strata, stays)
        design = design_of(stays, self.formula, self.strata)
        from_entry = self.time_scale == "entry" and stays.delayed_entry
        risk_sets = RiskSets.of(since_entry(stays) if from_entry else stays, strata.codes(stays))
        # With a mean weight of 1, penalties and tolerances mean the same for any unit of weight.
        unit = stays.weights.mean()
        weights = stays.weights / unit
        matrix, center, scale = standardise(design.matrix(stays.covariates, stays.entry), weights)
        rows = risk_sets.rows
        likelihood = Likelihood(risk_sets, matrix.take(rows, axis=1), weights[rows])
        fitted = estimate(likelihood, list(design.names), self.penalty * len(stays))
        linear = fitted.values @ matrix
        top = linear[rows].max()
        risks = _relative_risks(linear - top)

        def jumps(sets: RiskSets) -> Floats:
            return Likelihood(sets, matrix[:0, sets.rows], weights[sets.rows]).jumps(
                risks[sets.rows]
            )

        return _CoxHazard(
            design=design,
            center=center,
            scale=scale,
            fitted=attrs.evolve(fitted, variances=fitted.variances / unit),
            top=top,
            baseline=Baseline.fit(stays, strata, jumps, from_entry=from_entry, risk_sets=risk_sets),
            notes=(*strata.notes(stays), *design.notes, *fitted.notes),
        )


def _relative_risks(linear: Floats) -> Floats:
    return np.exp(np.minimum(np.maximum(linear, -_LOG_RISK_LIMIT), _LOG_RISK_LIMIT))


@attrs.frozen(eq=False, repr=False, kw_only=True)
class _CoxHazard(msi.Hazard):
    _design: Design
    _center: Floats
    _scale: Floats
    _fitted: Coefficients
    _top: float
    _baseline: Baseline
    _notes: tuple[str, ...]

    def cumulative(self, covariates: pd.DataFrame, entry: Floats, times: Floats) -> Floats:
        return self.for_subjects(covariates)(entry, times)

    def for_subjects(self, covariates: pd.DataFrame) -> Curves:
        linear = self._design.linear(covariates, self._center, self._fitted.values / self._scale)
        baseline = self._baseline.for_subjects(covariates)

        def curves(entry: Floats, times: Floats) -> Floats:
            risks, found = _relative_risks(linear(entry) - self._top), baseline(entry, times)
            if len(found) == 1:
                return np.einsum("i,j->ij", risks, found[0])
            found *= risks[:, None]
            return found

        return curves

    @property
    def notes(self) -> Sequence[str]:
        return self._notes

    @property
    def converged(self) -> bool:
        return self._fitted.converged

    def summary(self) -> pd.DataFrame:
        """Each term's coefficient, model-based standard error and hazard ratio.

        The standard errors count a case weight as that many subjects. A term that was left out
        has the coefficient 0 and no standard error.
        """
        coefficients = self._fitted.values / self._scale
        with np.errstate(over="ignore"):
            columns = {
                "coefficient": coefficients,
                "se": np.sqrt(self._fitted.variances) / self._scale,
                "hazard_ratio": np.exp(coefficients),
                "penalised": self._fitted.penalised,
            }
        return pd.DataFrame(columns, index=pd.Index(self._design.names, name="term"))

    def __repr__(self) -> str:
        return f"Cox hazard\n{self.summary()}" if self._design.names else "Cox hazard with no terms"
