"""Quantities that `Result.derive` knows by name."""

from collections.abc import Mapping


def odds(risks: Mapping[str, float]) -> dict[str, float]:
    """Each intervention's odds."""
    return {name: risk / (1 - risk) for name, risk in risks.items()}


def odds_ratio(risks: Mapping[str, float], first: str, second: str) -> float:
    """The odds under `first` over those under `second`."""
    return risks[first] * (1 - risks[second]) / (risks[second] * (1 - risks[first]))


def prevented_fraction(risks: Mapping[str, float], first: str, second: str) -> float:
    """The share of the risk under `second` that `first` takes away."""
    return 1 - risks[first] / risks[second]
