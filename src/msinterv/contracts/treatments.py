"""The labels of a treatment, and the moves between them."""

from collections.abc import Hashable
from typing import TypeAlias

import attrs

from msinterv._util.text import fold, listed, shown
from msinterv.contracts.model import MultistateModel
from msinterv.errors import DataError

NOT_STARTED, STOPPED, FIRST_DRUG = 0, 1, 2
"""The codes. No treatment has two, because a first start and a restart follow different laws."""

Move: TypeAlias = tuple[int, int]
"""A change of treatment, from one code to another."""

ON_RETURN = "_on_return"
"""It marks a working model of the initial state for those who have come back to it."""

_SPELLINGS = {"true": "1", "false": "0"}
_NO_TREATMENT = ("none", "0", "no", "untreated")


def spelling(label: object) -> str:
    """What two spellings of a label share: "A" and " a", or True, 1 and "TRUE"."""
    return _SPELLINGS.get(fold(label), fold(label))


def means_untreated(label: object) -> bool:
    """Whether it is a usual label for no treatment."""
    return spelling(label) in _NO_TREATMENT


@attrs.frozen
class TreatmentLabels:
    """The label for no treatment, and those of the `drugs`, which may be any kind of treatment."""

    untreated: Hashable = False
    drugs: tuple[Hashable, ...] = (True,)

    @property
    def codes(self) -> range:
        return range(FIRST_DRUG + len(self.drugs))

    @property
    def drug_codes(self) -> range:
        return self.codes[FIRST_DRUG:]

    @property
    def moves(self) -> list[Move]:
        """Every change that is possible."""
        starts = [(NOT_STARTED, drug) for drug in self.drug_codes]
        later = self.codes[STOPPED:]
        return starts + [(one, other) for one in later for other in later if one != other]

    def label(self, code: int) -> Hashable:
        return self.untreated if code < FIRST_DRUG else self.drugs[code - FIRST_DRUG]

    def find(self, label: object) -> int | None:
        """The code of a label, which for no treatment is `STOPPED`. None if there is no such."""
        for code in self.codes[STOPPED:]:
            if spelling(self.label(code)) == spelling(label):
                return code
        if spelling(label) == "none" or (
            means_untreated(label) and means_untreated(self.untreated)
        ):
            return STOPPED
        return None

    def code(self, label: object) -> int:
        """`find`, or an error that names the labels."""
        if (code := self.find(label)) is not None:
            return code
        hint = ' For several treatments, read the cohort with treatment="the column".'
        raise DataError(
            f"There is no treatment {shown(label)}. The labels are {listed(self.drugs, 20)}, and "
            f"{shown(self.untreated)} for no treatment.{hint * (self.untreated is False)}"
        )

    def role(self, move: Move) -> str:
        """The name of a move's working model, such as "stopping" or "switching:A->B"."""
        origin, target = move
        if min(move) >= FIRST_DRUG:
            return f"switching:{self.label(origin)}->{self.label(target)}"
        kind = {NOT_STARTED: "treatment", STOPPED: "restarting"}.get(origin, "stopping")
        return kind if len(self.drugs) == 1 else f"{kind}:{self.label(max(move))}"

    def in_words(self, move: Move) -> str:
        """As in "stopping 'A'"."""
        origin, target = move
        if min(move) >= FIRST_DRUG:
            return f"switching from {shown(self.label(origin))} to {shown(self.label(target))}"
        verb = {NOT_STARTED: "starting", STOPPED: "restarting"}.get(origin, "stopping")
        return f"{verb} {'treatment' if len(self.drugs) == 1 else shown(self.label(max(move)))}"


def state_of(model: MultistateModel, code: int) -> str:
    """The model's state of someone whose label has this code."""
    return model.transient[code != NOT_STARTED if model.treatment else max(code - STOPPED, 0)]


@attrs.frozen(kw_only=True)
class StatesAsLabels(TreatmentLabels):
    """The transient states of any graph, so that its transitions are moves.

    The initial state stands for no treatment, and so has one code for a first stay and another for
    a return.
    """

    model: MultistateModel

    @classmethod
    def of(cls, model: MultistateModel) -> "StatesAsLabels":
        return cls(untreated=model.initial, drugs=model.transient[1:], model=model)

    @property
    def moves(self) -> list[Move]:
        return [move for move in super().moves if self.states(move) in self.model.transitions]

    def states(self, move: Move) -> tuple[str, str]:
        return state_of(self.model, move[0]), state_of(self.model, move[1])

    def role(self, move: Move) -> str:
        return self.model.role(*self.states(move)) + ON_RETURN * (move[0] == STOPPED)

    def in_words(self, move: Move) -> str:
        origin, target = self.states(move)
        return f"going from {origin!r} to {target!r}" + " after a return" * (move[0] == STOPPED)
