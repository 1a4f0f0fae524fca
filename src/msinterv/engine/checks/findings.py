"""One warning for each cause, however many strategies and subgroups it touches."""

from collections.abc import Hashable, Iterable, Iterator

import attrs

from msinterv._util.text import in_a_row
from msinterv.engine.checks.wording import WHO, subjects
from msinterv.errors import MsintervWarning, SupportWarning

_TOLD_IN_FULL = 3


@attrs.frozen(kw_only=True)
class Finding:
    """What a check has found about one strategy.

    Attributes
    ----------
    cause
        The same for findings that share a warning.
    where
        Words that follow the strategy's name, such as those for a subgroup.
    problem, advice, hint
        Whole sentences: what was seen, what to do, and what else to try. Each is said once.
    gist
        As in `MsintervWarning`.
    ids
        Subjects, whose names complete the advice.
    """

    cause: Hashable
    strategy: str
    where: str = ""
    problem: str
    advice: str = ""
    hint: str = ""
    gist: str | None = None
    ids: tuple[Hashable, ...] = ()
    category: type[MsintervWarning] = SupportWarning

    @property
    def who(self) -> str:
        return f"{self.strategy!r}{self.where}"


def as_warnings(
    findings: Iterable[Finding], *, per_estimand: bool = False
) -> Iterator[MsintervWarning]:
    by_cause: dict[Hashable, list[Finding]] = {}
    for each in findings:
        by_cause.setdefault(each.cause, []).append(each)
    for alike in by_cause.values():
        words = _sentences((each.problem, each.who) for each in alike)
        words += dict.fromkeys(text for each in alike for text in (each.advice, each.hint) if text)
        if ids := list(dict.fromkeys(id for each in alike for id in each.ids)):
            words.append(subjects(ids))
        gists = _sentences((each.gist, each.who) for each in alike if each.gist)
        yield alike[0].category(
            " ".join(words),
            interventions=dict.fromkeys(each.strategy for each in alike),
            per_estimand=per_estimand,
            gist=None if any(each.gist is None for each in alike) else " ".join(gists),
        )


def _sentences(texts: Iterable[tuple[str, str]]) -> list[str]:
    """The first few distinct texts, each with all whom it is about; and then the others' names."""
    about: dict[str, list[str]] = {}
    for text, who in texts:
        about.setdefault(text, []).append(who)
    first, rest = list(about)[:_TOLD_IN_FULL], list(about)[_TOLD_IN_FULL:]
    sentences = [text.replace(WHO, in_a_row(about[text])) for text in first]
    others = list(dict.fromkeys(who for text in rest for who in about[text]))
    return sentences + [f"Much the same holds for {in_a_row(others)}."] * bool(others)
