"""What a report may say of individual subjects, and of small groups of them."""

import re
from collections.abc import Collection, Iterable

import attrs
import pandas as pd

from msinterv.data.cohort import Cohort
from msinterv.display.disclosure import Disclosure
from msinterv.errors import DataError

# Where a message begins to name subjects, as in "... is missing for 2 subjects: id 7, id 9".
_NAMES_SUBJECTS = re.compile(
    r"(?<=\d subject): |(?<=\d subjects): "
    r"|(?<=\d person-trial): |(?<=\d person-trials): "
)
# The sentence that leads up to it, in a note on dropped subjects.
_REASON = re.compile(
    r".*\. ((?:Column|Covariate|The weight|The cluster) (?:'[^']*'|\"[^\"]*\"|\d+) "
    r"[a-z ()]+ for [\d,]+ subjects?)",
    re.DOTALL,
)


@attrs.frozen
class Privacy:
    """`secret` are the counts that are withheld because they would give a small one away."""

    subject_data: bool
    rule: Disclosure
    secret: Collection[int] = ()

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.subject_data, bool):
            raise DataError(f"subject_data must be True or False, not {self.subject_data!r}.")
        if self.subject_data and self.rule:
            raise DataError(
                "subject_data=True names single subjects, which min_count= forbids. Choose one."
            )

    def messages(self, messages: Iterable[object]) -> list[str]:
        texts = (str(m) if self.subject_data else _without_subjects(str(m)) for m in messages)
        return [self.rule.message(each, self.secret) for each in texts]


def for_moves(cohort: Cohort, rule: Disclosure) -> Disclosure:
    """The rule for a count of moves, of which one subject can make several."""
    course = cohort.course_of_treatment()
    moves = pd.DataFrame({"who": course.subject, "from": course.origin, "to": course.code})
    most = int(moves.value_counts().to_numpy().max(initial=1)) if rule else 1
    return attrs.evolve(rule, repeats=rule.repeats * most)


def _without_subjects(message: str) -> str:
    """The message without the ids and values that it quotes.

    An id can hold any character, so the end of a list cannot be found. All that follows the first
    list is dropped, but for the sentences that introduce further lists.
    """
    first, *rest = _NAMES_SUBJECTS.split(message)
    if not rest:
        return message
    reasons = [found[1] for part in rest[:-1] if (found := _REASON.fullmatch(part))]
    return ". ".join([first, *reasons]) + "."
