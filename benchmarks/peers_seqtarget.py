"""Run by peers.py, in a Python that has pySEQTarget: its per-protocol risks, with no interval."""

import json
import sys
import time
import warnings

import polars as pl
from pySEQTarget import SEQopts, SEQuential


def risks(table, horizon):
    many_trials = table.filter(eligible=1)["time"].n_unique() > 1
    options = SEQopts(
        km_curves=True,
        followup_max=horizon - 1,
        weighted=True,
        weight_preexpansion=False,
        trial_include=many_trials,
    )
    columns = "id", "time", "eligible", "treated", "event", ["marker"], ["x"]
    analysis = SEQuential(table, *columns, "censoring", options)
    analysis.expand()
    analysis.fit()
    analysis.survival()
    curves = analysis.km_data.filter(estimate="risk", followup=horizon)
    return dict(curves.select("treated", "pred").iter_rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table, (horizon, runs) = pl.read_csv(sys.argv[1]), map(int, sys.argv[2:])
    seconds = []
    for _ in range(runs):
        began = time.process_time()
        found = risks(table, horizon)
        seconds.append(time.process_time() - began)
    print(json.dumps({"seconds": min(seconds), "never": found[0], "always": found[1]}))
