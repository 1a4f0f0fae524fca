"""Time `read_table` against `pandas.read_csv`, and `Cohort.from_frame`, on simulated rows.

python benchmarks/reading.py [--rows 1000000] [--repeats 3] [--cpu]
"""

import argparse
import functools
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import msinterv as msi


def simulated(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    end, start = rng.exponential(size=(2, rows))
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "time": end,
            "event": rng.integers(0, 2, rows),
            "age": rng.normal(60, 10, rows).round(1),
            "sex": rng.choice(["female", "male"], rows),
            "treatment_time": np.where(start < end, start, np.nan),
        }
    )


def with_dates(frame: pd.DataFrame) -> pd.DataFrame:
    origin = pd.Timestamp("2000") + pd.to_timedelta(frame["id"] % 7000, unit="D")
    days = {name: (frame[name] * 365).round() for name in ("time", "treatment_time")}
    dates = {name: origin + pd.to_timedelta(each, unit="D") for name, each in days.items()}
    return frame.assign(origin=origin, **dates)


def show(name: str, theirs: float, ours: float) -> None:
    print(f"{name:<24}{theirs:>9.2f}s{ours:>11.2f}s{ours / theirs:>7.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cpu", action="store_true", help="measure CPU time, on a busy machine")
    options = parser.parse_args()

    def best(function, *arguments, **keywords) -> float:
        timer = time.process_time if options.cpu else time.perf_counter
        call = functools.partial(function, *arguments, **keywords)
        return min(timeit.repeat(call, timer=timer, number=1, repeat=options.repeats))

    numbers = simulated(options.rows)
    dates = with_dates(numbers)
    european = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"}
    print(f"{options.rows:,} rows, best of {options.repeats}; pandas reads the clean file")
    print(f"{'file':<24}{'read_csv':>10}{'read_table':>12}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        clean, other = Path(folder, "clean.csv"), Path(folder, "other.csv")
        for name, frame, form in [
            ("numbers", numbers, None),
            ("ISO dates", dates, None),
            ("European Excel, dates", dates, european),
            ("quoted commas", numbers.assign(sex=numbers["sex"] + ", adult"), None),
            ("timestamps", numbers.assign(id=pd.to_datetime(numbers["id"] * 61, unit="s")), None),
            ("text ids", numbers.assign(id="P" + numbers["id"].astype(str)), None),
        ]:
            frame.to_csv(clean, index=False)
            if form:
                frame.to_csv(other, index=False, **form)
            theirs, ours = best(pd.read_csv, clean), best(msi.read_table, other if form else clean)
            show(name, theirs, ours)
        numbers.to_csv(clean, index=False)
        ids = best(msi.read_table, clean, text=["id"])
        other.write_bytes(clean.read_bytes() + b"\nSource: simulated\n")
        with warnings.catch_warnings(action="ignore", category=msi.DataWarning):
            footer = best(msi.read_table, other)
        theirs = best(pd.read_csv, clean)
        show("numbers, text=['id']", theirs, ids)
        show("numbers, a footnote", theirs, footer)
    for frame in (numbers.head(2500), numbers):
        seconds = best(msi.Cohort.from_frame, frame, covariates=["age"])
        print(f"Cohort.from_frame on {len(frame):,} rows: {seconds * 1000:.1f} ms")


if __name__ == "__main__":
    main()
