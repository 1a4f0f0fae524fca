"""A learned rule: whom it gives which strategy, and what that is worth."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Ints
from msinterv._util.text import counted, in_a_row
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.model import Transition
from msinterv.data.domains import Domain, Patients
from msinterv.display import cells, journal
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import uncapitalised
from msinterv.display.printable import Illustration, Printable
from msinterv.display.tables import Quantity
from msinterv.errors import DataError, MsintervWarning, SupportWarning, warn
from msinterv.inference.conditional.gaps import Gap
from msinterv.inference.conditional.tree import Node
from msinterv.interventions.by_covariates import ByCovariates
from msinterv.interventions.hazard import NaturalCourse
from msinterv.results.design import of_everyone
from msinterv.results.estimates import Estimates
from msinterv.results.for_whom import flags, withholding

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEARNED = "learned rule"


@attrs.frozen
class Chooser:
    """A `tree` as a function from a table of patients to the `names` of strategies."""

    tree: Node
    domains: Sequence[Domain]
    names: Sequence[str]

    @property
    def columns(self) -> list[int]:
        """The positions of the covariates that the tree asks about."""
        return sorted({each.column for path, _ in self.tree.leaves() for each in path})

    def read(self, patients: object) -> Patients:
        """Any other covariate is read if it is there, and is otherwise missing."""
        return Patients.read(patients, self.domains, needed=self.columns)

    def named(self, choices: Ints) -> NDArray[np.object_]:
        return np.array([*self.names, None], dtype=object)[choices]

    def __call__(self, covariates: pd.DataFrame) -> NDArray[np.object_]:
        for name in (self.domains[at].name for at in self.columns):
            if name not in covariates and f"{name}_first" not in covariates:
                raise DataError(
                    f"The learned rule asks about {name!r}, which is no baseline covariate of this "
                    "cohort. Add it to covariates=, or if it changes, add its first value with "
                    f"cohort.with_history(first={name!r})."
                )
        firsts = {f"{d.name}_first": d.name for d in self.domains if d.name not in covariates}
        patients = self.read(covariates.rename(columns=firsts))
        if (unknown := (choices := self.tree.choose(patients.codes)) < 0).any():
            column = next(at for at in self.columns if np.isnan(patients.codes[unknown, at]).any())
            raise DataError(
                f"The learned rule asks about {self.domains[column].name!r}, and some subjects "
                "have a level of it that the rule was not learned on. Recode it, or leave them out."
            )
        return self.named(choices)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class TimingRule(Printable):
    """A rule that gives each patient one of a result's strategies, from `learn_timing`.

    Attributes
    ----------
    label
        What it was chosen to improve, in plain words.
    time, reference, min_gain, higher_is_better
        As `learn_timing` took them, with the defaults filled in.
    leaves
        A row for each kind of patient: `who` they are, and their `intervention`. Of those held out,
        the `subjects` and the `followers` of that intervention, and its gain over the `reference`
        as `estimate`, `se`, `lower` and `upper`.
    warnings
        The analysis's warnings that bear on the strategies, and the rule's own.

    Notes
    -----
    The search tries every tree of depth 2, on up to 48 cuts of each number. Deeper trees look two
    questions ahead. The size is the smallest within a standard error of the best, in 5-fold
    cross-validation. Unless that best is 2.5 standard errors ahead of one strategy for all, there
    is one leaf.

    A leaf can get a strategy only if `min_followers` in it followed that strategy, their weights
    stand for at least half of the leaf, and at most 5% of the leaf is of a kind that never follows
    it.

    Clusters are held out whole. With imputations, one tree is learned from them all. The working
    models and imputations are fitted on all the subjects, including those held out.
    """

    label: str
    time: float
    reference: str
    min_gain: float
    higher_is_better: bool
    leaves: pd.DataFrame
    warnings: tuple[MsintervWarning, ...]
    _result: Estimates
    _chooser: Chooser
    _gaps: Sequence[Sequence[Gap]]
    _table: pd.DataFrame
    _learned_on: int
    prints_for_journal = True

    def to_frame(self) -> pd.DataFrame:
        """What the subjects who were held out show: `estimate`, `se`, `lower` and `upper`.

        Where `quantity` is "value", that is the value of the `intervention`; the first is the
        "learned rule". Where it is "gain", it is how much better the rule does than the
        `intervention` for all, with a `p_value`. A gain is positive if the rule is better.
        """
        return self._table.copy()

    def choose(self, patients: object) -> pd.Series:
        """The name of each patient's intervention, for a DataFrame or for a dict of one patient.

        It is missing where the choice turns on a missing value, or on a level that the cohort
        lacks. That is warned of, as is a patient outside the cohort's range, or of a kind in which
        nobody followed the chosen strategy.
        """
        chooser, label = self._chooser, self.quantity.labels.covariate
        read = chooser.read(patients)
        choices = chooser.tree.choose(read.codes)
        raised = [
            (kind, name, those & ((choices < 0) | (kind == "outside the cohort")))
            for kind, name, those in flags.of_values(read, chooser.domains, label, chooser.columns)
        ]
        for at, gaps in enumerate(self._gaps):
            own = flags.of_gaps(read, chooser.domains, label, [g for g in gaps if g.structural])
            raised += [(kind, words, those & (choices == at)) for kind, words, those in own]
        if reasons := [
            f"{kind}: {words}, for {counted(int(those.sum()), 'patient')}"
            for kind, words, those in raised
            if those.any()
        ]:
            none = f" It makes no choice for {(choices < 0).sum():,}." * bool((choices < 0).any())
            warn(SupportWarning(f"The rule is in doubt ({'; '.join(reasons)}).{none}"))
        return pd.Series(chooser.named(choices), read.index, name="intervention", dtype=object)

    @property
    def intervention(self) -> Intervention | Mapping[Transition, Intervention]:
        """The rule as a strategy for `estimate`, on another cohort with these covariates.

        On the cohort that it was learned from, its estimate would be too good. A covariate that
        changes needs `cohort.with_history(first=...)`.
        """
        influence, chooser = self._result.influence, self._chooser
        model = influence.analysis.cohort.model
        chosen = [influence.strategy(name) for name in self.leaves["intervention"].unique()]
        found: dict[Transition, Intervention] = {}
        for state in model.transient:
            targets = sorted({each.changes[state][0] for each in chosen if state in each.changes})
            if len(targets) > 1:
                raise DataError(
                    f"The rule's strategies act on different exits of {state!r}, to "
                    f"{' and '.join(map(repr, targets))}, and one strategy can change only one. "
                    "Split the cohort by rule.choose, and analyse each part."
                )
            for target in targets:
                choices: Any = {each.name: each.at(state) or NaturalCourse() for each in chosen}
                only = choices[chosen[0].name]
                found[state, target] = ByCovariates(chooser, choices) if chosen[1:] else only
        if model.treatment is not None and list(found) == [model.treatment]:
            return found[model.treatment]
        return found or NaturalCourse()

    def plot(self, ax: "Axes | None" = None, *, min_count: int | None = None) -> "Axes":
        """Draw the tree. `min_count` leaves out the counts, and gains that rest on fewer."""
        from msinterv.display import tree

        rule = self._result.influence.analysis.cohort.disclosure(min_count)
        return tree.draw(self._drawn(rule), self._note(), ax)

    def _drawn(self, rule: Disclosure) -> pd.DataFrame:
        """For each leaf, the `path` of questions and answers, its `title` and its `text`."""
        chooser, label = self._chooser, self.quantity.labels.covariate
        table, withheld = withholding.blanked(self.leaves, self.leaves["followers"], rule)
        paths = [
            [(label((d := chooser.domains[c.column]).name), c.values(d)) for c in path]
            for path, _ in chooser.tree.leaves()
        ]
        texts = [
            "\n".join(
                [counted(leaf.subjects, "subject")] * (not rule)
                + [f"Gain {gain}"] * (leaf.intervention != self.reference)
            )
            for leaf, gain in zip(
                table.itertuples(), withholding.texts(table, withheld, self._gain), strict=True
            )
        ]
        return pd.DataFrame({"path": paths, "title": table["intervention"], "text": texts})

    def _note(self) -> str:
        gain = journal.header(f"gain over {self.reference!r}", self._gain)
        return (
            f"{self.heading()[0]}. Each box describes those who were held out, with their {gain}."
        )

    @property
    def quantity(self) -> Quantity:
        label = f"A learned rule for the {uncapitalised(self.label)}"
        return attrs.evolve(self._result.quantity, label=label, by=None)

    @property
    def _gain(self) -> Quantity:
        return attrs.evolve(self.quantity, null=0.0)

    def for_figure(self, rule: Disclosure) -> Illustration:
        from msinterv.display import tree

        inches = tree.size(self._drawn(rule))
        return lambda ax: self.plot(ax, min_count=rule.min_count), inches, f"{self.quantity.label}."

    def for_journal(self, rule: Disclosure) -> pd.DataFrame:
        values, gains = (self._table[self._table["quantity"] == k] for k in ("value", "gain"))
        written = [
            journal.Style.of(*each).column(each[0])
            for each in ((values, self.quantity), (gains, self._gain))
        ]
        return pd.DataFrame(
            {
                "Strategy": ["The rule", *(f"{name}, for all" for name in gains["intervention"])],
                journal.header(self.label, self.quantity): written[0],
                journal.header("The rule's gain", self._gain): ["", *written[1]],
                "P value": ["", *map(cells.p_value, gains["p_value"])],
            }
        )

    def heading(self) -> list[str]:
        best, leaves = "highest" if self.higher_is_better else "lowest", self.leaves
        lines = [f"If {row.who}: {row.intervention!r}" for row in leaves.itertuples()]
        if len(leaves) == 1:
            lines = [f"For everyone: {leaves['intervention'][0]!r}. No tree clearly did better"]
        sizes = (
            f"{counted(self._learned_on, 'subject')}, and judged on {leaves['subjects'].sum():,}"
        )
        return [
            f"A rule for the {best} {uncapitalised(self.label)}",
            *lines,
            f"Learned on {sizes} others",
        ]

    def caveats(self) -> list[str]:
        gains = self._table[self._table["quantity"] == "gain"]
        notes = of_everyone(self._result.influence.analysis)
        unbeaten = [repr(name) for name in gains["intervention"][~(gains["lower"] > 0)]]
        if len(self.leaves) > 1:
            notes.append(
                f"The rule is not shown to do better than {in_a_row(unbeaten, 'or')} for all."
                if unbeaten
                else "The rule did better than each single strategy."
            )
        if self.min_gain:
            amount = self.min_gain * journal.factor(self.quantity)
            # With a decimal, a report does not take it for a count.
            amount_in_words = f"{float(f'{amount:.6g}')} {journal.units(self._gain)}".rstrip()
            notes.append(
                f"A patient gets {self.reference!r} unless another strategy seemed to gain more "
                f"than {amount_in_words}. The table does not take that off."
            )
        return [
            *notes,
            "The rule is exploratory: other data may give another tree. The intervals are for this "
            "one, and a gain is positive where it does better.",
        ]
