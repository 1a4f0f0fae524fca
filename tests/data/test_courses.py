import numpy as np
import pandas as pd
import pytest

import msinterv as msi

FRAME = pd.DataFrame(
    {"time": [5, 6, 7, 8], "event": [1, 0, 1, 0], "treatment_time": [np.nan, 2, np.nan, 3]}
)


@pytest.mark.parametrize(
    "picked", [[1, 3], [-3, -1], [False, True, False, True], np.array([1, 3], dtype=np.uint8)]
)
def test_subjects_who_are_picked_in_any_of_numpys_ways_keep_all_their_stays(picked):
    some = msi.Cohort.from_frame(FRAME).take(picked)
    assert some.ids.tolist() == [1, 3]
    assert some.sojourns["untreated"].exit.tolist() == [2, 3]
    assert some.sojourns["treated"].subject.tolist() == [0, 1]
    assert some.sojourns["treated"].exit.tolist() == [6, 8]
