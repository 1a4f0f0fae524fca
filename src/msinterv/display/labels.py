"""The study's own words for its unit of time, its treatment, its states and its covariates."""

import re
from collections.abc import Callable, Mapping, Sequence

import attrs
import pandas as pd

from msinterv._util.text import in_a_row
from msinterv.contracts.estimand import Rewards
from msinterv.contracts.model import MultistateModel
from msinterv.display.cells import plain

NUMBER = r"\d+(?:\.\d+)?(?:e[+-]\d+)?"
QUOTED = r"""(?<!\w)'[^']*'(?!\w)|"[^"]*"|“[^”]*”"""

_SUBJECT = r"\b[Ss]ubject(?=s?\b)"
_UNITS = ("seconds", "minutes", "hours", "days", "weeks", "months", "years", "periods", "cycles")
_TIME_COLUMNS = ("time", "start", "center", "half_width")
_PERIODS = re.compile(rf"({NUMBER})[- ](hour|day|week|month|year) (?:period|cycle|interval)s")
_TIMES = rf"{NUMBER}(?:(?:, | and | to ){NUMBER}(?![\d%]))*"
_BEFORE_A_TIME = "ends at|censored at|within|then to|near|runs to|first is at|seen only from"
_AFTER_A_COVARIATE = r"(?= ?[<>]| [=!]=? | up to | from | is )"


def capitalised(text: str) -> str:
    """For the start of a sentence. A word such as "eGFR" is left as it is."""
    first = text.partition(" ")[0]
    return text[:1].upper() + text[1:] if first.islower() else text


def uncapitalised(text: str) -> str:
    """For the middle of a sentence. A word such as "RMST" is left as it is."""
    first = text.partition(" ")[0]
    return text[:1].lower() + text[1:] if first[1:].islower() else text


@attrs.frozen
class Labels:
    """What `Cohort.labelled` was given. Whatever has no label goes by its name."""

    unit: str | None = None
    treatment: str | None = None
    states: Mapping[str, str] = attrs.field(factory=dict)
    covariates: Mapping[str, str] = attrs.field(factory=dict)
    # What one member of the cohort is called.
    subject: str = "subject"

    @property
    def person(self) -> str:
        """The word for an individual, who may be several members of the cohort."""
        return self.subject.removesuffix("-trial")

    @property
    def period(self) -> float:
        """The length of the unit: 100 for "100-day periods", and 1 for "days"."""
        return float(found[1]) if (found := _PERIODS.fullmatch(self.unit or "")) else 1.0

    @property
    def converted(self) -> "Labels":
        """The labels for times that have been multiplied by `period`."""
        found = _PERIODS.fullmatch(self.unit or "")
        return attrs.evolve(self, unit=f"{found[2]}s") if found else self

    def renamed(self, text: str) -> str:
        """The text with this cohort's word for a subject."""
        nouns = {"subject": self.subject, "Subject": capitalised(self.subject)}
        return re.sub(rf"{QUOTED}|{_SUBJECT}", lambda found: nouns.get(found[0], found[0]), text)

    def time(self, value: float) -> str:
        """As in "365 days", or with no unit "time 365"."""
        return f"time {value:g}" if self.unit is None else self.span(f"{value:g}")

    def span(self, number: str) -> str:
        """A length of time, which is written already, with any unit."""
        if self.unit is None:
            return number
        if (converted := self.converted) is not self:
            longer = re.sub(NUMBER, lambda each: f"{float(each[0]) * self.period:,.10g}", number)
            return converted.span(longer)
        return f"{number} {self.unit[:-1] if number == '1' and self.unit in _UNITS else self.unit}"

    def with_unit(self, words: str) -> str:
        """The name of an axis or a column of times, which have been multiplied by `period`."""
        return words if self.unit is None else f"{words} ({self.converted.unit})"

    def covariate(self, name: str) -> str:
        """A covariate, or one level of it in a design matrix, as in "stage[II]"."""
        if name in self.covariates:
            return self.covariates[name]
        stem, bracket, level = name.partition("[")
        return self.covariates.get(stem, stem) + bracket + level

    def group(self, by: str, label: object) -> str:
        return f"{self.covariate(by)} = {plain(label)}"

    def state(self, name: str) -> str:
        if name in self.states or self.treatment is None:
            return self.states.get(name, name)
        return {"untreated": f"without {self.treatment}", "treated": self.treatment}.get(name, name)

    def events(self, names: Sequence[str]) -> str:
        """Entering any of these states, for the middle of a sentence."""
        words = map(self.state, names)
        known = [
            {"event": "the event"}.get(each, "cause " * each.isdigit() + each) for each in words
        ]
        return in_a_row(known, "or")

    def quantity(self, rewards: Rewards, model: MultistateModel, outcome: str | None) -> str:
        """An estimand's label, with the event in it if the event has a name."""
        words = rewards.named
        if words is None:
            return rewards.label
        outcome = outcome or (*rewards.for_events, *model.absorbing, model.initial)[0]
        one = self.events([outcome])
        if "state {outcome}" in words and outcome.isdigit():
            one = self.state(outcome)
        every = self.events(model.absorbing)
        if rewards.while_alive and self.unit and self.converted.unit in _UNITS:
            words += f" per {self.unit[:-1]}"
        # "Survival free of death" says no more than "Survival".
        if every == one == "the event" or ("{events}" in words and every.casefold() == "death"):
            return rewards.label
        return re.sub(r"\{(outcome|events)\}", lambda m: one if m[1] == "outcome" else every, words)

    def event_free(self, model: MultistateModel) -> str:
        """Not being in an absorbing state, in words that no event that recurs could confuse."""
        if not (model.recurrent or model.revisited):
            return "event-free"
        every = self.events(model.absorbing)
        return (
            "alive"
            if every.casefold() in ("", "the event", "death", "dead")
            else f"free of {every}"
        )

    def worded(self, text: str) -> str:
        """A sentence that speaks of "time 30", "treatment" and "age = 50", in the study's words.

        That way a plugin's descriptions and cautions get them too. Whatever is in quotes is a
        name, and is left alone.
        """
        rules: dict[str, Callable[[str], str]] = {QUOTED: str, _SUBJECT: self.renamed}
        if self.covariates:
            names = "|".join(map(re.escape, sorted(self.covariates, key=len, reverse=True)))
            rule = rf"(?:(?<=with )|(?<=and )|(?<=that )|(?<=[Ii]f )|(?<=where ))(?:{names})"
            rules[rule + _AFTER_A_COVARIATE] = self.covariate
        if self.unit is not None:
            # On its own, "time 0" is the name of the start of follow-up.
            rules[r"\b[Tt]ime 0(?!\.?\d|(?:, | and | to )\d)"] = str
            rules[rf"\b[Tt]imes? {_TIMES}"] = lambda found: self.span(found.partition(" ")[2])
            rules[rf"\b(?:{_BEFORE_A_TIME}) {_TIMES}"] = self.span
        if (treatment := self.treatment) is not None:
            rules[r"\btreatment\b(?!=)"] = lambda _: treatment
            rules[r"\bTreatment\b"] = lambda _: capitalised(treatment)
        actions = list(rules.values())
        pattern = "|".join(f"({each})" for each in rules)
        return re.sub(pattern, lambda found: actions[(found.lastindex or 1) - 1](found[0]), text)

    def scaled(self, table: pd.DataFrame, names: Sequence[str] = _TIME_COLUMNS) -> pd.DataFrame:
        """A table to be shown, with these columns multiplied by `period`."""
        numbers = table.select_dtypes("number").columns.intersection(list(names))
        return table.assign(**{name: table[name] * self.period for name in numbers})

    def timed(self, table: pd.DataFrame) -> pd.DataFrame:
        """`scaled`, with the unit after the name of each column of times."""
        return self.scaled(table).rename(columns={k: self.with_unit(k) for k in _TIME_COLUMNS})

    def table(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table to be shown, with its states and covariates by their labels."""
        changes = {"covariate": self.covariate, "term": self.covariate}
        changes |= {"origin": self.state, "target": self.state}
        names = [name for name in changes if list(table.columns).count(name) == 1]
        return table.assign(**{name: table[name].map(str).map(changes[name]) for name in names})
