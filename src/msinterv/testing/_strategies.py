"""Hypothesis strategies for models and cohorts."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from msinterv.contracts.model import CENSORED, MultistateModel
from msinterv.data.cohort import Cohort
from msinterv.errors import DataError, DataWarning, unknown_name

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

_COVARIATES = ("age", "group")
_GROUPS = ("a", "b", "c")


def _hypothesis() -> Any:
    try:
        from hypothesis import strategies
    except ImportError as error:
        raise ImportError(
            "The strategies of msinterv.testing need Hypothesis. Install it with: "
            "pip install hypothesis"
        ) from error
    return strategies


def models(*, min_states: int = 3, max_states: int = 6) -> "SearchStrategy[MultistateModel]":
    """Acyclic graphs on the states "s0", "s1" and so on, with their exits in any order."""
    st = _hypothesis()
    if not 2 <= min_states <= max_states:
        raise DataError("models() needs 2 <= min_states <= max_states.")

    def build(draw: Any) -> MultistateModel:
        exits: dict[str, list[str]] = {"s0": []}
        for number in range(1, draw(st.integers(min_states, max_states))):
            for origin in draw(st.lists(st.sampled_from(list(exits)), min_size=1, unique=True)):
                exits[origin].append(f"s{number}")
            exits[f"s{number}"] = []
        return MultistateModel({state: draw(st.permutations(to)) for state, to in exits.items()})

    return st.composite(build)()


def cohorts(
    model: "MultistateModel | SearchStrategy[MultistateModel] | None" = None,
    *,
    min_subjects: int = 1,
    max_subjects: int = 12,
    tied: bool | None = None,
    censored: bool | None = None,
    weighted: bool | None = None,
    covariates: Sequence[str] | None = None,
) -> "SearchStrategy[Cohort]":
    """Small, awkward cohorts: a transition may have no events, and a state no visitors.

    An option that is None is drawn anew for each cohort.

    Parameters
    ----------
    model
        A model, or a strategy such as `models()`. The default is the illness-death model.
    min_subjects, max_subjects
        The cohort's size.
    tied
        True gives stays that last 0, 1, 2 or 3, so that moves at time 0 and several moves on one
        day are common. False gives positive multiples of 0.001, up to 3.
    censored
        Whether follow-up may end before an absorbing state.
    weighted
        Whether the case weights vary, from 0.1 to 10.
    covariates
        Which of "age" (a number from 20 to 90) and "group" ("a", "b" or "c") to include.
    """
    st = _hypothesis()
    if not 1 <= min_subjects <= max_subjects:
        raise DataError("cohorts() needs 1 <= min_subjects <= max_subjects.")
    for name in covariates or ():
        if name not in _COVARIATES:
            raise DataError(unknown_name("covariate", name, _COVARIATES))
    if model is None:
        model = MultistateModel.illness_death()
    graphs = st.just(model) if isinstance(model, MultistateModel) else model
    values = {
        "age": st.integers(200, 900).map(lambda tenths: tenths / 10),
        "group": st.sampled_from(_GROUPS),
        "weight": st.integers(1, 100).map(lambda tenths: tenths / 10),
    }

    def build(draw: Any) -> Cohort:
        def chosen(option: bool | None) -> bool:
            return draw(st.booleans()) if option is None else option

        graph, has_ties, ends, has_weights = draw(graphs), *map(chosen, (tied, censored, weighted))
        names = [name for name in _COVARIATES if chosen(None)] if covariates is None else covariates
        lengths, unit = (st.integers(0, 3), 1) if has_ties else (st.integers(1, 3000), 1000)
        rows = []
        for subject in range(draw(st.integers(min_subjects, max_subjects))):
            own = {name: draw(values[name]) for name in [*names, *["weight"] * has_weights]}
            state, ticks = graph.initial, 0
            while exits := graph.exits(state):
                state = draw(st.sampled_from([*exits, *[CENSORED] * ends]))
                ticks += draw(lengths)
                rows.append({"id": subject, "time": ticks / unit, "state": state, **own})
        weights = "weight" if has_weights else None
        with warnings.catch_warnings():
            # A constant covariate, say, is one of the awkward cases that are wanted.
            warnings.simplefilter("ignore", DataWarning)
            frame = pd.DataFrame(rows)
            return Cohort.from_transitions(frame, graph, covariates=names, weights=weights)

    return st.composite(build)()
