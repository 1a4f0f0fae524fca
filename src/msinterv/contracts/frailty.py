"""The contract for an assumed unmeasured variable: from observed hazards to causal ones."""

import abc
from collections.abc import Callable
from typing import Any, Self, TypeAlias

from msinterv._util.dual import Duals

# From an index into `(subjects, steps)` that picks each subject's step of treatment, and the
# observed cumulative hazard since then, to the cumulative hazard under the intervention.
AfterTreatment: TypeAlias = Callable[[Any, Duals], Duals]


class Frailty(abc.ABC):
    """An assumed unmeasured variable: a `GammaFrailty` or a `BinaryConfounder`."""

    @abc.abstractmethod
    def describe(self) -> str:
        """The assumption in plain words."""

    @abc.abstractmethod
    def unconfound(self, treatment: Duals, event: Duals) -> tuple[Duals, AfterTreatment]:
        """The cumulative hazards of the event, before and after treatment, under intervention.

        The arguments are the observed hazards in each step, `(subjects, steps)`.
        """

    @abc.abstractmethod
    def at_strength(self, strength: float) -> Self:
        """The same variable at another strength."""

    @property
    @abc.abstractmethod
    def strength_scale(self) -> tuple[str, float, float]:
        """What the strength is called, the strength that means no confounding, and this one."""
