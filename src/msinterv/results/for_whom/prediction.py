"""Each strategy's value for new patients."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msinterv._util.arrays import Floats
from msinterv._util.options import numbers, time_position, whole_number
from msinterv._util.text import counted, in_a_row
from msinterv.data.domains import Patients
from msinterv.display import journal
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import uncapitalised
from msinterv.display.printable import Illustration, Printable
from msinterv.display.tables import Quantity
from msinterv.errors import DataError, MsintervWarning, SupportWarning, warn
from msinterv.inference import intervals
from msinterv.inference.conditional import regressors
from msinterv.inference.conditional.conditions import Bins
from msinterv.inference.conditional.gaps import Gap, gaps_in
from msinterv.inference.conditional.logistic import Terms
from msinterv.inference.conditional.means import at_time
from msinterv.inference.conditional.outcomes import (
    PseudoOutcomes,
    coded_covariates,
    pseudo_outcomes,
    shuffled_units,
)
from msinterv.inference.conditional.prediction import FOLDS, Recipe, calibration
from msinterv.results.estimates import Estimates, concerning
from msinterv.results.for_whom import arguments, flags, withholding
from msinterv.results.for_whom.examples import Predictions, described

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_EVENTS = 10
_MOST_PATTERNS = 100
_NUMBERS = ("estimate", "se", "lower", "upper")


@attrs.frozen(eq=False)
class _AtTime:
    """For each strategy at one time: its followers' `events`, and whom nobody stands for."""

    events: Floats
    gaps: Sequence[Sequence[Gap]]


@attrs.frozen(eq=False, repr=False, kw_only=True)
class PredictionModel(Printable):
    """Each strategy's value given baseline covariates. It prints and plots its calibration.

    Attributes
    ----------
    label
        The quantity, in plain words.
    covariates, interventions, times
        What it predicts from, under what, and for when.
    warnings
        The analysis's warnings that bear on these interventions.
    """

    label: str
    covariates: tuple[str, ...]
    interventions: tuple[str, ...]
    times: Floats
    warnings: tuple[MsintervWarning, ...]
    _result: Estimates
    _codes: Sequence[Floats]
    _recipe: Recipe
    # Fits and tables, each made when it is first needed.
    _made: dict[tuple[object, ...], Any] = attrs.field(factory=dict)

    @classmethod
    def of(
        cls,
        result: Estimates,
        covariates: str | Iterable[str] | None,
        regressor: object,
        interventions: str | Iterable[str] | None,
        times: ArrayLike | None,
    ) -> Self:
        influence = result.influence
        names = arguments.strategies(
            influence, interventions, ", or leave it out of interventions="
        )
        used = arguments.covariates(influence, covariates)
        asked = result.times if times is None else numbers("times", times)
        at = [time_position(result.times, each) for each in asked.tolist()]
        if regressor is not None:
            regressors.check(regressor, bool(np.ptp(influence.analysis.cohort.weights)))
        domains, codes = coded_covariates(influence, used)
        terms, seed = Terms.of(domains, np.concatenate(codes)), influence.analysis.seed
        return cls(
            label=result.quantity.label,
            covariates=tuple(used),
            interventions=tuple(names),
            times=result.times[at],
            warnings=concerning(result.warnings, *names),
            result=result,
            codes=codes,
            recipe=Recipe(terms=terms, regressor=regressor, level=result.level, seed=seed),
        )

    def predict(self, patients: object) -> pd.DataFrame:
        """A row for each patient, intervention and time. See `Result.predict`."""
        domains = self._recipe.terms.domains
        read = Patients.read(patients, domains)
        count, shape = len(read.index), (len(self.interventions), self.times.size)
        found, told = np.empty((count, *shape, 4)), np.empty((count, *shape), dtype=object)
        common = list(
            flags.of_values(read, domains, self.quantity.labels.covariate, range(len(domains)))
        )
        kinds = flags.kinds(common)
        for column, time in enumerate(self.times):
            for row, (values, own) in enumerate(self._at(time, read)):
                found[:, row, column], kinds = values.T, kinds + flags.kinds(own)
                told[:, row, column] = flags.as_text([*common, *own], count)
        if kinds:
            flagged = int((told != "").any(axis=(1, 2)).sum())
            problem = (
                f"{flagged:,} of {counted(count, 'patient')}: {', '.join(dict.fromkeys(kinds))}"
            )
            warn(SupportWarning(f"Predictions are flagged for {problem}. See the column flag."))
        table = {
            "patient": read.index.to_flat_index().repeat(np.prod(shape)),
            "intervention": np.tile(
                np.repeat(np.array(self.interventions, object), shape[1]), count
            ),
            "time": np.tile(self.times, count * shape[0]),
            **dict(zip(_NUMBERS, found.reshape(-1, 4).T, strict=True)),
        }
        return pd.DataFrame(table | {"flag": told.ravel()})

    def examples(self, patients: object) -> Predictions:
        """The predictions for a few patients beside their covariates, to print or for a report."""
        read = Patients.read(patients, self._recipe.terms.domains)
        if read.index.empty:
            raise DataError("There are no patients to show. Give one or more.")
        return Predictions(
            table=self.predict(patients),
            patients=list(described(read, self._recipe.terms.domains, self.quantity.labels)),
            described=self._result.quantity,
            model=self._in_words(),
            warnings=self.warnings,
        )

    def _outcomes(self, at: int) -> list[PseudoOutcomes]:
        return pseudo_outcomes(self._result.influence, self.interventions, at, self._codes)

    def _at(self, time: float, patients: Patients) -> Iterator[tuple[Floats, list[flags.Flag]]]:
        """For each strategy: `(4, patients)` numbers, and its own flags."""
        at, scale = time_position(self._result.times, time), self._result.influence.range
        low, high = scale.low[at], scale.high[at]
        everyone = np.ones(len(patients.index), dtype=bool)
        found = np.empty((len(self.interventions), 4, everyone.size))
        patterns, pattern = np.unique(~np.isnan(patients.codes), axis=0, return_inverse=True)
        if len(patterns) > _MOST_PATTERNS:
            raise DataError(
                f"The patients lack {len(patterns):,} different sets of covariates, and each set "
                f"needs a model of its own. At most {_MOST_PATTERNS} are fitted: fill in some "
                "values, or leave the least complete out of covariates=."
            )
        for position, known in enumerate(patterns):
            recipe = self._recipe.on(np.flatnonzero(known).tolist())
            rows = pattern.ravel() == position
            if (key := ("fits", at, *known)) not in self._made:
                self._made[key] = list(map(recipe.fit, self._outcomes(at)))
            found[..., rows] = recipe.predict(self._made[key], patients.codes[rows], low, high)
        support, label = self._support(at), self.quantity.labels.covariate
        for values, events, gaps in zip(found, support.events, support.gaps, strict=True):
            own = list(flags.of_gaps(patients, self._recipe.terms.domains, label, gaps))
            own.append(("kept in range", "", (values[0] < low) | (values[0] > high)))
            values[0] = values[0].clip(low, high)
            if not events:
                # The influence values then vary with the working models alone.
                values[1:] = np.nan
            if events < _FEW_EVENTS:
                own.append(("few events" if events else "no events", "", everyone))
            yield values, own

    def _support(self, at: int) -> _AtTime:
        if ("support", at) not in self._made:
            count, every = len(self._codes), PseudoOutcomes.stacked(self._outcomes(at))
            bins = [Bins.of(every.codes, *each) for each in enumerate(self._recipe.terms.domains)]
            events = np.count_nonzero((every.weight > 0) & every.had_event[:, None], axis=0) / count
            gaps = [gaps_in(every, bins, each, count) for each in range(events.size)]
            self._made["support", at] = _AtTime(events, gaps)
        return self._made["support", at]

    def to_frame(self, *, time: float | None = None, groups: int = 5) -> pd.DataFrame:
        """The calibration at one `time`, by default the last, in subjects who were held out.

        For each `intervention`, the `risk_group` counts from 1 up through equal `groups` of the
        predictions. Each has its `subjects` and `followers`, the mean value `predicted`, and the
        debiased `estimate` with `se`, `lower` and `upper`.
        """
        result, influence = self._result, self._result.influence
        at = time_position(result.times, self.times[time_position(self.times, time)])
        if (key := ("calibration", at, whole_number("groups", groups, 2))) not in self._made:
            places, parts = shuffled_units(influence, self._recipe.seed), []
            if (units := places[0].max() + 1) < 2 * FOLDS:
                raise DataError(
                    f"Calibration holds out subjects, or whole clusters, and needs {2 * FOLDS} or "
                    f"more. There are {units}."
                )
            judged = calibration(
                self._recipe, self._outcomes(at), [e % FOLDS for e in places], groups
            )
            scale = at_time(influence.range, at)
            for name, (tally, curve) in zip(self.interventions, judged, strict=True):
                found = intervals.columns(curve, scale, result.level, result.interval, False, 0)
                keys = {"intervention": name, "time": result.times[at]}
                counts = np.ceil(tally[:2] - 1e-9).astype(int)
                own = {"risk_group": np.arange(tally.shape[1]) + 1, "subjects": counts[0]}
                own |= {"followers": counts[1], "predicted": tally[2]}
                parts.append(pd.DataFrame(keys | own | {name: found[name] for name in _NUMBERS}))
            self._made[key] = pd.concat(parts, ignore_index=True)
        return self._made[key].copy()

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        time: float | None = None,
        groups: int = 5,
        min_count: int | None = None,
    ) -> "Axes":
        """Draw the calibration. `min_count` leaves out the groups with fewer followers."""
        from msinterv.display import plots

        table = self.to_frame(time=time, groups=groups)
        table = withholding.blanked(
            table, table["followers"], self._result.influence.analysis.cohort.disclosure(min_count)
        )[0]
        return plots.calibration(table, attrs.evolve(self.quantity, label=self.label), ax)

    @property
    def quantity(self) -> Quantity:
        label = f"Calibration of the predicted {uncapitalised(self.label)}"
        return attrs.evolve(self._result.quantity, label=label, by=None)

    def for_figure(self, rule: Disclosure) -> Illustration:
        caption = f"{self.quantity.label}, in subjects who were held out."
        return lambda ax: self.plot(ax, min_count=rule.min_count), (5.6, 4.8), caption

    def for_journal(self, rule: Disclosure) -> pd.DataFrame:
        table, quantity = self.to_frame(), self.quantity
        table, withheld = withholding.blanked(table, table["followers"], rule)
        found = {"Strategy": table["intervention"], "Group": table["risk_group"].map(str)}
        if not rule:
            found |= {k.title(): table[k].map("{:,}".format) for k in ("subjects", "followers")}
        found["Predicted"] = table["predicted"].map(journal.Style.of(table, quantity).estimate)
        found[journal.header("Observed", quantity)] = withholding.texts(table, withheld, quantity)
        return pd.DataFrame(found)

    def _in_words(self) -> str:
        words = [self.quantity.labels.covariate(each) for each in self.covariates]
        names = "; ".join(words) if "," in "".join(words) else in_a_row(words)
        if self._recipe.regressor is not None:
            return f"The model is {regressors.name_of(self._recipe.regressor)}, on {names}"
        return f"The model is an additive logistic regression with penalised terms, on {names}"

    def heading(self) -> list[str]:
        when = self.quantity.labels.time(self.times[-1])
        return [f"{self.quantity.title} at {when}, in subjects who were held out", self._in_words()]

    def caveats(self) -> list[str]:
        return [
            "Each subject's prediction comes from a model that was fitted without them. What is "
            "observed in a group of like predictions is its debiased estimate under the strategy."
        ]
