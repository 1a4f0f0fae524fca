"""Person-time rows against a worked case, and the folds against a sort on every key."""

import attrs
import numpy as np
import pytest
from numba.core import caching
from numpy.testing import assert_allclose, assert_array_equal

import msinterv as msi
from msinterv_learners import NelsonAalen
from msinterv_learners.adaptive._person_time import PersonTime, TimeCuts
from msinterv_learners.adaptive._shared import split_groups
from msinterv_learners.adaptive._start import ConstantStart, FittedStart
from msinterv_learners.compiling import compiled
from stay_examples import simulated_stays, stays_of


def test_a_loop_is_compiled_where_no_cache_can_be_written(monkeypatch):
    def refuse(self):
        raise PermissionError

    def doubled(x):
        return 2 * x

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)  # noqa: SLF001
    loop = compiled(doubled)
    assert loop(21) == 42
    assert loop.signatures and loop.stats.cache_path is None


def test_a_stay_is_cut_into_rows_as_worked_by_hand():
    # The cuts at 1 and 2 after entry fall at 2.5 and 3.5 for the first, who enters after time 1.
    stays = stays_of([4, 0.5], [0, 0], entry=[1.5, 0], preempted=[1, 1])
    cuts = TimeCuts(np.array([1.0, 3.0]), np.array([1.0]), np.array([1.0, 2.0]))
    rows = PersonTime.of(stays, ConstantStart(rate=2.0, resolution=0.0), cuts)
    assert rows.stay.tolist() == [0, 0, 0, 0, 1]
    cells = np.transpose(np.unravel_index(rows.cell, cuts.shape))
    assert cells.tolist() == [[1, 1, 0], [1, 1, 1], [2, 1, 1], [2, 1, 2], [0, 0, 0]]
    assert_allclose(rows.exposure, [2, 1, 1, 1, 1])


def test_each_event_is_on_the_last_row_of_its_stay():
    stays = simulated_stays(tied=True)
    rows = PersonTime.of(
        stays, FittedStart.of(NelsonAalen().fit(stays, 0), stays), TimeCuts.of(stays, 8)
    )
    last = np.append(rows.stay[1:] > rows.stay[:-1], True)
    assert_array_equal(rows.event, last & stays.event[rows.stay])
    assert rows.event.sum() == stays.event.sum()


@pytest.mark.parametrize("cluster_size", [1, 2])
def test_groups_are_dealt_in_the_order_of_all_their_keys(cluster_size):
    random = np.random.default_rng(0)
    ended, event, x, level = random.integers(0, [[2], [2], [2], [4]], (4, 600))
    stays = stays_of(ended, event, x=x, g=level.astype(str))
    stays = attrs.evolve(stays, groups=np.arange(600) // cluster_size)
    keys = *msi.design_matrix(stays.covariates)[0].T, ended, event
    order = np.lexsort([np.bincount(stays.groups, each) for each in keys])[::-1]
    hands = np.random.default_rng(1).permuted(np.tile(range(3), (order.size // 3, 1)), axis=1)
    fold = split_groups(stays, 3, np.random.default_rng(1))
    assert_array_equal(fold[::cluster_size][order], hands.ravel())
