"""What each command does."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from msinterv import datasets
from msinterv._util.output import write_whole
from msinterv._util.text import counted, fold
from msinterv.analyses.estimation import estimate
from msinterv.cli import _choices, _export, _trials
from msinterv.cli._cohort import read_cohort
from msinterv.cli._messages import printable, tell
from msinterv.contracts import registry
from msinterv.data import trial_counts
from msinterv.data.cohort import Cohort
from msinterv.display.disclosure import Disclosure
from msinterv.errors import DataError, unknown_name
from msinterv.interventions.hazard import NeverTreat
from msinterv.interventions.windows import TreatFromStart
from msinterv.results.contrast import Contrast
from msinterv.results.result import Result

_PASSED_ON = (
    *("outcome", "population", "folds", "repeats", "grid", "max_weight"),
    *("level", "interval", "bootstrap", "imputations", "seed", "n_jobs", "progress"),
)
_FIGURES = (".png", ".svg", ".pdf")


def run_estimate(options: argparse.Namespace, warnings: Sequence[str]) -> None:
    """`msinterv estimate`. `warnings` fills as the analysis runs."""
    # Whatever can be refused without the data is, before a long run.
    strategies = _choices.strategies(options.strategies, bool(options.treatment))
    pairs = _choices.contrasts(options.contrast, list(strategies))
    estimand = _choices.build(registry.get_estimand, options.estimand)
    learners = _choices.learners(options)
    regressor = options.regressor and _choices.build(registry.get_regressor, options.regressor)
    if options.between and not (pairs and options.by):
        raise DataError("--between compares a contrast in two subgroups: add --by and --contrast.")
    _check_paths([options.file, options.measurements], options.output, options.report, options.plot)
    _check_figure(options.plot)
    _check_report(options)

    of_trials = _trials.asked_for(options)
    others = [*(f"{name}_first" for name in options.first), *options.time_varying]
    others += [*options.measured, *["trial"] * of_trials]
    covariates, by = _covariates(options.covariates, options.by, others)
    cohort = _labelled(read_cohort(options, covariates), options)
    cohort = _trials.trials(cohort, options) if of_trials else cohort
    suffix = Path(options.output or "").suffix.lower()
    form = options.format or {".csv": "csv", ".json": "json"}.get(suffix, "table")
    if form != "table" or options.output:
        tell(_counts(cohort))
    given = {name: value for name in _PASSED_ON if (value := getattr(options, name)) is not None}
    if options.regressor:
        given["regressor"] = regressor
    if "outcome" in given:
        given["outcome"] = _spelled(given["outcome"], (*cohort.model.states, *cohort.recurrences))
    result = estimate(
        cohort, strategies, options.times, estimand=estimand, learners=learners, by=by, **given
    )
    contrasts = [result.contrast(*pair, scale=options.scale) for pair in pairs]
    contrasts += [
        each.between(*(_group(result, label) for label in groups))
        for each in contrasts
        for groups in options.between
    ]
    if form == "csv":
        text = _export.as_csv(result, contrasts, options.band)
    elif form == "json":
        text = _export.as_json(result, contrasts, options.band, warnings)
    else:
        text = _export.as_table(result, contrasts, options.band, warnings=bool(options.output))
    if options.output:
        write_whole(options.output, text)
    else:
        sys.stdout.write(text)
    if options.plot:
        _save_figure(options.plot, [result, *contrasts], options.band, min_count=options.min_count)
    if options.report:
        result.report(
            options.report,
            contrasts=contrasts or None,
            title=options.title,
            min_count=options.min_count,
        )


def run_demo(options: argparse.Namespace) -> None:
    """`msinterv demo`."""
    _check_paths([], options.plot)
    _check_figure(options.plot)
    cohort, early = datasets.stanford(covariates=["age"]), "within 30 days"
    strategies = {early: TreatFromStart(within=30), "never": NeverTreat()}
    result = estimate(cohort, strategies, times=[30, 60, 90, 180, 270, 365])
    contrast = result.contrast(early, "never")
    print("Stanford heart transplant data (Crowley and Hu, 1977).")
    print("Treatment is the transplant, the event is death, and time is in days.\n")
    print(_export.as_table(result, [contrast], band=False, warnings=False))
    title = "Death after acceptance for a heart transplant at Stanford"
    _save_figure(options.plot, [result, contrast], False, title, "Days since acceptance")
    print(f"Saved the figure as {options.plot}")


def run_plugins() -> None:
    """`msinterv plugins`."""
    table = registry.plugins()
    rows = [list(table.columns), *table.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(printable("  ".join(map(str.ljust, row, widths)).rstrip()))


def _covariates(
    names: list[str], by: str | None, others: list[str]
) -> tuple[list[str], str | None]:
    """The covariates with `by` among them or the `others`, and `by` as it is spelled there."""
    if by is None:
        return names, None
    known = [*names, *others]
    by = _spelled(by, known)
    return (names if by in known else [*names, by]), by


def _spelled(text: str, names: Sequence[str]) -> str:
    return text if text in names else next((n for n in names if fold(n) == fold(text)), text)


def _labelled(cohort: Cohort, options: argparse.Namespace) -> Cohort:
    states, names = (*cohort.model.states, *cohort.recurrences), list(cohort.at_time_0().columns)
    return cohort.labelled(event=options.event_label).labelled(
        unit=options.unit,
        event={_spelled(name, states): text for name, text in options.cause_label},
        treatment=options.treatment_label,
        covariates={_spelled(name, names): text for name, text in options.covariate_label},
    )


def _counts(cohort: Cohort) -> str:
    if cohort.sequence is not None:
        return trial_counts.size(cohort)
    entered, treatment = cohort.counts().groupby("target")["count"].sum(), cohort.model.treatment
    events = int(entered[list(cohort.model.absorbing)].sum())
    treated = "" if treatment is None else f"{entered[treatment[1]]:,} {treatment[1]}, "
    return (
        f"{counted(len(cohort), 'subject')}, {treated}{counted(events, 'event')}, "
        f"{entered['censored']:,} censored"
    ) + "".join(f"; {kind}: {n:,}" for kind, n, *_ in cohort.event_counts().to_numpy())


def _group(result: Result, text: str) -> object:
    labels = result.to_frame()["group"].drop_duplicates().tolist()
    names = [str(label) for label in labels]
    if (name := _spelled(text, names)) not in names:
        raise DataError(unknown_name("subgroup", text, names))
    return labels[names.index(name)]


def _check_paths(sources: Sequence[str | None], *outputs: str | None) -> None:
    taken = {Path(name).expanduser().resolve(): "the data" for name in sources if name}
    for name in filter(None, outputs):
        given = Path(name).expanduser()
        path = given.resolve()
        if path in taken:
            raise DataError(f"Writing {name} would overwrite {taken[path]}. Choose another name.")
        if path.is_dir():
            raise DataError(f"{name} is a folder. Name a file in it.")
        if not given.exists() and not path.parent.is_dir():
            raise DataError(f"{name} cannot be written: its folder does not exist.")
        if not os.access(given if given.exists() else path.parent, os.W_OK):
            raise DataError(f"{name} cannot be written: permission is denied.")
        taken[path] = "another output"


def _check_report(options: argparse.Namespace) -> None:
    if options.title and not options.report:
        raise DataError("--title is the report's. Add --report PATH.")
    if options.min_count is not None and not (options.report or options.plot):
        raise DataError(
            "--min-count acts on --report and --plot, so add one of them. The table, the CSV and "
            "the JSON keep every count."
        )
    Disclosure.of(options.min_count)
    if options.report:
        from msinterv.results.reporting.writing import format_for

        format_for(options.report)


def _check_figure(path: str | None) -> None:
    if path and Path(path).suffix.lower() not in _FIGURES:
        raise DataError(f"The figure's name must end in {', '.join(_FIGURES)}, not as {path} does.")


def _save_figure(
    path: str,
    panels: Sequence[Result | Contrast],
    band: bool,
    title: str = "",
    unit: str = "",
    min_count: int | None = None,
) -> None:
    from matplotlib.figure import Figure

    across = min(len(panels), 2)
    down = -(-len(panels) // across)
    figure = Figure(figsize=(6.2 * across, 4.8 * down), layout="constrained")
    for number, panel in enumerate(panels, start=1):
        axes = panel.plot(figure.add_subplot(down, across, number), band=band, min_count=min_count)
        if unit:
            axes.set_xlabel(unit)
    if title:
        figure.suptitle(title)
    image = io.BytesIO()
    figure.savefig(image, format=Path(path).suffix.lower()[1:], dpi=150)
    write_whole(path, image.getvalue())
