"""Read R's public cohorts in one call each, and compare the natural course with survfit's.

python benchmarks/survfit.py

It needs Rscript, with the packages survival and etm.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import attrs
import pandas as pd

import msinterv as msi
from msinterv import Cohort, MultistateModel

COLUMNS = ["plug_in", "estimate", "se"]
ILLNESS = MultistateModel({"well": ["ill", "dead"], "ill": ["dead"]})
ENDS = ["death", "ltx", "withdraw"]
READERS = {
    "myeloid": lambda rows: Cohort.from_stays(
        rows, MultistateModel({"entry": ["SCT", "death"], "SCT": ["death"]}), to_state="event"
    ),
    "transplant": lambda rows: Cohort.from_wide(
        rows,
        MultistateModel({"waiting": ENDS}),
        time="futime",
        states={end: ("futime", "event", end) for end in ENDS},
    ),
    "mgus2": lambda rows: Cohort.from_wide(
        rows,
        ILLNESS,
        time="futime",
        states={"ill": ("ptime", "pstat"), "dead": ("futime", "death")},
    ),
    "rotterdam": lambda rows: Cohort.from_wide(
        rows, ILLNESS, time="dtime", states={"ill": ("rtime", "recur"), "dead": ("dtime", "death")}
    ),
    "sir.cont": lambda rows: Cohort.from_stays(
        rows, MultistateModel({0: [1, 2], 1: [2]}), stop="time"
    ),
}


def differences(cohort: Cohort, theirs: pd.DataFrame) -> pd.Series:
    """The largest over the states and times: in the plug-in, the estimate and its error."""
    gaps = []
    for state, expected in theirs.groupby("state"):
        ours = msi.estimate(
            cohort,
            {"as observed": msi.NaturalCourse()},
            times=expected["time"],
            estimand="occupation",
            outcome=cohort.model.initial if state == "(s0)" else state,
            learners="nelson_aalen",
            grid="exact",
        ).to_frame()
        gaps.append(ours[COLUMNS] - expected[["estimate", "estimate", "se"]].to_numpy())
    return pd.concat(gaps).abs().max()


def main() -> None:
    warnings.simplefilter("ignore", msi.MsintervWarning)
    table = {}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
        for name, read in READERS.items():
            cohort = read(msi.read_table(Path(folder, f"{name}.rds")))
            theirs = pd.read_csv(Path(folder, f"{name}.csv"))
            if name == "myeloid":
                # Three transplants fall on each of the first two times, and survfit counts them.
                first = attrs.evolve(cohort, ties="treatment_first")
                table[name, len(first), first.ties] = differences(first, theirs)
            table[name, len(cohort), cohort.ties] = differences(cohort, theirs)
    print(pd.DataFrame(table).T.to_string(float_format="{:.1e}".format))


if __name__ == "__main__":
    main()
