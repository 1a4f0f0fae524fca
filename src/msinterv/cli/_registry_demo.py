"""`msinterv demo --registry`."""

from msinterv.analyses.estimation import estimate
from msinterv.interventions.regimens import Assign, Sustained
from msinterv.registry.registry import Registry
from msinterv.registry.tables import import_ibis
from msinterv.simulation import SimulatedRegistry

_REPORT, _DAYS = "msinterv-registry.html", 360


def run_registry_demo() -> None:
    """From a simulated registry's raw tables to a report on the new users of two drugs."""
    import_ibis()
    data = SimulatedRegistry(5000)
    dates = {"start": "enrolled", "end": "left", "death": "died", "birth": "born"}
    registry = (
        Registry(data.persons, **dates, covariates=["sex"])
        .with_dispensings(data.dispensings, gap=2)
        .with_measurements(data.labs, columns=["egfr"])
        .with_events(data.bleeds, name="bleed")
    )
    cohort = registry.new_users(["A", "B"], washout=180, eligible="age >= 50")
    print(f"A simulated registry, with {len(data.dispensings):,} dispensings of drugs A and B.\n")
    print(cohort.flow().to_string(index=False))

    strategies = {f"start {drug}": Assign(drug) for drug in "AB"}
    sustained = {f"stay on {drug}": Sustained(Assign(drug)) for drug in "AB"}
    result = estimate(cohort, strategies | sustained, times=[90, 180, 270, _DAYS])
    truth = data.truth(strategies | sustained, [_DAYS], n=20_000)
    table = result.to_frame().merge(truth, on=["intervention", "time"])
    print(f"\nThe risk of death within {_DAYS} days, with 95% intervals and the simulated truth:\n")
    columns = ["intervention", "estimate", "lower", "upper", "truth"]
    print(table[columns].to_string(index=False, float_format="{:.3f}".format))

    contrasts = [result.contrast(f"{verb} A", f"{verb} B") for verb in ("start", "stay on")]
    result.report(_REPORT, contrasts=contrasts, title="New users of A or B in a simulated registry")
    print(f"\nSaved the report as {_REPORT}")
