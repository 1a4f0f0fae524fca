"""Tables that can be read as asked, but whose names and labels suggest that they should not be."""

import collections
import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Ints
from msinterv._util.text import counted, fold, listed, unaccented
from msinterv.data.table import Table, factorized, find_column

_NUMBER = r"(id|no|nr|num|number|code|key)"
_PERSON = re.compile(
    rf"(u?subj(ect)?|pat(ient)?|pt|person|participant|individual|animal) ?{_NUMBER}?"
    r"|[pe]?id|id ?(no|nr|num|number)|(record|case|study) ?id|mrn|seqn|lopnr|pnr"
)
_IDENTIFIER = re.compile(rf".*\b{_NUMBER}|id\b.*|.*id")
_MARKS_CENSORING = re.compile(r"\b(cnsr|cens|censor(ed|ing)?|alive|survived|event ?free)\d*\b")
_NEGATED = re.compile(r"\b(not?|non|un|or|dead|death|event(?! ?free))\b")
_LEAVES_STUDY = re.compile(
    r"\b(lost|loss (to|of) f|l2?t?fu\b|unknown|missing|withdr[ae]w|emigra|moved|drop(ped)? ?out"
    r"|transferred|transfer out|end of (the )?(study|follow|data|observation)|study end|admin"
    r"|cens|alive$|still |ongoing|completed$|event ?free|no event)"
)
_IS_EVENT = re.compile(r"\b(dead|death|died|cause|discharge|graft|pregnancy)")


def _words(name: object) -> str:
    """A name in lower-case words: "PatientID" and "patient_id" are "patient id"."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", str(name)))


def may_name_subjects(name: object) -> bool:
    """Whether a column of this name is one that `note_repeated_subjects` looks at."""
    return bool(_PERSON.fullmatch(_words(name)) or _IDENTIFIER.fullmatch(_words(name)))


def note_repeated_subjects(table: Table, end: Hashable, cluster: Hashable) -> None:
    """Warn of an id that repeats, where each row is to be a subject. `end` is the last time."""
    frame = table.frame
    named = [(name, frame.index.get_level_values(at)) for at, name in enumerate(frame.index.names)]
    chosen = [find_column(frame.columns, name) for name in (table.id, cluster) if name is not None]
    for at, name in enumerate(frame.columns):
        if at not in chosen and may_name_subjects(name):
            named.append((name, frame.iloc[:, at]))
    for name, column in named:
        if not may_name_subjects(name) or _counts_up(column):
            continue
        ids = factorized(column, sort=False)[0]
        count = ids.max() + 1
        if count < 2 or count == (ids >= 0).sum():
            continue
        if cluster is not None and np.array_equal(ids, pd.factorize(table.column(cluster))[0]):
            continue
        # Sites and families have ids too, but their members do not all share one last time.
        if _PERSON.fullmatch(_words(name)) or _shared(ids, pd.factorize(table.column(end))[0]):
            table.notes.append(
                f"Column {name!r} looks like the subject's id, and repeats: it has {count:,} "
                f"values in {counted(len(frame), 'row')}. Each row is counted as a subject. Keep "
                "one row a subject, or use Cohort.from_intervals or Cohort.from_periods. If a "
                f"subject's rows are separate units, such as eyes, pass cluster={name!r}."
            )
            return


def _counts_up(column: pd.Series | pd.Index) -> bool:
    """Most ids do, which is far quicker to see than that none repeats."""
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"):
        return False
    values = column.to_numpy()
    return bool((values[1:] > values[:-1]).all())


def _shared(groups: Ints, ends: Ints) -> bool:
    """Whether each group has one end, though there are too many of them for that to be chance."""
    groups, ends = groups[groups >= 0], ends[groups >= 0]
    of_group = np.empty(groups.max() + 1, dtype=ends.dtype)
    of_group[groups] = ends
    chance = np.square(np.bincount(ends) / ends.size).sum() ** (groups.size - of_group.size)
    return bool(chance < 1e-3 and (of_group[groups] == ends).all())


def marks_censoring(name: Hashable) -> bool:
    """Whether an indicator of this name is likely to be 1 for those who have no event."""
    words = _words(name)
    return bool(_MARKS_CENSORING.search(words)) and not _NEGATED.search(words)


def note_reversed(table: Table, name: Hashable, repair: str) -> None:
    """Warn of an event indicator whose name says the opposite."""
    if marks_censoring(name):
        table.notes.append(
            f"Column {name!r} is read with 0 for censoring, but its name suggests that 0 is the "
            f"event, as in CDISC's CNSR. {repair}"
        )


def note_lost(table: Table, causes: Iterable[str], where: str, repair: str) -> None:
    """Warn of ends of follow-up that are taken as events, but whose labels suggest censoring."""
    causes = list(causes)
    numbers = {int(each) for each in causes if each.isdecimal()}
    lost = [
        each
        for each in causes
        if (_LEAVES_STUDY.search(_words(each)) and not _IS_EVENT.search(_words(each)))
        or (re.fullmatch("9+", each) and int(each) - 1 not in numbers and len(causes) > 1)
    ]
    if lost:
        table.notes.append(
            f"{where} has {listed(lost)}, which is taken as an event that ends follow-up. That "
            f"lowers the risk of every other event. If it means that the outcome is not known, "
            f"{repair}."
        )


def note_alike(table: Table, name: Hashable, causes: Iterable[str]) -> None:
    """Warn of causes such as "dead" and "dead.", which are likely to be one."""
    spellings = collections.defaultdict(list)
    for cause in causes:
        spellings[unaccented(cause).strip(" .,;:!?*'\"")].append(cause)
    if alike := [each for group in spellings.values() if len(group) > 1 for each in group]:
        table.notes.append(
            f"Column {name!r} has the labels {listed(alike)}, which are taken as different "
            "causes. If they mean the same, spell them alike."
        )


def note_unused_treatment_time(table: Table, name: Hashable, treated: Bools) -> None:
    """Warn of a column that is filled for the treated alone, where they start at time 0."""
    if treated.all() or not treated.any():
        return
    for at, other in enumerate(table.frame.columns):
        column = table.frame.iloc[:, at]
        if (column.notna().to_numpy() == treated).all():
            table.notes.append(
                f"Those marked in column {name!r} are taken as treated from time 0, but column "
                f"{other!r} is filled for just them. If it says when they started, pass "
                f"treatment_time={other!r}. Pass treatment_time=None to confirm time 0."
            )
            return
