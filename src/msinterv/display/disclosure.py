"""Suppressing small counts, and those from which a small one could be worked out."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Ints
from msinterv._util.options import whole_number
from msinterv.display.labels import NUMBER, QUOTED

WITHHELD = "*"

# In a message, any whole number is taken for a count unless the words around it say otherwise.
_NO_COUNT = (
    rf"(?:\b(?:[Tt]imes?|at|by|to|from|near|within|than|over|most|place of|length|cause|[Ii]n|is)"
    rf"|[=<>]) {NUMBER}(?:(?:, | and | or | to ){NUMBER})*"
    r"(?![\d,]* (?:of \d|subject|person|row|event|remain))"
)
_COUNT = re.compile(rf"{QUOTED}|{_NO_COUNT}|(?<![\w.,=\[-])(\d[\d,]*(?<!,))(?![\w%\]]|\.\d)")

_ONE = re.compile(
    r"(?<![\w.,])(1 (?:untreated )?"
    r"(?:subject|person-trial|person|patient|row|event|cluster|cell))\b"
    r"( who followed it)?( remains| is| was| has)?\b"
)
_PLURAL = {None: "", " remains": " remain", " is": " are", " was": " were", " has": " have"}


@attrs.frozen
class Disclosure:
    """The rule that a count from 1 to just under `least` is not shown. 0 is no secret.

    Where a person can be counted up to `repeats` times, as in a sequence of trials, `least` is the
    smallest count that is sure to hold `min_count` persons.
    """

    min_count: int = 1
    repeats: int = 1

    @classmethod
    def of(cls, min_count: int | None, repeats: int = 1) -> Self:
        return cls(1 if min_count is None else whole_number("min_count", min_count, 1), repeats)

    @property
    def least(self) -> int:
        return (self.min_count - 1) * self.repeats + 1

    @property
    def of_persons(self) -> Self:
        """The rule for counts in which nobody is repeated."""
        return type(self)(self.min_count)

    def __bool__(self) -> bool:
        return self.least > 1

    def is_small(self, count: float) -> bool:
        return 0 < count < self.least

    def count(self, count: int, withheld: bool = False) -> str:
        if self.is_small(count):
            return f"<{self.least}"
        return WITHHELD if withheld else f"{count:,}"

    def withheld(
        self,
        counts: Mapping[Hashable, int],
        sums: Iterable[Sequence[Hashable]],
        already: Collection[Hashable] = (),
        known: Collection[Hashable] = (),
        unseen: Collection[Hashable] = (),
    ) -> set[Hashable]:
        """The counts to hide, so that no small one follows from those that are shown.

        Each of the `sums` lists a total and then its parts. Some counts are hidden `already`, and
        must stay secret too. Those that are `known` from elsewhere are chosen last, and those that
        no table shows, the `unseen`, first.
        """
        keys = list(counts)
        secret = [at for at, k in enumerate(keys) if self.is_small(counts[k]) or k in already]
        equations = np.array(
            [[(k in parts) - (k == total) for k in keys] for total, *parts in sums]
        )
        hidden = list(secret)
        cost = [(not counts[k], k not in unseen, k in known, counts[k]) for k in keys]
        for at in secret if equations.size else ():
            while (telling := _giving_away(equations, hidden, at)).size:
                hidden.append(min(telling, key=cost.__getitem__))
        return {keys[at] for at in hidden}

    def message(self, text: str, also: Collection[int] = ()) -> str:
        """A message with its small counts suppressed, and any that equal one of `also`."""

        def replace(found: re.Match[str]) -> str:
            if found[1] is None:
                return found[0]
            count = int(found[1].replace(",", ""))
            return self.count(count, True) if self.is_small(count) or count in also else found[0]

        if not self:
            return text
        # A noun or a verb in the singular would give a count of 1 away.
        text = text.replace("(s)", "s")
        text = _ONE.sub(lambda one: f"{one[1]}s{one[2] or ''}{_PLURAL[one[3]]}", text)
        return _COUNT.sub(replace, text)

    def note(self) -> str:
        repeated = (
            f"A person enters up to {self.repeats:,} trials, so counts of person-trials up to "
            f"{self.least - 1:,} are shown as <{self.least}. "
        )
        return (
            f"Counts from 1 to {self.min_count - 1} are shown as <{self.min_count}. "
            f"{repeated * (self.repeats > 1)}{WITHHELD} stands for what is withheld because it "
            "rests on so few subjects, or would give such a count away."
        )


def _giving_away(equations: Ints, hidden: Sequence[int], target: int) -> Ints:
    """The counts on show from which the `target` can be worked out, by any chain of sums."""
    wanted = np.equal(hidden, target)
    weights = np.linalg.lstsq(equations[:, hidden].T, wanted, rcond=None)[0]
    combined = weights @ equations
    if not np.allclose(combined[hidden], wanted):
        return np.empty(0, dtype=np.intp)
    return np.setdiff1d(np.flatnonzero(np.abs(combined) > 1e-9), hidden)


def is_suppressed(text: str) -> bool:
    """Whether a cell stands for a small count, or for one that is withheld."""
    return text.startswith(("<", WITHHELD))
