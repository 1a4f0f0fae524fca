"""One cause gives one warning, however many strategies, subgroups or models it touches."""

import msinterv as msi
from analysis_examples import estimate
from warning_examples import NATURAL, NEVER, read, rounded, told, years

DELAYS = {f"delay {k}": msi.DelayUntil(2 + k / 5) for k in range(8)}


def test_thin_support_for_many_strategies_is_one_short_warning():
    result = estimate(read(years(60, seed=1)), DELAYS, 3.8, learners="nelson_aalen")
    (warning,) = (each for each in result.warnings if "Thin support" in str(each))
    assert len(warning.interventions) > 4
    assert all(repr(name) in str(warning) for name in warning.interventions)
    assert str(warning).count("Thin support") <= 3
    assert str(warning).count("See diagnostics") == 1
    assert warning in result.contrast(*warning.interventions[-2:]).warnings


def test_strategies_with_the_same_evidence_share_a_sentence():
    frame = years(200, seed=1, event=0, after=0).assign(site=["a", "b"] * 100)
    (warning,) = estimate(read(frame), NEVER | NATURAL, 1, by="site").warnings
    assert str(warning).count("No events") == 1
    assert "'never' where site is 'b', 'natural' where site is 'a'" in str(warning)


def test_the_order_of_ties_is_asked_for_once():
    delays = {str(k): msi.DelayUntil(k) for k in (6, 7, 8)}
    (warning,) = estimate(read(rounded(years(1500, seed=1), 4)), NEVER | delays, 5).warnings
    assert set(warning.interventions) == {"never", *delays}


def test_times_in_the_wrong_unit_are_one_warning():
    delays = {str(k): msi.DelayUntil(k) for k in (30, 60, 90)}
    (warning,) = estimate(read(years(300, seed=1)), delays, 1).warnings
    assert warning.interventions == tuple(delays)


def test_a_redundant_covariate_is_named_once_for_all_its_models():
    frame = years(300, seed=1).eval("twice = 2 * x")
    (message,) = told(estimate(read(frame), NATURAL, 1))
    assert "'twice'" in message
    assert "'treatment', 'event'" in message
