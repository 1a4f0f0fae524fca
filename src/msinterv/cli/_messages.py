"""What the command says on standard error."""

import re
import sys

_OPTIONS = (
    "bootstrap|by|censored|cluster|covariates|encoding|estimand|folds|grid|id|interval|learners|"
    "level|max_weight|outcome|origin|repeats|seed|sheet|times|treated|weights"
)
_REWRITES = [
    (r"missing=\"drop\"", "--missing drop"),
    (r"(?:categorical=\[.*?\]|decimal='\.' or decimal=','|\w+=) \((--[\w-]+)\)", r"\1"),
    (r" \(in Python, .*?\)| If it is not needed, leave it out with columns=\.", ""),
    (r"convert the column with \.astype\('category'\)", "name the column in --categorical"),
    (r"Cohort\.from_intervals or Cohort\.from_transitions", "--intervals"),
    (r", as in frame\[.*?> 0\]", ""),
    (r"\bn_jobs=", "--jobs "),
    (r"See diagnostics\(\)\.", "See the diagnostics of msinterv estimate --report."),
]


def in_flags(message: str) -> str:
    """The library's message, with its Python options spelled as this command's flags."""
    for pattern, replacement in _REWRITES:
        message = re.sub(pattern, replacement, message)
    return re.sub(
        rf"(?<![^ ])({_OPTIONS})=(?=([^ ,.]?))",
        lambda found: f"--{found[1].replace('_', '-')}{' ' if found[2] else ''}",
        message,
    )


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a label cannot steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def tell(text: str) -> None:
    """Write a line to standard error."""
    print(printable(text), file=sys.stderr)
