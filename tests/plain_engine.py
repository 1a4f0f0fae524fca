"""The estimator's formulas, written out slowly for one subject and one step at a time.

Nothing here calls the engine, or a built-in intervention's or estimand's own code. Interventions
act on the masses g rather than on the curve G, and are differentiated by complex steps.
"""

import functools

import numpy as np

import msinterv as msi
from analysis_examples import paths_of

TINY = 1e-40
_KERNELS = {
    "epanechnikov": lambda x: 1 - x**2,
    "biweight": lambda x: (1 - x**2) ** 2,
    "triangular": lambda x: 1 - x,
}


def later(masses):
    """For each step, the mass of all later steps and of "never", along the last axis."""
    return np.cumsum(masses[..., ::-1], axis=-1)[..., ::-1][..., 1:]


def masses_of(staying):
    """g, with a last mass for "never", from each step's chance of no treatment."""
    ones = np.ones_like(staying[..., :1])
    before = np.cumprod(np.concatenate([ones, staying], axis=-1), axis=-1)
    return before * np.concatenate([1 - staying, ones], axis=-1)


def _window_weights(change, since):
    """w at each time since entry, and last for "never"."""
    distance = np.abs(since - change.center)
    inside = distance <= change.half_width + 1e-12
    if isinstance(change, msi.TreatInSmoothWindow):
        return np.append(inside * _KERNELS[change.kernel](distance / change.half_width), 0.0)
    if change.tau is not None:
        return np.append(inside & (since <= change.tau), False)
    return np.append(inside, change.center + change.half_width > since[-1] + 1e-12)


def intervened(change, g, since, covariates):
    """g̃ from g, along the last axis. `covariates` is one subject's, as a dict."""
    if change is None or isinstance(change, msi.NaturalCourse):
        return g
    if isinstance(change, msi.ByCovariates):
        return intervened(change.choices[covariates[change.rule]], g, since, covariates)
    if isinstance(change, msi.TreatInWindow | msi.TreatInSmoothWindow):
        tilted = g * _window_weights(change, since)
        return tilted / tilted.sum(axis=-1, keepdims=True)
    if isinstance(change, msi.TreatAt):
        return masses_of(np.ones_like(g[..., 1:]) * (since < change.time))
    staying = later(g) / (later(g) + g[..., :-1])
    match change:
        case msi.NeverTreat():
            return masses_of(np.ones_like(staying))
        case msi.ScaleHazard():
            return masses_of(staying**change.factor)
        case msi.DelayUntil():
            return masses_of(np.where(since >= change.time, staying, 1.0))
        case msi.StopAfter():
            return masses_of(np.where(since <= change.time, staying, 1.0))
    curve = change.transform(later(g) / g.sum(axis=-1, keepdims=True), since, None)
    return -np.diff(curve, prepend=1.0, append=0.0)


def rewards(model, estimand, outcome, times):
    """`reward(origin, target, when)`, for each report time. The origin None is the start."""
    times = np.asarray(times, dtype=float)
    states = model.transient if estimand in ("survival", "rmst") else [outcome or "event"]

    @functools.cache
    def reward(origin, target, when):
        gain = (target in states) - (origin in states and estimand != "reached")
        lasting = estimand in ("rmst", "time_lost", "time_in_state")
        return gain * (when <= times) * (times - when if lasting else 1.0)

    return reward


def changes_of(model, strategy):
    """`{origin: (target, intervention)}`."""
    if isinstance(strategy, msi.NaturalCourse):
        return {}
    moves = strategy if isinstance(strategy, dict) else {model.treatment: strategy}
    return {origin: (target, change) for (origin, target), change in moves.items()}


class Subject:
    """One subject's values under fitted hazards. Steps are counted from entry into a state."""

    def __init__(self, fitted, row, fold, changes, reward):
        self.model, self.steps = fitted.result.cohort.model, fitted.steps
        self.fitted, self.row, self.fold = fitted, row, fold
        self.changes, self.reward, self.traits = changes, reward, fitted.traits[row]
        self.stay = functools.cache(self._stay)

    def staying(self, state, target, entry):
        """Each step's chance of not leaving by this exit, if no earlier exit is taken."""
        if target is None:
            return np.ones(np.count_nonzero(self.steps >= entry))
        return self.fitted.staying(self.fold, state, target, entry)[self.row]

    def leaving(self, state, target, when):
        """R: the reward, plus the value of the next state."""
        if target is None:
            return 0.0
        onward = self.stay(target, when)["V"] if self.model.exits(target) else 0.0
        return self.reward(state, target, when) + onward

    def _stay(self, state, entry):
        steps = self.steps[self.steps >= entry]
        treatment, change = self.changes.get(state, (None, None))
        untreated = self.staying(state, treatment, entry)
        p, R, remaining = {}, {}, np.ones(steps.size)
        for target in self.model.exits(state):
            R[target] = np.array([self.leaving(state, target, when) for when in steps])
            if target != treatment:
                staying = self.staying(state, target, entry)
                p[target], remaining = remaining * (1 - staying), remaining * staying
        R[None] = np.zeros_like(R[target])
        S = np.cumprod([1.0, *remaining])
        by_others = sum((p[each][:, None] * R[each] for each in p), R[None])

        # The value of treating exactly at each step, and last of never treating.
        m = np.cumsum([R[None][0], *(S[:-1, None] * by_others)], axis=0)
        m[:-1] += S[:-1, None] * R[treatment]
        g = masses_of(untreated)
        new_g = intervened(change, g, steps - entry, self.traits)
        return {
            "steps": steps, "a": 1 - untreated, "p": p, "R": R, "S": S, "m": m, "g": g,
            "new_g": new_g, "V": new_g @ m, "by_others": by_others, "remaining": remaining,
        }  # fmt: skip

    def correction(self, state, entry, exit, target):
        """One stay's two sums, and the factor by which Ω is multiplied as it ends."""
        stay, (treatment, change) = self.stay(state, entry), self.changes.get(state, (None, None))
        steps, g, new_g, R = stay["steps"], stay["g"], stay["new_g"], stay["R"]
        G, new_G = later(g), later(new_g)
        K = np.cumprod([1.0, *self.staying(state, "censored", entry)])
        nudged = g + 1j * TINY * np.eye(g.size)
        slopes = intervened(change, nudged, steps - entry, self.traits).imag / TINY
        phi = slopes @ stay["m"]

        W = np.zeros_like(R[None])
        for k in reversed(range(1, steps.size)):
            treated = new_g[k] / new_G[k - 1] if new_G[k - 1] > 0 else 0.0
            otherwise = stay["by_others"][k] + stay["remaining"][k] * W[k]
            W[k - 1] = treated * R[treatment][k] + (1 - treated) * otherwise

        total, last = 0.0, list(steps).index(exit)
        for k in range(last + 1):
            taken = target if k == last else ""
            phi_bar = g[k + 1 :] @ phi[k + 1 :] / G[k]
            residual = (taken == treatment) - stay["a"][k]
            total = total + (phi[k] - phi_bar) * residual / (stay["S"][k] * K[k])
            for other, p in stay["p"].items() if taken != treatment else ():
                residual = (taken == other) - p[k]
                total = total + new_G[k] / (G[k] * K[k]) * (R[other][k] - W[k]) * residual
        if target != treatment:
            return total, new_G[last] / G[last] / K[last]
        # Where g is 0, l'Hôpital's rule gives g̃/g.
        return total, (new_g[last] / g[last] if g[last] > 1e-12 else slopes[last, last]) / K[last]


class Fitted:
    """A result's fitted hazards on every distinct time. `folds` has each subject's fold."""

    def __init__(self, result, folds=None):
        self.result, self.paths = result, paths_of(result.cohort)
        self.folds = folds or [0] * len(self.paths)
        self.traits = [dict(row) for _, row in result.cohort.covariates.iterrows()]
        self.steps = np.unique([0.0, *(time for path in self.paths for time, _ in path)])
        self.staying = functools.cache(self._staying)

    def _staying(self, fold, state, target, entry):
        cohort, steps = self.result.cohort, self.steps[self.steps >= entry]
        hazard = self.result.working_models[cohort.model.role(state, target)].fits[0, fold]
        cumulative = hazard.cumulative(cohort.covariates, np.full(len(cohort), entry), steps)
        return np.exp(-np.diff(cumulative, prepend=0.0))

    def _subjects(self, strategy, estimand, outcome):
        model = self.result.cohort.model
        changes = changes_of(model, strategy)
        reward = rewards(model, estimand, outcome, self.result.times)
        for row, fold in enumerate(self.folds):
            subject = Subject(self, row, fold, changes, reward)
            yield subject, reward(None, model.initial, 0.0) + subject.stay(model.initial, 0.0)["V"]

    def plug_in(self, strategy, estimand="risk", outcome=None):
        """`(times,)`."""
        values = [value for _, value in self._subjects(strategy, estimand, outcome)]
        return np.average(values, axis=0, weights=self.result.cohort.weights)

    def values(self, strategy, estimand="risk", outcome=None):
        """V and the influence value, each `(subjects, times)`."""
        model, values, influences = self.result.cohort.model, [], []
        subjects = self._subjects(strategy, estimand, outcome)
        for (subject, value), path in zip(subjects, self.paths, strict=True):
            total, omega, state, entry = value, 1.0, model.initial, 0.0
            for exit, target in path:
                correction, factor = subject.correction(state, entry, exit, target)
                total, omega = total + omega * correction, omega * factor
                state, entry = target, exit
            values.append(value)
            influences.append(total)
        return np.array(values), np.array(influences)


def aalen_johansen(cohort, times):
    """For each state, `(times,)`: the chance of being in it. Moves at one time follow in turn."""
    model, stays = cohort.model, cohort.to_frame()
    weights = cohort.weights[cohort.ids.get_indexer(stays["id"])]
    state, entry, exit, target = (
        stays[name].to_numpy() for name in ("state", "entry", "exit", "target")
    )
    now = dict.fromkeys(model.states, 0.0) | {model.initial: 1.0}
    found = {each: np.full(len(times), now[each]) for each in now}
    for time in np.unique(exit):
        for origin in model.transient:
            at_risk, there = (
                weights * (state == origin) * (entry <= time) * (time <= exit),
                now[origin],
            )
            for each in model.exits(origin) if at_risk.any() else ():
                moved = there * (at_risk @ ((exit == time) & (target == each))) / at_risk.sum()
                now[origin], now[each] = now[origin] - moved, now[each] + moved
        for each in now:
            found[each][np.asarray(times) >= time] = now[each]
    return found
