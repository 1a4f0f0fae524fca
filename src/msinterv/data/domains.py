"""The values that a cohort's covariates take, and any patients' values in those terms."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats
from msinterv._util.text import fold, is_missing, listed
from msinterv._util.times import in_days
from msinterv.data.table import as_numbers
from msinterv.errors import DataError


@attrs.frozen(kw_only=True)
class Domain:
    """One covariate. A value is coded as the number itself, or as a position among the `levels`.

    A number has no levels, and runs from `low` to `high`.
    """

    name: str
    levels: tuple[Hashable, ...] = ()
    ordered: bool = False
    low: float = 0.0
    high: float = np.inf

    @classmethod
    def of(cls, name: str, columns: Sequence[pd.Series], few: int = 2) -> Self:
        """From each imputation's column. A number with `few` values or fewer is a category."""
        column = pd.concat(columns, ignore_index=True)
        categorical = isinstance(columns[0].dtype, pd.CategoricalDtype)
        if not categorical and (column.iloc[:1000].nunique() > few or column.nunique() > few):
            return cls(name=name, low=float(column.min()), high=float(column.max()))
        levels = pd.factorize(column, sort=True)[1].tolist()
        if not categorical and all(float(each).is_integer() for each in levels):
            levels = [int(each) for each in levels]
        return cls(
            name=name, levels=tuple(levels), ordered=not categorical or columns[0].cat.ordered
        )

    def coded(self, column: pd.Series) -> tuple[Floats, Bools]:
        """The codes, NaN if missing or unseen, and where the level is one that the cohort lacks."""
        if not self.levels and column.dtype.kind in "iufb":
            codes = column.to_numpy(float, na_value=np.nan)
            strange = np.isinf(codes)
        else:
            positions, distinct = pd.factorize(column)
            values = np.array([*in_days(list(distinct)), None], dtype=object)
            given = np.array([each is not None and not is_missing(each) for each in values])
            found = np.where(given, self._codes(values), np.nan)
            codes, strange = found[positions], (given & ~np.isfinite(found))[positions]
        if strange.any() and not self.levels:
            raise DataError(
                f"Covariate {self.name!r} is a number in the cohort, but the patients have "
                f"{listed(column[strange].unique())}. Give finite numbers, and leave a value "
                "empty if it is missing."
            )
        return codes, strange

    def _codes(self, values: Any) -> Floats:
        if not self.levels:
            return as_numbers(values)
        exact = {level: code for code, level in enumerate(self.levels)}
        alike = {fold(level): code for level, code in exact.items()}
        return np.array([exact.get(each, alike.get(fold(each), np.nan)) for each in values], float)


@attrs.frozen(eq=False)
class Patients:
    """A table of patients. `codes` and `unseen` are `(patients, covariates)`, as `Domain.coded`."""

    index: pd.Index
    codes: Floats
    unseen: Bools

    @classmethod
    def read(
        cls, given: object, domains: Sequence[Domain], needed: Collection[int] | None = None
    ) -> Self:
        """The table must have the covariates at the positions `needed`: by default, all."""
        table = _as_table(given)
        names = [str(each) for each in table.columns]
        codes = np.full((len(table), len(domains)), np.nan, order="F")
        unseen = np.zeros(codes.shape, dtype=bool)
        for at, domain in enumerate(domains):
            count = names.count(domain.name)
            if not count and needed is not None and at not in needed:
                continue
            if count != 1:
                raise DataError(
                    f"The patients need one column {domain.name!r}, and have {count or 'none'}. "
                    f"Their columns are {listed(names, 20)}. Give it once, with empty cells where "
                    "it is not known, or leave it out of covariates=."
                )
            codes[:, at], unseen[:, at] = domain.coded(table.iloc[:, names.index(domain.name)])
        return cls(table.index, codes, unseen)


def _as_table(given: object) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, pd.Series):
        return given.to_frame().T
    if not isinstance(given, Mapping):
        raise DataError(
            f"patients must be a DataFrame with a row for each patient, not a "
            f'{type(given).__name__}. For one patient a dict will do, as in {{"age": 60}}.'
        )
    try:
        return pd.DataFrame([given] if all(map(pd.api.types.is_scalar, given.values())) else given)
    except ValueError as error:
        raise DataError(f"The patients make no table: {error}. Give a DataFrame.") from None


def decoded(codes: Floats, domains: Sequence[Domain]) -> pd.DataFrame:
    """Complete `(patients, covariates)` codes as a table of numbers and categoricals."""
    return pd.DataFrame(
        {
            each.name: pd.Categorical.from_codes(column.astype(int), list(each.levels))
            if each.levels
            else column
            for each, column in zip(domains, codes.T, strict=True)
        }
    )
