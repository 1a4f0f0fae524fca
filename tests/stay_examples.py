"""Stays for the learners' tests."""

import attrs
import numpy as np
import pandas as pd

import msinterv as msi


def stays_of(exit, event, *, entry=None, preempted=None, weights=None, **covariates):
    """Stays from lists. A text column becomes a categorical."""
    size = len(exit)
    frame = pd.DataFrame(covariates, index=range(size))
    kinds = {
        name: float if pd.api.types.is_numeric_dtype(frame[name]) else "category" for name in frame
    }
    start = np.zeros(size) if entry is None else np.asarray(entry, dtype=float)
    gaps = np.diff(np.union1d(start, exit))
    return msi.Stays(
        role="event",
        covariates=frame.astype(kinds),
        entry=start,
        exit=np.asarray(exit, dtype=float),
        event=np.asarray(event, dtype=bool),
        preempted=np.zeros(size, dtype=bool) if preempted is None else np.asarray(preempted, bool),
        weights=np.ones(size) if weights is None else np.asarray(weights, dtype=float),
        groups=np.arange(size),
        delayed_entry=entry is not None,
        resolution=gaps.min() if gaps.size else 1.0,
    )


def simulated_stays(size=200, *, delayed=True, tied=False, weighted=False, seed=0):
    """The hazard is exp(x / 2), and the category g has no effect. Tied times are in fifths."""
    random = np.random.default_rng(seed)
    x = random.normal(size=size)
    entry = random.exponential(size=size) * delayed
    length, limit = random.exponential(np.exp(-x / 2)), random.exponential(2.5, size)
    ended, event = entry + np.minimum(length, limit), length < limit
    if tied:
        entry, ended = np.floor(5 * entry), np.floor(5 * ended)
    return stays_of(
        ended,
        event,
        entry=entry if delayed else None,
        preempted=~event & (random.random(size) < 0.5),
        weights=random.uniform(0.3, 3, size) if weighted else None,
        x=x,
        g=random.choice(["a", "b", "c"], size),
    )


def curves(hazard, covariates, entry, times):
    """`hazard.cumulative` from lists, or with one entry for everybody."""
    entry = np.broadcast_to(np.asarray(entry, dtype=float), len(covariates))
    return hazard.cumulative(covariates, entry, np.asarray(times, dtype=float))


def lifelines_cox(stays, formula, **options):
    """lifelines' own fit, on the (start, stop] form of the stays."""
    from lifelines import CoxPHFitter

    frame = stays.covariates.assign(
        entry_time=stays.entry,
        start=stays.start + 1,
        stop=stays.stop + 1,
        event=stays.event,
        weight=stays.weights,
    )
    return CoxPHFitter(**options).fit(
        frame[frame.stop > frame.start],
        "stop",
        "event",
        entry_col="start",
        weights_col="weight",
        formula=formula,
        fit_options={"precision": 1e-12, "r_precision": 1e-15},
    )


def split_rows(stays, cuts):
    """The same stays cut at these times, with the entry time as a column if there is one."""
    cuts = np.asarray(cuts, dtype=float)
    begins = np.column_stack([stays.entry, np.broadcast_to(cuts, (len(stays), cuts.size))])
    used = (begins > stays.entry[:, None]) & (begins <= stays.exit[:, None])
    used[:, 0] = True
    stay, entry = np.nonzero(used)[0], begins[used]
    rows, goes_on = stays.take(stay), np.append(stay[1:] == stay[:-1], False)
    column = {"entry_time": rows.entry} if stays.delayed_entry else {}
    return attrs.evolve(
        rows,
        covariates=rows.covariates.assign(**column),
        entry=entry,
        exit=np.where(goes_on, np.roll(entry, -1), rows.exit),
        event=rows.event & ~goes_on,
        preempted=rows.preempted | goes_on,
        delayed_entry=True,
        split=True,
    )
