"""Suppressing small counts, and those from which a small one could be worked out."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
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

        def protect(*together: int) -> None:
            while (telling := _giving_away(equations, hidden, together)).size:
                hidden.append(min(telling, key=cost.__getitem__))

        for at in secret if equations.size else ():
            protect(at)
        # Two cells of "<5" that add up to 2, or to 8, are no secret. Nor are "<5" and "*" of 6.
        for equation in equations:
            parts = [at for at in hidden if equation[at] > 0]
            sizes = {counts[keys[at]] for at in parts}
            if min(sizes, default=0) and (sizes <= {1, self.least} or sizes == {self.least - 1}):
                protect(*parts)
        return {keys[at] for at in hidden}

    def withheld_groups(self, groups: Bools, shown: Bools, secret: Bools) -> list[bool]:
        """Which of these groups' sizes to hide, the later ones first. Each is `(groups, subjects)`.

        With the sizes that are `shown` elsewhere, no sum or difference of the rest gives that of a
        `secret` group or a small one, the few by which one group exceeds another within it, or a
        few who are in the very same groups.
        """
        every = np.vstack([groups, shown, secret])
        packed = np.packbits(every, axis=0)
        _, first, sizes = np.unique(packed, axis=1, return_index=True, return_counts=True)
        every, kinds = every[:, first], np.eye(sizes.size, dtype=bool)
        gaps = [each & ~every[(every <= each).all(axis=1)] for each in every]
        few = [each for each in np.vstack([every, *gaps, kinds]) if self.is_small(each @ sizes)]
        left, public = np.vstack([every, *few]).astype(float), len(groups) + len(shown)
        for at in range(len(groups), public):
            left = _beside(left, left[at])
        hidden = []
        for at in range(len(groups)):
            after = _beside(left, left[at])
            hidden.append(bool((_unknown(left[public:]) & ~_unknown(after[public:])).any()))
            left = left if hidden[-1] else after
        return hidden

    def small_steps(self, counts: Iterable[int], known: Iterable[int] = ()) -> list[bool]:
        """Which counts to hide, so that no two on show or `known` are only a few apart."""
        shown, hidden = list(known), []
        for count in counts:
            hidden.append(bool(count) and any(self.is_small(abs(count - each)) for each in shown))
            shown += [count] * (not hidden[-1])
        return hidden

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


def _giving_away(equations: Ints, hidden: Sequence[int], target: Sequence[int]) -> Ints:
    """The counts on show from which the `target`'s sum can be worked out, by any chain of sums."""
    wanted = np.isin(hidden, target)
    weights = np.linalg.lstsq(equations[:, hidden].T, wanted, rcond=None)[0]
    combined = weights @ equations
    if not np.allclose(combined[hidden], wanted):
        return np.empty(0, dtype=np.intp)
    return np.setdiff1d(np.flatnonzero(np.abs(combined) > 1e-9), hidden)


def _beside(vectors: Floats, known: Floats) -> Floats:
    """What is left of each row once the multiples of `known` are taken out."""
    size = known @ known
    return vectors - np.outer(vectors @ known, known) / size if size > 1e-9 else vectors


def _unknown(vectors: Floats) -> Bools:
    return np.asarray(np.abs(vectors).sum(axis=1) > 1e-6)
