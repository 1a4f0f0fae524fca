"""R's files: the data frame in them, and each of its columns by its class."""

import codecs
import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msinterv._util.collecting import muted
from msinterv._util.text import listed
from msinterv.data.date_codes import to_local_midnight
from msinterv.data.files._encoding import unpacked
from msinterv.data.files._r_objects import RObject, unreadable
from msinterv.data.files._raw import Options, Raw, chosen, library, numbered, spans
from msinterv.data.files._value_labels import indicator, labelled
from msinterv.errors import DataError

_EPOCH = np.datetime64(0, "us")
_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
# The classes whose numbers mean what they say.
_PLAIN = {
    *("AsIs", "numeric", "double", "integer", "logical", "matrix", "array", "table", "ts"),
    *("labelled", "haven_labelled", "haven_labelled_spss", "labelled_spss", "avector", "impute"),
    *("units", "yearmon", "yearqtr", "vctrs_vctr", "pillar_num", "pillar_vctr", "formattable"),
}


def read_r(file: Path, options: Options) -> Raw:
    """Read the data frame in an .rds file or a workspace."""
    table = _data_frame(_parsed(file, options.encoding), options.sheet)
    rows = _row_count(table)
    columns: dict[int, Any] = {}
    remarks, faults, zoneless = [], {}, []
    items = table.items()
    for at, (_, vector) in enumerate(items):
        classes = vector.strings("class")
        try:
            columns[at], remark = _column(vector, classes)
            if len(columns[at]) != rows:
                raise unreadable(classes[0] if classes else "matrix")
        except DataError as error:
            faults[at] = str(error)
            columns[at], remark = np.full(rows, f"<{(classes or ['R object'])[0]}>", object), None
        remarks += [(at, remark)] if remark else []
        if "POSIXct" in classes and at not in faults and not any(vector.strings("tzone")):
            zoneless.append(at)
    frame = pd.DataFrame(columns, index=pd.RangeIndex(rows))
    remarks += _on_the_wall_clock(frame, zoneless)
    frame.columns = [name for name, _ in items]
    return Raw(numbered(frame), remarks=remarks, faults=faults, typed=True)


def _parsed(file: Path, encoding: str | None) -> RObject:
    data = unpacked(file)
    # The warnings concern the parts of functions, which hold no data.
    with library("rdata", "a file from R") as rdata, muted(lambda each: type(each) is UserWarning):
        known = re.match(rb"(RD[ABX]\d\n)?[ABX]\r?\n", data)
        try:
            extension = ".rda" if known and known[1] else ".rds"
            tree = rdata.parser.parse_data(data, extension=extension, expand_altrep=False)
        except (NotImplementedError, RecursionError) as error:
            if not known:
                raise
            raise DataError(
                f"The file holds an object that cannot be read ({error}). In R, save the data "
                "frame alone with saveRDS(), without any column of raw bytes."
            ) from None
    native = "utf-8"
    with contextlib.suppress(LookupError):
        native = codecs.lookup(tree.extra.encoding or native).name.replace("ascii", native)
    try:
        return RObject(tree.object, codecs.lookup(encoding or native).name)
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None


def _data_frame(content: RObject, name: str | None) -> RObject:
    whole = "data.frame" in content.strings("class")
    objects = [("", content)] if whole else [*content.pairs(), *content.items()]
    frames = {
        key or ("" if whole else str(at)): each
        for at, (key, each) in enumerate(objects, start=1)
        if "data.frame" in each.strings("class")
    }
    if not frames:
        raise DataError("The file holds no data frame. Save one with saveRDS(as.data.frame(x)).")
    if name is not None:
        return frames[chosen("data frame", name, list(frames))]
    if len(frames) > 1:
        raise DataError(
            f"The file holds the data frames {listed(frames)}. Choose one with sheet= (--sheet)."
        )
    return next(iter(frames.values()))


def _row_count(table: RObject) -> int:
    names = table.strings("row.names")
    # R abbreviates the row names 1 to n as NA and -n.
    return abs(int(names[1])) if len(names) == 2 and pd.isna(names[0]) else len(names)


def _column(vector: RObject, classes: list[str]) -> tuple[Any, str | None]:
    """A column's values, and a remark for the user."""
    for name in classes:
        if name in _CLASSES:
            return _CLASSES[name](vector), None
    unknown = [name for name in classes if name not in _PLAIN]
    if unknown and vector.kind != "STR":
        raise unreadable(unknown[0])
    values = vector.values()
    if values.dtype.kind == "f":
        values = vector.floats()
    elif values.dtype.kind in "ib":
        masked = pd.arrays.IntegerArray if values.dtype.kind == "i" else pd.arrays.BooleanArray
        values = masked(np.array(values), np.ma.getmaskarray(values).copy())
    column = pd.Series(values)
    column = column.mask(column.isin(vector.strings("na_values")))
    if limits := vector.strings("na_range"):
        column = column.mask(column.between(*limits).fillna(False))
    codes = vector.attribute("labels") or vector.attribute("value.labels")
    if codes is None or not codes.strings("names"):
        return column.array, None
    labels = dict(zip(codes.values().tolist(), codes.strings("names"), strict=True))
    if any(name.startswith("haven_labelled") for name in classes):
        column, remark = labelled(column, labels)
    elif column.dropna().isin([0, 1]).all():
        column, remark = indicator(column, labels)
    else:
        remark = None
    return column.array, remark


def _factor(vector: RObject) -> pd.Categorical:
    # NA can be a level, and a level can be there twice.
    position, levels = pd.factorize(np.array(vector.strings("levels"), dtype=object))
    codes = np.nan_to_num(vector.floats()).astype(int)
    if not ((codes >= 0) & (codes <= position.size)).all():
        raise DataError("is a factor with codes that have no level. Make it again in R.")
    ordered = "ordered" in vector.strings("class")
    return pd.Categorical.from_codes(np.append(-1, position)[codes], levels, ordered)


def _instants(vector: RObject) -> Any:
    zone = next(iter(vector.strings("tzone")), "") or "UTC"
    instants = pd.DatetimeIndex(_EPOCH + spans(vector.floats(), 1), tz="UTC")
    try:
        return instants.tz_convert(zone).array
    except (KeyError, ValueError):
        raise DataError(
            f"has the unknown time zone {zone!r}. In R, give it one such as 'Europe/Paris'."
        ) from None


def _clock_readings(vector: RObject) -> Any:
    """POSIXlt, which is a list of years, months and so on."""
    parts = dict(vector.items())
    fields = [parts[name].floats() for name in ("year", "mon", "mday", "hour", "min", "sec")]
    # R recycles the fields that are shorter than the others.
    rows = max(map(len, fields))
    year, month, day, hour, minute, second = (np.resize(each, rows) for each in fields)
    months = 12 * (year - 70) + month
    first = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]").astype("datetime64[D]")
    days = np.where(np.isnan(months), np.nan, first.astype(np.int64) + day - 1)
    return _EPOCH + spans(86400 * days + 3600 * hour + 60 * minute + second, 1)


def _integer64(vector: RObject) -> Any:
    """bit64 keeps each integer's bits in a double, and the lowest integer stands for NA."""
    integers = np.array(vector.values(), dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _difftime(vector: RObject) -> Any:
    unit = next(iter(vector.strings("units")), None)
    if unit not in _UNITS:
        raise DataError(f"is a difftime in the unknown unit {unit!r}. In R, make it a number.")
    return spans(vector.floats(), _UNITS[unit])


_CLASSES = {
    "factor": _factor,
    "Date": lambda vector: _EPOCH + spans(vector.floats(), 86400),
    "POSIXct": _instants,
    "POSIXlt": _clock_readings,
    "difftime": _difftime,
    "Duration": lambda vector: spans(vector.floats(), 1),
    "ITime": lambda vector: spans(vector.floats(), 1),
    "integer64": _integer64,
}


def _on_the_wall_clock(frame: pd.DataFrame, zoneless: list[int]) -> list[tuple[int, str]]:
    """Make the date columns comparable with each other, in place, and return the remarks.

    `zoneless` are the POSIXct columns that were saved without their time zone.
    """
    remarks = []
    if (shift := to_local_midnight(frame[at] for at in zoneless)) is not None:
        remark = (
            "has no time zone, and all its times look like a local midnight, so it was read as "
            "dates. If that is wrong, give it a zone in R with attr(x, 'tzone')."
        )
        for at in zoneless:
            frame[at] = (frame[at] + shift).dt.round("D").dt.tz_localize(None)
            remarks.append((at, remark))
    dates = [at for at in frame.columns if frame[at].dtype.kind == "M"]
    if any(frame[at].dt.tz is None for at in dates):
        days = all(frame[at].equals(frame[at].dt.floor("D")) for at in zoneless)
        for at in dates:
            if at not in zoneless or days:
                frame[at] = frame[at].dt.tz_localize(None)
    return remarks
