"""The event column: who is censored, and what the causes are."""

from collections.abc import Hashable, Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Ints
from msinterv._util.text import NO, YES, fold, listed
from msinterv.contracts.model import MultistateModel
from msinterv.data import limits
from msinterv.data.layouts.suspicions import marks_censoring, note_alike, note_lost, note_reversed
from msinterv.data.table import Table, as_numbers
from msinterv.errors import DataError, unknown_name

CENSORING_WORDS = frozenset(
    {"0", "no", "false", "censored", "censor", "cens", "alive", "none", "no event"}
)
UNKNOWN = -2
"""In the place of a cause, where the table does not say how an interval ends."""

EventColumns: TypeAlias = Hashable | list[Hashable]


def event_columns(event: EventColumns) -> list[Hashable]:
    """The one column of codes, or the indicator of each cause."""
    return event if isinstance(event, list) else [event]


def read_events(
    table: Table, event: EventColumns, censored: object, needed: Bools | bool = True
) -> tuple[Ints, MultistateModel]:
    """`(rows,)`: a position among the model's absorbing states, or -1 if censored; the model.

    Only the `needed` rows must say how they end. The others may get `UNKNOWN`.
    """
    names = event_columns(event)
    if len(names) == 1:
        cause, model = _from_codes(table, names[0], censored, needed)
    else:
        cause, model = _from_indicators(table, names, censored, needed)
    table.events = table.subject[cause >= 0]
    return cause, model


def _from_indicators(
    table: Table, names: list[Hashable], censored: object, needed: Bools | bool
) -> tuple[Ints, MultistateModel]:
    if not names or censored is not None:
        raise DataError(
            "A list in event= names a 0/1 column for each cause, and takes no censored=: whoever "
            "has none of the causes is censored."
        )
    happened = np.array([table.indicator(name, needed=False) for name in names])
    blank = np.array([table.words(name)[0] < 0 for name in names]) & ~happened.any(axis=0)
    for name, rows in zip(names, blank, strict=True):
        table.unusable(rows & needed, f"Column {name!r} is missing")
        note_reversed(table, name, "If it marks censoring, take it out of event=.")
    problem = f"More than one of the columns {listed(names)} marks an event"
    table.check(happened.sum(axis=0) > 1, problem, "Keep the one that came first.", *names)
    causes = [str(name) for name in names]
    note_lost(table, causes, "event=", "take it out of event=")
    cause = np.where(happened.any(axis=0), happened.argmax(axis=0), -1)
    return np.where(blank.any(axis=0), UNKNOWN, cause), _model(names[0], causes)


def _from_codes(
    table: Table, name: Hashable, censored: object, needed: Bools | bool
) -> tuple[Ints, MultistateModel]:
    codes, values = table.words(name)
    repair = "If a competing event came first, list its indicator too in event=. Else fill it in"
    table.unusable((codes < 0) & needed, f"Column {name!r} is missing", repair=repair)
    if not values.size:
        table.unusable(codes < 0, f"Column {name!r} is missing")
    if values.size > 4 * limits.CAUSES:
        raise _too_many(name, values)
    words = [fold(value) for value in values]
    binary = set(words) <= YES | NO
    if binary:
        words = ["1" if word in YES else "0" for word in words]
    if censored is None:
        ends = _usual_censoring(table, name, values, words)
        if all(word.isdigit() for word in words):
            others = [word for word in dict.fromkeys(words) if word != "0"] or ["1"]
            marks = others[0] if len(others) == 1 else f"[{', '.join(others)}]"
            repair = f"If so, pass censored={marks}. Pass censored=0 if the reading is right."
            note_reversed(table, name, repair)
    else:
        ends = _given_censoring(name, values, words, censored, binary)
        if ends == {"0"} and "0" not in words and _has_labels(table, name, values):
            table.notes.append(
                f"Column {name!r} has the labels {listed(values)}, so censored=0 makes each of "
                "them an event. If 0 is the code behind one, name that label instead. Pass "
                "censored='none' to confirm that nobody is censored."
            )
    causes: dict[str, str] = {}
    for word, value in zip(words, values, strict=True):
        if word not in ends:
            causes.setdefault(word, word if word.isdigit() else str(value).strip())
    if len(causes) > limits.CAUSES:
        raise _too_many(name, values)
    numbers = as_numbers(np.array(words, dtype=object))
    odd = [
        word in causes and not np.isnan(number) and not word.isdigit()
        for word, number in zip(words, numbers, strict=True)
    ]
    table.check(
        np.array([*odd, False])[codes],
        f"Column {name!r} has a negative or fractional code",
        "Use 1, 2, ... for the causes, and 0 or the code in censored= for censoring.",
        name,
    )
    note_lost(table, causes.values(), f"Column {name!r}", _also_censored(values, words, ends))
    note_alike(table, name, causes.values())
    position = {word: at for at, word in enumerate(causes)}
    cause = np.array([position.get(word, -1) for word in words] + [UNKNOWN], dtype=np.intp)[codes]
    return cause, _model(name, list(causes.values()))


def _has_labels(table: Table, name: Hashable, values: NDArray[np.object_]) -> bool:
    """Whether these may be a file's value labels, whose codes the user knows and we do not."""
    return table.column(name).dtype == "category" and bool(np.isnan(as_numbers(values)).any())


def _also_censored(values: NDArray[np.object_], words: list[str], ends: frozenset[str]) -> str:
    usual = [value for value, word in zip(values, words, strict=True) if word in ends]
    return "name it in censored=" + (f", together with {listed(usual)}" if usual else "")


def _too_many(name: Hashable, values: NDArray[np.object_]) -> DataError:
    return DataError(
        f"Column {name!r} has {values.size:,} different values ({listed(values, 4)}), and the "
        f"limit is {limits.CAUSES} causes. Is it the event column? If so, merge the rare causes."
    )


def _usual_censoring(
    table: Table, name: Hashable, values: NDArray[np.object_], words: list[str]
) -> frozenset[str]:
    present = set(words)
    if present & CENSORING_WORDS or present <= {"1"}:
        return CENSORING_WORDS
    if present == {"1", "2"}:
        raise DataError(
            f"Column {name!r} is coded 1/2 with no 0, which is ambiguous. Pass censored=1 if 1 is "
            "censoring and 2 the event, as R allows, or censored=0 if they are two competing "
            "causes and nobody is censored."
        )
    if np.isnan(as_numbers(values)).any():
        nobody = "'none'" if _has_labels(table, name, values) else 0
        raise DataError(
            f"Column {name!r} has the labels {listed(values)}, and it is not clear which means "
            f"censored. Name it in censored=, or pass censored={nobody} if nobody is censored."
        )
    table.notes.append(
        f"Column {name!r} has the codes {listed(values)} and no 0, so nobody is taken as censored. "
        "Pass censored= with the code for censoring, or censored=0 if that is right."
    )
    return CENSORING_WORDS


def _given_censoring(
    name: Hashable, values: NDArray[np.object_], words: list[str], censored: object, binary: bool
) -> frozenset[str]:
    several = isinstance(censored, Iterable) and not isinstance(censored, str)
    ends = set()
    for label in censored if several else [censored]:  # type: ignore[attr-defined]
        word = fold(label)
        if binary and word in YES | NO:
            word = "1" if word in YES else "0"
        if word == "1" and words == ["0"] and marks_censoring(name):
            return frozenset(word)
        if word not in words and word not in CENSORING_WORDS:
            raise DataError(
                f"censored= names no value of column {name!r}. "
                + unknown_name("value", label, values)
            )
        ends.add(word)
    if ends.isdisjoint(words) and (usual := CENSORING_WORDS.intersection(words)):
        raise DataError(
            f"censored={censored!r} names no value of column {name!r}, which has {listed(values)}. "
            f"Did you mean censored={min(usual)!r}?"
        )
    return frozenset(ends)


def _model(name: Hashable, causes: list[str]) -> MultistateModel:
    if len(causes) < 2:
        return MultistateModel.illness_death()
    for cause in causes:
        if cause in ("untreated", "treated", "censored"):
            raise DataError(
                f"Column {name!r} has the label {cause!r}, which cannot name a cause. Rename it, "
                "or add it to censored= if it ends follow-up without an event."
            )
    return MultistateModel.competing_risks(causes)
