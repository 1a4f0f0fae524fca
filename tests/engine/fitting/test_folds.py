"""Cross-fitting, seen through a learner that records what it is given."""

import attrs
import numpy as np
import pandas as pd
import pytest

import msinterv as msi
import uncensored
from msinterv.engine.fitting.folds import content_rank

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

FRAME = uncensored.frame().assign(event=lambda frame: (frame["weight"] < 2).astype(int))


@attrs.define
class Recorder(msi.Learner):
    needs_cross_fitting: bool = False
    seen: list = attrs.field(factory=list)

    def fit(self, stays, seed):
        self.seen.append(stays)
        return msi.get_learner("nelson_aalen").fit(stays, seed)


def held_out(frame=FRAME, cluster=None, **options):
    recorder = Recorder(needs_cross_fitting=True)
    cohort = msi.Cohort.from_frame(frame, covariates=["x"], cluster=cluster)
    msi.estimate(
        cohort, uncensored.INTERVENTIONS, [1, 2], learners={"treatment": recorder}, **options
    )
    return [FRAME[~FRAME["x"].isin(stays.covariates["x"])] for stays in recorder.seen]


def test_each_working_model_is_fitted_once_for_all_interventions_and_times():
    recorder = Recorder()
    cohort = msi.Cohort.from_frame(FRAME, covariates=["site"])
    msi.estimate(cohort, uncensored.INTERVENTIONS, [1, 2], learners=recorder, by="site")
    assert sorted(stays.role for stays in recorder.seen) == sorted(cohort.model.roles)


def test_an_adaptive_learner_gets_five_folds_balanced_on_treatment_and_event():
    folds = held_out()
    assert len(folds) == 5
    assert sorted(np.concatenate([fold.index for fold in folds])) == list(FRAME.index)
    counts = [fold.groupby([fold["treatment_time"].notna(), "event"]).size() for fold in folds]
    assert np.ptp(counts, axis=0).max() <= 1


def test_no_cluster_is_split():
    clinics = [set(fold["clinic"]) for fold in held_out(cluster="clinic", folds=4)]
    assert sum(map(len, clinics)) == len(set.union(*clinics)) == 30


def test_the_folds_depend_on_the_seed_and_not_on_the_order_of_the_rows():
    first, shuffled, other = (
        [set(fold.index) for fold in held_out(frame, seed=seed)]
        for frame, seed in ((FRAME, 1), (FRAME.sample(frac=1, random_state=0), 1), (FRAME, 2))
    )
    assert first == shuffled != other


@pytest.mark.parametrize("distinct_times", [1, 12, 200, 10**9])
def test_subjects_are_ranked_by_time_then_by_event_then_by_covariate(distinct_times):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "time": rng.integers(distinct_times, size=200) + 1.0,
            "event": rng.integers(2, size=200),
            "x": rng.integers(5, size=200),
            "treatment_time": np.nan,
        }
    )
    rows = list(frame[["time", "event", "x"]].itertuples(index=False))
    rank = content_rank(msi.Cohort.from_frame(frame, covariates=["x"]))
    assert np.argsort(rank).tolist() == sorted(range(200), key=rows.__getitem__)
