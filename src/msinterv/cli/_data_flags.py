"""The flags that say how the files become a cohort."""

import argparse
from collections.abc import Sequence
from typing import Any

from msinterv.errors import DataError, DataWarning, warn

_MEASURING = ("measured", "measurement_id", "measurement_time", "measurement_sheet")
# Each flag that only some layouts take, and the flags that choose those.
_ONLY_WITH = {
    "time_varying": ("intervals", "periods", "stays"),
    "recurrent": ("intervals", "periods"),
    "model": ("stays", "transitions", "entry"),
    **dict.fromkeys(("start", "stop", "from_state", "to_state", "status", "label"), ("stays",)),
    "unmodelled": ("entry",),
    "untreated": ("treatment",),
    **dict.fromkeys((*_MEASURING, "repeated", "outside"), ("measurements",)),
}
# Each flag that needs others, and those.
_NEEDS = {
    "intervals": ("id", "treated"),
    "periods": ("id", "treated"),
    "stays": ("id", "model"),
    "transitions": ("id", "model"),
    "entry": ("model",),
    "measurements": ("id", "measured"),
}
_NEVER_WITH = {
    "model": ("treated", "treatment", "competing", "event", "treatment_time"),
    "treatment": ("treated",),
    "entry": ("censored",),
    "stays": ("time",),
    "periods": ("time", "treatment_time"),
}
# What an error about a flag suggests.
_INSTEAD = {
    "start": " With one treatment and no model, write --intervals START STOP.",
    "treatment": " Name an indicator in --treated, or a column of labels in --treatment.",
    "stays": " A row's time is its --stop.",
    "model": " The states come from --to-state, --transitions or --entry.",
}


def check_flags(options: argparse.Namespace) -> None:
    """Refuse a flag that would go unused, or that lacks another."""

    def given(name: str) -> bool:
        return bool(getattr(options, name))

    def spelled(names: Sequence[str], between: str) -> str:
        return f" {between} ".join(f"--{name.replace('_', '-')}" for name in names)

    for name, others in _ONLY_WITH.items():
        if given(name) and not any(map(given, others)):
            instead = _INSTEAD["start"] if name in ("start", "stop") else ""
            raise DataError(f"{spelled([name], '')} needs {spelled(others, 'or')}.{instead}")
    for name, others in _NEEDS.items():
        lacking = {other for other in others if not given(other)}
        if given(name) and lacking - ({"treated"} if given("treatment") else set()):
            labels = ", or --treatment for a column of labels" * ("treated" in others)
            raise DataError(f"--{name} needs {spelled(others, 'and')}{labels}.")
    for name, others in _NEVER_WITH.items():
        if given(name) and (extra := list(filter(given, others))):
            instead = _INSTEAD.get(name, "")
            raise DataError(f"{spelled(extra, 'and')} cannot be used with --{name}.{instead}")
    # Released commands may have these, and must keep running.
    if options.intervals and (extra := list(filter(given, ("time", "treatment_time")))):
        warn(DataWarning(f"--intervals leaves {spelled(extra, 'and')} unused."))


def names(text: str) -> list[str]:
    """The items of a list with commas."""
    return [name.strip() for name in text.split(",") if name.strip()]


_SEVERAL = {"action": "extend", "type": names, "default": [], "metavar": "A,B,..."}


def _single(group: Any, *flags: tuple[str, str]) -> None:
    """Add flags that each name one column, from `(flag, help)`."""
    for flag, text in flags:
        group.add_argument(flag, metavar="COLUMN", help=text)


def columns(group: Any) -> None:
    add = group.add_argument
    for flag, text in [
        ("--time", "the time of the event or of censoring"),
        ("--event", "0 for censoring, and 1, 2, ... or labels for the causes"),
    ]:
        add(flag, metavar="COLUMN", help=f"{text} (default: {flag[2:]})")
    add("--competing", **_SEVERAL, help="an indicator for each other cause, if --event is one")
    _single(
        group,
        ("--treatment-time", "the start of treatment, empty if never (default: treatment_time)"),
        ("--treated", "who was treated; from time 0, if there is no treatment time"),
        ("--treatment", "in place of --treated: each row's treatment, such as A, B or none"),
        ("--origin", "the date on which follow-up starts, if the times are dates"),
        ("--id", "the subject"),
        ("--weights", "case weights"),
        ("--cluster", "groups of subjects who are not independent"),
    )
    add("--untreated", metavar="LABEL", help="--treatment's label for none (default: none or 0)")
    add("--covariates", **_SEVERAL, help="baseline covariates")
    add("--categorical", **_SEVERAL, help="columns whose values are labels, even if numbers")
    add("--censored", action="append", metavar="VALUE", help="a value of --event for censoring")
    add(
        "--missing",
        choices=["error", "drop", "impute"],
        default="error",
        help="what to do with incomplete subjects; impute is for covariates (default: error)",
    )
    add(
        "--ties",
        choices=["treatment_first", "treatment_last"],
        help="treatment's place among what happens at one time (default: as the layout implies)",
    )


def layouts(group: Any) -> None:
    one = group.add_mutually_exclusive_group().add_argument
    one(
        "--intervals",
        nargs=2,
        metavar=("START", "STOP"),
        help="(start, stop] rows, with --id and --treated or --treatment",
    )
    one("--periods", metavar="COLUMN", help="a row for each period, with the same flags")
    one("--stays", action="store_true", help="the rows of R's mstate, etm or survival")
    one("--transitions", metavar="COLUMN", help="a row for each --time that this state is entered")
    one(
        "--entry",
        nargs=2,
        action="append",
        metavar=("STATE", "TIME[,STATUS[,VALUE]]"),
        help="one row a subject, with these columns for the entry into each state",
    )
    add = group.add_argument
    add(
        "--model",
        action="append",
        metavar="TEXT",
        help='for the last three: each state\'s exits, as in "well: ill, dead; ill: dead"',
    )
    _single(
        group,
        ("--start", "for --stays: a row's start (default: Tstart, if there is one)"),
        ("--stop", "for --stays: its end (default: Tstop)"),
        ("--from-state", "for --stays: the state during it (default: from or istate, if there)"),
        ("--to-state", "for --stays: the state entered at its end (default: to)"),
        ("--status", "for --stays: whether that happens (default: status, if there is one)"),
    )
    add(
        "--label",
        nargs=2,
        action="append",
        default=[],
        metavar=("STATE", "VALUE"),
        help="for --stays: what the file calls a state",
    )
    add("--unmodelled", choices=["error", "ignore"], help="for --entry: events the model lacks")


def changing(group: Any) -> None:
    add = group.add_argument
    add("--time-varying", **_SEVERAL, help="columns of FILE that change from row to row")
    add("--recurrent", **_SEVERAL, help="columns of FILE that count events at each row's end")
    add("--measurements", metavar="PATH", help="a second file, with a row for each visit")
    add("--measured", **_SEVERAL, help="its covariates")
    _single(
        group,
        ("--measurement-time", "its times or dates (default: time)"),
        ("--measurement-id", "its subjects (default: as --id)"),
    )
    add("--measurement-sheet", metavar="NAME", help="its sheet or data frame")
    add("--repeated", choices=["error", "mean", "last"], help="for two values at one time")
    add("--outside", choices=["error", "ignore"], help="for other ids, or times after follow-up")
    add("--lag", **_SEVERAL, help="add A_lag, the measurement before the latest")
    add("--first", **_SEVERAL, help="add the baseline covariate A_first, the value at time 0")
    add("--since", **_SEVERAL, help="add A_since, the time since it was measured")


def file(group: Any) -> None:
    order = group.add_mutually_exclusive_group()
    for flag, const, day in [
        ("--day-first", True, "1 February"),
        ("--month-first", False, "2 January"),
    ]:
        order.add_argument(
            flag, dest="day_first", action="store_const", const=const, help=f"01/02/1970 is {day}"
        )
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", metavar="NAME", help="of a text file, such as cp1250")
    group.add_argument("--sheet", metavar="NAME", help="of a workbook; or a data frame in R")
