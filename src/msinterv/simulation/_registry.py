"""A simulated registry with a known truth, in plain tables and in OMOP's."""

from collections.abc import Mapping
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from msinterv._util.arrays import Floats
from msinterv._util.options import numbers, one_of, whole_number
from msinterv.errors import DataError
from msinterv.simulation._scenario import Scenario

_FIRST_DAY = pd.Timestamp("2015-01-01")
_MONTH, _MONTHS, _PACK, _WASHOUT_MONTHS = 30, 36, 28, 6
# Each move's log odds in a month at an eGFR of 70, and their rise for 15 units less.
_MOVES = {
    ("none", "A"): (-3.4, 0.5),
    ("none", "B"): (-3.4, -0.1),
    ("A", "none"): (-3.4, -0.3),
    ("A", "B"): (-4.5, 0.3),
    ("B", "none"): (-3.4, -0.3),
    ("B", "A"): (-4.5, 0.3),
}
# OMOP keeps the ids from two billion up for local concepts. Each drug has one product under it.
_CONCEPTS = {"A": 2_000_000_001, "B": 2_000_000_002, "egfr": 2_000_000_003, "bleed": 2_000_000_004}
_PRODUCT = 100


@attrs.frozen(eq=False, repr=False)
class SimulatedRegistry:
    """Three years of simulated records, in which those with worse kidneys get drug A more often.

    Persons enrol over the first year, some already on A or B. Every 30 days the eGFR is measured
    and any bleed recorded, and then a drug may be started, stopped or switched. A pack lasts 28
    days, so `gap=2` gives the true courses. A low eGFR, bleeds and male sex raise the odds of
    death in a month, which A multiplies by exp(-0.7) and B by exp(-0.2). Age has no effect.

    Parameters
    ----------
    n, seed
        The number of persons, and the seed of their records.

    Attributes
    ----------
    persons
        id, enrolled, left, died, born and sex.
    dispensings, labs, bleeds
        id and date; with drug and days, with egfr, and alone.
    """

    n: int = 5000
    seed: int = 0
    persons: pd.DataFrame = attrs.field(init=False)
    dispensings: pd.DataFrame = attrs.field(init=False)
    labs: pd.DataFrame = attrs.field(init=False)
    bleeds: pd.DataFrame = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        rows = _months(self.n, self.seed)
        rows["date"] = _FIRST_DAY + pd.to_timedelta(_MONTH * rows["month"], "D")
        first, last = (rows.drop_duplicates("id", keep=end) for end in ("first", "last"))
        left = last["date"].to_numpy() + np.timedelta64(_MONTH, "D")
        age = np.random.default_rng([self.seed, 2]).integers(40 * 365, 85 * 365, self.n)
        persons = {
            "id": first["id"].to_numpy(),
            "enrolled": first["date"].to_numpy(),
            "left": left,
            "died": pd.Series(left).where(last["event"].to_numpy() == 1),
            "born": _FIRST_DAY - pd.to_timedelta(age, "D"),
            "sex": np.where(first["male"] == 1, "male", "female"),
        }
        treated = rows[rows["treatment"] != "none"].rename(columns={"treatment": "drug"})
        tables = {
            "persons": pd.DataFrame(persons),
            "dispensings": treated[["id", "date", "drug"]].assign(days=_PACK),
            "labs": rows[["id", "date", "egfr"]],
            "bleeds": rows.loc[rows.groupby("id")["bleed"].diff() > 0, ["id", "date"]],
        }
        for name, table in tables.items():
            object.__setattr__(self, name, table.reset_index(drop=True))

    @property
    def concepts(self) -> dict[str, dict[str, list[int]]]:
        """The `drugs`, `events` and `measurements` with which `Registry.from_omop` reads `omop`."""
        kinds = {"drugs": ["A", "B"], "events": ["bleed"], "measurements": ["egfr"]}
        return {kind: {name: [_CONCEPTS[name]] for name in names} for kind, names in kinds.items()}

    def omop(self) -> dict[str, pd.DataFrame]:
        """The same records by OMOP table, with the columns that `Registry.from_omop` reads."""
        persons, drugs, dead = self.persons, self.dispensings, self.persons.dropna(subset="died")
        ancestors = np.array([_CONCEPTS["A"], _CONCEPTS["B"]])
        tables = {
            "person": {
                "person_id": persons["id"],
                "gender_concept_id": persons["sex"].map({"male": 8507, "female": 8532}),
                **{
                    f"{k}_of_birth": getattr(persons["born"].dt, k)
                    for k in ("year", "month", "day")
                },
            },
            "observation_period": {
                "person_id": persons["id"],
                "observation_period_start_date": persons["enrolled"],
                "observation_period_end_date": persons["left"],
            },
            "death": {"person_id": dead["id"], "death_date": dead["died"]},
            "drug_exposure": {
                "person_id": drugs["id"],
                "drug_concept_id": drugs["drug"].astype(str).map(_CONCEPTS) + _PRODUCT,
                "drug_exposure_start_date": drugs["date"],
                "drug_exposure_end_date": drugs["date"] + pd.Timedelta(days=_PACK),
                "days_supply": drugs["days"],
            },
            "condition_occurrence": {
                "person_id": self.bleeds["id"],
                "condition_concept_id": _CONCEPTS["bleed"],
                "condition_start_date": self.bleeds["date"],
            },
            "measurement": {
                "person_id": self.labs["id"],
                "measurement_concept_id": _CONCEPTS["egfr"],
                "measurement_date": self.labs["date"],
                "value_as_number": self.labs["egfr"],
                "unit_concept_id": 0,
            },
            "concept_ancestor": {
                "ancestor_concept_id": ancestors,
                "descendant_concept_id": ancestors + _PRODUCT,
            },
        }
        return {name: pd.DataFrame(columns) for name, columns in tables.items()}

    def truth(
        self,
        strategies: Mapping[str, Any],
        times: ArrayLike,
        *,
        design: Literal["new_users", "trials"] = "new_users",
        n: int = 100_000,
    ) -> pd.DataFrame:
        """The true risks of death: intervention, time, truth and mc_se.

        They are simulated without the tables, and hold for the drugs `["A", "B"]` with `gap=2`,
        `washout=180` and any condition on age.

        Parameters
        ----------
        strategies
            As in `estimate`, but with no times of their own.
        times
            In days, and multiples of 30.
        design
            Among the new users, or the person-trials of `every=30`.
        n
            The number of paths. Their starting values come from half as many further persons,
            whose sampling error is not in `mc_se`.
        """
        months = numbers("times", times) / _MONTH
        if (months % 1).any() or months[-1] > _MONTHS:
            raise DataError(f"times must be multiples of {_MONTH}, up to {_MONTH * _MONTHS}.")
        one_of("design", design, ("new_users", "trials"))
        rows = _months(whole_number("n", n, 1000) // 2, self.seed + 1)
        treated = rows["treatment"] != "none"
        latest = rows["period"].where(treated).groupby(rows["id"]).ffill()
        latest = latest.groupby(rows["id"]).shift().fillna(-1)
        washed_out = rows["period"] - latest > _WASHOUT_MONTHS
        entries = rows[washed_out]
        if design == "new_users":
            entries = rows[washed_out & treated].drop_duplicates("id")
        values = entries[["male", "egfr", "bleed"]].reset_index(drop=True)
        # No hazard depends on the time or the past, so follow-up starts afresh from these values.
        scenario = _scenario(lambda rng, n: values.take(rng.integers(len(values), size=n)))
        table = scenario.truth(strategies, months, n=n, seed=self.seed).to_frame()
        return table.assign(time=table["time"] * _MONTH)

    def __repr__(self) -> str:
        return f"SimulatedRegistry(n={self.n}, seed={self.seed})"


def _months(n: int, seed: int) -> pd.DataFrame:
    """A row for each person and `period` of their own, which is a `month` of the calendar."""
    rows = _scenario(_baseline).frame(n, seed)
    enrolled = np.random.default_rng([seed, 1]).integers(12, size=n)
    rows["month"] = rows["period"] + enrolled[rows["id"]]
    return rows[rows["month"] < _MONTHS].reset_index(drop=True)


def _scenario(covariates: Any) -> Scenario:
    def move(level: float, slope: float) -> Any:
        return lambda egfr: expit(level + slope * _severity(egfr))

    hazards: dict[Any, Any] = {pair: move(*odds) for pair, odds in _MOVES.items()}
    return Scenario(
        hazards | {"event": _death, "censoring": move(-5.3, 0.2)},
        first_treatment={"A": 0.1, "B": 0.1},
        covariates=covariates,
        update=_next_month,
        periods=_MONTHS,
    )


def _severity(egfr: Floats) -> Floats:
    return (70 - egfr) / 15


def _baseline(rng: np.random.Generator, n: int) -> dict[str, Floats]:
    male = (rng.random(n) < 0.5).astype(float)
    return {"male": male, "egfr": rng.normal(70, 15, n).round(1), "bleed": np.zeros(n)}


def _death(male: Floats, egfr: Floats, bleed: Floats, treatment: Any) -> Floats:
    benefit = 0.7 * (treatment == "A") + 0.2 * (treatment == "B")
    return np.asarray(expit(-4.6 + 0.7 * _severity(egfr) + 0.3 * (male + bleed) - benefit))


def _next_month(
    rng: np.random.Generator, n: int, egfr: Floats, bleed: Floats, treatment: Any
) -> dict[str, Floats]:
    bleeds = rng.random(n) < expit(-4.8 + 0.3 * _severity(egfr) + 0.5 * (treatment == "A"))
    mean = 70 + 0.95 * (egfr - 70) + 0.3 * (treatment == "A")
    return {"egfr": rng.normal(mean, 4.5).round(1), "bleed": bleed + bleeds}
