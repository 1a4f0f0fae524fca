"""Bias and coverage with data-adaptive working models, on simulated cohorts.

    python benchmarks/machine_learning.py paper       # the paper's two machine-learning rows
    python benchmarks/machine_learning.py flexible    # three scenarios that Cox models get wrong
    python benchmarks/machine_learning.py robustness  # each working model wrong in turn
    python benchmarks/machine_learning.py stanford    # ten seeds on 103 real patients
    python benchmarks/machine_learning.py regressors  # needs lightgbm and xgboost

Each prints the rows of a table in benchmarks/machine-learning.md as they finish.
"""

import argparse
import warnings

import numpy as np

import msinterv as msi
from msinterv import datasets
from msinterv.simulation import Scenario, paper_scenario, study

NEVER = {"never": msi.NeverTreat()}
WINDOW = {"window": msi.TreatInWindow(center=0.8, half_width=0.3)}
TIMES = [2.0]
TRUTH_PATHS = 2_000_000
AFTER = ("event_after_treatment", "censoring_after_treatment")
MEASURES = ["Truth", "Plug-in bias", "One-step bias (MC SE)", "SD", "Mean SE", "Coverage %"]


def uniform(rng, n):
    return {name: rng.uniform(-2, 2, n) for name in ("L1", "L2", "L3")}


def confounded_by(score, covariates):
    """Treatment and both event hazards rise with `score(L1, L2, L3)`."""
    return Scenario(
        {
            "treatment": lambda L1, L2, L3: 0.4 * np.exp(0.8 * score(L1, L2, L3)),
            "event": lambda L1, L2, L3: 0.3 * np.exp(score(L1, L2, L3)),
            "event_after_treatment": lambda L1, L2, L3: 0.3 * np.exp(score(L1, L2, L3) - 0.5),
            "censoring": 0.2,
        },
        covariates=covariates,
    )


def nonlinear():
    return confounded_by(lambda L1, L2, L3: 1.5 * (np.abs(L1) - 1), uniform)


def interactions():
    def covariates(rng, n):
        return uniform(rng, n) | {"L3": rng.choice([-1.0, 1.0], n), "L4": rng.normal(size=n)}

    return confounded_by(lambda L1, L2, L3: 0.3 * L1 * L2 + 0.5 * L2 * L3, covariates)


def non_proportional():
    """The hazard peaks just after treatment, and the effect of L1 then changes sign."""

    def phase(time, entry_time):
        return 2 * np.exp(-2 * (time - entry_time)) - 1

    def event(time, entry_time, L1):
        return 0.4 * np.exp(phase(time, entry_time) * (0.7 + 0.6 * L1))

    def censoring(time, entry_time, L1):
        return 0.3 * np.exp(phase(time, entry_time) * 0.6 * L1)

    return Scenario(
        {
            "treatment": lambda L1: 0.5 * np.exp(0.25 * L1),
            "event": lambda L1: 0.3 * np.exp(0.25 * L1),
            "event_after_treatment": event,
            "censoring": 0.2,
            "censoring_after_treatment": censoring,
        },
        covariates=uniform,
    )


def all_confounded():
    """Every hazard is a Cox model in L1, and late treatment is much worse than early."""
    return Scenario(
        {
            "treatment": lambda L1: 0.6 * np.exp(0.9 * L1),
            "event": lambda L1: 0.3 * np.exp(0.9 * L1),
            "event_after_treatment": lambda entry_time, L1: 0.1 * np.exp(entry_time + 0.9 * L1),
            "censoring": lambda L1: 0.15 * np.exp(0.9 * L1),
            "censoring_after_treatment": lambda L1: 0.3 * np.exp(0.9 * L1),
        },
        covariates=lambda rng, n: {"L1": rng.uniform(-1, 1, n)},
    )


FLEXIBLE = {
    "nonlinear": (nonlinear, NEVER | WINDOW),
    "interactions": (interactions, NEVER),
    "non-proportional": (non_proportional, WINDOW),
}


def show(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    show(*cells)
    print("|" + "---|" * len(cells))


class Bench:
    """One scenario and its truth, studied with one set of working models after another."""

    def __init__(self, scenario, interventions, args, replicates):
        self.scenario, self.interventions = scenario, interventions
        truth = scenario.truth(interventions, TIMES, n=args.paths, n_jobs=args.jobs)
        self.options = {
            "truth": truth,
            "replicates": args.replicates or replicates,
            "seed": args.seed,
            "n_jobs": args.jobs,
        }

    def run(self, **options):
        """The one-step and the plug-in's performance, each indexed by intervention."""
        options |= self.options
        found = study(self.scenario, self.interventions, TIMES, **options)
        table = found.to_frame().set_index(["estimator", "intervention"])
        if (table["replicates"] < found.replicates).any():
            print(
                f"Only {table['replicates'].min()} of {found.replicates} replicates gave a number"
            )
        return table.loc["one_step"], table.loc["plug_in"]

    def report(self, *labels, named=False, **options):
        one_step, plug_in = self.run(**options)
        for name, row in one_step.iterrows():
            show(
                *labels,
                *[name] * named,
                f"{row['truth']:.4f}",
                f"{plug_in.loc[name, 'bias']:+.4f}",
                f"{row['bias']:+.4f} ({row['bias_mc_se']:.4f})",
                f"{row['sd']:.4f}",
                f"{row['mean_se']:.4f}",
                f"{100 * row['coverage']:.1f} ({100 * row['wald_coverage']:.1f})",
            )


def paper(args):
    header("Working models", "n", *MEASURES)
    bench = Bench(paper_scenario(misspecified=True), WINDOW, args, replicates=500)
    choices = {
        f"{args.learner}, Cox after treatment": dict.fromkeys(AFTER, "cox"),
        f"{args.learner} for all five": {},
    }
    for label, fixed in choices.items():
        for n in (300, 600):
            bench.report(label, n, n=n, learners={"default": args.learner, **fixed}, folds=3)


def flexible(args):
    header("Scenario", "Learner", "Strategy", *MEASURES)
    for name in args.scenarios:
        scenario, interventions = FLEXIBLE[name]
        bench = Bench(scenario(), interventions, args, replicates=200)
        # Never treating does not use the models after treatment, so do not spend time on them.
        unused = dict.fromkeys(AFTER, "cox") if interventions == NEVER else {}
        for learner in (args.learner, "cox"):
            bench.report(name, learner, named=True, n=2000, learners={"default": learner, **unused})


def robustness(args):
    interventions = NEVER | {"window": msi.TreatFromStart(within=2.0)}
    measures = ("plug-in bias", "one-step bias", "coverage %")
    header("Wrong", *(f"{name}: {measure}" for name in interventions for measure in measures))
    scenario = all_confounded()
    bench = Bench(scenario, interventions, args, replicates=200)
    errors = []
    for wrong in [(), *((role,) for role in scenario.model.roles), ("treatment", "event"), AFTER]:
        learners = {"default": "cox", **dict.fromkeys(wrong, "nelson_aalen")}
        one_step, plug_in = bench.run(n=2000, learners=learners)
        cells = []
        for name in interventions:
            cells += [f"{table.loc[name, 'bias']:+.4f}" for table in (plug_in, one_step)]
            cells.append(f"{100 * one_step.loc[name, 'coverage']:.1f}")
        show(" and ".join(f"`{role}`" for role in wrong) or "none", *cells)
        errors.append(one_step["bias_mc_se"].max())
    print(f"The Monte Carlo standard error of a one-step bias is at most {max(errors):.4f}.")


def stanford(args):
    cohort = datasets.stanford()
    interventions = NEVER | {"within 30 days": msi.TreatFromStart(within=30)}
    header("Learner", "Strategy", "Risk at day 180", "SE")
    for learner in ("cox", "boosting", "super_learner"):
        tables = []
        for seed in range(10):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", msi.MsintervWarning)
                result = msi.estimate(
                    cohort, interventions, times=[90, 180, 365], learners=learner, seed=seed
                )
            tables.append(result.to_frame())
        for name in interventions:
            rows = [table[table["intervention"] == name].set_index("time") for table in tables]
            spans = np.array([each.loc[180, ["one_step", "se"]] for each in rows], dtype=float).T
            show(learner, name, *(f"{x.min():.2f} to {x.max():.2f}" for x in spans))


def regressors(args):
    """The held-out gain over Cox of other libraries' trees, as the `event` model's multiplier."""
    from lightgbm import LGBMRegressor
    from sklearn.ensemble import HistGradientBoostingRegressor
    from xgboost import XGBRegressor

    choices = {
        "built-in trees": None,
        "LightGBM": LGBMRegressor(objective="poisson", n_jobs=1),
        "XGBoost": XGBRegressor(objective="count:poisson", n_jobs=1),
        "scikit-learn": HistGradientBoostingRegressor(loss="poisson"),
        "LightGBM, depth 3": LGBMRegressor(
            objective="poisson", max_depth=3, n_estimators=300, n_jobs=1
        ),
        "XGBoost, depth 3": XGBRegressor(objective="count:poisson", max_depth=3, n_jobs=1),
    }
    seeds, scenarios = range(args.replicates or 5), (nonlinear, interactions)
    cohorts = [[each().cohort(2000, seed=seed) for seed in seeds] for each in scenarios]

    def gain(cohort, regressor):
        learner = msi.get_learner("boosting", regressor=regressor)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", msi.MsintervWarning)
            result = msi.estimate(cohort, NEVER, TIMES, learners={"event": learner}, folds=1)
        (fit,) = result.working_models["event"].fits.values()
        return fit.summary()["value"]["held-out gain"]

    header("Regressor", *(each.__name__ for each in scenarios))
    for label, regressor in choices.items():
        show(label, *(f"{np.mean([gain(c, regressor) for c in each]):.0f}" for each in cohorts))


def main():
    tables = {each.__name__: each for each in (paper, flexible, robustness, stanford, regressors)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=tables)
    parser.add_argument("--learner", default="boosting", help="for paper and flexible")
    parser.add_argument("--scenarios", nargs="+", choices=FLEXIBLE, default=list(FLEXIBLE))
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--paths", type=int, default=TRUTH_PATHS, help="for the true values")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    tables[args.table](args)


if __name__ == "__main__":
    main()
