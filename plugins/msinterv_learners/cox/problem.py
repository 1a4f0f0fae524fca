"""A proportional hazards model: its data, and the hazard that its coefficients give."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Curves, Floats, Ints
from msinterv_learners.baseline import Baseline, since_entry
from msinterv_learners.cox.coefficients import Coefficients, estimate, indicator_scales, standardise
from msinterv_learners.cox.large_categories import LargeCategories
from msinterv_learners.cox.likelihood import Likelihood
from msinterv_learners.design.for_hazards import HazardDesign
from msinterv_learners.fitted import Fitted
from msinterv_learners.indicators import Indicators, other_rows
from msinterv_learners.risk_sets import RiskSets
from msinterv_learners.strata import Strata
from msinterv_learners.subjects import has_entry_time, subject_shares

# Relative risks stay within exp(±this) of the largest one fitted, so no product can overflow.
_LOG_RISK_LIMIT = 300.0


@attrs.frozen(eq=False)
class CoxProblem:
    """Stays with their risk sets and their standardised design, `(columns, stays)`.

    Many-level `categories` are held as codes, and `matrix` has the other columns. Both are in the
    order of the risk sets' rows, followed by the stays that are `never_at_risk`. Case weights are
    divided by `unit`, their mean over the subjects, so that penalties and tolerances do not depend
    on it.
    """

    stays: msi.Stays
    strata: Strata
    design: HazardDesign
    from_entry: bool
    risk_sets: RiskSets
    never_at_risk: Ints
    subjects: int
    unit: float
    matrix: Floats
    categories: list[Indicators]
    center: Floats
    scale: Floats

    @classmethod
    def of(
        cls,
        stays: msi.Stays,
        formula: str | None,
        by: tuple[str, ...],
        from_entry: bool,
        kind: type[RiskSets] = RiskSets,
    ) -> Self:
        strata, design = Strata.of(by, stays), HazardDesign.of(stays, formula, by)
        from_entry = from_entry and has_entry_time(stays)
        risk_sets = kind.of(since_entry(stays) if from_entry else stays, strata.codes(stays))
        never_at_risk = other_rows(len(stays), [risk_sets.rows])
        weights = subject_shares(stays)
        subjects = round(weights.sum())
        weights *= stays.weights
        unit = weights.sum() / subjects
        weights /= unit
        matrix, categories = design.compact(stays.covariates, stays.entry)
        center, scale = np.empty((2, len(design.names)))
        rows = other_rows(scale.size, [each.rows for each in categories])
        center[rows], scale[rows] = standardise(matrix, weights)
        for each in categories:
            center[each.rows], scale[each.rows] = indicator_scales(each, weights)
        order = np.append(risk_sets.rows, never_at_risk)
        if order.size > len(stays):
            # Person-periods have several rows for a stay.
            matrix = matrix.take(order, axis=1)
        else:
            for column in matrix:
                column[:] = column[order]
        return cls(
            stays=stays,
            strata=strata,
            design=design,
            from_entry=from_entry,
            risk_sets=risk_sets,
            never_at_risk=never_at_risk,
            subjects=subjects,
            unit=unit,
            matrix=matrix,
            categories=[each.take(order) for each in categories],
            center=center,
            scale=scale,
        )

    def likelihood(
        self, dense: type[Likelihood] = Likelihood, coded: type[LargeCategories] = LargeCategories
    ) -> Likelihood:
        """Cox's likelihood or another, of the class `coded` if there are large categories."""
        rows = self.risk_sets.rows
        data = self.risk_sets, self.matrix[:, : rows.size], self.weights(rows)
        if not (self.categories and rows.size):
            return dense(*data)
        categories = [each.take(slice(rows.size)) for each in self.categories]
        return coded(*data, categories, self.center, self.scale)

    def weights(self, rows: Ints) -> Floats:
        """The case weights of these stays, divided by `unit`."""
        return self.stays.weights[rows] / self.unit

    def solve(self, penalty: float) -> Coefficients:
        """The coefficients under a ridge `penalty` for each subject."""
        names = list(self.design.names)
        return estimate(self.likelihood(), names, penalty, self.subjects, self.unit)

    def linear(self, values: Floats) -> Floats:
        """`(stays,)`: the linear predictor of the standardised columns, in the matrix's order."""
        rows = other_rows(values.size, [each.rows for each in self.categories])
        linear, effects = values[rows] @ self.matrix, values / self.scale
        for each in self.categories:
            linear += each.centred(effects, self.center)
        return linear

    def hazard(self, fitted: Coefficients) -> msi.Hazard:
        """The hazard with these coefficients and Efron's baseline."""
        risks = self.linear(fitted.values)
        top = risks[: self.risk_sets.rows.size].max()
        risks[np.append(self.risk_sets.rows, self.never_at_risk)] = _relative_risks(risks - top)

        def jumps(sets: RiskSets) -> Floats:
            no_columns = np.empty((0, sets.rows.size))
            return Likelihood(sets, no_columns, self.weights(sets.rows)).jumps(risks[sets.rows])

        return _CoxHazard.of(self, fitted, jumps, top=top)


def _relative_risks(linear: Floats) -> Floats:
    return np.exp(np.minimum(np.maximum(linear, -_LOG_RISK_LIMIT), _LOG_RISK_LIMIT))


@attrs.frozen(eq=False, repr=False, kw_only=True)
class RegressionHazard(Fitted):
    """A baseline and a linear predictor: what a fitted Cox and pooled logistic model share."""

    name: ClassVar[str]
    ratio_name: ClassVar[str]

    _design: HazardDesign
    _center: Floats
    _scale: Floats
    _fitted: Coefficients
    _baseline: Baseline

    @classmethod
    def of(
        cls,
        problem: CoxProblem,
        fitted: Coefficients,
        jumps: Callable[[RiskSets], Floats],
        **more: Any,
    ) -> Self:
        """`jumps` gives the baseline's value at each event time of some risk sets."""
        stays, strata = problem.stays, problem.strata
        return cls(
            design=problem.design,
            center=problem.center,
            scale=problem.scale,
            fitted=fitted,
            baseline=Baseline.fit(
                stays, strata, jumps, from_entry=problem.from_entry, risk_sets=problem.risk_sets
            ),
            converged=fitted.converged,
            notes=(*strata.notes(stays), *problem.design.notes, *fitted.notes),
            **more,
        )

    def _linear(self, covariates: pd.DataFrame) -> Callable[[Floats], Floats]:
        """From these subjects' entry times to their linear predictors."""
        return self._design.linear(covariates, self._center, self._fitted.values / self._scale)

    def summary(self) -> pd.DataFrame:
        """Each term's coefficient, model-based standard error, and hazard ratio or odds ratio.

        The standard errors count a case weight as that many subjects. A term that was left out
        has the coefficient 0 and no standard error.
        """
        return self._fitted.table(self._design.names, self._scale, self.ratio_name)

    def __repr__(self) -> str:
        return self.name + (f"\n{self.summary()}" if self._design.names else " with no terms")


@attrs.frozen(eq=False, repr=False, kw_only=True)
class _CoxHazard(RegressionHazard):
    name, ratio_name = "Cox hazard", "hazard_ratio"

    _top: float

    def for_subjects(self, covariates: pd.DataFrame) -> Curves:
        linear = self._linear(covariates)
        baseline = self._baseline.for_subjects(covariates)

        def curves(entry: Floats, times: Floats) -> Floats:
            risks, found = _relative_risks(linear(entry) - self._top), baseline(entry, times)
            if len(found) == 1:
                return np.einsum("i,j->ij", risks, found[0])
            found *= risks[:, None]
            return found

        return curves

    def proportional(self, covariates: pd.DataFrame) -> tuple[Floats, Ints] | None:
        if self._baseline.split or not self._design.is_additive_in_entry:
            return None
        logs = self._linear(covariates)(np.zeros(len(covariates))) - self._top
        # Near their limit, relative risks are cut off and so are not proportional.
        if not np.abs(logs).max() < _LOG_RISK_LIMIT / 10:
            return None
        return np.exp(logs), self._baseline.strata.by_covariates(covariates)
