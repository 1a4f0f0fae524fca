"""What an engine counts on its way, for the checks to turn into warnings."""

from collections import Counter

import attrs


@attrs.define
class WarningCounts:
    """Added up over blocks, folds and repeats.

    Attributes
    ----------
    softened
        For each working model, the stays that outlive one of its certain steps.
    forced, stays
        For each `(strategy, state)`, the stays that the strategy treats where the fitted hazard
        is 0, and the stays in all.
    unsupported
        For each strategy along the history, the case weight that it treats where the fit is 0.
    regressions
        The notes of the value regressions.
    smoothed
        The strategies for which starts at own visits had to be taken as smooth in time.
    idle_triggers
        For each rule whose condition makes no difference, why.
    """

    softened: Counter[str] = attrs.field(factory=Counter)
    forced: Counter[tuple[str, str]] = attrs.field(factory=Counter)
    stays: Counter[tuple[str, str]] = attrs.field(factory=Counter)
    unsupported: dict[str, float] = attrs.field(factory=dict)
    regressions: dict[str, None] = attrs.field(factory=dict)
    smoothed: dict[str, None] = attrs.field(factory=dict)
    idle_triggers: dict[str, str] = attrs.field(factory=dict)

    def update(self, other: "WarningCounts") -> None:
        self.softened.update(other.softened)
        self.forced.update(other.forced)
        self.stays.update(other.stays)
        self.regressions.update(other.regressions)
        self.smoothed.update(other.smoothed)
        self.idle_triggers.update(other.idle_triggers)
        for name, weight in other.unsupported.items():
            self.unsupported[name] = self.unsupported.get(name, 0.0) + weight

    def forget(self, name: str) -> None:
        """Drop what was counted for one strategy, which is to be evaluated in another form."""
        for counter in (self.forced, self.stays):
            for key in [key for key in counter if key[0] == name]:
                del counter[key]
        self.unsupported.pop(name, None)
        self.smoothed.pop(name, None)
        self.idle_triggers.pop(name, None)
