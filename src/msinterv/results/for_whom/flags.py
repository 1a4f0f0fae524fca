"""Why the cohort may have little to say about a patient."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats
from msinterv.data.domains import Domain, Patients
from msinterv.inference.conditional.conditions import all_hold, in_words
from msinterv.inference.conditional.gaps import Gap

# Its kind, its details if any, and `(patients,)`: whom it concerns.
Flag: TypeAlias = tuple[str, str, Bools]


def of_values(
    patients: Patients,
    domains: Sequence[Domain],
    label: Callable[[str], str],
    columns: Iterable[int],
) -> Iterator[Flag]:
    for at in columns:
        domain, codes, unseen = domains[at], patients.codes[:, at], patients.unseen[:, at]
        name = label(domain.name)
        yield "missing", name, np.isnan(codes) & ~unseen
        yield "unseen level", name, unseen
        yield "outside the cohort", name, _outside(codes, domain)


def _outside(codes: Floats, domain: Domain) -> Bools:
    return (codes < domain.low) | (codes > domain.high)


def of_gaps(
    patients: Patients, domains: Sequence[Domain], label: Callable[[str], str], gaps: Sequence[Gap]
) -> Iterator[Flag]:
    for gap in gaps:
        those = all_hold(gap.conditions, patients.codes)
        if not gap.structural:
            # The cohort's last few values add nothing to the flag of being beyond them all.
            at = gap.conditions[0].column
            those &= ~_outside(patients.codes[:, at], domains[at])
        if those.any():
            yield "no follower", in_words(gap.conditions, domains, label), those


def as_text(flags: Iterable[Flag], patients: int) -> NDArray[np.object_]:
    """`(patients,)`: as in "missing: age; no follower: stage is IV", or empty."""
    found = np.full(patients, "", dtype=object)
    for kind, details, those in flags:
        found[those & (found != "")] += "; "
        found[those] += f"{kind}: {details}" if details else kind
    return found


def kinds(flags: Iterable[Flag]) -> list[str]:
    """Those that anyone has, each once."""
    return list(dict.fromkeys(kind for kind, _, those in flags if those.any()))
