"""A cohort from the files and the flags."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import pandas as pd

from msinterv._util.text import fold
from msinterv.cli._data_flags import check_flags
from msinterv.contracts.model import MultistateModel
from msinterv.data.cohort import Cohort
from msinterv.data.files import Options, read_file, too_large
from msinterv.data.layouts.stays import OPTIONAL_COLUMNS
from msinterv.data.layouts.suspicions import may_name_subjects
from msinterv.errors import DataError

_NONE = "none"
_DEFAULT_COLUMNS = {
    "time": "--time",
    "event": "--event",
    "treatment_time": "--treatment-time, or give --treated alone for treatment from time 0",
    "Tstop": "--stop",
    "to": "--to-state",
}


@attrs.frozen
class _Layout:
    """How to read the file.

    Attributes
    ----------
    read, arguments, columns
        A constructor, its arguments, and the columns that they name.
    optional
        The folded names of the columns that are used if the file has them.
    looks_at
        Whether the constructor may warn of a column that no flag names.
    """

    read: Callable[..., Cohort]
    arguments: dict[str, Any]
    columns: list[str | None]
    looks_at: Callable[[str], bool] | None = None
    optional: frozenset[str] = frozenset()


def read_cohort(options: argparse.Namespace, covariates: list[str]) -> Cohort:
    """The cohort that the flags describe, with these baseline covariates."""
    check_flags(options)
    file = options.file
    try:
        cohort = _from_file(options, covariates)
        if file := options.measurements:
            cohort = _with_measurements(cohort, options)
    except MemoryError:
        raise too_large(file) from None
    past = {kind: getattr(options, kind) for kind in ("lag", "first", "since")}
    return cohort.with_history(**past) if any(past.values()) else cohort


def _from_file(options: argparse.Namespace, covariates: list[str]) -> Cohort:
    layout, shared = _layout(options), _given(options, "id", "weights", "cluster", "origin")
    named = [*filter(None, layout.columns), *shared.values(), *covariates, *options.time_varying]
    named += options.recurrent
    reading = _reading(options, named, [*_given(options, "id", "cluster").values()], options.sheet)
    # A label that no table has is an error of the first.
    others = [each for each in options.categorical if fold(each) not in map(fold, options.measured)]
    reading = attrs.evolve(
        reading,
        categorical=(*reading.categorical, *others, *filter(None, [options.treatment])),
        optional=layout.optional,
        glance=layout.looks_at,
    )
    frame = _table(options.file, reading, _DEFAULT_COLUMNS)
    return layout.read(
        frame,
        covariates=covariates,
        **shared,
        **layout.arguments,
        **_given(options, "missing", "ties", "censored", "time_varying", "unmodelled"),
        **_given(options, "recurrent"),
    )


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name)}


def _layout(options: argparse.Namespace) -> _Layout:
    time = options.time or "time"
    if options.model:
        return _multistate(options, parse_model(options.model), time)
    events = [options.event or "event", *options.competing]
    read: Callable[..., Cohort] = Cohort.from_frame
    looks_at: Callable[[str], bool] | None = None
    optional: frozenset[str] = frozenset()
    columns: dict[str, Any]
    if options.intervals:
        read = Cohort.from_intervals
        columns = dict(zip(("start", "stop"), options.intervals, strict=True))
    elif options.periods:
        read, columns = Cohort.from_periods, {"period": options.periods}
    elif (options.treated or options.treatment) and options.treatment_time is None:
        # Treatment is at baseline unless a column says otherwise, whichever that may be.
        columns, looks_at = {"time": time}, lambda name: True
        optional = frozenset({"treatment_time"})
    else:
        start = _optional(options.treatment_time or "treatment_time")
        columns, looks_at = {"time": time, "treatment_time": start}, may_name_subjects
    columns |= _given(options, "treated", "treatment")
    if options.recurrent and events == [_NONE]:
        events = []
    named = [*columns.values(), *events]
    arguments = {**columns, "event": events or None, **_given(options, "untreated")}
    return _Layout(read, arguments, named, looks_at, optional)


def _multistate(options: argparse.Namespace, model: MultistateModel, time: str) -> _Layout:
    if options.transitions:
        columns = {"time": time, "state": options.transitions}
        return _Layout(Cohort.from_transitions, {"model": model, **columns}, [*columns.values()])
    if options.entry:
        states = {
            state: [each.strip() for each in text.split(",")] for state, text in options.entry
        }
        arguments = {"model": model, "states": states, "time": time}
        named = [time, *(name for each in states.values() for name in each[:2])]
        return _Layout(Cohort.from_wide, arguments, named, may_name_subjects)
    given = _given(options, "start", "stop", "from_state", "to_state", "status")
    columns = {"stop": "Tstop", "to_state": "to"}
    columns |= {name: _optional(column) for name, column in given.items()}
    optional = frozenset().union(
        *(OPTIONAL_COLUMNS[name] for name in OPTIONAL_COLUMNS.keys() - given)
    )
    arguments = {"model": model, "states": dict(options.label), **columns}
    return _Layout(Cohort.from_stays, arguments, [*columns.values()], optional=optional)


def _optional(column: str) -> str | None:
    return None if column == _NONE else column


def parse_model(texts: Sequence[str]) -> MultistateModel:
    """The model that is written as `STATE: EXIT, EXIT; STATE: EXIT`, or with arrows."""
    exits: dict[str, list[str]] = {}
    for part in filter(str.strip, re.split(";|,(?=[^,;]*(?::|->))", ";".join(texts))):
        origin, *targets = (each.strip() for each in re.split(":|->", part))
        names = [name.strip() for name in "".join(targets).split(",")]
        if len(targets) != 1 or not all([origin, *names]):
            raise DataError(
                f'--model cannot read {part.strip()!r}. Write "well: ill, dead; ill: dead".'
            )
        exits.setdefault(origin, []).extend(names)
    return MultistateModel(exits)


def _reading(
    options: argparse.Namespace, columns: list[str], codes: list[str], sheet: str | None
) -> Options:
    own = set(map(fold, columns))
    return Options(
        columns=tuple(columns),
        categorical=tuple(name for name in options.categorical if fold(name) in own),
        text=tuple(codes),
        day_first=options.day_first,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=sheet,
    )


def _table(file: str, reading: Options, flags: dict[str, str]) -> pd.DataFrame:
    """The file's table. `flags` says how to name another column than each default one."""
    try:
        frame = read_file(file, reading)
    except DataError as error:
        for name, flag in flags.items():
            if f"There is no column {name!r}." in str(error):
                raise DataError(f"{error} Name another with {flag}.") from None
        raise
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="data row")
    return frame


def _with_measurements(cohort: Cohort, options: argparse.Namespace) -> Cohort:
    id, time = options.measurement_id or options.id, options.measurement_time or "time"
    reading = _reading(options, [id, time, *options.measured], [id], options.measurement_sheet)
    flags = {time: "--measurement-time", id: "--measurement-id"}
    table = _table(options.measurements, reading, flags)
    choices = _given(options, "repeated", "outside", *["missing"] * (options.missing == "drop"))
    return cohort.with_measurements(table, id=id, time=time, columns=options.measured, **choices)
