import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msinterv as msi
from msinterv_learners import NelsonAalen
from stay_examples import curves, simulated_stays, stays_of

NOBODY = pd.DataFrame(index=[0])


def survival(hazard, covariates, entry, times):
    return np.exp(-curves(hazard, covariates, entry, times))


def test_entry_and_exit_are_at_risk_but_a_preempted_exit_is_not():
    stays = stays_of(
        exit=[0, 1, 1, 1, 2, 3],
        event=[1, 1, 0, 0, 1, 0],
        entry=[0, 1, 0, 0, 0, 2],
        preempted=[0, 0, 1, 0, 0, 0],
    )
    hazard = NelsonAalen().fit(stays, 0)
    # One of 4 at time 0, one of 3 at time 1, and one of 2 at time 2.
    assert_allclose(survival(hazard, NOBODY, 0, [0, 0.5, 1, 2, 9]), [[0.75, 0.75, 0.5, 0.25, 0.25]])
    assert_allclose(survival(hazard, NOBODY, 1, [0, 1, 2]), [[1, 2 / 3, 1 / 3]])


@pytest.mark.parametrize("spread", [0, 1, 30])
def test_steps_equal_direct_sums_for_any_weights(spread):
    stays = simulated_stays(80, tied=True)
    weights = np.exp(spread * np.random.default_rng(1).normal(size=80))
    hazard = NelsonAalen().fit(attrs.evolve(stays, weights=weights), 0)
    for time in np.unique(stays.exit[stays.event]):
        fails = stays.event & (stays.exit == time)
        lives = (stays.start < time) & (time <= stays.stop) & ~fails
        with np.errstate(divide="ignore"):
            jump = min(np.log1p(weights[fails].sum() / weights[lives].sum()), msi.CERTAIN)
        assert curves(hazard, NOBODY, time, [time]).item() == pytest.approx(jump, 1e-7, 0)


def test_a_risk_set_that_empties_is_certain_and_later_entrants_start_afresh():
    stays = stays_of(
        [1, 1, 3, 4, 4], [1, 1, 1, 0, 0], entry=[0, 0, 2, 2, 2], weights=[0.1, 0.2, 0.3, 0.7, 0.2]
    )
    hazard = NelsonAalen().fit(stays, 0)
    assert curves(hazard, NOBODY, 0, [1]).item() == msi.CERTAIN
    assert_allclose(survival(hazard, NOBODY, 2, [4]), 0.75)


def test_each_stratum_is_fitted_as_if_alone():
    stays = simulated_stays(300, tied=True, weighted=True)
    stays = stays.take(stays.entry < 3)
    hazard = NelsonAalen(strata=["entry_time", "g"]).fit(stays, 0)
    times = np.arange(12.0)
    together = curves(hazard, stays.covariates, stays.entry, times)
    for (group, entry), rows in stays.covariates.groupby(["g", stays.entry], observed=True):
        alone = curves(NelsonAalen().fit(stays.take(rows.index), 0), rows, entry, times)
        assert_allclose(together[rows.index], alone, atol=1e-11)
        assert_allclose(curves(hazard, stays.covariates, entry, times)[rows.index], alone, 0, 1e-11)
        assert hazard.summary().stays[f"g={group}, entry_time={entry:g}"] == len(rows)


def test_an_unseen_level_gets_the_pooled_hazard_and_a_note():
    stays = simulated_stays()
    fold = stays.take((stays.covariates.g != "b").to_numpy())
    hazard = NelsonAalen(strata="g").fit(fold, 0)
    unseen = stays.covariates.query("g == 'b'")
    pooled = curves(NelsonAalen().fit(fold, 0), unseen, 0.5, [1, 2])
    assert_allclose(curves(hazard, unseen, 0.5, [1, 2]), pooled)
    assert "'g'" in hazard.notes[0] and "pooled" in hazard.notes[0]


def test_an_unseen_number_warns_when_it_is_met():
    hazard = NelsonAalen(strata="dose").fit(stays_of([1, 2], [1, 0], dose=[0, 1]), 0)
    with pytest.warns(msi.WorkingModelWarning, match="'dose'.*pooled"):
        assert_allclose(survival(hazard, pd.DataFrame({"dose": [2.0]}), 0, [1]), 0.5)


def test_an_unseen_entry_time_stays_in_its_covariates_stratum():
    stays = simulated_stays(tied=True)
    fine, coarse = (NelsonAalen(strata=by).fit(stays, 0) for by in (["g", "entry_time"], "g"))
    question = stays.covariates, 0.5, [1, 3, 6]
    assert_allclose(curves(fine, *question), curves(coarse, *question))


def test_a_continuous_stratum_is_noted():
    assert "200 strata of 200" in NelsonAalen(strata="x").fit(simulated_stays(), 0).notes[0]


def test_time_since_entry_ignores_rounding_in_the_subtraction():
    entry = np.array([0.1, 0.7, 1e3 + 0.1, 0.3])
    stays = stays_of(entry + np.array([0.2, 0.2, 0.2, 0.5]), [1, 1, 0, 0], entry=entry)
    assert np.unique(stays.exit - stays.entry).size == 4
    hazard = NelsonAalen(time_scale="entry").fit(stays, 0)
    for start in (0.0, 0.1, 0.7, 5e3 + 0.7):
        times = start + np.array([-0.1, 0, 0.1999, 0.2, 1])
        assert_allclose(survival(hazard, NOBODY, start, times), [[1, 1, 1, 0.5, 0.5]])


def test_bad_options_are_refused():
    with pytest.raises(msi.DataError, match="Did you mean 'entry_time'"):
        NelsonAalen(strata="entrytime").fit(simulated_stays(), 0)
    with pytest.raises(msi.DataError, match="time_scale must be"):
        NelsonAalen(time_scale="treatment")
