"""What a scenario adds to its hazards: visits, new values, stopping and periods."""

import math
import numbers as kinds
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Floats, Ints
from msinterv._util.options import numbers
from msinterv._util.text import shown
from msinterv.contracts.rule import TRIGGER_TIME
from msinterv.errors import DataError, unknown_name
from msinterv.simulation._rates import CLOCKS, Columns, Rate, arguments_of
from msinterv.simulation._world import World, as_columns, as_in_a_cohort, check_columns

Present: TypeAlias = dict[str, NDArray[Any]]
"""Every variable as it stands now, with `entry_time` and `treated`. It is updated in place."""

SWITCHES = ("stopping", "restarting")
TAKEN = ("start", "stop", "period", "treated", "rng", "n", TRIGGER_TIME)


@attrs.frozen(eq=False, kw_only=True)
class Process:
    """A validated scenario of this kind.

    Attributes
    ----------
    visits
        Their rate, or their times followed by infinity.
    dtypes
        Those of the covariates, as first drawn.
    changing
        The covariates and latent variables that `update` returns.
    """

    world: World
    in_periods: bool
    stopping: Rate
    restarting: Rate
    visits: Rate | Floats
    update: Callable[..., Any] | None
    arguments: tuple[str, ...]
    dtypes: Mapping[str, Any]
    changing: tuple[str, ...] = ()

    @classmethod
    def read(
        cls, world: World, hazards: Mapping[Any, Any], update: Any, visits: Any, in_periods: bool
    ) -> Self:
        _check_options(world, update, visits, in_periods)
        if "restarting" in hazards and "stopping" not in hazards:
            raise DataError("Treatment cannot restart unless it stops. Add a hazard 'stopping'.")
        rng, some = np.random.default_rng(0), np.arange(16)
        covariates, latent = (world.draw(what, rng, some) for what in ("covariates", "latent"))
        variables = ("treated", *covariates, *latent)
        if callable(visits) or isinstance(visits, kinds.Real):
            visits = Rate.read("visits", visits, variables)
        else:
            visits = np.append([] if visits is None else numbers("visits", visits), np.inf)
        known = ("rng", "n", *CLOCKS, *variables)
        process = cls(
            world=world,
            in_periods=in_periods,
            stopping=Rate.read("stopping", hazards.get("stopping", 0), variables),
            restarting=Rate.read("restarting", hazards.get("restarting", 0), variables),
            visits=visits,
            update=update,
            arguments=() if update is None else arguments_of("update=", update, known),
            dtypes=covariates.dtypes.to_dict(),
        )
        changing = tuple(process._drawn(at_baseline(covariates, latent), some, np.ones(16), rng))
        for name in changing:
            if name not in variables[1:]:
                raise DataError(
                    f"update= returns {name!r}, so covariates= must draw its value at time 0. "
                    + unknown_name("covariate", name, covariates)
                )
        return attrs.evolve(process, changing=changing)

    def next_visit(
        self, own: Columns, start: Floats, limit: Floats, rng: np.random.Generator
    ) -> Floats:
        """`(subjects,)`: the first visit after `start`. One after `limit` may be infinite."""
        if not isinstance(self.visits, Rate):
            return self.visits[self.visits.searchsorted(start, "right")]
        level = rng.standard_exponential(start.size)
        return self.visits.first_passage(level, limit, own, self.world.end, start)

    def visit(self, present: Present, rows: Ints, times: Floats, rng: np.random.Generator) -> None:
        """Give these subjects new values."""
        if not rows.size:
            return
        drawn = self._drawn(present, rows, times, rng)
        if set(drawn) != set(self.changing):
            raise DataError(
                f"update= returned {list(drawn)}, and at another time {list(self.changing)}. It "
                "must return the same names every time."
            )
        for name, values in drawn.items():
            kind = object if values.dtype.kind == "U" else np.result_type(present[name], values)
            present[name] = present[name].astype(kind, copy=False)
            present[name][rows] = values

    def _drawn(
        self, present: Present, rows: Ints, times: Floats, rng: np.random.Generator
    ) -> Columns:
        update = self.update
        if update is None:
            return {}
        given = {"rng": rng, "n": rows.size, "time": times.copy()}
        given = {
            name: given[name] if name in given else present[name][rows] for name in self.arguments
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

    def now(self, own: Columns) -> pd.DataFrame:
        """The covariates, as an intervention sees them."""
        columns = {name: self.typed(name, own[name]) for name in self.dtypes}
        return as_in_a_cohort(columns, own["treated"].size)


def at_baseline(covariates: pd.DataFrame, latent: pd.DataFrame) -> Present:
    """Subjects at time 0, before any treatment."""
    drawn = {name: values.copy() for name, values in as_columns(covariates, latent).items()}
    return drawn | {name: np.zeros(len(covariates)) for name in ("entry_time", "treated")}


def chances(rates: list[Rate], period: int, own: Columns) -> Floats:
    """`(rates, subjects)`: in a period, the probabilities of outcomes that exclude each other."""
    time = np.full((own["treated"].size, 1), float(period))
    found = np.array([rate.at(time, own)[:, 0] for rate in rates]).reshape(len(rates), len(time))
    if (most := found.sum(axis=0).max(initial=0)) > 1 + 1e-12:
        raise DataError(
            f"With periods=, a hazard is a probability, but {' + '.join(r.role for r in rates)} "
            f"is {most:.3g} in period {period}. Keep it at most 1, as 1 - np.exp(-rate) is."
        )
    return found


def _check_options(world: World, update: Any, visits: Any, in_periods: bool) -> None:
    if world.model.transient != ("untreated", "treated"):
        raise DataError(
            "Changing covariates, stopping and periods need the default model, or one from "
            "MultistateModel.competing_risks. Let a covariate record any further state."
        )
    if not math.isfinite(world.end):
        raise DataError("Set follow_up= in a scenario with changing covariates or stopping.")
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
