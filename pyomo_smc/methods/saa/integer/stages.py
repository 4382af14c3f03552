"""Decomposition with integer recourse, in steps that each run only if those before leave a gap.

1. The relaxed second stage gives a bound, and a decision to evaluate. Often that is all it takes.
2. Convex envelopes, if the second stage falls into parts that each depend on one number.
3. A tree on the first stage, if few of its linking columns are more than binary.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from pyomo_smc.limits import Status, Stop
from pyomo_smc.methods.run import Candidate
from pyomo_smc.methods.saa.contract import SampleSolver, SolverMaker
from pyomo_smc.methods.saa.integer.lifting import LiftingSolver
from pyomo_smc.methods.saa.passes import Passes
from pyomo_smc.oracle import Fidelity
from pyomo_smc.problem import Array

_MOST_PASSES = 2000
"""For each step after the relaxation, on a sample. Boxes close the last of a gap only slowly."""
_CANDIDATE_SLACK = 4
"""A sample's tree stops this many goals short: the replicates' bounds vouch for its decision."""


class RelaxationFirst(SampleSolver):
    def __init__(
        self,
        passes: Passes,
        start: Array,
        first_decrease: float | None,
        relaxation: SolverMaker,
        later: Sequence[type[LiftingSolver]],
    ) -> None:
        super().__init__(passes, start, first_decrease)
        self._relaxed, self._later = passes.of_kind(Fidelity.RELAXED), list(later)
        self._active = self._relaxation = relaxation(self._relaxed, start, first_decrease)
        self._premium = 0.0
        """What integrality adds to the cost of the relaxation's decision."""
        self._was_near = self._is_done = False
        self.activity = self._active.activity

    @property
    def stalled(self) -> bool:
        return self._is_done

    @property
    def guide(self) -> Passes:
        return self._relaxed if self.passes.latest is None else self.passes

    def tighten(self, goal: float) -> float:
        self._active.tighten(self._relaxed_goal(goal) if self._is_relaxed else goal)
        self._prove(self._active.lower)
        if self.passes.upper == self.lower == math.inf:
            cause = self.passes.cause or "the second stage has no integer solution"
            raise Stop(Status.INFEASIBLE, f"No decision can serve every outcome: {cause}.")
        gap = super().tighten(goal)
        self._was_near |= gap <= goal < math.inf
        return gap

    def step(self, goal: float) -> None:
        if self._is_relaxed and self._step_relaxation(goal):
            self.activity, self.next_work = self._active.activity, self._active.next_work
            return
        goal *= 1 if self.passes.sample.exact else _CANDIDATE_SLACK
        if self._was_near or self.passes.upper - self.passes.lower <= goal < math.inf:
            self._is_done = True  # Going beyond what was first asked is not worth any MIP.
        elif not (self._is_relaxed or self._active.stalled):
            self._active.step(goal if goal < math.inf else 0.0)
        elif self._later and (base := self._relaxed.best) is not None:
            most = math.inf if self.passes.sample.exact and len(self._later) == 1 else _MOST_PASSES
            self._active = self._later.pop(0)(self.passes, self._relaxed, base, self.lower, most)
            self.activity = self._active.activity
        else:
            self._is_done = True

    def replicates(self, first_decrease: float) -> list[SampleSolver]:
        """While the relaxation is all that was needed, they solve only that."""
        return self._active.replicates(first_decrease)

    @property
    def _is_relaxed(self) -> bool:
        return self._active is self._relaxation

    def _step_relaxation(self, goal: float) -> bool:
        """False if the relaxation is solved, and its decision has been evaluated."""
        relaxation, relaxed, goal = self._relaxation, self._relaxed, self._relaxed_goal(goal)
        is_open = relaxed.incumbent is None or relaxation.tighten(goal) > goal
        if is_open and self._premium < 2 * goal and not relaxation.stalled:
            relaxation.step(goal)
            best = self._run.best
            if relaxed.incumbent is not None and (best is None or math.isnan(best.value)):
                self._run.best = Candidate(relaxed.incumbent.x)  # For a stop to evaluate.
            elif relaxed.incumbent is not None and self._halves_the_gap():
                self.passes.at(relaxed.incumbent.x)
            return True
        if relaxed.incumbent is None or self.passes.knows(relaxed.incumbent.x):
            return False
        upper = relaxed.upper
        self._premium = max(self.passes.value(self.passes.at(relaxed.incumbent.x)) - upper, 0.0)
        return True

    def _halves_the_gap(self) -> bool:
        """Whether the relaxation's decision so far promises that, and so is worth its MIPs."""
        best, relaxed = self._run.best, self._relaxed
        if best is None or not self.passes.is_whole or relaxed.lower == -math.inf:
            return False
        tried = self.passes.incumbent
        premium = 0.0 if tried is None else self.passes.upper - relaxed.value(relaxed.at(tried.x))
        return 2 * relaxed.upper + premium < best.value + relaxed.lower

    def _relaxed_goal(self, goal: float) -> float:
        return max(goal - self._premium, goal / 4) if goal < math.inf else goal
