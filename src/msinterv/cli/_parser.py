"""The command's flags."""

import argparse
import importlib.metadata
from typing import Any, NoReturn

from msinterv.cli import _data_flags, _trials

_EXAMPLE = """example:
  msinterv estimate jasa.csv --origin accept.dt --time fu.date --event fustat \\
      --treatment-time tx.date --covariates age,surgery \\
      --from-start 30 --never --contrast 1 2 --times 90,180,365
  msinterv estimate rows.csv --intervals start stop --id id --treatment drug --covariates age \\
      --assign A --sustained --assign B --sustained --contrast 1 2 --times 365

A plugin with options is written NAME:option=value,option=value, as in cox:penalty=0.1.
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"msinterv: error: {message}\nSee '{self.prog} --help'.\n")


class _Strategy(argparse.Action):
    """Keeps the strategies and their names in the order in which they were given."""

    def __call__(self, _: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        namespace.strategies = [*namespace.strategies, (self.option_strings[0], values)]


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in _data_flags.names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 90,180,365") from None


def _grid(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command."""
    main = _Parser(
        prog="msinterv",
        description="Debiased risk under strategies for treatment.",
        allow_abbrev=False,
    )
    version = f"msinterv {importlib.metadata.version('msinterv')}"
    main.add_argument("--version", action="version", version=version)
    commands = main.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, **more: Any) -> argparse.ArgumentParser:
        # An abbreviation that works today would stop working with the next flag.
        each = commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False, **more
        )
        each.add_argument("--traceback", action="store_true", help="show where an error arose")
        return each

    estimate = command(
        "estimate",
        "Estimate the outcome of treatment strategies from a file.",
        usage="%(prog)s FILE STRATEGY... --times T,T,... [options]",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    estimate.add_argument(
        "file", metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SAS, SPSS or R"
    )
    for title, add_flags in [
        ("columns", _data_flags.columns),
        ("layouts other than one row a subject and one treatment", _data_flags.layouts),
        ("covariates that change", _data_flags.changing),
        ("a sequence of trials", _trials.flags),
        ("strategies", _strategies),
        ("analysis", _analysis),
        ("the study's words", _labels),
        ("output", _output),
        ("what the file may leave open", _data_flags.file),
    ]:
        add_flags(estimate.add_argument_group(title))
    demo = command("demo", "Analyse the Stanford heart transplant data.")
    demo.add_argument(
        "--plot", metavar="PATH", default="msinterv-demo.png", help="default: %(default)s"
    )
    demo.add_argument(
        "--registry",
        action="store_true",
        help="instead, go from a simulated registry's raw tables to msinterv-registry.html",
    )
    command("plugins", "List the learners, regressors, estimands, interventions and quantities.")
    return main


def _strategies(group: Any) -> None:
    def add(flag: str, text: str, **more: Any) -> None:
        group.add_argument(flag, action=_Strategy, dest="strategies", default=[], help=text, **more)

    add("--never", "nobody is treated", nargs=0)
    add("--natural", "treatment as observed", nargs=0)
    add("--assign", "this treatment at time 0, then as observed", metavar="LABEL")
    add("--from-start", "everyone is treated within this time", type=float, metavar="WITHIN")
    add(
        "--window",
        "everyone is treated within HALF_WIDTH of CENTER",
        type=float,
        nargs=2,
        metavar=("CENTER", "HALF_WIDTH"),
    )
    add(
        "--uniformly",
        "the start of treatment is uniform between these times",
        type=float,
        nargs=2,
        metavar=("A", "B"),
    )
    add("--treat-by", "as observed, and at this time at the latest", type=float, metavar="TIME")
    add(
        "--when",
        'not before a condition such as "cd4 < 350" first holds, then within this time',
        nargs=2,
        metavar=("CONDITION", "WITHIN"),
    )
    add("--intervention", "any intervention, as in scale_hazard:factor=2", metavar="PLUGIN")
    add("--last", "--treat-by spreads the rest over this last span", type=float, metavar="SPAN")
    add("--sustained", "under the strategy just before, nobody stops or switches", nargs=0)
    add("--unless", "after --sustained: as observed once this has held", metavar="CONDITION")
    timed = "as the next flag, --uniformly or --when, times it"
    add("--discontinue", f"after --sustained: treatment stops for good, {timed}", nargs=0)
    add("--switch-to", f"after --sustained: it changes for good, {timed}", metavar="LABEL")
    add(
        "--on",
        "the transition, or the change of treatment, that the strategy just before sets",
        nargs=2,
        metavar=("FROM", "TO"),
    )
    add("--and", "join the strategies on either side, each --on its transition", nargs=0)
    add("--name", "a name for the strategy just before", metavar="TEXT")


def _analysis(group: Any) -> None:
    add = group.add_argument
    add(
        "--times",
        required=True,
        action="extend",
        type=_numbers,
        metavar="T,T,...",
        help="the report times, in days if the file has dates",
    )
    add("--estimand", default="risk", metavar="PLUGIN", help="default: risk")
    add("--outcome", metavar="CAUSE", help="the cause, state or recurring event of interest")
    add("--by", metavar="COLUMN", help="subgroups; the column becomes a covariate")
    add("--population", metavar="WHO", help="all (the default), treated, overlap or a treatment")
    add(
        "--contrast",
        nargs=2,
        action="append",
        default=[],
        metavar=("A", "B"),
        help="compare two strategies, given by name or by position from 1",
    )
    add(
        "--scale",
        choices=["difference", "ratio"],
        default="difference",
        help="of the contrasts (default: difference)",
    )
    add(
        "--between",
        nargs=2,
        action="append",
        default=[],
        metavar=("G", "H"),
        help="compare each contrast between two subgroups",
    )
    add("--learners", metavar="PLUGIN", help="default: cox, and logistic for discrete decisions")
    add(
        "--learner-for",
        nargs=2,
        action="append",
        default=[],
        metavar=("ROLE", "PLUGIN"),
        help="the learner of one working model, such as treatment",
    )
    add("--regressor", metavar="PLUGIN", help="for covariates that change (default: glm)")
    add("--folds", type=int, metavar="N", help="for cross-fitting (default: 1, or 5 if needed)")
    add("--repeats", type=int, metavar="N", help="repetitions of the cross-fitting")
    add("--seed", type=int, metavar="N", help="default: 0")
    add("--grid", type=_grid, metavar="STEPS", help="auto, exact or a number (default: auto)")
    add("--level", type=float, help="of the intervals (default: 0.95)")
    add("--interval", choices=["score", "transformed", "wald"], help="default: score")
    add("--bootstrap", type=int, metavar="N", help="resamples for treatment at an exact time")
    add("--imputations", type=int, metavar="N", help="with --missing impute (default: 20)")
    add(
        "--max-weight",
        type=float,
        metavar="W",
        help="scale down corrections whose weight is larger",
    )
    add("--jobs", type=int, dest="n_jobs", metavar="N", help="parallel workers")


def _labels(group: Any) -> None:
    add = group.add_argument
    add("--unit", metavar="TEXT", help="of time, such as months (default: days, with dates)")
    add("--event-label", metavar="TEXT", help="the event, such as death")
    add("--treatment-label", metavar="TEXT", help="the treatment, such as transplant")
    for flag, what, text in [
        ("--cause-label", "CAUSE", "one of several causes, or any state"),
        ("--covariate-label", "COLUMN", 'a covariate, as in age "Age, years"'),
    ]:
        add(flag, nargs=2, action="append", default=[], metavar=(what, "TEXT"), help=text)


def _output(group: Any) -> None:
    add = group.add_argument
    add("--format", choices=["table", "csv", "json"], help="default: table, or as --output ends")
    add("--output", metavar="PATH", help="write there, and not to standard output")
    add("--band", action="store_true", help="add simultaneous confidence bands")
    add("--plot", metavar="PATH", help="save the curves, as .png, .svg or .pdf")
    add("--report", metavar="PATH", help="save a report: as Word if it ends in .docx, or HTML")
    add("--title", metavar="TEXT", help="of the report")
    add("--min-count", type=int, metavar="N", help="suppress smaller counts in the report and plot")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress on standard error (default: in a terminal, for a long run)",
    )
