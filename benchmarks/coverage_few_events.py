"""Coverage and width of the default interval where events are few, on simulated data.

Two normal covariates act through their sum over √2, s. The hazards are 0.4·exp(0.25s) for
treatment, r·exp(0.5s) for the event, 0.6 times that after treatment, and 0.2 for censoring. The
truth is by quadrature, since a simulated one is too coarse for rare events.
"""

import argparse
import pickle
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np

import _studies
import msinterv as msi
from msinterv.inference import intervals
from msinterv.simulation import Scenario

OPENS, CLOSES = 0.5, 1.1
STRATEGIES = {"window": msi.TreatInWindow(0.8, 0.3), "never": msi.NeverTreat()}
TIMES = np.array([0.8, 1.0, 1.5, 2.0])
SHOWN = (0, 1, 3)
CASES = {
    "60": (60, 0.4),
    "100": (100, 0.4),
    "600": (600, 0.4),
    "100-common": (100, 1.2),
    "600-uncommon": (600, 0.05),
    "600-rare": (600, 0.01),
    "2000-rare": (2000, 0.01),
}
MAIN = ("window", "never", "difference")
LEAST, MOST, ENOUGH_EVENTS, WIDTH_TOLERANCE = 0.935, 0.97, 20, 0.05


def scenario(rate):
    def hazard(level, slope):
        return lambda a, b: level * np.exp(slope * (a + b) / np.sqrt(2))

    return Scenario(
        {
            "treatment": hazard(0.4, 0.25),
            "event": hazard(rate, 0.5),
            "event_after_treatment": hazard(0.6 * rate, 0.5),
            "censoring": 0.2,
        },
        covariates=lambda rng, n: {"a": rng.normal(size=n), "b": rng.normal(size=n)},
    )


def nodes(start, stop):
    points, weights = np.polynomial.legendre.leggauss(200)
    return start + (stop - start) * (points + 1) / 2, weights * (stop - start) / 2


def truths(rate):
    s, chance = np.polynomial.hermite_e.hermegauss(30)
    treatment, event = 0.4 * np.exp(0.25 * s)[:, None], rate * np.exp(0.5 * s)[:, None]
    start, weights = nodes(OPENS, CLOSES)
    law = weights * np.exp(-treatment * start)
    law /= law.sum(axis=1, keepdims=True)

    def survival(time):
        window = (law * np.exp(-event * (time - 0.4 * (time - start).clip(0)))).sum(axis=1)
        return np.array([window, np.exp(-event[:, 0] * time)]) @ chance / chance.sum()

    def area(time):
        return sum(weight * survival(at) for at, weight in zip(*nodes(0, time), strict=True))

    risks, means = 1 - np.array(list(map(survival, TIMES))), np.array(list(map(area, TIMES)))
    return {
        prefix + name: value
        for prefix, (window, never) in (("", risks.T), ("rmst ", means.T))
        for name, value in zip(MAIN, (window, never, window - never), strict=True)
    } | {"ratio": risks[:, 0] / risks[:, 1]}


def fitted(n, rate, seed):
    """Each quantity's curve and scale, and the followers' events. None if it is refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.MsintervWarning)
        try:
            result = msi.estimate(scenario(rate).cohort(n, seed), STRATEGIES, TIMES, n_jobs=1)
        except msi.DataError:
            return None
        both = {"": result.influence, "rmst ": result.for_estimand("rmst").influence}
    curves = {}
    for prefix, each in both.items():
        curves |= {prefix + name: (each.summary(name, 0), each.range) for name in STRATEGIES}
        for scale in ("difference",) if prefix else ("difference", "ratio"):
            curve = each.contrast_summary(*STRATEGIES, scale, 0)
            curves[prefix + scale] = curve, each.contrast_scale(scale)
    events = {name: result.influence.found[name][0].support[0].events for name in STRATEGIES}
    return curves, events | {"difference": np.minimum(*events.values())}


def replicates(case, args):
    """The fits, which are kept in `--cache` so that a formula can be tried without them."""
    path = args.cache and args.cache / f"{case}-{args.seed}-{args.replicates}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    seeds = np.random.SeedSequence([args.seed, list(CASES).index(case)])
    work = (
        joblib.delayed(fitted)(*CASES[case], int(seed))
        for seed in seeds.generate_state(args.replicates)
    )
    found = joblib.Parallel(args.jobs)(work)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(found))
    return found


def effective_events(curve):
    """Kish's number of events, in the kind of follower that has fewest."""
    kinds = curve.unseen
    found = kinds.followers * kinds.share**2 / np.maximum(kinds.heavy_share, 1e-300)
    return np.where(np.abs(kinds.span) > 1e-9, found, np.inf).min(axis=0)


def measures(fits, name, truth):
    """`(times,)` each, but for the band. A missing limit counts as a miss."""
    curves, critical = [each[name] for each, _ in fits], intervals.pointwise(0.95)
    found, widths = {}, {}
    for kind in intervals.INTERVALS:
        lower, upper = np.swapaxes([s.interval(c, critical, kind) for c, s in curves], 0, 1)
        found[kind] = ((lower <= truth) & (truth <= upper)).mean(axis=0)
        widths[kind] = np.nanmedian(upper - lower, axis=0)
    found["width"] = widths["score"] / widths["wald"]
    if name in MAIN:
        found["events"] = np.median([events[name] for _, events in fits], axis=0)
        found["effective"] = np.median([effective_events(curve) for curve, _ in curves], axis=0)
        bands = [s.interval(c, intervals.simultaneous(c, 0.95, 0), "score") for c, s in curves]
        found["band"] = np.mean([((low <= truth) & (truth <= high)).all() for low, high in bands])
    return found


def marked(text, missed):
    return f"**{text}**" if missed else text


def percent(coverage):
    return marked(f"{100 * coverage:.1f}", coverage < LEAST)


def risk_row(found, at):
    """The cells for one time, and for each miss whether the effective events were enough too."""
    cells, misses = [], []
    for name in MAIN:
        one = {key: value[at] for key, value in found[name].items() if key != "band"}
        enough, low = one["events"] >= ENOUGH_EVENTS, one["score"] < LEAST
        high = enough and one["score"] > MOST
        wide = enough and abs(one["width"] - 1) > WIDTH_TOLERANCE
        misses += [low or one["effective"] >= ENOUGH_EVENTS] * bool(low or high or wide)
        cells.append(
            {
                "Events": f"{one['events']:.0f}",
                "Effective events": f"{one['effective']:.0f}",
                "Transformed %": f"{100 * one['transformed']:.1f}",
                "Score %": marked(f"{100 * one['score']:.1f}", low or high),
                "Width over Wald's": marked(f"{one['width']:.2f}", wide),
            }
        )
    return {key: " / ".join(each[key] for each in cells) for key in cells[0]}, misses


def other_row(found):
    means = [found[f"rmst {name}"] for name in MAIN]
    return {
        "Ratio at 1 / 2, %": " / ".join(map(percent, found["ratio"]["score"][[1, -1]])),
        "RMST at 2, %": " / ".join(percent(each["score"][-1]) for each in means),
        "Its width over Wald's": " / ".join(f"{each['width'][-1]:.2f}" for each in means),
        "Band %": " / ".join(percent(found[name]["band"]) for name in MAIN),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1, help="the numbers do not depend on it")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the fits")
    args, risks, others, misses = parser.parse_args(), [], [], []
    for case in args.only:
        (n, rate), fits = CASES[case], list(filter(None, replicates(case, args)))
        print(f"{case}: {args.replicates - len(fits)} of {args.replicates} refused", flush=True)
        found = {name: measures(fits, name, truth) for name, truth in truths(rate).items()}
        for at in SHOWN:
            cells, missed = risk_row(found, at)
            risks.append({"n": n, "r": rate, "Time": f"{TIMES[at]:g}", **cells})
            misses += missed
        others.append({"n": n, "r": rate, **other_row(found)})
    print(f"\nThree figures are of {' / '.join(MAIN)}.")
    print(f"\n{_studies.markdown(risks)}\n\n{_studies.markdown(others)}\n")
    print(
        f"{len(misses)} of {len(MAIN) * len(risks)} risks and differences miss a target; "
        f"{sum(misses)} would if only effective events were counted."
    )
    sys.exit(bool(misses))


if __name__ == "__main__":
    main()
