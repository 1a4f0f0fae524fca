"""A result and its contrasts as a readable table, CSV or JSON."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any

import attrs
import pandas as pd

from msinterv.cli._messages import in_flags, printable
from msinterv.data import trial_counts
from msinterv.errors import MsintervWarning
from msinterv.results import design
from msinterv.results.contrast import Contrast
from msinterv.results.pooled import PooledResult
from msinterv.results.result import Result

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")
_NEGATIVE = re.compile(r"-\d+(\.\d+)?")


def as_table(result: Result, contrasts: Sequence[Contrast], band: bool, warnings: bool) -> str:
    """The library's own print-outs. A contrast keeps its warnings, since it is what gets quoted."""
    notes = tuple(map(in_flags, result.cohort.notes)) if warnings else ()
    cohort = attrs.evolve(result.cohort, notes=notes)
    shown = attrs.evolve(result, cohort=cohort, warnings=_reworded(result) if warnings else ())
    compared = [attrs.evolve(each, warnings=_reworded(each)) for each in contrasts]
    parts = [repr(each) for each in (cohort, shown, *compared)]
    if band:
        table = _stacked([result, *contrasts], band)
        keys = list(table.columns[: table.columns.get_loc("estimate") + 1])
        bands = table[[*keys, "band_lower", "band_upper"]]
        text = bands.to_string(index=False, float_format="{:.4g}".format)
        parts.append(f"Simultaneous confidence bands\n\n{text}")
    return printable("\n\n".join(parts)) + "\n"


def as_csv(result: Result, contrasts: Sequence[Contrast], band: bool) -> str:
    """One table, with the contrasts' rows below the strategies'."""
    table = _stacked([result, *contrasts], band)
    for name in table.columns.intersection(["intervention", "group"]):
        table[name] = table[name].map(_inert)
    return table.to_csv(index=False, lineterminator="\n")


def as_json(
    result: Result, contrasts: Sequence[Contrast], band: bool, warnings: Sequence[str]
) -> str:
    """One object, in which a number that is missing or infinite is null."""
    content = {
        "estimand": result.label,
        "labels": attrs.asdict(
            result.cohort.labels, filter=lambda field, _: field.name != "subject"
        ),
        "level": result.level,
        "subjects": len(result.cohort),
        "ties": result.cohort.ties,
        "counts": _records(result.cohort.counts()),
        "interventions": dict(result.interventions),
        "estimates": _records(result.to_frame(band=band)),
        "contrasts": [
            row | {"warnings": [*map(str, _reworded(each))]}
            for each in contrasts
            for row in _records(each.to_frame(band=band))
        ],
        "warnings": list(warnings),
    }
    if result.cohort.treatments is not None:
        content["treatment_counts"] = _records(result.cohort.treatment_counts())
    if "population" in result.settings:
        content["population"] = result.settings["population"]
    if (trials := result.cohort.sequence) is not None:
        short = design.cut_short(result.cohort, result.times)
        content["trials"] = trial_counts.totals(result.cohort, trials) | {
            "grace": trials.grace,
            "flow": _records(result.cohort.flow()),
            "cut_short": [{"time": t, "share": n / len(result.cohort)} for t, n in short.items()],
        }
    if result.cohort.recurrences:
        content["event_counts"] = _records(result.cohort.event_counts())
    if isinstance(result, PooledResult):
        content |= {"imputations": len(result.imputations), "missing": _records(result.missing)}
    return json.dumps(content, indent=2, allow_nan=False, default=str) + "\n"


def _reworded(part: Result | Contrast) -> tuple[MsintervWarning, ...]:
    return tuple(MsintervWarning(in_flags(str(warning))) for warning in part.warnings)


def _stacked(parts: Sequence[Result | Contrast], band: bool) -> pd.DataFrame:
    return pd.concat([each.to_frame(band=band) for each in parts], ignore_index=True)


def _inert(cell: object) -> object:
    """The cell, with an apostrophe in front if a spreadsheet would run it as a formula."""
    if not isinstance(cell, str) or _NEGATIVE.fullmatch(cell):
        return cell
    # Where the list separator is a semicolon, a spreadsheet starts a new cell at each.
    pieces = re.split(r"(?<=[;\n])", printable(cell))
    return "".join(f"'{piece}" if _FORMULA.match(piece) else piece for piece in pieces)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in row.items()
        }
        for row in table.to_dict("records")
    ]
