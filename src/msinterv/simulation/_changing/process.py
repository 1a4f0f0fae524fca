"""What a scenario adds to its hazards: visits, new values, changes of treatment and periods."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Floats, Ints
from msinterv._util.options import numbers
from msinterv._util.text import shown
from msinterv.contracts.model import CENSORED
from msinterv.contracts.rule import TRIGGER_TIME
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.errors import DataError, unknown_name
from msinterv.simulation._changing.prescribing import (
    Prescribing,
    is_graph,
    period_probabilities,
    treatment_variables,
)
from msinterv.simulation._mechanism import (
    Mechanism,
    as_columns,
    as_in_a_cohort,
    check_columns,
    check_names,
)
from msinterv.simulation._rates import CLOCKS, Columns, Rate, arguments_of

CurrentValues: TypeAlias = dict[str, NDArray[Any]]
"""Every variable as it stands now, with `entry_time` and the treatment. It changes in place."""

_TAKEN = ("start", "stop", "period", "treated", "rng", "n", TRIGGER_TIME)
STAY_COLUMNS = ("Tstart", "Tstop", "from", "to")


@attrs.frozen(eq=False, kw_only=True)
class Process:
    """A validated scenario in which covariates or treatment change, or that runs in periods.

    Attributes
    ----------
    visits
        Their rate, or their times followed by infinity.
    dtypes
        Those of the covariates, as first drawn.
    changing
        The covariates and latent variables that `update` returns.
    recurring
        The hazard of each kind of event that recurs.
    """

    mechanism: Mechanism
    in_periods: bool
    prescribing: Prescribing
    visits: Rate | Floats
    update: Callable[..., Any] | None
    arguments: tuple[str, ...]
    dtypes: Mapping[str, Any]
    recurring: Mapping[str, Rate]
    changing: tuple[str, ...] = ()

    @classmethod
    def read(
        cls,
        mechanism: Mechanism,
        hazards: Mapping[Any, Any],
        first: Any = None,
        update: Any = None,
        visits: Any = None,
        in_periods: bool = False,
    ) -> Self:
        _check_options(mechanism, update, visits, in_periods)
        rng, some = np.random.default_rng(0), np.arange(16)
        covariates, latent = (mechanism.draw(what, rng, some) for what in ("covariates", "latent"))
        model, drawn = mechanism.model, (*covariates, *latent)
        treatment, counted = treatment_variables(model, first), (*drawn, *model.recurrent)
        check_names(counted, (*_TAKEN, *treatment, *STAY_COLUMNS * is_graph(model)))
        variables = (*treatment, *counted)
        if callable(visits) or isinstance(visits, Real):
            visits = Rate.read("visits", visits, variables)
        else:
            visits = np.append([] if visits is None else numbers("visits", visits), np.inf)
        known = ("rng", "n", *CLOCKS, *variables)
        process = cls(
            mechanism=mechanism,
            in_periods=in_periods,
            prescribing=Prescribing.read(mechanism, hazards, first, counted),
            visits=visits,
            update=update,
            arguments=() if update is None else arguments_of("update=", update, known),
            dtypes=covariates.dtypes.to_dict(),
            recurring={kind: Rate.read(kind, hazards[kind], variables) for kind in model.recurrent},
        )
        current = process.at_baseline(covariates, latent)
        # Probabilities that add up to more than 1 are refused now, and not at the first draw.
        period_probabilities(process.prescribing.first, 0, current)
        changing = tuple(process._drawn(current, some, np.ones(16), rng))
        for name in changing:
            if name not in drawn:
                raise DataError(
                    f"update= returns {name!r}, so covariates= must draw its value at time 0. "
                    + unknown_name("covariate", name, covariates)
                )
        return attrs.evolve(process, changing=changing)

    def at_baseline(self, covariates: pd.DataFrame, latent: pd.DataFrame) -> CurrentValues:
        """Subjects at time 0, before any treatment."""
        n = len(covariates)
        current = {name: values.copy() for name, values in as_columns(covariates, latent).items()}
        if variable := self.prescribing.variable:
            current[variable] = self.prescribing.names[np.full(n, NOT_STARTED)]
        return current | {name: np.zeros(n) for name in ("entry_time", "treated", *self.recurring)}

    def causes(self, state: str) -> dict[int, Rate]:
        """The hazard of each event from this state, by its position in `model.absorbing`."""
        rates = self.mechanism.rates
        exits = enumerate((state, cause) for cause in self.mechanism.model.absorbing)
        return {code: rates[move] for code, move in exits if move in rates}

    def censoring(self, state: str) -> Rate:
        return self.mechanism.rates[state, CENSORED]

    def next_visit(
        self, columns: Columns, start: Floats, limit: Floats, rng: np.random.Generator
    ) -> Floats:
        """`(subjects,)`: the first visit after `start`. One after `limit` may be infinite."""
        if not isinstance(self.visits, Rate):
            return self.visits[self.visits.searchsorted(start, "right")]
        threshold = rng.standard_exponential(start.size)
        return self.visits.first_passage(threshold, limit, columns, self.mechanism.end, start)

    def visit(
        self, current: CurrentValues, rows: Ints, times: Floats, rng: np.random.Generator
    ) -> None:
        """Give these subjects new values."""
        if not rows.size:
            return
        drawn = self._drawn(current, rows, times, rng)
        if set(drawn) != set(self.changing):
            raise DataError(
                f"update= returned {list(drawn)}, and at another time {list(self.changing)}. It "
                "must return the same names every time."
            )
        for name, values in drawn.items():
            kind = object if values.dtype.kind == "U" else np.result_type(current[name], values)
            current[name] = current[name].astype(kind, copy=False)
            current[name][rows] = values

    def _drawn(
        self, current: CurrentValues, rows: Ints, times: Floats, rng: np.random.Generator
    ) -> Columns:
        update = self.update
        if update is None:
            return {}
        given = {"rng": rng, "n": rows.size, "time": times.copy()}
        given = {
            name: given[name] if name in given else current[name][rows] for name in self.arguments
        }
        drawn = update(**given)
        if not isinstance(drawn, Mapping | pd.DataFrame):
            raise DataError(
                "update= must return a dict of the new values, as in "
                "lambda rng, n, cd4: {'cd4': cd4 + rng.normal(size=n)}."
            )
        check_columns("update", drawn, rows.size, "update= must return columns")
        return {name: np.asarray(values) for name, values in drawn.items()}

    def typed(self, name: str, values: NDArray[Any]) -> Any:
        """A covariate's values, with the levels that `covariates=` declared for it, if any."""
        dtype = self.dtypes[name]
        if not isinstance(dtype, pd.CategoricalDtype):
            return values
        codes = dtype.categories.get_indexer(values)
        if (codes < 0).any():
            raise DataError(
                f"{name!r} took the value {shown(values[codes.argmin()])}, which is not one of its "
                f"categories, {dtype.categories.tolist()}. List them all in covariates=."
            )
        return pd.Categorical.from_codes(codes, dtype=dtype)

    def now(self, columns: Columns) -> pd.DataFrame:
        """The covariates, as an intervention sees them."""
        typed = {name: self.typed(name, columns[name]) for name in self.dtypes}
        typed |= {kind: columns[kind] for kind in self.recurring}
        return as_in_a_cohort(typed, columns["treated"].size)


def _check_options(mechanism: Mechanism, update: Any, visits: Any, in_periods: bool) -> None:
    if not math.isfinite(mechanism.end):
        raise DataError(
            "Set follow_up= in a scenario whose covariates or treatment change, or that has "
            "returns, several first states or events that recur."
        )
    if update is not None and not callable(update):
        raise DataError(f"update= must be a function that returns new values, not {update!r}.")
    if in_periods and visits is not None:
        raise DataError("With periods=, the covariates change in every period. Leave out visits=.")
    if update is None and visits is not None:
        raise DataError("visits= says when the covariates change. Say how with update=.")
    if update is not None and visits is None and not in_periods:
        raise DataError(
            "Say when update= applies: visits= takes a rate or a list of times, and periods= a "
            "number of periods."
        )
