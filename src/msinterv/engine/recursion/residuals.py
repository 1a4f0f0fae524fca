"""The subjects' own stays, and the direction in which each moves its fitted law."""

from collections.abc import Mapping

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.compiled import by_step, kernel
from msinterv._util.scratch import scratch
from msinterv.contracts.model import CENSORED
from msinterv.data.courses import Courses
from msinterv.engine.prediction import Cumulative, Predictor
from msinterv.engine.recursion.laws import Axis, Law, law, soften, surviving
from msinterv.engine.recursion.starts import Starts
from msinterv.engine.strategy import Exits, Strategy
from msinterv.engine.timegrid.grid import Grid
from msinterv.engine.timegrid.ties import in_order


@attrs.frozen(eq=False, kw_only=True)
class OwnStays:
    """The stays that a block's subjects really had in one state. Flat arrays are `(stays,)`.

    Attributes
    ----------
    rows
        The subjects' positions in the block.
    predict
        Their hazards and covariates.
    entry, step
        The cell in which a stay begins, and the step in which it ends.
    by_treatment, other
        Whether it ends by treatment, and otherwise by which of the others (-1 for none).
    law, change
        The fitted law given the entry, and the stay's influence on it. See `own_change`.
    inverse_censoring
        `(stays, cells)`: 1 / K(k-).
    moved, last_inverse
        Whether it ends by any exit, and 1 / K(k-) in its last cell.
    softened
        For each working model, the stays that outlive one of its certain steps. See `soften`.
    as_fitted
        The law before any such step was softened, or None if it is `law`.
    starts
        In a later state, those that end by treatment, if the grid `keeps_sides`.
    """

    rows: Ints
    predict: Predictor
    entry: Ints
    step: Ints
    exit_time: Floats
    by_treatment: Bools
    other: Ints
    law: Law
    change: Law
    inverse_censoring: Floats
    moved: Bools
    last_inverse: Floats
    softened: Mapping[str, Bools]
    as_fitted: Law | None
    starts: Starts | None


def censoring_before(grid: Grid) -> Floats:
    """`(cells - 1,)`: the time up to which censoring comes before each cell after the first."""
    return grid.step_ends[grid.late_step[1:] - 1]


def own_stays(
    cohort: Courses,
    state: str,
    exit_order: Mapping[str, Exits],
    grid: Grid,
    predict: Predictor,
    wanted: Bools | None = None,
) -> OwnStays:
    """The stays in `state` of `cohort`, a block of subjects; or of those who are `wanted`."""
    sojourns, targets, exits = cohort.sojourns[state], cohort.model.exits(state), exit_order[state]
    if grid.treatment_last:
        natural = dict(Strategy("", cohort.model, {}).exit_order)
        sojourns = in_order(cohort, {**natural, **exit_order}, grid.resolution)[state]
    if wanted is not None and not (kept := wanted[sojourns.subject]).all():
        arrays = attrs.asdict(sojourns, recurse=False)
        sojourns = attrs.evolve(sojourns, **{k: v[kept] for k, v in arrays.items()})
    predict = predict.take(sojourns.subject)
    treatment = None if exits.treatment is None else targets.index(exits.treatment)
    entry, step = grid.place(sojourns, treatment)
    by_treatment = sojourns.target == (-2 if treatment is None else treatment)
    # The last item is for censoring, whose target is -1.
    position = [exits.others.index(each) if each in exits.others else -1 for each in targets]
    other = np.array([*position, -1])[sojourns.target]

    axis = Axis.of(grid)
    asked = dict.fromkeys(exits.others, (grid.step_ends, step + (sojourns.target < 0)))
    for rank, target in enumerate(exits.others):
        # In its last step, a stay has outlived the exits that come before its own.
        before_own = (other >= 0) & (other != rank) & (axis.early[step] == (rank > other))
        asked[target] = grid.step_ends, asked[target][1] + before_own
    if exits.treatment is not None:
        asked[exits.treatment] = grid.last_seen, axis.after_treatment[step] - by_treatment
    asked[CENSORED] = censoring_before(grid), grid.step_cell[step]
    fitted, used, softened = {}, {}, {}
    for target, (times, survived) in asked.items():
        fitted[target] = predict.on_grid((state, target), grid, entry, times, slice(None))
        used[target], softened[target] = soften(fitted[target], survived)

    def law_of(hazard: Mapping[str, Cumulative]) -> Law:
        treatment_hazard = None if exits.treatment is None else hazard[exits.treatment]
        return law(treatment_hazard, [hazard[each] for each in exits.others], axis, step.size)

    own_law, inverse_censoring = law_of(used), surviving(used[CENSORED], sign=1.0)
    change = own_change(own_law, inverse_censoring, axis, step, by_treatment, other)
    starts = None
    if grid.keeps_sides and state != cohort.model.initial and own_law.untreated is not None:
        stay, recorded = np.flatnonzero(by_treatment), cohort.sojourns[state]
        at, cell = recorded.subject.searchsorted(sojourns.subject[stay]), grid.step_cell[step[stay]]
        starts = Starts(
            stay=stay,
            entry=recorded.entry[at],
            wait=recorded.exit[at] - recorded.entry[at],
            cell=cell,
            probability=own_law.untreated[stay, cell] - own_law.untreated[stay, cell + 1],
            mass=inverse_censoring[stay, cell] / own_law.survival[stay, step[stay]],
        )
    return OwnStays(
        rows=sojourns.subject,
        predict=predict,
        entry=entry,
        step=step,
        exit_time=sojourns.exit,
        by_treatment=by_treatment,
        other=other,
        law=own_law,
        change=change,
        inverse_censoring=inverse_censoring,
        moved=sojourns.target >= 0,
        last_inverse=inverse_censoring[np.arange(step.size), grid.step_cell[step]],
        softened=softened,
        as_fitted=law_of(fitted) if any(softened[each].any() for each in exits.order) else None,
        starts=starts,
    )


@kernel
def _along_residuals(
    change: Floats,
    spared_change: Floats,
    curve: Floats,
    spared: Floats,
    inverse_censoring: Floats,
    cell: Ints,
    rival: Floats,
    level: Ints,
    at_risk_until: Ints,
    exit: Ints,
    relative: Floats,
) -> None:
    """The change in a survival `curve`, and in the curves of any exits that share it.

    In the step k, a residual is weighted by one over the probability that neither censoring, by
    `cell[k]`, nor the `rival`, by `level[k]`, has ended the stay. `exit` is which one a stay takes
    in its last step at risk, or -1. `relative` comes as zeros, and is room for the change over the
    curve.
    """
    for k in range(cell.size):
        counts, rivalled = inverse_censoring[cell[k]], rival[level[k]]
        before, after, changed = curve[k], curve[k + 1], change[k + 1]
        for j in range(len(spared)):
            for i in range(exit.size):
                weight = counts[i] / (rivalled[i] * before[i]) if k < at_risk_until[i] else 0.0
                moved = (spared[j, k, i] - spared[j, k + 1, i]) * (relative[i] - weight)
                taken = weight * before[i] * ((exit[i] == j) & (k + 1 == at_risk_until[i]))
                spared_change[j, k + 1, i] = spared_change[j, k, i] - moved - taken
        for i in range(exit.size):
            # The weight times the odds of leaving, or times -1 for one who does, in one division.
            leaves = (exit[i] >= 0) & (k + 1 == at_risk_until[i])
            residual = ((0.0 if leaves else before[i]) - after[i]) * counts[i]
            residual /= rivalled[i] * before[i] * after[i]
            relative[i] += residual if k < at_risk_until[i] else 0.0
            changed[i] = relative[i] * after[i]


def own_change(
    fitted: Law, inverse_censoring: Floats, axis: Axis, step: Ints, by_treatment: Bools, other: Ints
) -> Law:
    """The influence of each subject's own stay on their fitted law.

    Parameters
    ----------
    inverse_censoring
        `(subjects, cells)`: 1 / K(k-).
    step, by_treatment, other
        `(subjects,)`: the step in which the stay ends, whether by treatment, and otherwise
        by which of the others (-1 for none).
    """

    def changed(
        curve: Floats,
        spared: Floats,
        *steps: Ints,
        rival: Floats,
        until: Ints,
        exit: Ints,
    ) -> Floats:
        found = scratch(1 + len(spared), *curve.T.shape)
        found[:, 0] = 0.0
        shared = np.ascontiguousarray(spared.transpose(0, 2, 1))
        _along_residuals(
            *(found[0], found[1:], by_step(curve), shared, by_step(inverse_censoring)),
            *(steps[0], by_step(rival), steps[1], until, exit, np.zeros(exit.size)),
        )
        return found.transpose(0, 2, 1)

    untreated, rival, level = None, np.ones((step.size, 1)), np.zeros_like(axis.after_treatment)
    if fitted.untreated is not None:
        rival, level = fitted.untreated, axis.after_treatment
        cells, faced = np.arange(axis.late_step.size), axis.after_treatment[step]
        (untreated,) = changed(
            rival,
            fitted.spared[:0],
            cells,
            axis.late_step,
            rival=fitted.survival,
            until=faced,
            exit=by_treatment - 1,
        )
    several = fitted.spared if len(fitted.spared) > 1 else fitted.spared[:0]
    found = changed(
        fitted.survival,
        several,
        axis.step_cell,
        level,
        rival=rival,
        until=step + ~by_treatment,
        exit=other,
    )
    return Law(untreated, found[0], found[1:] if len(several) else found[: len(fitted.spared)])
