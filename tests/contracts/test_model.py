"""States and transitions."""

import pytest

import msinterv as msi


def test_each_state_comes_before_those_that_can_follow_it():
    model = msi.MultistateModel({"ill": ["dead"], "well": ["dead", "ill"]})
    assert model.states == ("well", "ill", "dead")
    assert model.exits("well") == ("dead", "ill")


def test_illness_death_has_the_five_working_models():
    assert list(msi.MultistateModel.illness_death().roles) == [
        "treatment",
        "event",
        "censoring",
        "event_after_treatment",
        "censoring_after_treatment",
    ]


@pytest.mark.parametrize(
    ("exits", "message"),
    [
        ({"well": ["well", "dead"]}, "among its own exits.*recurrent="),
        ({"well": "dead"}, "must be a list"),
        ({"well": ["dead", "dead"]}, "listed twice"),
        ({"well": ["dead", "censored"]}, "cannot be a state"),
        ({}, "no transitions"),
    ],
)
def test_a_graph_that_cannot_be_a_model_is_refused(exits, message):
    with pytest.raises(msi.DataError, match=message):
        msi.MultistateModel(exits)
