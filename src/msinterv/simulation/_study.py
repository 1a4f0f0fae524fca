"""A replicated study of the estimator against a scenario's truth."""

import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msinterv._util import parallel
from msinterv._util.collecting import collected_warnings
from msinterv._util.options import one_of, whole_number
from msinterv.analyses.estimation import estimate
from msinterv.contracts.estimand import Estimand
from msinterv.contracts.model import MultistateModel
from msinterv.contracts.registry import resolve
from msinterv.engine.fitting.learners import choose_regressor, resolved
from msinterv.errors import DataError, MsintervWarning, warn
from msinterv.inference.influence import SCALES
from msinterv.simulation._performance import KEYS, performance
from msinterv.simulation._scenario import Scenario
from msinterv.simulation._truth import Truth


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Study:
    """The outcome of `study`.

    Attributes
    ----------
    replicates
        How many were run, the failed ones included.
    estimates
        Every replicate's `to_frame()`, with the columns replicate, seed, wald_lower, wald_upper,
        truth and truth_mc_se.
    failures, warnings
        A row for each error and each warning: replicate, seed, category and message.
        `scenario.cohort(n, seed)` gives that replicate's cohort.
    """

    replicates: int
    estimates: pd.DataFrame
    failures: pd.DataFrame
    warnings: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A row for each intervention or contrast, group, time and estimator.

        The measures are bias, sd, mean_se, coverage (of the interval that was asked for),
        wald_coverage and, with `band=True`, band_coverage. Each has its Monte Carlo standard
        error in a column that ends in `_mc_se`; that of the bias includes the truth's. The
        column `replicates` counts those that gave a number. The standard error belongs to the
        one-step estimator, and to the plug-in only where there is no one-step estimate.
        """
        return performance(self.estimates)

    def __repr__(self) -> str:
        table = self.to_frame()
        shown = table[[name for name in table if not name.endswith("_mc_se")]]
        return (
            f"{self.replicates} simulated replicates: {len(self.failures)} failed, and "
            f"{self.warnings['replicate'].nunique()} gave a warning\n"
            + shown.to_string(index=False, float_format="{:.4g}".format, na_rep="")
        )


@attrs.frozen(eq=False)
class _Quantities:
    """Which tables a study reads from a result, and in the same way from the truth."""

    contrasts: Sequence[tuple[str, str]]
    scale: str
    between: tuple[Hashable, Hashable] | None

    def table(self, source: Any, **options: Any) -> pd.DataFrame:
        return pd.concat(list(self._parts(source, options)), ignore_index=True)

    def _parts(self, source: Any, options: Mapping[str, Any]) -> Iterator[pd.DataFrame]:
        yield source.to_frame(**options)
        sign = SCALES[one_of("scale", self.scale, SCALES)]
        for first, second in self.contrasts:
            contrast = source.contrast(first, second, scale=self.scale)
            name = f"{first} {sign} {second}"
            yield contrast.to_frame(**options).assign(intervention=name)
            if self.between is not None:
                across = contrast.between(*self.between).to_frame(**options)
                group = f"{self.between[0]} {sign} {self.between[1]}"
                yield across.assign(intervention=name, group=group)


def study(
    scenario: Scenario,
    interventions: Mapping[str, Any],
    times: ArrayLike,
    *,
    n: int,
    replicates: int = 1000,
    contrasts: Sequence[tuple[str, str]] = (),
    scale: Literal["difference", "ratio"] = "difference",
    between: tuple[Hashable, Hashable] | None = None,
    band: bool = False,
    truth: Truth | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Draw many cohorts, run `msinterv.estimate` on each, and compare with the truth.

    Parameters
    ----------
    scenario
        Where the cohorts and the truth come from.
    interventions, times, **options
        As in `msinterv.estimate`.
    n, replicates
        The number of subjects in a cohort, and the number of cohorts.
    contrasts, scale
        Pairs of the interventions' names, to be studied too, as differences or as ratios.
    between
        With `by=`, two groups between which each contrast is compared.
    band
        Also count how often the simultaneous band covers the truth at every time.
    truth
        A result of `scenario.truth` for the same question, to reuse it or to make it more precise.
    seed
        The same seed gives the same numbers for any `n_jobs`, and a longer study starts with the
        replicates of a shorter one.
    n_jobs, progress
        The number of worker processes, and whether to show a progress bar.
    """
    whole_number("n", n, 1)
    stream = np.random.SeedSequence(whole_number("seed", seed, 0), spawn_key=(2,))
    seeds = stream.generate_state(whole_number("replicates", replicates, 2), np.uint64) >> 1
    if any(isinstance(pair, str) or len(pair) != 2 for pair in contrasts):
        raise DataError('contrasts must be a list of pairs, such as [("early", "never")].')
    if between is not None and not contrasts:
        raise DataError("between= compares a contrast in two groups, so it needs contrasts=.")
    options = _resolved(options, scenario.model)
    if truth is None:
        question = {key: options[key] for key in ("estimand", "outcome", "by") if key in options}
        truth = scenario.truth(
            interventions, times, seed=seed, n_jobs=n_jobs, progress=progress, **question
        )
    _check_estimand(truth, scenario.model, options)
    quantities = _Quantities(contrasts, scale, between)
    targets = quantities.table(truth).rename(columns={"mc_se": "truth_mc_se"})
    arguments = {"interventions": interventions, "times": times, **options}
    replicate = functools.partial(_replicate, scenario, n, arguments, quantities, band)
    results = parallel.run(
        replicate,
        ((int(each),) for each in seeds),
        total=replicates,
        label="Replicates",
        n_jobs=n_jobs,
        progress=progress,
        prefer="processes",
    )
    return _gather(seeds.tolist(), results, targets)


def _check_estimand(truth: Truth, model: MultistateModel, options: Mapping[str, Any]) -> None:
    if not isinstance(truth, Truth):
        raise DataError("truth= must come from scenario.truth(...). Leave it out to compute it.")
    outcome = None if options.get("outcome") is None else model.outcome(options["outcome"])
    estimand = resolve("estimand", Estimand, options.get("estimand", "risk"))
    label = estimand.rewards(model, outcome).label
    if label != truth.label:
        raise DataError(
            f"The study estimates {label!r}, but the truth is of {truth.label!r}. Give both the "
            "same estimand= and outcome=."
        )


def _resolved(options: Mapping[str, Any], model: MultistateModel) -> dict[str, Any]:
    """Look names up now: a worker process does not know what was registered at run time."""
    options = dict(options)
    if "estimand" in options:
        options["estimand"] = resolve("estimand", Estimand, options["estimand"])
    if "learners" in options:
        options["learners"] = resolved(options["learners"])
    if "regressor" in options:
        options["regressor"] = choose_regressor(options["regressor"])
    return options


@attrs.frozen(eq=False)
class _Replicate:
    table: pd.DataFrame | None
    error: tuple[str, str] | None
    warnings: list[tuple[str, str]]


def _replicate(
    scenario: Scenario,
    n: int,
    arguments: Mapping[str, Any],
    quantities: _Quantities,
    band: bool,
    seed: int,
) -> _Replicate:
    table, error = None, None
    with collected_warnings() as caught:
        cohort = scenario.cohort(n, seed)
        try:
            # The folds must not come from the random stream that drew the cohort.
            result = estimate(cohort, seed=seed + 1, n_jobs=1, progress=False, **arguments)
            # A library at work in another thread can mute every warning for a while.
            caught += result.warnings
            wald = quantities.table(result, interval="wald")
            table = quantities.table(result, band=band)
            table = table.assign(wald_lower=wald["lower"], wald_upper=wald["upper"])
        except Exception as failure:
            error = type(failure).__name__, str(failure)
    seen = dict.fromkeys((type(each).__name__, str(each)) for each in caught)
    return _Replicate(table, error, list(seen))


def _gather(seeds: list[int], results: Iterator[_Replicate], targets: pd.DataFrame) -> Study:
    tables, failures, cautions = {}, [], []
    for number, result in enumerate(results):
        cautions += [(number, seeds[number], *each) for each in result.warnings]
        if result.error is None:
            tables[number, seeds[number]] = result.table
        else:
            failures.append((number, seeds[number], *result.error))
    if not tables:
        raise DataError(
            "Every replicate failed. The first error was {}: {}".format(*failures[0][2:])
        )
    if failures:
        warn(
            MsintervWarning(
                f"{len(failures)} of {len(seeds)} replicates failed, and the summary describes "
                f"only the others. See .failures. The first error was: {failures[0][3]}"
            )
        )
    estimates = pd.concat(tables, names=["replicate", "seed", None]).reset_index(level=[0, 1])
    columns = ["replicate", "seed", "category", "message"]
    return Study(
        replicates=len(seeds),
        estimates=_with_truth(estimates.reset_index(drop=True), targets),
        failures=pd.DataFrame(failures, columns=columns),
        warnings=pd.DataFrame(cautions, columns=columns),
    )


def _with_truth(estimates: pd.DataFrame, targets: pd.DataFrame) -> pd.DataFrame:
    def keys(table: pd.DataFrame) -> list[tuple[Any, ...]]:
        # As Python objects, the groups 1, 1.0 and True are one. Times may differ by rounding.
        table = table.assign(time=[float(f"{time:.9g}") for time in table["time"]])
        return list(zip(*(table[key].tolist() for key in KEYS if key in table), strict=True))

    position = {key: row for row, key in enumerate(keys(targets))}
    try:
        rows = [position[key] for key in keys(estimates)]
    except KeyError as error:
        raise DataError(
            f"The truth has no value for {error.args[0]}. Compute it with the same interventions, "
            "times and by= as the study."
        ) from None
    return estimates.assign(
        **{key: targets[key].to_numpy()[rows] for key in ("truth", "truth_mc_se")}
    )
