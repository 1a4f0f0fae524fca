"""Coverage at n = 600 of RMST, contrasts, bands, subgroups and clusters, on simulated data."""

import attrs
import numpy as np

import _studies
import msinterv as msi
from msinterv.simulation import paper_scenario

INTERVENTIONS = {"window": msi.TreatInWindow(center=0.8, half_width=0.3), "never": msi.NeverTreat()}
PAPER = paper_scenario()


def with_hazards(hazards, **changes):
    return attrs.evolve(PAPER, hazards={**PAPER.hazards, **hazards}, **changes)


# Treatment works better where L2 is 1.
SUBGROUPS = with_hazards(
    {
        "event_after_treatment": lambda entry_time, L1, L2: (
            0.4 * np.exp(-0.2 * entry_time - 0.25 * L1 - 0.5 * L2)
        )
    }
)

# A centre's effect acts on the event and not on treatment, so it correlates but does not confound.
CLUSTERS = with_hazards(
    {
        "event": lambda L1, centre: 0.4 * centre * np.exp(-0.25 * L1),
        "event_after_treatment": lambda L1, centre: 0.3 * centre * np.exp(-0.25 * L1),
    },
    latent=lambda rng, n: {"centre": rng.gamma(1.0, 1.0, n)},
    cluster_size=6,
    shared="centre",
)

CASES = {
    "rmst": (PAPER, [2], {"estimand": "rmst"}),
    "risk": (PAPER, [1, 1.25, 1.5, 1.75, 2], {"band": True}),
    "subgroups": (SUBGROUPS, [2], {"by": "L2", "between": (1, 0)}),
    "clusters": (CLUSTERS, [2], {}),
}


def main():
    args = _studies.options(__doc__, CASES)
    tables = []
    for seed, (name, (scenario, times, settings)) in enumerate(CASES.items(), start=11):
        if name in args.only:
            settings = {"n": 600, "seed": seed, "contrasts": [("window", "never")], **settings}
            tables.append(_studies.run(name, args, scenario, INTERVENTIONS, times, **settings))
    _studies.report(tables)


if __name__ == "__main__":
    main()
