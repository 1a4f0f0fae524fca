"""What the simulation benchmarks share: their options, and their tables."""

import argparse
import collections
import sys
import time
from collections.abc import Iterable, Mapping

import pandas as pd

from msinterv import simulation

WANTED = (0.93, 0.97)


def options(description: str, cases: Iterable[str], default=None) -> argparse.Namespace:
    cases = list(cases)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--paths", type=int, default=1_000_000, help="simulated for the truth")
    parser.add_argument("--jobs", type=int, default=-1, help="the numbers do not depend on it")
    parser.add_argument("--grid", type=int, help="cells in the time grid; fewer are faster")
    parser.add_argument("--interval", choices=["score", "transformed"], default="score")
    parser.add_argument("--only", nargs="+", choices=cases, default=default or cases)
    return parser.parse_args()


def run(label, args, scenario, interventions, times, *, seed, truth=None, **settings):
    """One study's table. Its failures and warnings are printed, with the time that it took."""
    started = time.perf_counter()
    if truth is None:
        truth = true_values(args, scenario, interventions, times, seed=seed, **settings)
    outcome = simulation.study(
        scenario,
        interventions,
        times,
        replicates=args.replicates,
        truth=truth,
        seed=seed,
        n_jobs=args.jobs,
        grid=args.grid or "auto",
        interval=args.interval,
        **settings,
    )
    warned = outcome.warnings.drop_duplicates(["replicate", "category"])["category"]
    print(
        f"{label}: {outcome.replicates} replicates, {len(outcome.failures)} failed, "
        f"warnings {dict(collections.Counter(warned))}, {time.perf_counter() - started:.0f} s",
        flush=True,
    )
    for category, messages in outcome.warnings.groupby("category")["message"]:
        print(f"    first {category}: {messages.iloc[0]}")
    return outcome.to_frame().assign(study=label)


def true_values(args, scenario, interventions, times, *, seed, **settings):
    question = {key: settings[key] for key in ("estimand", "outcome", "by") if key in settings}
    return scenario.truth(
        interventions, times, n=args.paths, seed=seed, n_jobs=args.jobs, **question
    )


def markdown(rows: list[Mapping[str, object]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def report(tables: list[pd.DataFrame]) -> None:
    """Print the coverage of each interval, and exit with 1 if any is outside the wanted range."""
    table = pd.concat(tables, ignore_index=True).dropna(subset="coverage")
    rows, coverages = [], table["coverage"].tolist()
    for row in table.to_dict("records"):
        group = f", group {row['group']}" if pd.notna(row.get("group")) else ""
        rows.append(
            {
                "Study": row["study"],
                "Quantity": f"{row['intervention']}{group}",
                "Time": f"{row['time']:g}",
                "Truth": f"{row['truth']:.4f}",
                "Bias": f"{row['bias']:+.4f} ({row['bias_mc_se']:.4f})",
                "SD": f"{row['sd']:.4f}",
                "Mean SE": f"{row['mean_se']:.4f}",
                "Wald %": f"{100 * row['wald_coverage']:.1f}",
                "Coverage %": _marked(row["coverage"]),
            }
        )
    print(f"\n{markdown(rows)}")
    if "band_coverage" in table:
        bands = table.dropna(subset="band_coverage").drop_duplicates(["study", "intervention"])
        coverages += bands["band_coverage"].tolist()
        rows = [
            {"Quantity": row.intervention, "Band coverage %": _marked(row.band_coverage)}
            for row in bands.itertuples()
        ]
        print(f"\n{markdown(rows)}")
    misses = sum(not WANTED[0] <= each <= WANTED[1] for each in coverages)
    print(f"\nMonte Carlo error of a coverage: up to {100 * table['coverage_mc_se'].max():.2f}")
    print(f"{misses} of {len(coverages)} coverages are outside 93-97%.")
    sys.exit(bool(misses))


def _marked(coverage: float) -> str:
    text = f"{100 * coverage:.1f}"
    return text if WANTED[0] <= coverage <= WANTED[1] else f"**{text}**"
