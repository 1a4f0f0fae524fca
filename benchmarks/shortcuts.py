"""What each shortcut saves of a whole analysis. One stays only if that is a tenth or more.

Each case is the workload of `speed.py`, or a variant that the shortcut is for, on one core. It runs
in fresh processes, with and without the shortcut in turns, and the least CPU time counts.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from unittest import mock

import numpy as np

import msinterv as msi
import peers
from _studies import markdown
from msinterv.simulation import paper_scenario
from speed import INTERVENTIONS, TIMES

ENGINE = "msinterv.engine."


def every_state(targets):
    return set(targets.payoffs.model.states)


# For each shortcut: the subjects, the variant of the workload, and the patches that turn it off.
CASES = {
    "reused working memory": (20_000, "", {"msinterv._util.scratch._LEAST": math.inf}),
    "vectorised exp": (20_000, "", {ENGINE + "recursion.laws.exponential": math.exp}),
    "duplicate subjects": (100_000, "binary covariates", {ENGINE + "duplicates._FEWEST": math.inf}),
    "deferred fits": (
        20_000,
        "never treat, boosting",
        {
            ENGINE + "fitting.working_models.needed_states": every_state,
            ENGINE + "blocks.needed_states": every_state,
        },
    ),
    "tables of proportional hazards": (20_000, "", {ENGINE + "prediction._MOST_IN_A_TABLE": 0}),
    "tilts within their windows": (
        20_000,
        "",
        {ENGINE + "recursion.policy.is_plain_tilt": lambda change: False},
    ),
    "mixed curves in a last state": (
        20_000,
        "",
        {ENGINE + "recursion.values._has_one_last_exit": lambda *_: False},
    ),
    "a table of the periods' hazards": (
        4_000,
        "25 trials",
        {ENGINE + "history.person_time.PersonTime.has_cell_for_each_period": False},
    ),
}


def measure(name, turned_off):
    """The least CPU seconds in this process."""
    subjects, variant, patches = CASES[name]
    for target, value in patches.items() if turned_off else ():
        mock.patch(target, value).start()
    warnings.simplefilter("ignore", msi.MsintervWarning)
    if variant == "25 trials":
        return peers.ours(peers.table_of(subjects, 25, peers.MONTHS), 25, 4)["seconds"]
    frame = paper_scenario().frame(subjects, seed=1)
    strategies, options = INTERVENTIONS, {"n_jobs": 1}
    if variant == "binary covariates":
        frame["L1"] = np.sign(frame["L1"])
    if variant == "never treat, boosting":
        strategies, options = {"never": msi.NeverTreat()}, options | {"learners": "boosting"}
    taken = []
    for _ in range(4):
        began = time.process_time()
        cohort = msi.Cohort.from_frame(frame, covariates=["L1", "L2"])
        msi.estimate(cohort, strategies, TIMES, **options).to_frame()
        taken.append(time.process_time() - began)
    return min(taken)


def compare(name, turns):
    def seconds(*flags, **variables):
        command = [sys.executable, __file__, "--measure", name, *flags]
        done = subprocess.run(command, env=os.environ | variables, capture_output=True, check=True)
        return float(done.stdout)

    # Loops that are compiled with another exp must not be kept among the usual ones.
    with tempfile.TemporaryDirectory() as folder:
        apart = {"NUMBA_CACHE_DIR": folder} if name == "vectorised exp" else {}
        on, off = np.min([(seconds(), seconds("--off", **apart)) for _ in range(turns)], axis=0)
    return {
        "Shortcut": name,
        "Subjects": f"{CASES[name][0]:,}",
        "Variant": CASES[name][1],
        "With, s": f"{on:.3f}",
        "Without, s": f"{off:.3f}",
        "Saving": f"{1 - on / off:.0%}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    parser.add_argument("--off", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(measure(args.measure, args.off))
    else:
        print(markdown([compare(name, args.turns) for name in args.only]))
