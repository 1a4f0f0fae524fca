"""Bias, spread and coverage over replicates, each with its Monte Carlo standard error."""

import math

import numpy as np
import pandas as pd

KEYS = ("intervention", "group", "time")

_INTERVALS = {"coverage": "", "wald_coverage": "wald_"}


def performance(estimates: pd.DataFrame) -> pd.DataFrame:
    """One row for each quantity and estimator, from one row for each quantity and replicate."""
    keys = [key for key in KEYS if key in estimates]
    covered = {name: _covers(estimates, prefix) for name, prefix in _INTERVALS.items()}
    if "band_lower" in estimates:
        curve = [estimates[key] for key in ("replicate", *keys[:-1])]
        inside = _covers(estimates, "band_")
        covered["band_coverage"] = inside.groupby(curve, sort=False, observed=True).transform("all")
    rows = []
    for labels, part in estimates.assign(**covered).groupby(keys, sort=False, observed=True):
        debiased = part["one_step"].notna().any()
        estimators = ["one_step", "plug_in"] if debiased else ["plug_in"]
        for estimator in estimators:
            usable = part[np.isfinite(part[estimator])]
            row = dict(zip(keys, labels, strict=True), estimator=estimator, replicates=len(usable))
            row |= _accuracy(usable[estimator], part["truth"].iloc[0], part["truth_mc_se"].iloc[0])
            if estimator == estimators[0]:
                row |= {"mean_se": usable["se"].mean(), "mean_se_mc_se": usable["se"].sem()}
                for name in covered:
                    row |= _proportion(name, usable[name])
            rows.append(row)
    return pd.DataFrame(rows)


def _covers(estimates: pd.DataFrame, prefix: str) -> pd.Series:
    """A missing limit counts as a miss."""
    truth = estimates["truth"]
    return (estimates[f"{prefix}lower"] <= truth) & (truth <= estimates[f"{prefix}upper"])


def _accuracy(values: pd.Series, truth: float, truth_error: float) -> dict[str, float]:
    mean, sd = values.mean(), values.std()
    return {
        "truth": truth,
        "truth_mc_se": truth_error,
        "mean": mean,
        "bias": mean - truth,
        "bias_mc_se": math.hypot(values.sem(), truth_error),
        "sd": sd,
        # By the delta method, and not sd / sqrt(2 R), which is too small for heavy tails.
        "sd_mc_se": ((values - mean) ** 2).sem() / (2 * sd) if sd else 0.0,
    }


def _proportion(name: str, hits: pd.Series) -> dict[str, float]:
    share = hits.mean()
    return {name: share, f"{name}_mc_se": math.sqrt(share * (1 - share) / max(len(hits), 1))}
