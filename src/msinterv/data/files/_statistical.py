"""The files of Stata, SPSS and SAS, in which only its display format makes a number a date."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from msinterv._util.arrays import Floats
from msinterv.data.files._raw import Options, Raw, library, numbered, spans
from msinterv.data.files._value_labels import labelled
from msinterv.errors import DataError

_PACKAGES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "xport": "SAS", "sas7bdat": "SAS"}
_1960, _1582 = np.datetime64("1960-01-01", "us"), np.datetime64("1582-10-14", "us")
_SPAN = np.timedelta64(0, "us")
_WIDTH = r"\d*\.?\d*"
# Each package's formats, with what they count from and in how many seconds. The first match holds.
_CLOCKS: dict[str, list[tuple[str, Any, float]]] = {
    "Stata": [(r"%-?t?d.*", _1960, 86400), (r"%-?tc.*", _1960, 0.001)],
    "SPSS": [
        (rf"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR){_WIDTH}", _1582, 1),
        (rf"[DM]?TIME{_WIDTH}", _SPAN, 1),
    ],
    "SAS": [
        (
            r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
            rf"|(B|E|IS)8601(D[TNXZ]|LX)){_WIDTH}",
            _1960,
            1,
        ),
        (
            r"(DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JULDAY|JULIAN"
            r"|MONNAME|MONTH|MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON"
            r"|YYWEEK[UVW]|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO"
            rf"|(B|E|IS)8601DA){_WIDTH}",
            _1960,
            86400,
        ),
        (
            rf"(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(B|E|IS)8601(T[MXZ]|LZ)){_WIDTH}",
            _SPAN,
            1,
        ),
    ],
}
_STATA_PERIODS = {"w": ("week", 52), "m": ("month", 12), "q": ("quarter", 4), "h": ("half-year", 2)}


def read_statistical(kind: str, file: Path, options: Options) -> Raw:
    """Read a file with pyreadstat's reader of this `kind`."""
    package = _PACKAGES[kind]
    encoding = {} if options.encoding is None or kind == "por" else {"encoding": options.encoding}
    notes: list[str] = []
    with library("pyreadstat", f"a file from {package}") as pyreadstat:
        # Its own conversion knows few formats, and wraps time spans at 24 hours.
        read = getattr(pyreadstat, f"read_{kind}")
        try:
            frame, about = read(str(file), disable_datetime_conversion=True, **encoding)
        except UnicodeDecodeError:
            if encoding or kind == "por":
                raise
            # A transport file, or an old one of Stata's, does not say what its encoding is.
            frame, about = read(str(file), disable_datetime_conversion=True, encoding="cp1252")
            notes.append(
                "The file's text is not in UTF-8, and was read as cp1252. If that is wrong, pass "
                "encoding= (--encoding)."
            )
    raw = Raw(numbered(frame), typed=True, notes=notes)
    for at, name in enumerate(frame.columns):
        form, remark, times = about.original_variable_types.get(name) or "", None, None
        labels = about.variable_value_labels.get(name, {})
        if about.readstat_variable_types[name] != "string":
            try:
                times, remark = _times(package, form, frame[name].to_numpy(float, na_value=np.nan))
            except DataError as error:
                raw.faults[at] = str(error)
                continue
        if times is not None:
            if used := [label for code, label in labels.items() if (frame[name] == code).any()]:
                remark = f"has a date labelled {used[0]!r}. Empty it if it stands for no date."
            frame[name] = times
        elif labels:
            frame[name], remark = labelled(frame[name], labels)
        if remark:
            raw.remarks.append((at, remark))
    return raw


def _times(package: str, form: str, counts: Floats) -> tuple[Any, str | None]:
    """The dates or time spans that numbers of this format stand for, or None; and a remark."""
    for pattern, start, seconds in _CLOCKS[package]:
        if re.fullmatch(pattern, form, re.IGNORECASE):
            return start + spans(counts, seconds), None
    if re.match(r"%-?tb", form):
        raise DataError(
            f"has Stata's format {form}, whose business calendar is not in the file. Convert it "
            "with dofb() in Stata."
        )
    if not (found := re.match(r"%-?t([wmqh])", form)):
        return None, None
    period, in_year = _STATA_PERIODS[found[1]]
    years, part = np.divmod(np.floor(np.nan_to_num(counts)), in_year)
    months, days = (0, 7 * part) if period == "week" else (part * 12 / in_year, 0)
    first = (np.datetime64("1960-01") + (12 * years + months).astype(int)).astype("datetime64[D]")
    days = np.where(np.isnan(counts), np.nan, first.astype(np.int64) + days)
    return np.datetime64(0, "us") + spans(days, 86400), (
        f"holds a {period} (Stata's format {form}), and was read as its first day. Times that are "
        "worked out from it are in days."
    )
