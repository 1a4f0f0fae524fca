"""A mixture of learners, weighted by cross-validated likelihood."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.adaptive._boosting import Boosting
from msinterv_learners.adaptive._shared import (
    as_learner,
    groups_with_events,
    split_groups,
)
from msinterv_learners.adaptive._stacking import Grid, mix_curves, mix_hazards
from msinterv_learners.arrays import Curves, Floats
from msinterv_learners.cox.learner import Cox
from msinterv_learners.fitted import Fitted, notes_of
from msinterv_learners.validators import whole_number

_Choice = str | msi.Learner
_Library = tuple[tuple[str, msi.Learner], ...]


def _labelled(library: Iterable[_Choice] | Mapping[str, _Choice]) -> _Library:
    if isinstance(library, str) or not isinstance(library, Iterable):
        raise msi.DataError(f"library must be a list or a dict of learners: write [{library!r}].")
    found: dict[str, msi.Learner] = {}
    for entry in library.items() if isinstance(library, Mapping) else library:
        if isinstance(entry, tuple) and len(entry) == 2:
            label, choice = entry
        else:
            label, choice = entry if isinstance(entry, str) else type(entry).__name__, entry
        found[f"{label} ({len(found) + 1})" if label in found else str(label)] = as_learner(choice)
    if not found:
        raise msi.DataError("The library is empty. Give it learners, such as ['cox', 'boosting'].")
    return tuple(found.items())


def _fitter(stays: msi.Stays, seed: int) -> Callable[[msi.Learner], msi.Hazard]:
    """Fits learners to these stays. A Cox model that is also boosting's start is fitted once."""
    cox_fits: dict[Cox, msi.Hazard] = {}

    def fit_cox_once(learner: msi.Learner) -> msi.Hazard:
        if type(learner) is not Cox:
            return learner.fit(stays, seed)
        if learner not in cox_fits:
            cox_fits[learner] = learner.fit(stays, seed)
        return cox_fits[learner]

    def fit(learner: msi.Learner) -> msi.Hazard:
        # A subclass may have a `fit` of its own.
        if type(learner) is Boosting:
            return learner.fit_with(fit_cox_once, stays, seed)
        return fit_cox_once(learner)

    return fit


@attrs.frozen
class SuperLearner(msi.Learner):
    """A convex combination of the survival curves of other learners.

    The weights maximise the likelihood of held-out subjects (or clusters), on one grid of times
    for all the learners. Each learner that gets weight is then fitted to all the stays.
    With covariates that change the hazards are combined, because the hazard of a mixture of
    survival curves would depend on where a row begins.

    Parameters
    ----------
    library
        Registered names or learners, or a dict from labels to them. Put the simplest first: it
        gets all the weight when there are too few events to cross-validate.
    folds
        The number of cross-validation folds.

    Notes
    -----
    The default library is "nelson_aalen", "cox" and "boosting". The grid has up to 20 intervals
    with equal shares of the events. A fit's `summary()` gives each learner's `weight` and its
    `loss`, the cross-validated negative log-likelihood per row at risk. If any learner cannot take
    delayed entry, neither can the combination.

    References
    ----------
    van der Laan, Polley and Hubbard (2007). Super learner.
    """

    library: _Library = attrs.field(
        default=("nelson_aalen", "cox", "boosting"), converter=_labelled
    )
    folds: int = attrs.field(default=3, kw_only=True, validator=whole_number(2))

    @property
    def handles_delayed_entry(self) -> bool:
        return all(learner.handles_delayed_entry for _, learner in self.library)

    @property
    def needs_cross_fitting(self) -> bool:
        return True

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        parts = [learner.in_words(covariates) for _, learner in self.library]
        words = ", ".join(dict.fromkeys(each for each, _ in parts))
        return f"a super learner ({words})", [name for _, used in parts for name in used]

    def fit(self, stays: msi.Stays, seed: int) -> msi.Hazard:
        labels = [label for label, _ in self.library]
        folds = min(self.folds, groups_with_events(stays))
        notes = []
        if folds < 2:
            weights, losses = np.eye(len(labels))[0], np.full(len(labels) + 1, np.nan)
            notes.append(
                "Only one subject or cluster has an event, which is too few to cross-validate, so "
                f"the super learner uses its first learner, {labels[0]!r}."
            )
        else:
            mix = mix_hazards if stays.split else mix_curves
            weights, losses = mix(*self._held_out_hazards(stays, folds, seed), stays)
        fit_of = _fitter(stays, seed)
        fits = {
            label: fit_of(learner)
            for (label, learner), weight in zip(self.library, weights, strict=True)
            if weight > 0
        }
        notes += [f"{label}: {note}" for label, fit in fits.items() for note in notes_of(fit)]
        table = pd.DataFrame(
            {"weight": [*weights, 1.0], "loss": losses},
            index=pd.Index([*labels, "combination"], name="learner"),
        )
        members, converged = tuple(fits.values()), all(fit.converged for fit in fits.values())
        return _Mixture(
            members, weights[weights > 0], stays.split, table, notes=notes, converged=converged
        )

    def _held_out_hazards(self, stays: msi.Stays, folds: int, seed: int) -> tuple[Floats, Floats]:
        """`Grid.hazards`, with each stay's from the fits that have not seen it."""
        grid = Grid.of(stays)
        fold = split_groups(stays, folds, np.random.default_rng(seed))
        survived = np.empty((len(stays), len(self.library) + 1))
        at_event = np.empty_like(survived[stays.event])
        for held_out in fold == np.arange(folds)[:, None]:
            fit_of, testing = _fitter(stays.take(~held_out), seed), stays.take(held_out)
            fits = [fit_of(learner) for _, learner in self.library]
            survived[held_out], at_event[held_out[stays.event]] = grid.hazards(fits, testing)
        return survived, at_event


@attrs.frozen(eq=False)
class _Mixture(Fitted):
    fits: tuple[msi.Hazard, ...]
    weights: Floats
    of_hazards: bool
    table: pd.DataFrame

    def for_subjects(self, covariates: pd.DataFrame) -> Curves:
        members = [fit.for_subjects(covariates) for fit in self.fits]
        if len(members) == 1:
            return members[0]

        def cumulative(entry: Floats, times: Floats) -> Floats:
            hazards = [member(entry, times) for member in members]
            if self.of_hazards:
                return np.einsum("k,kij->ij", self.weights, hazards)
            # Relative to the least hazard, so that survival never underflows and 0 stays 0.
            least = np.minimum.reduce(hazards)
            shortfall = sum(
                weight * np.expm1(least - hazard)
                for weight, hazard in zip(self.weights, hazards, strict=True)
            )
            return np.maximum.accumulate(least - np.log1p(shortfall), axis=1)

        return cumulative

    def summary(self) -> pd.DataFrame:
        """Each learner's weight and cross-validated loss per subject, then the combination's."""
        return self.table.copy()
