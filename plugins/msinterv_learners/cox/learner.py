"""The Cox learner, and the options of a regression on the hazard."""

import math
from collections.abc import Sequence
from typing import Literal

import attrs

import msinterv as msi
from msinterv_learners.columns import as_names, used_by
from msinterv_learners.cox.problem import CoxProblem
from msinterv_learners.validators import is_formula, is_time_scale


@attrs.frozen(kw_only=True)
class HazardRegression(msi.Learner):
    """The options that the Cox and the pooled logistic learners share."""

    formula: str | None = attrs.field(default=None, validator=is_formula)
    strata: tuple[str, ...] = attrs.field(default=(), converter=as_names)
    penalty: float = attrs.field(default=0.0, converter=float)
    time_scale: Literal["baseline", "entry"] = attrs.field(
        default="baseline", validator=is_time_scale
    )

    def __attrs_post_init__(self) -> None:
        if not 0 <= self.penalty < math.inf:
            raise msi.DataError(f"penalty must be finite and at least 0, not {self.penalty:g}.")

    def _described(self, models: str, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        kind = "stratified " * bool(self.strata) + "ridge-penalised " * bool(self.penalty)
        clock = " in the time since entering the state" * (self.time_scale == "entry")
        return f"{kind}{models}{clock}", [*used_by(self.formula, covariates), *self.strata]


@attrs.frozen(kw_only=True)
class Cox(HazardRegression):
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
        The ridge penalty for each subject, on standardised columns: lifelines' `penalizer`.
    time_scale
        "baseline" for time since baseline, or "entry" for time since entry into the state.

    Notes
    -----
    A term of the formula may depend only on the subject's own row, and must be finite in the data.
    If it is not finite at a hypothetical entry, as `log(entry_time)` is at 0, it takes the end of
    its fitted range, with a warning. Beyond that range `cr()` is linear and `bs()` is level.

    The penalty for separation is a standard normal prior on the log hazard ratio for one standard
    deviation, and acts only on the coefficients that diverge. A level that a fit never sees gets
    the average effect of the others, or with a formula the effect of the reference level. A
    category with many levels is cheap as a term of its own, but not in an interaction.

    The standard errors in a fit's `summary()` count a case weight as that many subjects, and ignore
    clusters. The estimate's own standard errors do not use them.

    References
    ----------
    Efron (1977), The efficiency of Cox's likelihood function for censored data, JASA 72.
    """

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        return self._described("Cox models", covariates)

    def fit(self, stays: msi.Stays, seed: int) -> msi.Hazard:
        problem = CoxProblem.of(stays, self.formula, self.strata, self.time_scale == "entry")
        return problem.hazard(problem.solve(self.penalty))
