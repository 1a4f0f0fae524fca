import attrs
import numpy as np
import pytest

import msinterv as msi
from msinterv.testing import ContractError, check_estimand

DEEPER = msi.MultistateModel({"well": ["ill", "dead"], "ill": ["cured", "dead"], "cured": ["dead"]})
ALIVE = {"untreated": 1.0, "treated": 1.0}


@pytest.mark.parametrize("model", [None, DEEPER])
@pytest.mark.parametrize(
    "name", msi.plugins().query("plugin == 'msinterv_estimands' and kind == 'estimand'").name
)
def test_a_built_in_estimand_passes(name, model):
    if model is not None:
        model = msi.MultistateModel(
            {each: model.exits(each) for each in model.transient}, ["again"]
        )
    assert check_estimand(name, model=model) is None


@attrs.frozen
class Fixed(msi.Estimand):
    answer: object

    def rewards(self, model, outcome):
        return self.answer


def paying(label="Cost", **rewards):
    return Fixed(msi.Rewards(label=label, **rewards))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (Fixed({"event": 1.0}), "must return msi.Rewards"),
        (paying(on_entry={"treatd": 1.0}), "Did you mean 'treated'"),
        (paying(on_entry={"treated": np.inf}), "must be finite"),
        (paying(on_entry={"treated": "one"}), "raised TypeError"),
        (paying(), "same on every path"),
        (paying(on_entry={"untreated": 1.0}), "same on every path"),
        (paying("", per_time=ALIVE), "has no label"),
        (paying(per_time=ALIVE, clock=lambda t: np.exp(-t)), "not a finite, non-decreasing"),
        (paying(per_time=ALIVE, clock=np.cumsum), "depends on the other times"),
        (paying(at_time=ALIVE, clock=np.sqrt), "no `per_time` rewards"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_rewards_are_rejected_with_what_is_wrong(fault, message):
    with pytest.raises(AssertionError, match=f"The estimand Fixed .*{message}"):
        check_estimand(fault)


def test_an_estimand_for_one_model_is_checked_on_that_model():
    estimand = msi.get_estimand("time_in_state", weights={"well": 1.0, "ill": 0.6})
    with pytest.raises(ContractError, match="Pass the model="):
        check_estimand(estimand)
    check_estimand(estimand, model=DEEPER)


def test_an_estimand_may_name_the_event_of_the_illness_death_model():
    assert check_estimand(paying(on_entry={"event": 100.0})) is None
