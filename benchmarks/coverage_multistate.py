"""Coverage at n = 1,000 with competing risks and on a five-state model, on simulated data."""

import numpy as np

import _studies
import msinterv as msi
from msinterv.simulation import Scenario


def covariates(rng, n):
    return {"L1": rng.normal(size=n), "L2": rng.integers(2, size=n)}


def cox(rate, first, second, entry=0.0):
    return lambda L1, L2, entry_time: rate * np.exp(first * L1 + second * L2 + entry * entry_time)


COMPETING = Scenario(
    {
        "treatment": cox(0.5, 0.3, -0.2),
        "event:relapse": cox(0.3, 0.3, 0.2),
        "event:death": cox(0.15, -0.2, 0.3),
        "event_after_treatment:relapse": cox(0.15, 0.3, 0.0, entry=0.3),
        "event_after_treatment:death": cox(0.25, -0.2, 0.2, entry=-0.2),
        "censoring": cox(0.2, 0.1, 0.0),
    },
    model=msi.MultistateModel.competing_risks(["relapse", "death"]),
    covariates=covariates,
)

FIVE_STATES = Scenario(
    {
        ("waiting", "treated"): cox(0.3, 0.3, 0.0),
        ("waiting", "progressed"): cox(0.6, 0.3, 0.2),
        ("waiting", "dead"): cox(0.1, 0.2, 0.0),
        ("progressed", "treated late"): cox(1.5, 0.2, -0.2, entry=0.1),
        ("progressed", "dead"): cox(0.7, 0.3, 0.0, entry=-0.2),
        ("treated", "dead"): cox(0.2, 0.2, 0.2),
        ("treated late", "dead"): cox(0.4, 0.3, 0.0, entry=-0.2),
        "censoring": cox(0.15, 0.1, 0.0),
    },
    model=msi.MultistateModel(
        {
            "waiting": ["treated", "progressed", "dead"],
            "progressed": ["treated late", "dead"],
            "treated": ["dead"],
            "treated late": ["dead"],
        }
    ),
    covariates=covariates,
)

ON_PROGRESSION = {
    ("waiting", "treated"): msi.NeverTreat(),
    ("progressed", "treated late"): msi.TreatFromStart(within=0.3),
}

CASES = {
    "competing": (COMPETING, {"relapse under a window": msi.TreatInWindow(0.8, 0.3)}, "relapse"),
    "five-states": (FIVE_STATES, {"treat within 0.3 of progression": ON_PROGRESSION}, "dead"),
}


def main():
    args = _studies.options(__doc__, CASES)
    tables = [
        _studies.run(name, args, scenario, strategies, [2], n=1000, seed=seed, outcome=outcome)
        for seed, (name, (scenario, strategies, outcome)) in enumerate(CASES.items(), start=31)
        if name in args.only
    ]
    _studies.report(tables)


if __name__ == "__main__":
    main()
