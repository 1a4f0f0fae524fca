"""A scenario's data-generating mechanism, and follow-up with covariates that do not change.

`_changing/` follows subjects from one change to the next. It cannot stand in for this: it draws its
random numbers in another order, so every seeded cohort and truth would change. It also needs an end
of follow-up, and takes no intervention on an event, and only rules on the transitions of a graph.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Floats, Ints
from msinterv._util.frames import copied_rows
from msinterv.contracts.model import CENSORED, MultistateModel, Transition
from msinterv.data.courses import Sojourns
from msinterv.errors import DataError
from msinterv.simulation._rates import Columns, Rate, take

Draw: TypeAlias = Callable[[np.random.Generator, int], Any]

Override: TypeAlias = Callable[[Transition, Ints, Columns, Floats], Floats | None]
"""Replaces the times of a transition, given its subjects at risk, their columns and thresholds.

It returns NaN for a subject, or None for them all, to keep the time that the hazard gives.
"""


def draw_table(what: str, function: Draw | None, rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Call the user's function for `n` rows, and check what it returns."""
    if function is None:
        return pd.DataFrame(index=pd.RangeIndex(n))
    advice = f"{what}= must be a function of (rng, n) that returns a dict or DataFrame of columns"
    drawn = function(rng, n) if callable(function) else None
    if not isinstance(drawn, Mapping | pd.DataFrame):
        raise DataError(f"{advice}, such as lambda rng, n: {{'age': rng.normal(60, 10, n)}}.")
    check_columns(what, drawn, n, advice)
    columns = {name: getattr(column, "array", column) for name, column in drawn.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(n))


def check_columns(what: str, drawn: Mapping[Any, Any], n: int, advice: str) -> None:
    for name, column in drawn.items():
        if not isinstance(name, str) or np.shape(column) != (n,):
            raise DataError(
                f"{advice} with text names and n values, but for n={n} the column {name!r} has "
                f"the shape {np.shape(column)}."
            )
        if np.any(pd.isna(column)):
            raise DataError(f"{what}= drew missing values of {name!r}. Draw every value.")


def check_names(variables: Sequence[str], taken: Collection[str]) -> None:
    for name in variables:
        if name in taken or variables.count(name) > 1:
            raise DataError(f"The name {name!r} is already taken. Rename that variable.")


def as_in_a_cohort(covariates: Mapping[str, Any], n: int) -> pd.DataFrame:
    """An intervention sees numbers as floats, and booleans and text as categoricals."""
    columns = {
        name: np.asarray(column, float) if column.dtype.kind in "iuf" else pd.Categorical(column)
        for name, column in covariates.items()
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(n))


def as_columns(*tables: pd.DataFrame) -> dict[str, NDArray[Any]]:
    return {name: column.to_numpy() for table in tables for name, column in table.items()}


@attrs.frozen(eq=False, kw_only=True)
class Mechanism:
    """A scenario after validation. `rates` has every transition, and censoring in every state."""

    model: MultistateModel
    rates: Mapping[Transition, Rate]
    covariates: Draw | None
    latent: Draw | None
    latent_names: frozenset[str]
    shared: tuple[str, ...]
    end: float

    def draw(self, what: str, rng: np.random.Generator, clusters: Ints) -> pd.DataFrame:
        """The "covariates" or the "latent" variables of subjects in these sorted clusters."""
        function = getattr(self, what)
        table = draw_table(what, function, rng, clusters.size)
        shared = [name for name in self.shared if name in table]
        if shared:
            of_clusters = draw_table(what, function, rng, int(clusters[-1]) + 1)
            table[shared] = copied_rows(of_clusters[shared], clusters)
        return table

    def thresholds(self, rng: np.random.Generator, n: int) -> dict[Transition, Floats]:
        """For each exit and subject, the cumulative hazard at which that exit happens."""
        return {transition: rng.standard_exponential(n) for transition in self.rates}

    def follow(
        self,
        columns: Columns,
        thresholds: Mapping[Transition, Floats],
        *,
        until: float,
        censor: bool,
        override: Override | None = None,
    ) -> dict[str, Sojourns]:
        """The sojourns in each transient state. One that ends without a transition has target -1.

        It ends at `until` at the latest, and earlier by censoring only if `censor` is set.
        """
        n = next(iter(thresholds.values())).size
        entered = {state: np.full(n, np.nan) for state in self.model.states}
        entered[self.model.initial][:] = 0.0
        sojourns = {}
        for state in self.model.transient:
            subjects = np.flatnonzero(~np.isnan(entered[state]))
            at_risk = take({**columns, "entry_time": entered[state]}, subjects)
            exits = self.model.exits(state)
            exit_time, target = np.full(subjects.size, until), np.full(subjects.size, -1)
            # Constant hazards go first, because each exit shortens the others' integration.
            for to in sorted(
                (*exits, *[CENSORED] * censor), key=lambda to: self.rates[state, to].varies
            ):
                threshold = thresholds[state, to][subjects]
                time = override((state, to), subjects, at_risk, threshold) if override else None
                if time is None or np.isnan(time).any():
                    natural = self.rates[state, to].first_passage(
                        threshold, exit_time, at_risk, self.end
                    )
                    time = natural if time is None else np.where(np.isnan(time), natural, time)
                first = (time <= exit_time) & np.isfinite(time)
                exit_time[first] = time[first]
                target[first] = -1 if to == CENSORED else exits.index(to)
            for position, to in enumerate(exits):
                entered[to][subjects[target == position]] = exit_time[target == position]
            sojourns[state] = Sojourns(subjects, at_risk["entry_time"], exit_time, target)
        return sojourns
