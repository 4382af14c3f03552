"""What the solvers of a race share: the incumbent, and the closest bound on its gap."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_smc.methods.closing import reserve_time
from pyomo_smc.methods.run import Candidate, Run
from pyomo_smc.methods.saa.duality import Pass
from pyomo_smc.methods.saa.lshaped import LShaped
from pyomo_smc.methods.saa.passes import Passes
from pyomo_smc.oracle import Box, CutOracle
from pyomo_smc.statistics.gap import OptimumBounds
from pyomo_smc.uncertainty.sampling import Sample

_IMPROVING_STEPS, _IMPROVED = 25, 0.02
"""A decision is improved for so many steps, or to this share of one scenario's deviation."""


class Standings:
    """Decisions are compared on the *reference*: the largest sample that has an incumbent."""

    def __init__(self, run: Run, oracle: CutOracle) -> None:
        self._run, self._oracle = run, oracle
        self._support: Passes | None = None
        self._reference: Passes | None = None
        self._shown: Pass | None = None
        self._best_lower = -math.inf

    def record_for(self, sample: Sample) -> Passes:
        """Solvers of the whole support share one record, unless penalties have changed it."""
        if not sample.exact or self._oracle.penalties is not None:
            return Passes(self._run, self._oracle, sample)
        self._support = self._support or Passes(self._run, self._oracle, sample)
        return self._support

    def take(self, passes: Passes, is_new: bool) -> Iterator[float]:
        """Let the incumbent of `passes` compete, and bring `run.best` up to date."""
        if (incumbent := passes.incumbent) is None:
            return
        reference = self._reference
        if reference is None or reference.incumbent is None:
            self._reference = reference = passes
        elif passes.sample.size >= reference.sample.size + (not is_new):
            self._reference, rival, reference = passes, reference.incumbent, passes
            if self._oracle.penalties is None:
                passes.at(rival.x)
        elif self._is_worth_a_pass(passes, reference) and reference.at(incumbent.x) is not None:
            self._show(reference)
            yield from self._improve(reference, incumbent)
        elif (relaxed := passes.cheapest()) is not None and reference is not passes:
            reference.at(relaxed.x)
        self._show(reference)

    def forget(self) -> None:
        """A decision that ran away on an unbounded sample must not lead the next one astray."""
        self._reference = None

    def take_bounds(self, passes: Passes, bounds: OptimumBounds) -> float:
        """Bound the best decision's gap by these replicates. Returns their bound on the optimum."""
        run = self._run
        if run.best is None or math.isnan(run.best.value) or not np.isfinite(bounds.optima).all():
            return -math.inf
        if (found := passes.at(run.best.x)) is None or run.best is None:
            return -math.inf
        gap = bounds.gap(passes.estimate(found), run.options.confidence)
        if (lower := run.best.value - gap) > self._best_lower or run.bounds is None:
            self._best_lower, run.bounds = lower, bounds._replace(applied_to=run.best.x)
        run.lower = max(run.lower, lower - run.best.half_width)
        run.best = replace(run.best, gap_bound=min(gap, run.best.gap_bound))
        return lower

    def _is_worth_a_pass(self, passes: Passes, reference: Passes) -> bool:
        """A rival must beat the leader on its own sample, unless it can still be fitted."""
        rival, leader = passes.incumbent, reference.incumbent
        if rival is None or leader is None or reference.knows(rival.x):
            return False
        return is_adjustable(self._oracle) or passes.value(rival) < passes.value(
            passes.at(leader.x)
        )

    def _show(self, reference: Passes) -> None:
        run, incumbent = self._run, reference.incumbent
        if incumbent is None:
            return
        if incumbent is not self._shown or run.best is None:
            run.unevaluated = None
            is_same = run.best is not None and np.array_equal(run.best.x, incumbent.x)
            gap = run.best.gap_bound if run.best is not None and is_same else math.inf
            self._shown, run.best = (
                incumbent,
                replace(candidate(reference, incumbent), gap_bound=gap),
            )
        size = reference.sample.size * len(reference.made)
        reserve_time(run, 0.0 if reference.sample.exact else reference.work / size)
        if run.best.exact:
            # Bounds that cross by rounding are uncertain by that much.
            gap = min(run.best.gap_bound, abs(run.best.value - reference.lower))
            run.best = replace(run.best, gap_bound=gap)

    def _improve(self, reference: Passes, found: Pass) -> Iterator[float]:
        """Keep a small sample's integers, and fit the other columns to the large one."""
        region, integer = self._run.region, self._oracle.columns.integer
        if not is_adjustable(self._oracle):
            return
        box = Box(*(np.where(integer, found.x, side) for side in (region.lower, region.upper)))
        solver = LShaped(reference, found.x, None, box)
        goal = _IMPROVED * reference.estimate(reference.incumbent).deviation
        for _ in range(_IMPROVING_STEPS):
            self._run.turn_to(f"improving a decision on {reference.sample.size:,} scenarios")
            if solver.centre is None or solver.tighten(goal) <= goal or solver.stalled:
                return
            solver.step(goal)
            self._show(reference)
            yield 0.0


def is_adjustable(oracle: CutOracle) -> bool:
    """Whether cuts can fit some continuous columns to a choice of the integer ones."""
    columns = oracle.columns
    is_free = (oracle.parts.uses(columns) | columns.is_cost) & ~columns.integer
    return bool(is_free.any() and columns.integer.any()) and not oracle.has_integers


def candidate(passes: Passes, found: Pass) -> Candidate:
    """Under requirements a pass's figures are only a guide, until the levels are measured."""
    made = passes.run.candidate(found.x, passes.estimate(found))
    return made if passes.oracle.penalties is None else replace(made, exact=False)
