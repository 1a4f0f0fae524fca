"""What the command says on standard error."""

import re
import sys
from collections.abc import Callable

_OPTIONS = (
    "bootstrap|by|censored|cluster|covariates|encoding|estimand|event|folds|from_state|grid|id|"
    "imputations|interval|last|learners|level|max_weight|origin|outcome|regressor|repeats|seed|"
    "recurrent|sheet|start|status|ties|time_varying|times|to_state|treated|treatment|"
    "treatment_time|unless|untreated|weights|eligible|washout|population"
)
_REWRITES: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r"\b(missing|outside|population|repeated|ties|unmodelled)=[\"'](\w+)[\"']", r"--\1 \2"),
    (r"(?:categorical=\[.*?\]|decimal='\.' or decimal=','|\w+=) \((--[\w-]+)\)", r"\1"),
    (r" \(in Python, .*?\)", ""),
    (r"convert the column with \.astype\('category'\)", "name the column in --categorical"),
    (r"Cohort\.from_(intervals|periods|stays|transitions)", r"--\1"),
    (r"a MultistateModel", "a --model"),
    (r"cohort\.with_measurements", "--measurements"),
    (r"(out of|measured in) columns=", r"\1 --measured"),
    (r"states= does not", "--entry does not"),
    (r"(entry for .*? in|no column in) states=", r"\1 --entry"),
    (r"\bstates=", "--label"),
    (r"\(time column, indicator column\)", "TIME,STATUS"),
    (r"\(time column, status column, value\)", "TIME,STATUS,VALUE"),
    (r"the state as \('(.*?)', '(.*?)', 0\)", r"the state as \1,\2,0"),
    (r"too(, as in event=\[.*?\]| in event=)", "in --competing"),
    (r"A list in event=", "--competing"),
    (r"censored=\[(.*?)\]", lambda found: "--censored " + found[1].replace(", ", " --censored ")),
    (r"\b(treatment_time|start|status|to_state)=None", r"\1=none"),
    (r"TreatBy\(time, last=\.\.\.\)", "--treat-by TIME --last SPAN"),
    (r"TreatWhen\(condition, within=\.\.\.\)", "--when CONDITION WITHIN"),
    (r"TreatUniformly\(start, end\)", "--uniformly A B"),
    (r"\bTreatWhen cannot", "--when cannot"),
    (r"\bSustained\((Assign\(.*?\))\)", r"\1 --sustained"),
    (r"\bAssign\((.*?)\)", r"--assign \1"),
    (
        r'\{"treatment:(.*?)": TreatBy\(3\), "treatment:(.*?)": NeverTreat\(\)\}',
        r"--treat-by 3 --on treatment \1 --and --never --on treatment \2",
    ),
    (
        r"with Assign, (.*?) Discontinue or SwitchTo",
        r"with --assign, \1 --discontinue or --switch-to",
    ),
    (r"SwitchTo moves", "--switch-to moves"),
    (r"use TreatUniformly or TreatWhen", "use --uniformly or --when"),
    (r"between=\(first, last\), or within=\.\.\. after a condition", "or --when CONDITION WITHIN"),
    (
        r"TreatUniformly: end=(\S+) is before start=",
        r"--uniformly ends at \1, before its start at ",
    ),
    (r'A key such as "treatment:A"', "--on treatment A"),
    (r'go under the key "treatment"', "take no --on"),
    (r'treatment="the column"', "--treatment COLUMN"),
    (r"only Sustained\(\.\.\.\)", "only --sustained"),
    (r"Write it as \{\(origin, target\): intervention\}", "Follow it with --on FROM TO"),
    (r", as in frame\[.*?> 0\]", ""),
    (r"Name each, as in event=\{.*?\}", "Name each with --cause-label"),
    (r'learners=\{"(\w+)": "(\w+)"\}', r"--learner-for \1 \2"),
    (r"Cohort\.trials can", "--trials-every can"),
    (r"\(origin= does", "(--origin does"),
    (r"TreatFromStart\(0\)", "--from-start 0"),
    (r"\b(at|every)=", r"--trials-\1"),
    (r"\bpopulation must", "--population must"),
    (r"\bmin_count must", "--min-count must"),
    (r"\bn_jobs=", "--jobs "),
    (r"See diagnostics\(\)\.", "See the diagnostics of msinterv estimate --report."),
]


def in_flags(message: str) -> str:
    """The library's message, with its Python options spelled as this command's flags."""
    for pattern, replacement in _REWRITES:
        message = re.sub(pattern, replacement, message)
    return re.sub(
        rf"(?<![^ ])({_OPTIONS})=(?=([^ ,.:)]?))",
        lambda found: f"--{found[1].replace('_', '-')}{' ' if found[2] else ''}",
        message,
    )


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a label cannot steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def tell(text: str) -> None:
    """Write a line to standard error."""
    print(printable(text), file=sys.stderr)
