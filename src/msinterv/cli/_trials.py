"""The flags for a sequence of trials."""

import argparse
from typing import Any

from msinterv.cli._data_flags import names
from msinterv.data.cohort import Cohort
from msinterv.errors import DataError

_OPTIONS = ("eligible", "washout", "trial_covariates")


def flags(group: Any) -> None:
    one, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    several = {"action": "extend", "type": names, "default": []}
    one("--trials-at", **several, metavar="T,T,...", help="when trials begin: times or ISO dates")
    one("--trials-every", type=float, metavar="SPAN", help="or the time between them")
    add("--eligible", metavar="CONDITION", help='such as "age >= 50", or a 0/1 covariate')
    add("--washout", type=float, metavar="SPAN", help="time untreated to enter (default: always)")
    add("--trial-covariates", **several, metavar="A,B", help="of trial and calendar_time")


def asked_for(options: argparse.Namespace) -> bool:
    """Whether there are to be trials. A flag that would go unused is refused."""
    if options.trials_at or options.trials_every is not None:
        return True
    for name in (each for each in _OPTIONS if getattr(options, each) not in (None, [])):
        raise DataError(f"--{name.replace('_', '-')} needs --trials-at or --trials-every.")
    return False


def trials(cohort: Cohort, options: argparse.Namespace) -> Cohort:
    """The person-trials that the flags describe."""
    try:
        at = [float(each) for each in options.trials_at]
    except ValueError:
        at = options.trials_at
    return cohort.trials(
        at or None,
        every=options.trials_every,
        eligible=options.eligible,
        washout=options.washout,
        covariates=options.trial_covariates,
    )
