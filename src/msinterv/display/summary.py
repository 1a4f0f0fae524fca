"""A cohort in words, for the terminal and the notebook."""

from collections.abc import Sequence

import pandas as pd

from msinterv._util.text import counted
from msinterv.display import tables
from msinterv.display.labels import Labels


def covariates(frame: pd.DataFrame, labels: Labels) -> str:
    """The first names, with the number of levels of each category."""
    names = [
        f"{name} ({counted(len(dtype.categories), 'level')})" if dtype == "category" else name
        for name, dtype in frame.dtypes.iloc[:20].rename(labels.covariate).items()
    ]
    more = frame.shape[1] - len(names)
    between = "; " if any("," in each for each in names) else ", "
    return (between.join(names) or "none") + f" and {more} more" * (more > 0)


def missing(table: pd.DataFrame) -> str:
    """Each incomplete covariate, with how much of it is missing."""
    return ", ".join(
        f"{name} ({count:,} missing, {100 * share:.3g}%)" for name, count, share in table.to_numpy()
    )


def as_text(facts: Sequence[str], counts: pd.DataFrame, notes: Sequence[str]) -> str:
    """The first fact as a heading, then the transitions, the other facts and the notes."""
    arrows = [f"{row[0]} -> {row[1]}" for row in counts.to_numpy()]
    numbers = [f"{count:,}" for count in counts["count"]]
    left, right = max(map(len, arrows)), max(map(len, numbers))
    rows = [f"  {arrow:<{left}}  {n:>{right}}" for arrow, n in zip(arrows, numbers, strict=True)]
    if "persons" in counts:
        rows = [f"{r} ({counted(n, 'person')})" for r, n in zip(rows, counts.persons, strict=True)]
    return "\n".join([facts[0], *rows, *facts[1:], *(f"Note: {note}" for note in notes)])


def as_html(facts: Sequence[str], counts: pd.DataFrame, notes: Sequence[str]) -> str:
    """The same as `as_text`."""
    return tables.as_html(facts[:1], counts, [*facts[1:], *(f"Note: {note}" for note in notes)])
