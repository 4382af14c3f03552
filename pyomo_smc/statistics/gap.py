"""A confidence bound on how far a decision is from optimal (Mak, Morton and Wood).

A sample's least mean cost is, on average, below the true optimum. So what a decision loses to each
replicate's own best one is, on average, more than its true gap.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_smc.problem import Array
from pyomo_smc.statistics.estimates import Estimate, margin, unseen_cost
from pyomo_smc.uncertainty.sampling import Sample


def gap_bound(losses: Array, confidence: float, unseen: float) -> float:
    """From what the decision loses in each independent replicate, or a bound on that.

    `unseen` allows for an event that all replicates miscount alike, so that they agree on a wrong
    decision. Where they disagree, their losses already overstate the gap several times.
    """
    if len(losses) < 2 or not np.isfinite(losses).all():
        return math.inf
    # A loss is negative only by rounding, which is as likely to have gone the other way.
    mean = float(np.abs(losses).mean())
    return math.hypot(
        mean + margin(float(losses.std(ddof=1)), len(losses), confidence, 0.0), unseen
    )


class OptimumBounds(NamedTuple):
    """What a solved sample proves about the optimum. It bounds any decision's gap."""

    sample: Sample
    optima: Array
    """A lower bound for each replicate, or one for a whole support."""
    beyond: float = 0.0
    """What outcomes beyond the sample's reach are known to add."""
    applied_to: Array | None = None
    """The decision whose gap these have bounded already."""

    def gap(self, estimate: Estimate, confidence: float) -> float:
        """For a decision with this estimate on `sample`."""
        if self.sample.exact:
            return abs(estimate.value - float(self.optima[0]))
        costs = estimate.value + estimate.replicate_deviations()
        unseen = unseen_cost(estimate.cost_range, self.sample.size, confidence) + self.beyond
        return gap_bound(costs - self.optima, confidence, unseen)
