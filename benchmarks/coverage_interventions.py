"""Coverage at n = 1,000 of each intervention, with and without cross-fitting, on simulated data."""

import attrs

import _studies
import msinterv as msi
from msinterv.simulation import paper_scenario


@attrs.frozen
class ReachHalf(msi.Intervention):
    """Half of the subjects get twice the treatment hazard. It has nothing but a transform."""

    def transform(self, untreated, times, covariates):
        return (untreated + untreated**2) / 2


INTERVENTIONS = {
    "NeverTreat()": msi.NeverTreat(),
    "NaturalCourse()": msi.NaturalCourse(),
    "TreatFromStart(0.3)": msi.TreatFromStart(0.3),
    "TreatInWindow(0.8, 0.3)": msi.TreatInWindow(0.8, 0.3),
    "TreatInSmoothWindow(0.8, 0.5)": msi.TreatInSmoothWindow(0.8, 0.5),
    "ScaleHazard(0.5)": msi.ScaleHazard(0.5),
    "DelayUntil(0.5)": msi.DelayUntil(0.5),
    "StopAfter(1)": msi.StopAfter(1),
    "ByCovariates": msi.ByCovariates("L2", {0: msi.NeverTreat(), 1: msi.TreatFromStart(0.5)}),
    "transform only": ReachHalf(),
}

CASES = {
    "one-fold": (INTERVENTIONS, {"n": 1000, "folds": 1}),
    "five-folds": (INTERVENTIONS, {"n": 1000, "folds": 5}),
    "bootstrap": ({"TreatAt(0.8)": msi.TreatAt(0.8)}, {"n": 300, "bootstrap": 200}),
}


def main():
    args = _studies.options(__doc__, CASES, default=["one-fold", "five-folds"])
    scenario, tables, truths = paper_scenario(), [], {}
    for seed, (name, (interventions, settings)) in enumerate(CASES.items(), start=21):
        if name not in args.only:
            continue
        key = tuple(interventions)
        if key not in truths:
            truths[key] = _studies.true_values(args, scenario, interventions, [2], seed=20)
        settings = {"seed": seed, "truth": truths[key], **settings}
        tables.append(_studies.run(name, args, scenario, interventions, [2], **settings))
    _studies.report(tables)


if __name__ == "__main__":
    main()
