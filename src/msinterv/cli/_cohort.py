"""A cohort from the files and the flags."""

import argparse
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from msinterv._util.text import fold
from msinterv.contracts.model import MultistateModel
from msinterv.data.cohort import Cohort
from msinterv.data.files import read_table
from msinterv.data.layouts.stays import OPTIONAL_COLUMNS
from msinterv.data.layouts.suspicions import may_name_subjects
from msinterv.errors import DataError

# Each flag that only some layouts take, and the flags that choose those.
_ONLY_WITH = {
    "time_varying": ("intervals", "periods", "stays"),
    "model": ("stays", "transitions", "entry"),
    **dict.fromkeys(("start", "stop", "from_state", "to_state", "status", "label"), ("stays",)),
    "unmodelled": ("entry",),
    **dict.fromkeys(
        (
            "measured",
            "measurement_id",
            "measurement_time",
            "measurement_sheet",
            "repeated",
            "outside",
        ),
        ("measurements",),
    ),
}
_NEEDS = {
    "intervals": ("id", "treated"),
    "periods": ("id", "treated"),
    "stays": ("id", "model"),
    "transitions": ("id", "model"),
    "entry": ("model",),
    "measurements": ("id", "measured"),
}
_NEVER_WITH = {"model": ("treated", "competing"), "entry": ("censored",)}
_NONE = "none"


@attrs.frozen
class _Layout:
    """How to read the file.

    Attributes
    ----------
    read, arguments, columns
        A constructor, its arguments, and the columns that they name.
    optional
        For each default column that the file may lack, the names that take its place.
    looks_at
        Whether the constructor may warn of a column that no flag names.
    """

    read: Callable[..., Cohort]
    arguments: dict[str, Any]
    columns: list[str | None]
    looks_at: Callable[[str], bool] | None = None
    optional: dict[str, set[str]] = attrs.Factory(dict)


def check_flags(options: argparse.Namespace) -> None:
    """Refuse a flag that would go unused, or that lacks another."""

    def given(name: str) -> bool:
        return bool(getattr(options, name))

    def spelled(names: Sequence[str], between: str) -> str:
        return f" {between} ".join(f"--{name.replace('_', '-')}" for name in names)

    for name, others in _ONLY_WITH.items():
        if given(name) and not any(map(given, others)):
            raise DataError(f"{spelled([name], '')} needs {spelled(others, 'or')}.")
    for name, others in _NEEDS.items():
        if given(name) and not all(map(given, others)):
            raise DataError(f"--{name} needs {spelled(others, 'and')}.")
    for name, others in _NEVER_WITH.items():
        if given(name) and (extra := list(filter(given, others))):
            raise DataError(f"{spelled(extra, 'and')} cannot be used with --{name}.")


def read_cohort(options: argparse.Namespace, covariates: list[str]) -> Cohort:
    """The cohort that the flags describe, with these baseline covariates."""
    check_flags(options)
    file = options.file
    try:
        cohort = _from_file(options, covariates)
        if file := options.measurements:
            cohort = _with_measurements(cohort, options)
    except MemoryError:
        raise DataError(
            f"{file}: The file does not fit in memory, where it needs a few times its size. "
            "Export only the rows and columns that the analysis needs."
        ) from None
    past = {kind: getattr(options, kind) for kind in ("lag", "first", "since")}
    return cohort.with_history(**past) if any(past.values()) else cohort


def _from_file(options: argparse.Namespace, covariates: list[str]) -> Cohort:
    layout, shared = _layout(options), _given(options, "id", "weights", "cluster", "origin")
    named = [*filter(None, layout.columns), *shared.values(), *covariates, *options.time_varying]
    others = _others(options, layout, named)
    for default, names in layout.optional.items():
        named += [default] if others is None else [each for each in others if fold(each) in names]
    codes = list(_given(options, "id", "cluster").values())
    frame = _table(options, options.file, named, codes, options.sheet)
    if others is not None and len(others) == len(frame):
        unread = others.loc[:, ~others.columns.isin(frame.columns)]
        frame = pd.concat([frame, unread.set_axis(frame.index)], axis=1)
    return layout.read(
        frame,
        covariates=covariates,
        **shared,
        **layout.arguments,
        **_given(options, "missing", "ties", "censored", "time_varying", "unmodelled"),
    )


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name)}


def _layout(options: argparse.Namespace) -> _Layout:
    if options.model:
        return _multistate(options, parse_model(options.model))
    events = [options.event, *options.competing]
    read: Callable[..., Cohort] = Cohort.from_frame
    looks_at: Callable[[str], bool] | None = None
    optional: dict[str, set[str]] = {}
    columns: dict[str, Any]
    if options.intervals:
        read = Cohort.from_intervals
        columns = dict(zip(("start", "stop"), options.intervals, strict=True))
    elif options.periods:
        read, columns = Cohort.from_periods, {"period": options.periods}
    elif options.treated and options.treatment_time is None:
        # Treatment is at baseline unless a column says otherwise, whichever that may be.
        columns, looks_at = {"time": options.time}, lambda name: True
        optional = {"treatment_time": {"treatment_time"}}
    else:
        start = _optional(options.treatment_time or "treatment_time")
        columns, looks_at = {"time": options.time, "treatment_time": start}, may_name_subjects
    columns |= _given(options, "treated")
    named = [*columns.values(), *events]
    return _Layout(read, {**columns, "event": events}, named, looks_at, optional)


def _multistate(options: argparse.Namespace, model: MultistateModel) -> _Layout:
    if options.transitions:
        columns = {"time": options.time, "state": options.transitions}
        return _Layout(Cohort.from_transitions, {"model": model, **columns}, [*columns.values()])
    if options.entry:
        states = {
            state: [each.strip() for each in text.split(",")] for state, text in options.entry
        }
        arguments = {"model": model, "states": states, "time": options.time}
        named = [options.time, *(name for each in states.values() for name in each[:2])]
        return _Layout(Cohort.from_wide, arguments, named, may_name_subjects)
    given = _given(options, "start", "stop", "from_state", "to_state", "status")
    columns = {"stop": "Tstop", "to_state": "to"}
    columns |= {name: _optional(column) for name, column in given.items()}
    optional = dict(OPTIONAL_COLUMNS[name] for name in OPTIONAL_COLUMNS if name not in given)
    arguments = {"model": model, "states": dict(options.label), **columns}
    return _Layout(Cohort.from_stays, arguments, [*columns.values()], optional=optional)


def _optional(column: str) -> str | None:
    return None if column == _NONE else column


def parse_model(texts: Sequence[str]) -> MultistateModel:
    """The model that is written as `STATE: EXIT, EXIT; STATE: EXIT`."""
    exits: dict[str, list[str]] = {}
    for part in filter(str.strip, ";".join(texts).split(";")):
        origin, *targets = (each.strip() for each in re.split(":|->", part))
        names = [name.strip() for name in "".join(targets).split(",")]
        if len(targets) != 1 or not all([origin, *names]):
            raise DataError(
                f'--model cannot read {part.strip()!r}. Write "well: ill, dead; ill: dead".'
            )
        exits.setdefault(origin, []).extend(names)
    return MultistateModel(exits)


def _others(options: argparse.Namespace, layout: _Layout, named: list[str]) -> pd.DataFrame | None:
    """The columns that no flag names and that bear on the layout. None if they cannot be read."""
    # A pipe can be read only once.
    if not (layout.looks_at or layout.optional) or not Path(options.file).expanduser().is_file():
        return None
    # The columns in use are read again in their own right, which reports whatever matters.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            whole = read_table(options.file, text=named[:1], sheet=options.sheet, **_forms(options))
        except DataError:
            return None
    taken, optional = set(map(fold, named)), set().union(*layout.optional.values())
    looks_at = layout.looks_at or (lambda name: False)
    wanted = [
        fold(each) not in taken and (fold(each) in optional or looks_at(each)) for each in whole
    ]
    return whole.loc[:, wanted]


def _forms(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("day_first", "decimal", "encoding")}


def _table(
    options: argparse.Namespace, file: str, columns: list[str], codes: list[str], sheet: str | None
) -> pd.DataFrame:
    own, measured = set(map(fold, columns)), set(map(fold, options.measured))
    labels = [
        name
        for name in options.categorical
        if fold(name) in own or (file == options.file and fold(name) not in measured)
    ]
    frame = read_table(
        file, columns=columns, categorical=labels, text=codes, sheet=sheet, **_forms(options)
    )
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="data row")
    return frame


def _with_measurements(cohort: Cohort, options: argparse.Namespace) -> Cohort:
    id, time = options.measurement_id or options.id, options.measurement_time or "time"
    columns = [id, time, *options.measured]
    table = _table(options, options.measurements, columns, [id], options.measurement_sheet)
    choices = _given(options, "missing", "repeated", "outside")
    return cohort.with_measurements(table, id=id, time=time, columns=options.measured, **choices)
