"""Person-trials on their own clock, read from the rows that they share.

The hazards are fitted once, on the spells and their clock. A person-trial is a spell and an offset,
so its rows in any cell are cut from the spell's when they are needed.
"""

from typing import Any

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.times import TOLERANCE, merge_distinct, snap
from msinterv.data.records import Records
from msinterv.engine.history.person_time import CENSORED, Cell, PersonTime
from msinterv.engine.history.timeline import Timeline
from msinterv.errors import DataError


def person_time_of(cohort: Records, grid: str | int) -> PersonTime:
    shares_rows = cohort.sequence is not None and cohort.sequence.spells is not None
    return (TrialTime if shares_rows else PersonTime)(cohort, grid)


class TrialTime(PersonTime):
    """A `PersonTime` whose `source` is that of the spells."""

    def _lay_out(self, grid: str | int) -> None:
        sequence = self.cohort.sequence
        assert sequence is not None
        assert sequence.spells is not None
        source = self.source = PersonTime(sequence.spells, grid)
        self._spell, self._data_end = sequence.spell, sequence.data_end
        self._offsets, self.part = np.unique(sequence.offset, return_inverse=True)
        self._slack, times = TOLERANCE * source.ends.max(), source.timeline.times
        self._check_opportunities()

        table, openings = source.table, self._openings()
        timeline = self.timeline = self._timeline(openings)
        shifted = times - self._offsets[:, None]
        ticks = np.where(shifted < -self._slack, -1, timeline.tick_from(shifted - self._slack))
        ticks[self._offsets == 0, : source.timeline.zero] = 0
        self.table = table._replace(
            source=self._spell, part=self.part, ticks=ticks.astype(np.int32)
        )

        last = self.table.ticks[self.part, table.rows[table.bounds[self._spell + 1] - 1, 0]]
        self.end_ticks = np.maximum(timeline.tick_after(self.ends), last + 1)
        opened = np.zeros(len(timeline) + 2)
        for own, (began, counts) in zip(ticks, openings, strict=True):
            opened += np.bincount(own[began].clip(0), counts, opened.size)
        self._opened_by = opened.cumsum().astype(np.intp)

    def _openings(self) -> list[tuple[Ints, Ints]]:
        """For each part: the source's ticks at which rows open, and how many do."""
        from scipy.sparse import csr_array

        # The product of who is in each part, and of the ticks at which each spell has rows.
        table, entries = self.source.table, np.ones(self.part.size, dtype=np.int32)
        opens = csr_array((np.ones(len(table.rows), np.int32), table.rows[:, 0], table.bounds))
        shape = self._offsets.size, len(self.source.cohort)
        counts = (csr_array((entries, (self.part, self._spell)), shape) @ opens).sorted_indices()
        ticks, sizes = (
            np.split(each, counts.indptr[1:-1]) for each in (counts.indices, counts.data)
        )
        return list(zip(ticks, sizes, strict=True))

    def _check_opportunities(self) -> None:
        known = self.source.timeline.opportunities
        if known.times is None:
            return
        on_lattice = np.allclose(np.diff(known.times), known.spacing)
        steps = self._offsets / known.spacing
        if not on_lattice or not np.allclose(steps, steps.round(), 0, 1e-6):
            spacing = f"only every {known.spacing:g}" if on_lattice else "only at a few fixed times"
            raise DataError(
                f"Treatment changes {spacing} in these data, so the trials cannot share a clock. "
                "Begin them a whole number of such steps apart, or number the visits as periods."
            )

    def _timeline(self, openings: list[tuple[Ints, Ints]]) -> Timeline:
        """From the `_openings`."""
        source, own = self.source.timeline, np.append(self.ends, self._data_end)
        own = np.union1d(own, self.treatments.time)

        def shifted(ticks: list[Ints]) -> Floats:
            parts = [source.times[t] - o for t, o in zip(ticks, self._offsets, strict=True)]
            return snap(snap(np.concatenate(parts).clip(0), source.times, own[-1]), own, own[-1])

        times, position = np.unique(shifted([ticks for ticks, _ in openings]), return_inverse=True)
        counts = np.bincount(position, np.concatenate([counts for _, counts in openings]))
        times = np.where(np.isin(times, own), times, merge_distinct(times))
        common = shifted([np.flatnonzero(source.common)] * self._offsets.size)
        if not source.common[source.zero]:
            common = common[common > 0]
        others = np.append(self._data_end, common)
        found = Timeline.of(self.cohort, self.ends, (times, counts), others, source.opportunities)
        is_common = np.isin(found.times, common) & (np.arange(len(found) + 1) >= found.zero)
        return attrs.evolve(found, common=found.common | is_common, in_periods=source.in_periods)

    def source_ticks(self, part: Ints, ticks: Ints | int, *, of_exits: bool = False) -> Ints:
        if part.size > self._offsets.size and not np.ptp(ticks):
            parts, tick = np.arange(self._offsets.size), int(np.ravel(ticks)[0])
            return self.source_ticks(parts, tick, of_exits=of_exits).take(part)
        source, offset = self.source.timeline, self._offsets[part]
        times = self.timeline.times[ticks] + offset
        if of_exits and source.treatment_last:
            found = source.exit_times.searchsorted(times + self._slack)
        else:
            found = source.times.searchsorted(times - self._slack)
        comes_first = np.less(ticks, self.timeline.zero) & (offset == 0)
        return np.where(comes_first, 0, found.clip(source.zero, len(source)))

    def in_source(self, cell: Cell) -> Cell:
        first = self.source_ticks(self.part[cell.subject], cell.first)
        return attrs.evolve(cell, subject=self._spell[cell.subject], first=first)

    def for_source(self, values: Any) -> Any:
        found = np.zeros(len(self.source.cohort), dtype=values.dtype)
        found[self._spell] = values
        return found

    def cut_by_data_end(self) -> Bools:
        at_end = (self.cause == CENSORED) & (self.ends >= self._data_end - self._slack)
        return self.for_source(at_end)

    def offsets(self, subjects: Ints) -> Floats | float:
        return self._offsets[self.part[subjects]]
