"""From logits to probabilities."""

import numpy as np

from msinterv_learners.arrays import Floats


def expit(logits: Floats) -> Floats:
    """The probabilities with these logits."""
    return expit_in_place(np.array(logits, dtype=float, order="C"))


def expit_in_place(logits: Floats) -> Floats:
    """Overwrite some logits with their probabilities. The array must be contiguous."""
    from msinterv_learners.logit_loops import to_probabilities

    assert logits.flags.forc
    to_probabilities(logits.ravel("K"))
    return logits
