"""An intervention that depends on the baseline covariates."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.conditions import answers, check_answers
from msinterv.contracts.intervention import Intervention, Wording, described
from msinterv.contracts.transform import for_data
from msinterv.errors import DataError, unknown_name


@attrs.frozen(eq=False)
class ByCovariates(Intervention):
    """Choose among interventions by the baseline covariates.

    Parameters
    ----------
    rule
        The name of a covariate, or a function from the covariates to one label a subject. It is
        called on blocks of subjects, so a label may depend only on that subject's own row: write
        `age > 50`, not `age > age.median()`.
    choices
        The intervention for each label.
    """

    rule: str | Callable[[pd.DataFrame], Any]
    choices: Mapping[Hashable, Intervention] = attrs.field(converter=dict)

    def __attrs_post_init__(self) -> None:
        if not self.choices or not all(isinstance(c, Intervention) for c in self.choices.values()):
            raise DataError("ByCovariates: choices must map each label to an intervention.")

    @contextlib.contextmanager
    def _errors_named(self, covariates: pd.DataFrame) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            raise DataError(f"ByCovariates cannot use the rule. {error}") from None
        except (KeyError, AttributeError) as error:
            if isinstance(error, AttributeError) and not isinstance(error.obj, pd.DataFrame):
                raise
            name = error.name if isinstance(error, AttributeError) else error.args[0]
            raise DataError(
                f"{unknown_name('covariate', name, covariates.columns)} ByCovariates "
                "chooses at baseline. For a covariate that changes, use TreatWhen, or add its "
                "first value with cohort.with_history(first=...)."
            ) from error

    def _labels(self, covariates: pd.DataFrame) -> Any:
        with self._errors_named(covariates):
            if isinstance(self.rule, str):
                return np.asarray(covariates[self.rule])
            return answers(self.rule, covariates)

    def _groups(self, covariates: pd.DataFrame) -> Iterator[tuple[Any, Intervention, Ints]]:
        codes, labels = pd.factorize(self._labels(covariates), use_na_sentinel=False)
        for code, label in enumerate(labels.tolist()):
            if label not in self.choices:
                raise DataError(
                    f"ByCovariates: the rule gives {label!r}, which has no intervention. "
                    f"Add it to the choices, which now cover {list(self.choices)}."
                )
            yield label, self.choices[label], np.flatnonzero(codes == code)

    def split_subjects(self, covariates: pd.DataFrame) -> Sequence[tuple[Intervention, Ints]]:
        return [(choice, rows) for _, choice, rows in self._groups(covariates)]

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        out = np.empty_like(untreated)
        for _, choice, rows in self._groups(covariates):
            out[rows] = choice.transform(untreated[rows], times, covariates.iloc[rows])
        return out

    def derivative(
        self, untreated: Floats, direction: Floats, times: Floats, covariates: pd.DataFrame
    ) -> Floats | None:
        out = np.empty_like(untreated)
        for _, choice, rows in self._groups(covariates):
            part = choice.derivative(untreated[rows], direction[rows], times, covariates.iloc[rows])
            if part is None:
                return None
            out[rows] = part
        return out

    def adherence(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        out = np.full(len(untreated), np.nan)
        for _, choice, rows in self._groups(covariates):
            part = choice.adherence(untreated[rows], times, covariates.iloc[rows])
            if part is not None:
                out[rows] = part
        return out

    def leaves_alone(self, covariates: pd.DataFrame) -> Bools:
        out = np.zeros(len(covariates), dtype=bool)
        for _, choice, rows in self._groups(covariates):
            out[rows] = choice.leaves_alone(covariates.iloc[rows])
        return out

    def grid_times(self) -> Sequence[float]:
        return [time for choice in self.choices.values() for time in choice.grid_times()]

    def phrased(self, words: Wording) -> str:
        subject = self.rule if isinstance(self.rule, str) else "the rule"
        return "; ".join(
            f"if {subject} is {label}: {described(choice, words)}"
            for label, choice in self.choices.items()
        ).replace("if", "If", 1)

    @property
    def has_influence_function(self) -> bool:
        return all(choice.has_influence_function for choice in self.choices.values())

    def for_data(self, treatment_times: Floats, covariates: pd.DataFrame) -> Intervention:
        suited: dict[Any, Any] = dict(self.choices)
        for label, choice, rows in self._groups(covariates):
            suited[label] = for_data(choice, treatment_times[rows], covariates.iloc[rows])
        changed = ByCovariates(self.rule, suited)
        return changed if changed.has_influence_function else self

    def check_data(
        self, treatment_times: Floats, follow_up: float, covariates: pd.DataFrame
    ) -> Sequence[str]:
        if not isinstance(self.rule, str):
            with self._errors_named(covariates):
                check_answers(self.rule, covariates)
        cautions = []
        for label, choice, rows in self._groups(covariates):
            try:
                found = choice.check_data(treatment_times[rows], follow_up, covariates.iloc[rows])
            except DataError as error:
                raise DataError(f"Where the rule gives {label!r}: {error}") from None
            cautions += [f"Where the rule gives {label!r}: {caution}" for caution in found]
        return cautions
