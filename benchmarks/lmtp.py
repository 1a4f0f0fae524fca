"""Agreement with R's lmtp, on simulated periods in which treatment goes on and off.

It needs Rscript with lmtp, as from conda-forge's r-lmtp. The project does not depend on either.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from scipy.special import expit

import msinterv as msi
from _studies import markdown
from msinterv.simulation import Scenario

PERIODS, ON = 4, msi.Assign("A")
STRATEGIES = {
    "always": msi.Sustained(ON),
    "never": msi.Sustained(msi.Assign("none")),
    "start, then as observed": ON,
    "always, unless marker >= 1": msi.Sustained(ON, unless="marker >= 1"),
}
SCENARIO = Scenario(
    {
        ("none", "A"): lambda marker: expit(-1.2 + 0.7 * marker),
        ("A", "none"): lambda marker: expit(-1.2 - 0.5 * marker),
        "event": lambda x, marker, treatment: expit(
            -2.3 + 0.7 * marker + 0.3 * x - 0.6 * (treatment == "A")
        ),
    },
    first_treatment={"A": lambda marker: expit(0.6 * marker)},
    covariates=lambda rng, n: {"x": rng.normal(size=n), "marker": rng.normal(size=n)},
    update=lambda rng, marker, treatment: {
        "marker": rng.normal(0.7 * marker + 0.2 - 0.5 * (treatment == "A"), 0.6)
    },
    periods=PERIODS,
)


def as_wide(rows):
    """One row a subject. The outcome stays 1 after the event, and nobody is lost."""
    columns = {"L": rows["marker"], "A": (rows["treatment"] == "A") * 1, "Y": rows["event"]}
    long = pd.DataFrame(columns | {"C": 1}).set_index([rows["id"], rows["period"]])
    wide = long.unstack().fillna({("Y", period): 1 for period in range(PERIODS)})
    wide.columns = [f"{name}_{period}" for name, period in wide.columns]
    return wide.assign(x=rows.groupby("id")["x"].first())


def from_lmtp(rows, rscript):
    with tempfile.TemporaryDirectory() as folder:
        table, answer = Path(folder, "wide.csv"), Path(folder, "answer.csv")
        as_wide(rows).to_csv(table, index=False)
        subprocess.run([rscript, Path(__file__).with_suffix(".R"), table, answer], check=True)
        return pd.read_csv(answer)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--subjects", type=int, default=10_000)
    args = parser.parse_args()
    rows = SCENARIO.frame(args.subjects, seed=1)
    cohort = msi.Cohort.from_periods(
        rows, treatment="treatment", covariates=["x"], time_varying=["marker"]
    )
    tables = (
        SCENARIO.truth(STRATEGIES, PERIODS, n=1_000_000).to_frame(),
        msi.estimate(cohort, STRATEGIES, PERIODS).to_frame(),
        from_lmtp(rows, args.rscript),
    )
    lines = [
        {
            "Strategy": ours.intervention,
            "Truth": f"{true.truth:.4f}",
            "msinterv (SE)": f"{ours.estimate:.4f} ({ours.se:.4f})",
            "lmtp (SE)": f"{theirs.estimate:.4f} ({theirs.se:.4f})",
        }
        for true, ours, theirs in zip(*(each.itertuples() for each in tables), strict=True)
    ]
    print(markdown(lines))
