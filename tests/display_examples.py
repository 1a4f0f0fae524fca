"""Small simulated cohorts and analyses for the tests of plots, tables and the report."""

import functools
import warnings
from collections import defaultdict
from html.parser import HTMLParser

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import msinterv as msi

AWKWARD = "<b>a & $b$</b>"
# Not valid as mathematics, and hidden from a legend by default.
HIDDEN = r"_x $\nonsense{$"

FIVE_STATES = {
    "waiting": ["treated", "progressed", "dead"],
    "progressed": ["treated late", "dead"],
    "treated": ["dead"],
    "treated late": ["dead"],
}


def new_axes():
    return Figure(layout="constrained").add_subplot()


def frame(n=300, causes=1):
    rng = np.random.default_rng(5)
    age, sex = rng.normal(size=n), rng.choice(["f", "m"], n)
    start = rng.exponential(1.5 * np.exp(-0.3 * age))
    event = rng.exponential(2.0 * np.exp(-0.4 * age))
    event = np.where(start < event, start + rng.exponential(5.0 * np.exp(-0.4 * age)), event)
    end = rng.uniform(1.0, 8.0, n)
    time = np.minimum(event, end)
    return pd.DataFrame(
        {
            "id": [f"patient-{each:04d}" for each in range(n)],
            "time": time,
            "event": (event < end) * rng.integers(1, causes + 1, n),
            "treatment_time": np.where(start < time, start, np.nan),
            "age": age,
            "sex": sex,
        }
    )


def cohort(causes=1):
    return msi.Cohort.from_frame(frame(causes=causes), id="id", covariates=["age", "sex"])


def walked(exits, n=200):
    """A cohort that takes each exit of this graph, or is censored, with equal chances."""
    model, rng, rows = msi.MultistateModel(exits), np.random.default_rng(1), []
    for subject in range(n):
        state, time = model.initial, 0.0
        while model.exits(state):
            state, time = rng.choice([*model.exits(state), "censored"]), time + rng.exponential()
            rows.append((subject, time, state))
    return msi.Cohort.from_transitions(pd.DataFrame(rows, columns=["id", "time", "state"]), model)


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.MsintervWarning)
        return function(*args, **options)


@functools.cache
def analysis(times=(0.5, 1.0, 2.0), names=("early", "never"), causes=1, **options):
    choices = [msi.TreatFromStart(within=0.5), msi.NeverTreat(), msi.NaturalCourse()]
    named = dict(zip(names, choices, strict=False))
    return quietly(msi.estimate, cohort(causes), named, times, **options)


def drawn(ax, gid):
    return [each for each in ax.get_children() if each.get_gid() == gid]


def legend(ax):
    return [each.get_text() for each in ax.get_legend().get_texts()]


class Page(HTMLParser):
    """Parsed HTML: its tags, its text, and each section's text and tables."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.tables, self.sections = [], defaultdict(list), defaultdict(str)
        self._section, self._row = None, None
        self.feed(source)
        self.text = " ".join(self.sections.values())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "section":
            self._section = dict(attrs)["id"]
        elif tag == "table":
            self.tables[self._section].append([])
        elif tag == "tr":
            self._row = []
            self.tables[self._section][-1].append(self._row)
        elif tag in ("td", "th"):
            self._row.append("")

    def handle_endtag(self, tag):
        self.sections[self._section] += " "
        if tag == "tr":
            self._row = None

    def handle_data(self, data):
        self.sections[self._section] += data
        if self._row:
            self._row[-1] += data
