"""Whatever is derived from a result shows the warnings that bear on it, and no others."""

import html

import pytest

import msinterv as msi
from msinterv.simulation import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

# Nearly everyone is treated by time 2, so never treating has thin support there.
COHORT = Scenario(
    {"treatment": 1.6, "event": 0.3, "event_after_treatment": 0.3},
    covariates=lambda rng, n: {"site": rng.integers(2, size=n)},
    follow_up=3,
).cohort(200, seed=1)
STRATEGIES = {"early": msi.TreatFromStart(1), "never": "never", "natural": "natural_course"}
THIN = "Thin support for 'never' where site is 1"
DERIVED = {
    "difference": lambda result: result.contrast("early", "never"),
    "ratio": lambda result: result.contrast("never", "early", "ratio"),
    "between": lambda result: result.contrast("early", "never").between(1, 0),
    "estimand": lambda result: result.for_estimand("rmst"),
    "its contrast": lambda result: result.for_estimand("rmst").contrast("early", "never"),
    "frailty": lambda result: msi.frailty_check(result, "early", "never", strengths=[0]),
}


@pytest.fixture(scope="module")
def result():
    return msi.estimate(COHORT, STRATEGIES, [2], by="site", grid=12)


def shows(derived, text):
    """Whether the text is in the print-out, which must agree with the notebook's."""
    printed = text in " ".join(repr(derived).split())
    assert printed == (text in html.unescape(derived._repr_html_()))
    return printed


@pytest.mark.parametrize("derive", DERIVED.values(), ids=DERIVED)
def test_it_shows_the_warning(result, derive):
    derived = derive(result)
    assert any(THIN in str(each) for each in derived.warnings)
    assert shows(derived, THIN)


def test_a_warning_about_another_strategy_stays_behind(result):
    assert not shows(result.contrast("early", "natural"), THIN)
    assert not shows(msi.frailty_check(result, "early", "natural", strengths=[0]), THIN)


def test_a_warning_about_the_whole_analysis_goes_with_every_contrast():
    frame = Scenario({"treatment": 1, "event": 0.3, "event_after_treatment": 0.3}).frame(90)
    cohort = msi.Cohort.from_frame(frame.assign(clinic=frame.index % 5), cluster="clinic")
    assert shows(msi.estimate(cohort, STRATEGIES, [1]).contrast("early", "natural"), "5 clusters")


def test_a_timing_profile_shows_its_warnings():
    profile = msi.timing_profile(COHORT, centers=0.5, half_widths=0.3, time=2, reference="never")
    assert shows(profile, "Thin support for 'reference'")


def test_a_timing_profile_says_that_its_reference_is_only_a_plug_in():
    options = {"reference": msi.TreatAt(0.5), "bootstrap": 2, "grid": 12}
    profile = msi.timing_profile(COHORT, centers=0.5, half_widths=0.3, time=2, **options)
    assert shows(profile, "has no influence function")


def test_a_profile_and_a_frailty_check_say_why_a_ratio_is_missing():
    early = {"time": 1e-4, "scale": "ratio"}
    with pytest.warns(msi.SupportWarning, match="'reference' is 0 at time 0.0001"):
        profile = msi.timing_profile(COHORT, centers=1, half_widths=1, reference="never", **early)
    result = msi.estimate(COHORT, STRATEGIES, [1e-4])
    with pytest.warns(msi.SupportWarning, match="'never' is 0 at time 0.0001"):
        check = msi.frailty_check(result, "early", "never", strengths=[0.1], **early)
    assert shows(profile, "the ratio is missing")
    assert shows(check, "the ratio is missing")


def test_a_report_holds_each_warning_once_and_a_contrasts_own_too(tmp_path):
    result = msi.estimate(COHORT, STRATEGIES, [1e-4, 2], grid=12)
    result.report(tmp_path / "page.html", contrasts=[result.contrast("early", "never", "ratio")])
    page = html.unescape((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert page.count("Thin support for 'never'") == page.count("the ratio is missing") == 1
