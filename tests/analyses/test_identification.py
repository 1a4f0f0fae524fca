"""The structural check of unmeasured shared causes."""

import pytest

import msinterv as msi

ILLNESS_DEATH = msi.MultistateModel.illness_death()
FIVE_STATES = msi.MultistateModel(
    {
        "waiting": ["treated", "progressed", "dead"],
        "progressed": ["treated late", "dead"],
        "treated": ["dead"],
        "treated late": ["dead"],
    }
)
EARLY, PROGRESS, LATE = (
    ("waiting", "treated"),
    ("waiting", "progressed"),
    ("progressed", "treated late"),
)


def broken(model, intervention, **latent):
    verdict = msi.check_identification(model, intervention, latent)
    assert bool(verdict) == verdict.valid == (not verdict.shared_causes)
    return [(each.latent, each.kept, each.relation) for each in verdict.shared_causes]


@pytest.mark.parametrize(
    ("affected", "expected"),
    [
        (["treatment"], []),
        (["event", "event_after_treatment"], []),
        (["treatment", "event"], [(("V",), "event", "competing")]),
        (["treatment", "event_after_treatment"], [(("V",), "event_after_treatment", "downstream")]),
        (["censoring", "event"], [(("V",), "event", "competing")]),
    ],
)
def test_illness_death(affected, expected):
    assert broken(ILLNESS_DEATH, msi.NeverTreat(), V=affected) == expected


def test_the_natural_course_changes_no_hazard():
    assert broken(ILLNESS_DEATH, msi.NaturalCourse(), V=["treatment", "event"]) == []


def test_the_verdict_names_the_shared_cause():
    verdict = msi.check_identification(ILLNESS_DEATH, "never", {"frailty": ["treatment", "event"]})
    assert "'frailty' drives both 'treatment' and the competing hazard 'event'" in repr(verdict)


def test_a_hazard_upstream_or_on_another_branch_does_no_harm():
    assert broken(FIVE_STATES, {LATE: "never"}, V=[LATE, PROGRESS, ("treated", "dead")]) == []


def test_a_hazard_that_is_intervened_on_too_is_not_kept():
    assert broken(FIVE_STATES, {EARLY: "never", LATE: "never"}, V=[EARLY, LATE]) == []
    assert broken(FIVE_STATES, {EARLY: "never"}, V=[EARLY, LATE]) == [
        (("V",), "progressed -> treated late", "downstream")
    ]


def test_two_variables_are_tied_together_by_a_shared_earlier_transition():
    death = ("progressed", "dead")
    assert broken(FIVE_STATES, {LATE: "never"}, V=[LATE], W=[PROGRESS, death]) == []
    assert broken(FIVE_STATES, {LATE: "never"}, V=[LATE, PROGRESS], W=[PROGRESS, death]) == [
        (("V", "W"), "progressed -> dead", "competing")
    ]


def test_event_stands_for_every_cause():
    model = msi.MultistateModel.competing_risks([1, 2])
    kept = [each[1] for each in broken(model, "never", V=["treatment", "event"])]
    assert kept == ["event:1", "event:2"]


def test_an_unknown_hazard_is_named():
    with pytest.raises(msi.DataError, match="Did you mean 'treatment'"):
        broken(ILLNESS_DEATH, "never", V=["treatmnt"])
