"""A formula's spellings, which the hazards and the value regressions share."""

import re

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import msinterv as msi
from stay_examples import curves, simulated_stays

STAYS = simulated_stays(delayed=False)
WAIT, Y = np.random.default_rng(1).uniform(1, 2, (2, 200))
ODD = {"wait.time": WAIT, "cd4 count": WAIT, "class": WAIT, "center": WAIT}
STAYS = attrs.evolve(STAYS, covariates=STAYS.covariates.assign(y=Y, wait=WAIT, **ODD))


def hazard(formula):
    fit = msi.get_learner("cox", formula=formula).fit(STAYS, 0)
    return curves(fit, STAYS.covariates[:5], 0, [1]), fit.notes


def value(formula):
    arguments = STAYS.covariates, 1.0 * STAYS.event[:, None], STAYS.weights, STAYS.groups, 0
    fit = msi.get_regressor("glm", formula=formula).fit(*arguments)
    return fit.predict(STAYS.covariates[:5]), fit.notes


pytestmark = pytest.mark.parametrize("fitted", [hazard, value])


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ("factor(g)", "C(x)", "C(g)"),
        ("x + as.factor(g)", "C(x)", "x + C(g)"),
        ("splines::ns(x, 3)", "cr(x, df=3)", "cr(x, df=3)"),
        ("tanh(x)", "np.tanh(x)", "np.tanh(x)"),
        ("I(x^2)", "I(x**2)", "I(x**2)"),
        ("bs(x, knots=c(0, 1))", "knots=[", "bs(x, knots=[0, 1])"),
        ("poly(x, 2, raw=TRUE)", "Write True", "poly(x, 2, raw=True)"),
        ("cut(x, 3)", "C(np.digitize(x, [", "C(np.digitize(x, [0, 1]))"),
        ("ifelse(x > 0, 1, 0)", "np.where(x > 0, 1, 0)", "np.where(x > 0, 1, 0)"),
        ("I(g %in% 'a')", "x.isin([", "I(g.isin(['a']))"),
        ("I(x > 0 && y > 1.5)", "(x > 0) & ", "I((x > 0) & (y > 1.5))"),
        ("log(y, 2)", "log2(x)", "log2(y)"),
        ("x + (1 | g)", "cluster=", "x"),
        ("Surv(time, event) ~ x", "right-hand side", "~ x"),
        ("x + .", "Name the covariates", "x + y"),
        ("x + cd4 count", "`cd4 count`", "x + `cd4 count`"),
    ],
)
def test_another_spelling_is_refused_with_one_that_works(fitted, wrong, advice, right):
    with pytest.raises(msi.DataError, match=re.escape(advice)):
        fitted(wrong)
    assert not fitted(right)[1]


def test_strata_are_sent_to_the_option_where_there_is_one(fitted):
    with pytest.raises(msi.DataError, match='strata="x"' if fitted is hazard else r"C\(x\)"):
        fitted("x + strata(g)")


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("sqrt(y)", "I(y**0.5)"),
        ("center + center(x)", "wait + x"),
        ("scale(x, center=False) + center(center)", "x + wait"),
        ("I(`class` * `wait.time`)", "I(wait**2)"),
    ],
)
def test_a_formula_gives_the_fit_of_its_plain_form(fitted, formula, plain):
    assert_allclose(fitted(formula)[0], fitted(plain)[0], rtol=1e-6)


def test_a_power_that_only_crosses_a_name_with_itself_gets_a_note(fitted):
    assert "Write I(y**2)" in fitted("y + y^2")[1][0]
    assert not fitted("(x + y)**2 + I(y**2)")[1]
