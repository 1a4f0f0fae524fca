"""Programs written against a release, and a description of the interface that they rely on.

`python tests/released/programs.py`, run with a release's checkout installed, records both. The
records of earlier releases are never rewritten.
"""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv.cli import main

NUMBERS = ["estimate", "se", "lower", "upper", "plug_in"]
WINDOWS = {
    "never": msi.NeverTreat(),
    "as observed": msi.NaturalCourse(),
    "early": msi.TreatFromStart(within=0.5),
    "window": msi.TreatInWindow(center=0.8, half_width=0.3),
}


def simulated(n=700, causes=1):
    rng = np.random.default_rng(11)
    x, group = rng.normal(size=n), rng.choice(["a", "b"], size=n)
    start, end, lost = (rng.exponential(size=n) / r for r in (0.7 * np.exp(0.2 * x), 0.4, 0.15))
    end = np.where(start < end, start + rng.exponential(size=n) / (0.3 * np.exp(0.4 * x)), end)
    time = np.minimum(end, np.minimum(lost, 3.0))
    return pd.DataFrame(
        {
            "time": time,
            "event": (end == time) * rng.integers(1, causes + 1, size=n),
            "treatment_time": np.where(start < time, start, np.nan),
            "x": x,
            "group": group,
        }
    )


def analysed(interventions, causes=1, **options):
    cohort = msi.Cohort.from_frame(simulated(causes=causes), covariates=["x", "group"])
    return msi.estimate(cohort, interventions, [1, 2], interval="transformed", **options)


def stanford():
    strategies = {"early": msi.TreatFromStart(within=30), "never": "never"}
    cohort = msi.datasets.stanford(covariates=["age"])
    result = msi.estimate(cohort, strategies, times=[60, 180], interval="transformed")
    return [result.to_frame(), result.contrast("early", "never", "ratio").to_frame()]


def other_interventions():
    strategies = {
        "smooth": msi.TreatInSmoothWindow(0.8, 0.4),
        "double": msi.ScaleHazard(2),
        "delay": msi.DelayUntil(0.5),
        "stop": msi.StopAfter(0.5),
        "late": msi.TreatInWindow(5, 4.5),
        "rule": msi.ByCovariates("group", {"a": WINDOWS["early"], "b": msi.NeverTreat()}),
    }
    return [analysed(strategies).to_frame()]


def competing_risks():
    result = analysed(WINDOWS, causes=2, outcome=2, by="group")
    between = result.contrast("early", "never").between("a", "b")
    return [result.to_frame(), between.to_frame(), result.for_estimand("rmst").to_frame()]


def five_states():
    rng, n = np.random.default_rng(12), 600
    times = pd.DataFrame(rng.exponential(size=(n, 3)) * [1.2, 1.5, 3.0], columns=list("ptd"))
    frame = times.where(times.le(times["d"].clip(upper=3.0), axis=0))
    frame = frame.assign(time=times["d"].clip(upper=3.0), x=rng.normal(size=n))
    model = msi.MultistateModel(
        {
            "well": ["early", "ill", "dead"],
            "ill": ["late", "dead"],
            "early": ["dead"],
            "late": ["dead"],
        }
    )
    states = {"ill": "p", "early": "t", "late": "t", "dead": "d"}
    cohort = msi.Cohort.from_wide(frame, model, states=states, covariates="x", unmodelled="ignore")
    strategy = {("well", "early"): "never", ("ill", "late"): msi.TreatFromStart(0.5)}
    return [msi.estimate(cohort, {"on illness": strategy}, [1, 2], interval="wald").to_frame()]


def frailty():
    result = analysed(WINDOWS, frailty=msi.GammaFrailty(0.5), grid=20)
    trait = msi.BinaryConfounder(0.3, {"treatment": 2, "event": 2})
    check = msi.frailty_check(result, "early", "never", frailty=trait, strengths=[2])
    return [result.to_frame(), check.to_frame()]


def boosting():
    return [analysed(WINDOWS, learners="boosting", folds=2).to_frame()]


def timing():
    cohort = msi.Cohort.from_frame(simulated(), covariates="x")
    profile = msi.timing_profile(cohort, centers=[0.5, 1], half_widths=0.3, time=2)
    return [profile.to_frame(interval="wald")]


@attrs.frozen
class Odds(msi.Intervention):
    tilt: float = 2.0

    def transform(self, untreated, times, covariates):
        return untreated / (untreated + self.tilt * (1 - untreated))


class HalfAWindow(msi.TreatInWindow):
    def transform(self, untreated, times, covariates):
        return (untreated + super().transform(untreated, times, covariates)) / 2


@attrs.frozen
class Constant(msi.Hazard):
    rate: float

    def cumulative(self, covariates, entry, times):
        return self.rate * np.maximum(times - entry[:, None], 0.0)


class Exponential(msi.Learner):
    def fit(self, stays, seed):
        return Constant(stays.weights @ stays.event / (stays.weights @ (stays.exit - stays.entry)))


class Discounted(msi.Estimand):
    def rewards(self, model, outcome):
        alive = dict.fromkeys(model.transient, 1.0)
        return msi.Rewards(label="Years", per_time=alive, clock=lambda time: 1 - np.exp(-time))


class Plugin:
    @msi.hookimpl
    def msinterv_interventions(self):
        return {"released odds": Odds}

    @msi.hookimpl
    def msinterv_learners(self):
        return {"released exponential": Exponential}

    @msi.hookimpl
    def msinterv_estimands(self):
        return {"released years": Discounted}


def plugins():
    name = msi.register(Plugin)
    try:
        strategies = {"odds": "released odds", "half": HalfAWindow(0.8, 0.3)}
        options = {"learners": "released exponential", "estimand": "released years"}
        return [analysed(strategies, **options).to_frame()]
    finally:
        msi.unregister(name)


def command_line():
    flags = "--covariates x,group --from-start 0.5 --never --contrast 1 2 --times 1,2"
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        simulated().to_csv(path := Path(folder, "cohort.csv"), index=False)
        main(["estimate", str(path), *flags.split(), "--interval", "wald", "--format", "csv"])
    return [pd.read_csv(io.StringIO(out.getvalue()))]


def rules_in_periods():
    rng, n, rows = np.random.default_rng(13), 1500, []
    who, lab, on = np.arange(n), rng.normal(size=n), np.zeros(n, dtype=bool)
    for period in range(6):
        on = on | (rng.random(who.size) < 0.2 / (1 + np.exp(-lab)) + 0.1)
        event = rng.random(who.size) < 0.2 / (1 + np.exp(0.5 * on - lab))
        rows.append(pd.DataFrame({"id": who, "lab": lab, "treated": on, "event": event}))
        rows[-1]["period"], stays = period, ~event & (rng.random(who.size) > 0.03)
        who, lab, on = who[stays], rng.normal(0.7 * lab - 0.3 * on, 0.7)[stays], on[stays]
    cohort = msi.Cohort.from_periods(pd.concat(rows), time_varying=["lab"])
    strategies = {
        "never": msi.NeverTreat(),
        "by": msi.Sustained(msi.TreatBy(2)),
        "uniformly": msi.TreatUniformly(0, 2),
        "when": msi.TreatWhen("lab > 0.5", within=1),
        "own": HalfIfLow(),
    }
    result = msi.estimate(cohort, strategies, [3, 6], learners="cox", interval="wald")
    return [result.to_frame(), result.contrast("by", "never").to_frame()]


class HalfIfLow(msi.Rule):
    def hazard(self, observed, times, now):
        return np.where(now["lab"] < 0, observed / 2, observed)


PROGRAMS = {
    program.__name__: program
    for program in (
        *(stanford, other_interventions, competing_risks, five_states, frailty, boosting),
        *(timing, plugins, command_line, rules_in_periods),
    )
}


def results(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.MsintervWarning)
        tables = PROGRAMS[name]()
    return {
        "columns": [" ".join(table.columns) for table in tables],
        "numbers": np.concatenate([table[NUMBERS] for table in tables]).ravel().tolist(),
    }


def resolved(path):
    """The object at a dotted path, such as "msinterv.Cohort.from_frame"."""
    first, *rest = path.split(".")
    found = importlib.import_module(first)
    for name in rest:
        found = getattr(found, name)
    return found


def parameters(value):
    """Each parameter as "name", "name=default", or either after "*" if only a keyword."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    found = []
    for each in inspect.signature(value).parameters.values():
        mark = {each.KEYWORD_ONLY: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        default = "" if each.default is each.empty else f"={each.default!r}"
        found.append(mark + each.name + re.sub(r"=<.*", "=...", default))
    return found


# Only the library builds these, so their constructors are no part of the interface.
RETURNED = ("Cohort", "Result", "Contrast", "TimingProfile", "FrailtyCheck", "Diagnostics")
RETURNED += ("WorkingModel", "TimeGrid", "Study", "Truth")


def names():
    modules = ["msinterv", "msinterv_learners", "msinterv_estimands"]
    modules += [f"msinterv.{each}" for each in ("datasets", "simulation", "testing")]
    found = {}
    for path in (f"{module}.{name}" for module in modules for name in resolved(module).__all__):
        value = resolved(path)
        found[path] = [] if path.endswith(RETURNED) else parameters(value)
        if inspect.isclass(value) and not issubclass(value, Exception):
            for name in (each for each in dir(value) if not each.startswith("_")):
                found[f"{path}.{name}"] = parameters(getattr(value, name))
    return found


def flags():
    """Each command's flags, with the number of values and any choices."""
    seen = []
    original = argparse.ArgumentParser.parse_args
    argparse.ArgumentParser.parse_args = lambda self, *_: (seen.append(self), sys.exit())
    try:
        main([])
    finally:
        argparse.ArgumentParser.parse_args = original
    (commands,) = (each.choices for each in seen[0]._actions if each.dest == "command")
    return {
        f"{name} {flag}": [action.nargs, *(action.choices or ())]
        for name, command in {"msinterv": seen[0], **commands}.items()
        for action in command._actions
        for flag in action.option_strings
    }


if __name__ == "__main__":
    registered = msi.plugins().query("plugin.str.startswith('msinterv')").groupby("kind")["name"]
    # The members that the release's API reference filters out are internal.
    settings = (Path(msi.__file__).parents[2] / "mkdocs.yml").read_text(encoding="utf-8")
    internal = "|".join(re.findall(r'"!\^\((.*)\)\$"', settings)).split("|")
    record = {
        "names": {k: v for k, v in names().items() if k.rpartition(".")[2] not in internal},
        "flags": flags(),
        "plugins": registered.agg(list).to_dict(),
        "results": {name: results(name) for name in PROGRAMS},
    }
    parts = (
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in items.items()) + "\n}"
        for part, items in record.items()
    )
    print("{\n" + ",\n".join(parts) + "\n}")
