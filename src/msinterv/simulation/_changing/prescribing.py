"""Treatment as it is observed: the first one, and the hazard of each move between its labels."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.model import MultistateModel, state_name
from msinterv.contracts.protocol import moves_named
from msinterv.contracts.treatments import (
    NOT_STARTED,
    Move,
    StatesAsLabels,
    TreatmentLabels,
    means_untreated,
    spelling,
)
from msinterv.errors import DataError, unknown_name
from msinterv.simulation._mechanism import Mechanism
from msinterv.simulation._rates import Columns, Rate

SWITCHES = ("stopping", "restarting")


@attrs.frozen(eq=False, kw_only=True)
class Prescribing:
    """A scenario's treatment, in the codes of its `labels`. On a graph, those are its states.

    Attributes
    ----------
    first
        Each drug's probability at time zero. It is empty without `first_treatment=` or
        `first_state=`.
    rates
        The hazard of every move.
    targets
        `(codes, drugs)`: the treatments to which each can change, as many as there are drugs.
    names
        `(codes,)`: each code's label.
    """

    labels: TreatmentLabels
    first: tuple[Rate, ...]
    rates: Mapping[Move, Rate]
    targets: Ints
    names: NDArray[Any]

    @classmethod
    def read(
        cls, mechanism: Mechanism, hazards: Mapping[Any, Any], first: Any, covariates: Sequence[str]
    ) -> Self:
        """Read `first_treatment=` and the hazards of moves between treatments.

        `covariates` names the variables that those may ask for, the latent ones included.
        """
        if is_graph(mechanism.model):
            return cls._of_graph(mechanism, first, covariates)
        labels = TreatmentLabels() if first is None else _labels(first)
        variables = (*treatment_variables(mechanism.model, first), *covariates)
        pairs: dict[Move, Rate] = {}
        for key in (key for key in hazards if is_pair_of_labels(key, mechanism.model)):
            moves = moves_named(key, labels)
            if pairs.keys() & moves:
                raise DataError(f"The hazard {key!r} is given twice. Keep one.")
            rate = Rate.read(f"{key[0]} -> {key[1]}", hazards[key], variables)
            pairs |= dict.fromkeys(moves, rate)
        if "restarting" in hazards and "stopping" not in hazards and not pairs:
            raise DataError("Treatment cannot restart unless it stops. Add a hazard 'stopping'.")
        kinds = {kind: Rate.read(kind, hazards.get(kind, 0), variables) for kind in SWITCHES}
        kinds["treatment"] = mechanism.rates["untreated", "treated"]
        kinds["switching"] = Rate("switching", 0.0, ())
        rates = {move: kinds[labels.role(move).partition(":")[0]] for move in labels.moves}
        return cls(
            labels=labels,
            first=tuple(
                Rate.read(f"first_treatment[{label!r}]", source, covariates)
                for label, source in (first or {}).items()
            ),
            rates=rates | pairs,
            targets=np.array([[to for at, to in rates if at == code] for code in labels.codes]),
            names=np.array([labels.label(code) for code in labels.codes]),
        )

    @classmethod
    def _of_graph(cls, mechanism: Mechanism, first: Any, covariates: Sequence[str]) -> Self:
        model, labels = mechanism.model, StatesAsLabels.of(mechanism.model)
        shares = {} if first is None else _first_states(first, model)
        # Every state has as many targets as any other, some of them at a rate of 0.
        moves, never = TreatmentLabels(drugs=labels.drugs).moves, Rate("no move", 0.0, ())
        targets = [[to for at, to in moves if at == code] for code in labels.codes]
        return cls(
            labels=labels,
            first=tuple(
                Rate.read(f"first_state[{state!r}]", shares.get(state, 0), covariates)
                for state in model.transient[1:] * bool(shares)
            ),
            rates={move: mechanism.rates.get(labels.states(move), never) for move in moves},
            targets=np.array(targets, dtype=np.intp),
            names=np.array([labels.label(code) for code in labels.codes]),
        )

    @property
    def on_graph(self) -> bool:
        return isinstance(self.labels, StatesAsLabels)

    @property
    def variable(self) -> str | None:
        """The name under which a function may ask for the current label."""
        return "state" if self.on_graph else "treatment" if self.first else None

    def moves_from(self, origin: int) -> list[Move]:
        return [(origin, target) for target in self.targets[origin].tolist()]

    def rates_from(self, origin: int, period: int) -> Sequence[Rate]:
        """The rate of each of `moves_from`. At time zero, those of the first treatment apply."""
        if self.first and (origin, period) == (NOT_STARTED, 0):
            return self.first
        return [self.rates[move] for move in self.moves_from(origin)]


def is_graph(model: MultistateModel) -> bool:
    """Whether the states say more than who has been treated."""
    return model.transient != ("untreated", "treated") or model.treatment is None


def treatment_variables(model: MultistateModel, first: Any) -> tuple[str, ...]:
    """What a hazard may ask about the current treatment or state, given `first_treatment=`."""
    if is_graph(model):
        return ("state",)
    return ("treated",) if first is None else ("treated", "treatment")


def is_pair_of_labels(key: Any, model: MultistateModel) -> bool:
    """Whether a hazard's key is a pair that names no state of follow-up."""
    is_pair = isinstance(key, tuple) and len(key) == 2
    return is_pair and {*map(state_name, key)}.isdisjoint(model.transient)


def period_probabilities(rates: Sequence[Rate], period: int, columns: Columns) -> Floats:
    """`(rates, subjects)`: in a period, the probabilities of outcomes that exclude each other."""
    time = np.full((columns["treated"].size, 1), float(period))
    found = np.array([rate.at(time, columns)[:, 0] for rate in rates]).reshape(
        len(rates), len(time)
    )
    if (most := found.sum(axis=0).max(initial=0)) > 1 + 1e-12:
        total = f"{' + '.join(rate.role for rate in rates if rate.source)} is {most:.3g}"
        if rates[0].role.startswith(("first_treatment", "first_state")):
            raise DataError(f"{total}. These probabilities must add up to at most 1.")
        raise DataError(
            f"With periods=, a hazard is a probability, but {total} in period {period}. Keep it at "
            "most 1, as 1 - np.exp(-rate) is."
        )
    return found


def _first_states(first: Any, model: MultistateModel) -> dict[str, Any]:
    if not isinstance(first, Mapping):
        raise DataError(
            "first_state= must be a dict from states to their probabilities at time 0, such as "
            f"{{{model.transient[-1]!r}: 0.3}}."
        )
    for state in map(state_name, first):
        if state not in model.transient[1:]:
            raise DataError(
                f"Whoever first_state= leaves over starts in {model.initial!r}. "
                + unknown_name("other first state", state, model.transient[1:])
            )
    return {state_name(state): share for state, share in first.items()}


def _labels(first: Any) -> TreatmentLabels:
    if not isinstance(first, Mapping) or not first or not all(isinstance(k, str) for k in first):
        raise DataError(
            "first_treatment= must be a dict from each treatment's label, as text, to its "
            'probability at time 0, such as {"A": 0.6, "B": 0.4}.'
        )
    for label in first:
        if means_untreated(label):
            raise DataError(
                f"{label!r} means no treatment, which is what the probabilities in "
                "first_treatment= leave over. Leave it out."
            )
        if label == "treated" or [*map(spelling, first)].count(spelling(label)) > 1:
            raise DataError(f"The label {label!r} is already taken. Rename that treatment.")
    return TreatmentLabels("none", tuple(first))
