"""The pooled logistic likelihood of a design with many-level categories. This imports SciPy."""

from msinterv_learners.arrays import Floats
from msinterv_learners.cox.likelihood import Information
from msinterv_learners.cox.many_levels import ManyLevels, Products
from msinterv_learners.logistic.likelihood import Profile


class ManyLevelsProfile(ManyLevels, Profile):
    """Each slot is a run of its own, so the preconditioner is the information itself."""

    def _curvature(self, curvatures: Floats) -> Information:
        curvatures = curvatures.copy()
        return _WithinSlots(self, curvatures, self.by_slot(curvatures), curvatures)


class _WithinSlots(Products):
    """`exposure` holds each row's weighted p(1 - p), and `totals` their sum in each slot."""

    likelihood: ManyLevelsProfile

    def times(self, vector: Floats) -> Floats:
        likelihood = self.likelihood
        linear = likelihood.linear(vector)
        means = likelihood.by_slot(self.exposure * linear) / self.totals
        return likelihood.sums(self.exposure * (linear - means[likelihood.risk_sets.first]))
