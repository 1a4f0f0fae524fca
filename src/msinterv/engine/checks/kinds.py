"""Kinds of subject, by their baseline covariates, that a message can name."""

import itertools
import math
from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools
from msinterv._util.text import shown

_FEW_VALUES = 10
_MOST_LEVELS = 200
_MOST_COMBINATIONS = 64
_TAILS = (0.05, 0.1, 0.25)
# In standard deviations, as the quartiles give them.
_OUTLYING = 5.0


@attrs.frozen(eq=False)
class Kind:
    """Some subjects, `(subjects,)`, and whether they are simply one level of one covariate."""

    words: str
    members: Bools
    is_level: bool = False


def _levels(name: str, column: pd.Series) -> list[Kind]:
    """A discrete covariate's commonest levels. A continuous one has none."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = pd.factorize(column, sort=True)
        common = np.argsort(-np.bincount(codes), kind="stable")[:_MOST_LEVELS]
        return [Kind(f"{name} = {shown(labels[code])}", codes == code, True) for code in common]
    values = column.to_numpy()
    if len(set(values[:100].tolist())) > _FEW_VALUES:
        return []
    found: dict[float, Bools] = {}
    left = np.ones(values.size, dtype=bool)
    while left.any():
        if len(found) == _FEW_VALUES:
            return []
        label = values[left.argmax()]
        found[label] = values == label
        left &= ~found[label]
    order = sorted(found, key=lambda each: (-np.count_nonzero(found[each]), each))
    return [Kind(f"{name} = {shown(each)}", found[each], True) for each in order]


def kinds_of(covariates: pd.DataFrame) -> Iterator[Kind]:
    """Each level of a discrete covariate, the tails of a continuous one, and any few strata."""
    crossed: list[list[Kind]] = []
    for name, column in covariates.items():
        if levels := _levels(name, column):
            if len(levels) > 1:
                yield from levels
                if math.prod(map(len, [*crossed, levels])) <= _MOST_COMBINATIONS:
                    crossed.append(levels)
            continue
        values = column.to_numpy()
        ordered, tails = np.sort(values), (np.array(_TAILS) * values.size).astype(np.intp)
        for low, high in zip(ordered[tails], ordered[-1 - tails], strict=True):
            yield Kind(f"{name} up to {low:.4g}", values <= low)
            yield Kind(f"{name} from {high:.4g} up", values >= high)
    for some in [*itertools.combinations(crossed, 2), *[crossed] * (len(crossed) > 2)]:
        for each in itertools.product(*some):
            words = " and ".join(kind.words for kind in each)
            yield Kind(words, np.logical_and.reduce([kind.members for kind in each]))


def what_sets_apart(covariates: pd.DataFrame, who: Bools) -> tuple[str, bool]:
    """Words for what marks out these subjects, if anything does, and whether it is an outlier."""
    best, words = _OUTLYING, ""
    for name, column in covariates.items():
        if not _levels(name, column):
            low, middle, high = np.quantile(column, [0.25, 0.5, 0.75])
            distance = np.abs(column[who] - middle) / ((high - low) / 1.35 or column.std())
            if distance.min() > best:
                best, others = distance.min(), column[~who]
                words = (
                    f"Their {name!r} is as far out as {column[distance.idxmax()]:.4g}, where the "
                    f"others' runs from {others.min():.4g} to {others.max():.4g}."
                )
    if words or who.all():
        return words, bool(words)
    within = [each for each in kinds_of(covariates) if not (each.members & ~who).any()]
    if within and (kind := max(within, key=lambda each: each.members.sum())).members.any():
        return f"That includes everyone with {kind.words}.", False
    return "", False
