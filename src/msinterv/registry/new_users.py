"""Each person's first start of a listed drug after a washout."""

import attrs
import numpy as np
import pandas as pd

from msinterv._util.text import counted, listed
from msinterv.contracts.conditions import in_words
from msinterv.data.cohort import Cohort
from msinterv.errors import DataError
from msinterv.registry.design import Design, note_undecided
from msinterv.registry.follow_up import follow_up
from msinterv.registry.tables import import_ibis
from msinterv.registry.timelines import meets


class _Flow:
    """Who is `left`, and the `exclusions` as a cohort holds them."""

    def __init__(self, persons: int) -> None:
        self.left, self.exclusions = persons, list[tuple[str, int]]()

    def keep(self, count: int, others: str) -> None:
        self.exclusions.append((f"those {others}", self.left - count))
        self.left = count

    def require_anyone(self) -> None:
        if not self.left:
            steps = "; ".join(f"{count:,}, {who}" for who, count in self.exclusions if count)
            raise DataError(f"There are no new users. Excluded were {steps}.")


def new_users(design: Design) -> Cohort:
    """See `Registry.new_users`."""
    washout, flow = design.washout, _Flow(design.contents.persons.count)
    ids, dispensed, observed = _candidates(design)
    flow.keep(dispensed, f"with no dispensing of {design.any_drug} under observation")
    flow.keep(observed, f"with under {washout} days of observation before it")
    prevalent = f"with a supply in those {washout} days, or still on treatment"
    if ids.empty:
        flow.keep(0, prevalent)
    flow.require_anyone()

    lines = design.timelines(ids)
    person, day = lines.supply.cover.person, lines.supply.cover.day
    rows = np.flatnonzero(
        lines.observed(person, day, washout) & lines.supply.washed_out(person, day, washout)
    )
    flow.keep(np.unique(person[rows]).size, prevalent)
    if design.eligible is not None:
        eligible, undecided = meets(design.eligible, lines.known(person[rows], day[rows]))
        note_undecided(lines, np.bincount(person[rows[undecided]]) > 0)
        rows = rows[eligible]
        flow.keep(np.unique(person[rows]).size, f"not eligible by {in_words(design.eligible)}")
    rows = rows[np.diff(person[rows], prepend=-1) > 0]
    if design.drugs[1:]:
        rows = rows[~lines.supply.several[rows]]
        flow.keep(rows.size, "who start several of the drugs on one day")

    known = lines.known(person[rows], day[rows])[design.covariates]
    gaps = known.isna()
    if design.missing == "error":
        design.refuse_missing(lines, person[rows], gaps, 'missing="drop" or missing="impute"')
    elif design.missing == "drop":
        complete = ~gaps.any(axis=1).to_numpy()
        rows, known = rows[complete], known[complete]
        if dropped := flow.left - rows.size:
            names = listed(gaps.columns[gaps.any()])
            lines.notes.append(f"Dropped {counted(dropped, 'person')} with no value of {names}.")
        flow.keep(rows.size, "with no value of a covariate")
    flow.require_anyone()

    changing = {k: v for k, v in (lines.measured | lines.counts).items() if k in known}
    for name in [each for each in changing if known[each].isna().any()]:
        del changing[name]
        lines.notes.append(
            f"Only a baseline covariate can be imputed, so {name!r} is held at its value at time "
            "zero. Its later values are not adjusted for, as a per-protocol analysis may need."
        )
    cohort = follow_up(lines, person[rows], day[rows], known.drop(columns=[*changing]), changing)
    return attrs.evolve(cohort, exclusions=tuple(flow.exclusions), new_users=True)


def _candidates(design: Design) -> tuple[pd.Series, int, int]:
    """The ids of those who may be new users, and how many persons pass the first two criteria.

    The database looks only at the supply of the dispensing before. Earlier ones can only make the
    cover longer, so no new user is missed.
    """
    ibis, rows = import_ibis(), design.dispensings
    before = (rows.day + rows.days).lag().over(ibis.window(group_by="id", order_by="day"))
    rows = rows.select("id", "day", before=before)
    periods = design.contents.persons.periods.rename(person="id")
    rows = rows.join(
        periods, [rows.id == periods.person, rows.day >= periods.start, rows.day < periods.end]
    )
    since = rows.day - design.washout
    passed = ibis.cases((since < rows.start, 1), (rows.before > since, 2), else_=3)
    persons = rows.group_by("id").aggregate(passed=passed.max())
    # Those who fail come back as counts, without their ids.
    persons = persons.select("passed", id=(persons.passed == 3).ifelse(persons.id, None))
    persons = persons.group_by("passed", "id").aggregate(persons=persons.count())
    found = persons.to_pyarrow().to_pandas(integer_object_nulls=True)
    counts, passed = found["persons"], found["passed"]
    return (
        found["id"][passed == 3].infer_objects(),
        int(counts.sum()),
        int(counts[passed > 1].sum()),
    )
