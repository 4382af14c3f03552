"""Solving a sample with integer columns: the relaxation first, then a tree on its cuts."""

from __future__ import annotations

import math

import numpy as np

from pyomo_smc.methods.run import PRECISION
from pyomo_smc.methods.saa.branch_and_cut.rows import lone_integers
from pyomo_smc.methods.saa.branch_and_cut.tree import IntegerMaster
from pyomo_smc.methods.saa.contract import SampleSolver, no_integer_decision
from pyomo_smc.methods.saa.duality import Pass
from pyomo_smc.methods.saa.lshaped import LShaped
from pyomo_smc.methods.saa.passes import Passes
from pyomo_smc.problem import Array

_FINEST_ROOT, _COARSEST_ROOT, _ROOT_SHARE = 1e-6, 3e-3, 0.2
"""The relaxation's gap is clip(share·(incumbent − relaxed), finest·cost, coarsest·cost)."""
_NEIGHBOURS = (0, 1, -1, 2, -2, 3)
"""A cost that depends on one integer is evaluated so far from the floor of its relaxed value."""
_HEADROOM, _MORE_HEADROOM = 1.0, 64.0
"""A tree looks at most so many magnitudes above the relaxation, so that a poor incumbent does not
set its units. If nothing is there, the next looks so many times as far."""


class BranchAndCut(SampleSolver):
    def __init__(self, passes: Passes, start: Array, first_decrease: float | None = None) -> None:
        super().__init__(passes, start, first_decrease)
        self._root = LShaped(passes, start, first_decrease)
        self._tree: IntegerMaster | None = None
        self._headroom = _HEADROOM
        self._has_started = self._is_exhausted = False
        self._needs_decision = False
        self.activity = self._root.activity

    @property
    def stalled(self) -> bool:
        gap = self.passes.upper - self.passes.lower
        return self._is_exhausted or gap <= PRECISION * self.passes.magnitude

    def tighten(self, goal: float) -> float:
        if self._tree is None:
            self._root.tighten(goal)
            self._prove(self._root.lower)
        return super().tighten(goal)

    def step(self, goal: float) -> None:
        if self._tree is not None:
            self._search_tree(self._tree, goal)
        elif (relaxed := self._root.centre) is None:
            self._root.step(goal)
        elif not self._has_started and self.passes.is_whole:
            self._begin(relaxed)
        elif (
            self._root.tighten(at_root := self._root_goal(goal)) > at_root
            and not self._root.stalled
        ):
            self._step_at_root(relaxed, at_root)
        else:
            self._leave_root(relaxed.x)
            self._plant()
        self.next_work = 0.0
        if self._tree is not None:
            self.next_work = self._tree.next_work
            self.master_work = self._tree.work + self.next_work

    def _begin(self, first: Pass) -> None:
        """An integer decision at once, and a look at the relaxed optimum of the last sample."""
        self._has_started, self._needs_decision = True, self.passes.incumbent is None
        if self._needs_decision:
            self.passes.at_rounded(first.x)
        if (x := self._run.relaxed_optimum) is not None:
            self._root.try_point(self.passes.nearest_feasible(x))

    @property
    def _relaxed_optimum(self) -> Pass:
        return self._root.centre or self.passes.made[-1]

    def _root_goal(self, goal: float) -> float:
        relaxed = self._relaxed_optimum
        magnitude = relaxed.magnitude(self._oracle)
        beyond = _ROOT_SHARE * (self.passes.upper - self.passes.value(relaxed))
        return max(min(beyond, _COARSEST_ROOT * magnitude), _FINEST_ROOT * magnitude, goal / 2)

    def _step_at_root(self, relaxed: Pass, goal: float) -> None:
        """Level steps would open every site a little. A binary relaxation's optimum opens few."""
        region, x = self._run.region, self._root.minimiser
        if x is not None and self._columns.are_fractions(region.upper - region.lower):
            self._root.try_point((x + relaxed.x) / 2)  # In-out separation (Ben-Ameur and Neto).
        else:
            self._root.step(goal)

    def _leave_root(self, x: Array) -> None:
        if not self.passes.is_whole:
            return
        self._run.relaxed_optimum, region = x, self._run.region
        lone = lone_integers(self._oracle.parts, self._columns.integer)
        is_lone = np.isin(np.arange(len(x)), lone)
        for distance in _NEIGHBOURS if is_lone.any() else ():
            point = np.clip(np.floor(x) + distance, np.ceil(region.lower), np.floor(region.upper))
            self.passes.at(np.where(is_lone, point, x) + 0.0)
        if self._needs_decision:
            self.passes.at_rounded(x)

    def _plant(self) -> None:
        base, upper = self._relaxed_optimum, self.passes.upper
        reach = self._headroom * base.magnitude(self._oracle)
        ceiling = min(self.passes.value(base) + reach, upper)
        if upper == math.inf and self._headroom > _HEADROOM:
            ceiling = math.inf
        self._tree, self.activity = (
            IntegerMaster(self.passes, base, reach, ceiling),
            "branch-and-cut",
        )

    def _search_tree(self, tree: IntegerMaster, goal: float) -> None:
        if not tree.is_finished:
            tree.step(goal)
            self._prove(tree.lower)
            if self.lower == self.passes.upper == math.inf:
                raise no_integer_decision()
        elif tree.lower >= tree.ceiling < self.passes.upper:
            self._headroom *= _MORE_HEADROOM
            self._plant()
        elif tree.lower >= tree.cutoff and tree.cutoff < self.passes.upper - goal:
            self._plant()  # It pruned for a wider goal, or for a decision since cut off.
        else:
            self._is_exhausted = True
