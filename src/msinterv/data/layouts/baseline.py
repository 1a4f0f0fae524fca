"""What is known of a subject at baseline: covariates, case weight and cluster."""

import re
from collections.abc import Hashable, Mapping

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Floats, Ints
from msinterv._util.text import fold
from msinterv.data.layouts.covariates import Covariate, column_names, read_covariates
from msinterv.data.table import Table
from msinterv.errors import DataError

_ID_NAME = re.compile(r"(^|[\W_])id$|^id[\W_]|^(pat|patient|subj|subject|person|record)_?(id|no)?$")
_FEW = 20


@attrs.frozen(eq=False)
class Baseline:
    """The baseline columns, row by row."""

    covariates: dict[Hashable, Covariate]
    weights: tuple[Hashable, Floats] | None
    clusters: tuple[Hashable, Ints] | None

    def per_subject(self, table: Table, changes: str) -> tuple[pd.DataFrame, Floats, Ints | None]:
        """Covariates, weights and clusters, once no unusable value is left.

        `changes` says how this layout takes a covariate that changes.
        """
        columns = {}
        repair = f"Covariates are baseline values, the same on each of a subject's rows. {changes}"
        for name, covariate in self.covariates.items():
            values = table.per_subject(name, covariate.values, repair)
            columns[str(name)] = covariate.decoded(values)
            if covariate.dtype is None:
                _note_numeric_id(table, name, values)
        repair = "A subject has one: repeat it on each of their rows."
        count = len(table.ids)
        return (
            pd.DataFrame(columns, index=None if columns else pd.RangeIndex(count)),
            np.ones(count) if self.weights is None else table.per_subject(*self.weights, repair),
            None if self.clusters is None else table.per_subject(*self.clusters, repair),
        )


@attrs.frozen
class BaselineColumns:
    """The names of the baseline columns."""

    covariates: list[Hashable] = attrs.field(converter=column_names)
    weights: Hashable
    cluster: Hashable

    def read(self, table: Table, outcomes: Mapping[Hashable, str]) -> Baseline:
        """Read them. `outcomes` says what each column that cannot be a covariate is."""
        covariates = read_covariates(table, self.covariates, outcomes)
        for name, covariate in covariates.items():
            if table.imputes:
                covariates[name] = _kept_for_imputation(table, name, covariate)
                continue
            values = table.carried_from_first_row(covariate.values, covariate.missing)
            covariates[name] = filled = attrs.evolve(covariate, values=values)
            repair = 'Repair the values, pass missing="impute" to impute them'
            table.unusable(filled.missing, f"Covariate {name!r} is missing", repair=repair)
        return Baseline(
            covariates,
            None if self.weights is None else (self.weights, _weights(table, self.weights)),
            None if self.cluster is None else (self.cluster, _clusters(table, self.cluster)),
        )


def _kept_for_imputation(table: Table, name: Hashable, covariate: Covariate) -> Covariate:
    """The covariate, missing only for the subjects who have it on none of their rows."""
    if not (known := ~covariate.missing).any():
        raise DataError(
            f"Covariate {name!r} is missing for everyone, so there is nothing to impute it from. "
            "Take it out of covariates=."
        )
    source = np.full(len(table.ids), -1)
    source[table.subject[known]] = np.flatnonzero(known)
    source = source[table.subject]
    return attrs.evolve(
        covariate,
        values=np.where(known | (source < 0), covariate.values, covariate.values[source]),
    )


def _note_numeric_id(table: Table, name: Hashable, values: NDArray[np.float64]) -> None:
    head = values[:100]
    if values.size < _FEW or (head != np.round(head)).any() or np.unique(head).size < head.size:
        return
    numbered = np.ptp(values) == values.size - 1
    if (numbered or _ID_NAME.search(fold(name))) and np.unique(values).size == values.size:
        table.notes.append(
            f"Covariate {name!r} looks like an id: each subject has a whole number of their own. "
            "It is used as a number. If it is an id, pass it as id= and not as a covariate."
        )


def _weights(table: Table, name: Hashable) -> Floats:
    weights = table.numbers(name)
    weights = table.carried_from_first_row(weights, np.isnan(weights))
    table.unusable(np.isnan(weights), f"The weight {name!r} is missing")
    table.check(
        (weights <= 0) | np.isinf(weights),
        f"The weight {name!r} is not a positive, finite number",
        f"A subject with weight 0 adds nothing: leave them out, as in frame[frame[{name!r}] > 0].",
        name,
    )
    return weights


def _clusters(table: Table, name: Hashable) -> Ints:
    codes, values = table.words(name)
    codes = table.carried_from_first_row(codes, codes < 0)
    table.unusable(codes < 0, f"The cluster {name!r} is missing")
    if values.size == 1:
        raise DataError(
            f"Column {name!r} puts every subject in one cluster, and standard errors need at least "
            "two. Leave out cluster= if the subjects are independent."
        )
    return codes
