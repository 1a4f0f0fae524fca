"""Leaving out the estimates that rest on fewer followers than `min_count`.

Under that rule these tables show no counts at all, so that none can be worked out from the others.
"""

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools
from msinterv.display import journal
from msinterv.display.disclosure import WITHHELD, Disclosure
from msinterv.display.tables import Quantity

_NUMBERS = ("estimate", "lower", "upper", "band_lower", "band_upper")


def blanked(
    table: pd.DataFrame, followers: pd.Series, rule: Disclosure
) -> tuple[pd.DataFrame, Bools]:
    """The table without those rows' numbers, and which rows they are."""
    withheld = (followers.to_numpy() < rule.least - 1e-6) & bool(rule)
    return table.assign(**{k: table[k].mask(withheld) for k in _NUMBERS if k in table}), withheld


def texts(table: pd.DataFrame, withheld: Bools, quantity: Quantity) -> list[str]:
    """Each row's estimate and interval, as a journal prints them."""
    written = journal.Style.of(table, quantity).column(table)
    return list(map(str, np.where(withheld, WITHHELD, written)))
