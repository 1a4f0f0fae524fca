import warnings

import pytest

import msinterv as msi
from display_examples import FIVE_STATES, walked


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    """The first analysis says that it is compiling, which no test's output should have."""
    strategy = {("progressed", "treated late"): msi.TreatFromStart(1.0)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.MsintervWarning)
        msi.estimate(walked(FIVE_STATES), {"": strategy}, [1.0], grid=8)
