"""Where probability goes when it leaves a state: into rewards, and into the next state.

A reward at a report time t is a lump, plus a rate times the clock at t, for every move made by t.
So each move is posted once, to the first report time after it, and the postings are summed
forward at the end. A move into a state that can be left is posted to its cell of entry too.
"""

from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.scratch import scratch
from msinterv.contracts.estimand import Rewards, amounts
from msinterv.contracts.model import MultistateModel, Transition

VALUE, CORRECTION = 0, 1


@attrs.frozen(eq=False)
class Route:
    """For a move in each step or cell, `(steps, 4)`: the accounts, and what it is worth to each."""

    accounts: Ints
    worth: Floats

    def __getitem__(self, steps: slice | Ints) -> "Route":
        return Route(self.accounts[steps], self.worth[steps])


@attrs.frozen(eq=False)
class Accounts:
    """A lump for each report time, then any rates, then the cells of each later state."""

    model: MultistateModel
    rewards: Rewards
    times: Floats
    cells: int

    @property
    def of_rewards(self) -> int:
        return self.times.size * (1 + bool(self.rewards.per_time))

    def __len__(self) -> int:
        return self.of_rewards + self.cells * (len(self.model.transient) - 1)

    def entering(self, state: str) -> slice:
        first = self.of_rewards + self.cells * (self.model.transient.index(state) - 1)
        return slice(first, first + self.cells)

    def route(
        self, move: Transition, when: Floats, entry: Ints, later: Floats | float = 0.0
    ) -> Route:
        """For moves at these times, into these cells of the target. A share enters one `later`."""
        (lump, rate), report = amounts(self.rewards, *move), self.times.searchsorted(when)
        accounts, worth = np.zeros((when.size, 4), dtype=np.intp), np.zeros((when.size, 4))
        accounts[:, 0], worth[:, 0] = report, lump
        if rate:
            worth[:, 0] -= rate * self.rewards.clock(when)
            accounts[:, 1], worth[:, 1] = self.times.size + report, rate
        worth[report == self.times.size] = 0.0
        if move[1] in self.model.transient:
            for way, cell, share in ((2, entry, 1 - later), (3, entry + 1, later)):
                accounts[:, way] = self.entering(move[1]).start + cell
                worth[:, way] = share * (cell < self.cells)
        return Route(accounts * (worth != 0), worth)


@attrs.frozen(eq=False)
class Ledger:
    """One strategy's postings, `(2, accounts, subjects)`: to V, and to the rest of the influence.

    `used` is `(accounts,)`: those that are open. The others hold no numbers yet. The ledgers of
    several strategies are one with a further axis in front.
    """

    accounts: Accounts
    posted: Floats
    used: Bools

    @classmethod
    def empty(cls, accounts: Accounts, strategies: int, subjects: int) -> Self:
        posted = scratch(strategies, 2, len(accounts), subjects)
        used = np.tile(np.arange(len(accounts)) < accounts.of_rewards, (strategies, 1))
        posted[:, :, : accounts.of_rewards] = 0.0
        return cls(accounts, posted, used)

    def __getitem__(self, strategy: int) -> "Ledger":
        return Ledger(self.accounts, self.posted[strategy], self.used[strategy])

    def correct(self, state: str, cells: Ints, subjects: Ints, flows: Floats) -> None:
        """Add to the correction what enters a state: for each of these subjects, in one cell."""
        kept = cells < self.accounts.cells
        accounts = self.accounts.entering(state).start + cells[kept]
        self.posted[:, np.unique(accounts[~self.used[accounts]])] = 0.0
        self.used[accounts] = True
        self.posted[CORRECTION, accounts, subjects[kept]] += flows[kept]

    def totals(self) -> tuple[Floats, Floats]:
        """V and the rest, each `(subjects, times)`."""
        times, rewards = self.accounts.times, self.accounts.rewards
        found = scratch(2, times.size, self.posted.shape[2])
        found[:, 0] = self.posted[:, 0]
        for t in range(1, times.size):
            np.add(found[:, t - 1], self.posted[:, t], out=found[:, t])
        if rewards.per_time:
            rate = np.zeros_like(found[:, 0])
            for t, elapsed in enumerate(rewards.clock(times)):
                rate += self.posted[:, times.size + t]
                found[:, t] += rate * elapsed
        return found[VALUE].T, found[CORRECTION].T
