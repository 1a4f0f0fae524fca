"""Codes with value labels, as Stata, SPSS and R's haven keep them."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from msinterv._util.text import NO, YES, fold, listed, unaccented

# In English, German, French, Spanish, Italian, Portuguese, Dutch and the Scandinavian languages.
_HAPPENED = re.compile(
    r"\b((yes|true|ja|oui|si|sim)\b|dead|death|died|deceased|expired|event|fail|relapse"
    r"|recurr|progress|treated|tot\b|tod\b|(ver|ge)storben|ereignis|mort[eo]?\b|deced|deces|muert"
    r"|fallec|obito|overleden|dood|dod\b|død)"
)
_DID_NOT = re.compile(
    r"\b(alive|living|surviv|censor|lost|control|placebo|lebt|lebend|uberleb|zensiert|vivant"
    r"|vivo|censur|levend|lever\b|in leven|i live)"
)
_DENIED = re.compile(
    r"\b(no|not|non|none|never|without|free|false|absent|nein|nicht|keine?|sans|pas|sin|nao|nee"
    r"|niet|geen|nej|nei|ikke)\b|\bun(treated|censored|exposed)"
)


def labelled(column: pd.Series, labels: Mapping[Any, str]) -> tuple[pd.Series, str | None]:
    """Labelled codes as categories, and a remark for the user.

    Partly labelled numbers stay numbers, and so does an indicator whose 1 means "it happened".
    """
    codes = sorted(column.dropna().unique())
    if set(codes) <= {0, 1}:
        return indicator(column, labels)
    if all(code in labels for code in codes) and len({labels[c] for c in codes}) == len(codes):
        return _categories(column, {code: labels[code] for code in codes}), None
    if used := [f"{fold(code)} = {labels[code]}" for code in codes if code in labels]:
        return column, (
            f"was read as its codes, since not each has a label of its own ({listed(used, 4)}). "
            "Recode any that stands for a missing value."
        )
    return column, None


def indicator(column: pd.Series, labels: Mapping[Any, str]) -> tuple[pd.Series, str | None]:
    """A column of 0 and 1, as its labels if its codes would be understood the wrong way round."""
    names = {code: labels.get(code, "") for code in (0, 1)}
    if _meaning(names[0]) <= _meaning(names[1]) or column.isna().all():
        return column, None
    coded = {code: f"{code} = {name or 'no label'}" for code, name in names.items()}
    # A bare "Yes" counts as 1 in censored=, which would turn the user's own code round.
    plain = all(name and fold(name) not in YES | NO for name in names.values())
    return _categories(column, names if plain else coded), (
        f"was read as its labels, since its codes ({', '.join(coded.values())}) are the reverse "
        "of the usual ones."
    )


def _meaning(label: str) -> int:
    """1 if the label says that something happened, -1 if that it did not, and otherwise 0."""
    words = unaccented(label)
    sign = -1 if _DID_NOT.search(words) else 1 if _HAPPENED.search(words) else 0
    if not _DENIED.search(words):
        return sign
    # "Not censored" is an event, but "alive, no relapse" is none.
    return 1 if re.search(r"\b(not |non[ -]?|un)(censor|alive|surviv)", words) else -1


def _categories(column: pd.Series, names: Mapping[Any, str]) -> pd.Series:
    return column.map(names).astype(pd.CategoricalDtype(list(names.values())))
