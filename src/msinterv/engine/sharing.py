"""Taking one of each set of twins through the recursion, and handing what it gets to the rest."""

from typing import Self

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats, Ints
from msinterv._util.compiled import kernel
from msinterv._util.scratch import scratch
from msinterv.engine.analysis import Analysis
from msinterv.engine.blocks import Members, is_large, pieces
from msinterv.engine.recursion.influence import Followed
from msinterv.engine.tallies import Incidents
from msinterv.engine.tracing import trace
from msinterv.engine.twins import Twins


@attrs.frozen(eq=False)
class Shared:
    """What `trace` gives the members of a batch.

    For each strategy, `tables` has the arrays of a `Followed`, with the sets of twins last.
    """

    twins: Twins
    tables: list[dict[str, Floats]]
    incidents: Incidents

    @classmethod
    def of(cls, analysis: Analysis, members: Members, block_size: int) -> Self:
        twins = Twins.of(analysis.targets, *members.take(np.arange(members.rows.size)))
        copies, found = twins.copies, cls(twins, [], Incidents())
        blocks = pieces(np.arange(copies.size), block_size)
        results = parallel.run(
            trace,
            ((analysis.targets, *members.take(twins.first[b]), copies[b]) for b in blocks),
            total=len(blocks),
            n_jobs=analysis.n_jobs,
            large=is_large(analysis, block_size),
        )
        for sets, (strategies, incidents) in zip(blocks, results, strict=True):
            found.incidents.update(incidents)
            if not found.tables:
                found.tables.extend(_room_for(each, copies.size) for each in strategies)
            for table, followed in zip(found.tables, strategies, strict=True):
                for name, array in followed.arrays().items():
                    table[name][..., sets[0] : sets[-1] + 1] = array.T
        return found

    def followed(self, strategy: int, members: Ints) -> Followed:
        sets, found = self.twins.set[members], {}
        for name, table in self.tables[strategy].items():
            theirs = scratch(*table.shape[:-1], sets.size)
            _hand_out(np.atleast_2d(theirs), np.atleast_2d(table), sets)
            found[name] = theirs.T
        return Followed(**found)


def _room_for(followed: Followed, sets: int) -> dict[str, Floats]:
    return {name: scratch(*each.shape[1:], sets) for name, each in followed.arrays().items()}


@kernel
def _hand_out(found: Floats, table: Floats, sets: Ints) -> None:
    for t in range(len(table)):
        for i in range(sets.size):
            found[t, i] = table[t, np.uint64(sets[i])]
