"""From dispensings to days of supply, and to courses of treatment."""

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Ints
from msinterv.registry.steps import Steps

UNTREATED = "none"


@attrs.frozen(eq=False)
class Supply:
    """What follows from each day with a dispensing.

    Attributes
    ----------
    cover
        The day on which the supply runs out, as it stands after that day's dispensings.
    several
        `(rows of cover,)`: whether more than one drug was dispensed.
    treatment
        The label from each start, switch and stop on.
    """

    cover: Steps
    several: Bools
    treatment: Steps
    gap: int

    @classmethod
    def of(cls, rows: pd.DataFrame, drugs: list[str], gap: int, stockpile: bool) -> "Supply":
        """`rows` has person, day, days and drug, which is a position in `drugs`."""
        each_drug = rows.groupby(["person", "day", "drug"])["days"]
        rows = (each_drug.sum() if stockpile else each_drug.max()).reset_index()
        # Each drug is a bit, so the sum names the combination.
        rows["drug"] = 1 << rows["drug"].to_numpy(np.int64)
        rows = rows.groupby(["person", "day"]).agg({"drug": "sum", "days": "max"}).reset_index()
        person, day, drug, days = (rows[name].to_numpy(np.int64) for name in rows.columns)

        switches = (np.diff(person, prepend=-1) != 0) | (np.diff(drug, prepend=0) != 0)
        run = switches.cumsum()
        if stockpile:
            # The recursion cover = max(cover, day) + days, without a loop.
            total = days.cumsum()
            cover = total + pd.Series(day - (total - days)).groupby(run).cummax().to_numpy()
        else:
            cover = pd.Series(day + days).groupby(run).cummax().to_numpy()
        stops = (np.diff(person, append=-1) != 0) | (np.roll(day, -1) > cover + gap)
        starts = switches | np.roll(stops, 1)

        codes = np.append(drug[starts], np.zeros(stops.sum(), dtype=np.int64))
        labels = {
            code: "+".join(name for at, name in enumerate(drugs) if code >> at & 1) or UNTREATED
            for code in np.unique(codes).tolist()
        }
        treatment = Steps(
            np.append(person[starts], person[stops]),
            np.append(day[starts], cover[stops] + gap),
            pd.Series(codes).map(labels),
        )
        return cls(Steps(person, day, cover), (drug & (drug - 1)) > 0, treatment, gap)

    def washed_out(self, person: Ints, day: Ints, washout: int) -> Bools:
        """Whether treatment stopped before this day, with no supply in the `washout` before it."""
        cover = self.cover.at(person, day - 1).to_numpy(float)
        return np.isnan(cover) | ((cover <= day - washout) & (cover + self.gap < day))
