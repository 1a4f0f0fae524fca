"""The bundled learners."""

from collections.abc import Callable

import msinterv as msi
from msinterv_learners.cox import Cox
from msinterv_learners.nelson_aalen import NelsonAalen

__all__ = ["Cox", "NelsonAalen"]


@msi.hookimpl
def msinterv_learners() -> dict[str, Callable[..., msi.Learner]]:
    return {
        "nelson_aalen": NelsonAalen,
        "cox": Cox,
    }
