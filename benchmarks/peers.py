"""Always against never treat, beside pySEQTarget and R's lmtp, on the same simulated tables.

Each program gets one core, and its time is CPU seconds from the table to the risks after 12 months.
pySEQTarget gives no standard errors. Neither peer is a dependency: install pySEQTarget 0.14.3 in
any Python, and lmtp from CRAN or conda-forge. Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import msinterv as msi
from _studies import markdown
from trials import HORIZON, MONTHS, cohort_of, simulated

STRATEGIES = {"always": msi.Sustained(msi.Assign(True)), "never": msi.Sustained(msi.Assign(False))}
# The persons, the trials and the months of data.
CASES = {
    "one trial of 20,000": (20_000, 1, HORIZON),
    "25 trials of 4,000": (4_000, 25, MONTHS),
    "25 trials of 20,000": (20_000, 25, MONTHS),
}
ONE_CORE = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"], "1")


def table_of(persons, trials, months):
    rows = simulated(persons, seed=1).query(f"period < {months}").sort_values(["id", "period"])
    before = rows.groupby("id")["treated"].cummax().groupby(rows["id"]).shift(fill_value=False)
    rows["eligible"] = ~before & (rows["period"] < trials)
    return rows.astype(dict.fromkeys(["treated", "event", "eligible"], int))


def ours(rows, trials, runs):
    seconds = []
    # The first run loads the compiled loops.
    for _ in range(runs + 1):
        began = time.process_time()
        cohort = cohort_of(rows) if trials == 1 else cohort_of(rows).trials(at=range(trials))
        table = msi.estimate(cohort, STRATEGIES, HORIZON, n_jobs=1).to_frame()
        seconds.append(time.process_time() - began)
    risks = {
        each.intervention: f"{each.estimate:.4f} ({each.se:.4f})" for each in table.itertuples()
    }
    return {"seconds": min(seconds[1:]), **risks}


def theirs(program, script, rows, runs):
    with tempfile.TemporaryDirectory() as folder:
        # pySEQTarget fails on a column named "period".
        rows.rename(columns={"period": "time"}).to_csv(
            path := Path(folder, "rows.csv"), index=False
        )
        command = [program, Path(__file__).with_name(script), path, str(HORIZON), str(runs)]
        done = subprocess.run(
            command, env=os.environ | ONE_CORE, stdout=subprocess.PIPE, check=True
        )
    found = json.loads(done.stdout.splitlines()[-1])
    return found | {name: f"{found[name]:.4f}" for name in STRATEGIES}


def compared(case, args):
    rows, trials = table_of(*CASES[case]), CASES[case][1]
    found = {
        "msinterv": ours(rows, trials, 5),
        "pySEQTarget": theirs(args.python, "peers_seqtarget.py", rows, 3 if trials == 1 else 1),
    }
    if trials == 1:
        found["lmtp"] = theirs(args.rscript, "peers_lmtp.R", rows, 1)
    for program, each in found.items():
        yield {
            "Case": case,
            "Program": program,
            "CPU seconds": f"{each['seconds']:.2f}",
            "Times ours": f"{each['seconds'] / found['msinterv']['seconds']:.0f}",
            "Always (SE)": each["always"],
            "Never (SE)": each["never"],
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--python", default=sys.executable, help="one that has pySEQTarget")
    parser.add_argument("--rscript", default="Rscript", help="one that has lmtp")
    args = parser.parse_args()
    warnings.simplefilter("ignore", msi.MsintervWarning)
    print(markdown([line for case in args.only for line in compared(case, args)]))
