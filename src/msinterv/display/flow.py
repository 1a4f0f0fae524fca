"""How many subjects enter each state and make each move, as a diagram or a report shows them."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, Self

import attrs
import pandas as pd

from msinterv.contracts.model import CENSORED, MultistateModel
from msinterv.display.changes import AT_TIME_0, START
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import Labels

_EVERYONE = None


class Returns(NamedTuple):
    """For a graph with returns or several first states.

    `first` has the subjects who start in each state, and `subjects` the distinct subjects behind
    each state's and each transition's count.
    """

    first: Mapping[str, int]
    subjects: Mapping[Hashable, int]


@attrs.frozen(eq=False)
class Flow:
    """A state's key stands for those who enter it, and `(origin, target)` for those who move.

    `(change, origin, target)` stands for the subjects in that row of `Cohort.treatment_counts`.
    With `Returns` the counts are of entries and of moves, and `(None, state)` is who starts there.
    """

    model: MultistateModel
    labels: Labels
    counts: Mapping[Hashable, int]
    disclosure: Disclosure
    withheld: frozenset[Hashable]

    @classmethod
    def of(
        cls,
        model: MultistateModel,
        table: pd.DataFrame,
        labels: Labels,
        disclosure: Disclosure | None = None,
        treatments: pd.DataFrame | None = None,
        untreated: Hashable = None,
        returns: Returns | None = None,
    ) -> Self:
        """`table` has the columns origin, target and count.

        `treatments` is `Cohort.treatment_counts`, in which `untreated` is the label for none.
        """
        moves = {(origin, target): int(count) for origin, target, count in table.to_numpy()[:, :3]}
        if returns is not None:
            moves |= {(None, state): count for state, count in returns.first.items()}
        sums: list[list[Hashable]]
        sums = [[s, *(move for move in moves if move[0] == s)] for s in model.transient]
        entered = model.states[returns is None :]
        sums += [[s, *(move for move in moves if move[1] == s)] for s in entered]
        if returns is not None:
            sums.append([_EVERYONE, *((None, state) for state in returns.first)])
        counts: dict[Hashable, int] = dict(moves.items())
        counts |= {state: sum(counts[each] for each in parts) for state, *parts in sums}
        if treatments is not None:
            own = {tuple(row[:3]): int(row[4]) for row in treatments.to_numpy()}
            counts |= own.items()
            starts = [key for key in own if key[0] in (AT_TIME_0, START) and key[2] != untreated]
            sums.append([model.initial, *(key for key in own if key[0] == AT_TIME_0)])
            sums.append([model.treatment, *starts])
        rule = Disclosure() if disclosure is None else disclosure
        # A few subjects can make one move many times.
        few = [key for key, n in returns.subjects.items() if rule.is_small(n)] if returns else []
        withheld = rule.withheld(counts, sums, few, [_EVERYONE if returns else model.initial])
        return cls(model, labels, counts, rule, frozenset(withheld))

    def __getitem__(self, key: Hashable) -> str:
        return self.disclosure.count(self.counts[key], key in self.withheld)

    @property
    def subjects(self) -> str:
        """The size of the cohort."""
        return self[_EVERYONE if _EVERYONE in self.counts else self.model.initial]

    @property
    def secrets(self) -> set[int]:
        """The counts that it withholds."""
        return {self.counts[key] for key in self.withheld} - {0}

    def hides(self, *changes: str) -> bool:
        """Whether the count of any of these kinds of change of treatment is withheld."""
        keys = (key for key in self.withheld if isinstance(key, tuple) and len(key) == 3)
        return any(key[0] in changes for key in keys)

    def table(self) -> pd.DataFrame:
        name = self.labels.state
        rows = [
            (name(origin), name(target), self[origin, target])
            for origin in self.model.transient
            for target in (*self.model.exits(origin), CENSORED)
        ]
        return pd.DataFrame(
            rows, columns=["From", "To", "Times" if self.model.revisited else "Subjects"]
        )
