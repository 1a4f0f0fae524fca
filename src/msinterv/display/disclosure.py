"""Suppressing small counts, and those from which a small one could be worked out."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Self

import attrs

from msinterv._util.options import whole_number
from msinterv.display.labels import NUMBER, QUOTED

WITHHELD = "*"

# In a message, any whole number is taken for a count unless the words around it say otherwise.
_NO_COUNT = (
    rf"(?:\b(?:[Tt]imes?|at|by|to|from|near|within|than|place of|length|cause|[Ii]n|is)|[=<>]) "
    rf"{NUMBER}(?:(?:, | and | to ){NUMBER})*(?![\d,]* (?:of \d|subject|row|event|remain))"
)
_COUNT = re.compile(rf"{QUOTED}|{_NO_COUNT}|(?<![\w.,=\[-])(\d[\d,]*(?<!,))(?![\w%\]]|\.\d)")


@attrs.frozen
class Disclosure:
    """The rule that a count from 1 to just under `least` is not shown. 0 is no secret."""

    least: int = 1

    @classmethod
    def of(cls, min_count: int | None) -> Self:
        return cls() if min_count is None else cls(whole_number("min_count", min_count, 1))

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
    ) -> set[Hashable]:
        """The counts to hide, so that no sum has just one of them hidden.

        Each of the `sums` lists a total and its parts. Some counts are hidden `already`. Those
        that are `known` from elsewhere are chosen last.
        """
        hidden = {key for key, count in counts.items() if self.is_small(count)} | set(already)
        sums, before = list(sums), -1
        while before < len(hidden):
            before = len(hidden)
            for keys in sums:
                shown = [key for key in keys if key not in hidden]
                if len(shown) == len(keys) - 1 and shown:
                    hidden.add(min(shown, key=lambda k: (not counts[k], k in known, counts[k])))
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
        text = re.sub(r"\b1 ((?:untreated )?(?:subject|row|event|cluster))\b", r"1 \1s", text)
        text = re.sub(r"(\b1 [\w ]+? remain)s\b", r"\1", text)
        return _COUNT.sub(replace, text)

    def note(self) -> str:
        return (
            f"Counts from 1 to {self.least - 1} are shown as <{self.least}. {WITHHELD} stands for "
            "what is withheld because it rests on so few subjects, or would give such a count away."
        )
