"""The four Cox rows of Table 1 in Martinussen, Knudsen and Rytgaard, on simulated data."""

import sys

import _studies
import msinterv as msi
from msinterv.simulation import paper_scenario

WINDOW = {"window": msi.TreatInWindow(center=0.8, half_width=0.3)}

# The paper's truth, plug-in mean, one-step mean, SD, mean SE and Wald coverage.
PAPER = {
    ("correct", 300): (0.521, 0.519, 0.521, 0.067, 0.067, 94.1),
    ("correct", 600): (0.521, 0.519, 0.518, 0.049, 0.047, 94.7),
    ("misspecified", 300): (0.533, 0.501, 0.530, 0.067, 0.068, 94.4),
    ("misspecified", 600): (0.533, 0.501, 0.530, 0.049, 0.048, 94.6),
}
COLUMNS = ("Truth", "Plug-in", "One-step", "SD", "Mean SE", "Wald %")


def checks(models, one_step, plug_in):
    yield "one-step within 0.007 of the truth", abs(one_step["bias"]) <= 0.007
    yield "mean SE / SD in 0.93-1.07", 0.93 <= one_step["mean_se"] / one_step["sd"] <= 1.07
    yield "Wald coverage in 92.5-96.5%", 0.925 <= one_step["wald_coverage"] <= 0.965
    if models == "misspecified":
        yield "plug-in within 0.006 of 0.501", abs(plug_in["mean"] - 0.501) <= 0.006


def main():
    args = _studies.options(__doc__, ["correct", "misspecified"])
    rows, misses, truths = [], [], {}
    for seed, ((models, n), paper) in enumerate(PAPER.items(), start=1):
        if models not in args.only:
            continue
        label, scenario = f"{models}, n = {n}", paper_scenario(models == "misspecified")
        if models not in truths:
            truths[models] = _studies.true_values(args, scenario, WINDOW, [2], seed=seed)
        table = _studies.run(
            label, args, scenario, WINDOW, [2], n=n, seed=seed, truth=truths[models]
        )
        one_step, plug_in = table.to_dict("records")
        found = (
            *(f"{x:.4f}" for x in (one_step["truth"], plug_in["mean"], one_step["mean"])),
            *(f"{one_step[name]:.4f}" for name in ("sd", "mean_se")),
            f"{100 * one_step['wald_coverage']:.1f}",
        )
        printed = (*(f"{x:.3f}" for x in paper[:-1]), paper[-1])
        for source, figures, covered in [
            ("paper", printed, ""),
            ("msinterv", found, f"{100 * one_step['coverage']:.1f}"),
        ]:
            measures = dict(zip(COLUMNS, figures, strict=True))
            rows.append(
                {
                    "Models": models,
                    "n": n,
                    "Source": source,
                    **measures,
                    f"{args.interval.title()} %": covered,
                }
            )
        misses += [f"{label}: {what}" for what, met in checks(models, one_step, plug_in) if not met]
    print(f"\n{_studies.markdown(rows)}\n")
    print("\n".join(f"MISSED {miss}" for miss in misses) or "Every criterion is met.")
    sys.exit(bool(misses))


if __name__ == "__main__":
    main()
