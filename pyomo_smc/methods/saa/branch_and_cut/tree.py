"""The integer master: SCIP searches the cuts so far, and each point that it likes gets a pass."""

from __future__ import annotations

import math

import numpy as np

from pyomo_smc.backends.contract import ProgramStatus
from pyomo_smc.methods.saa.branch_and_cut.rows import TreeRows
from pyomo_smc.methods.saa.cuts import CutPool
from pyomo_smc.methods.saa.duality import Pass
from pyomo_smc.methods.saa.passes import Passes
from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.problem import Array

_MOST_GROUPS = 16
"""More would save a few passes, but make every node's LP dearer. A sample's chunks are all alike,
and make one bundle."""
_ZOOM = 2.0**-6
"""Continuous columns are measured this much finer than in an LP, as SCIP's tolerance is coarser."""
_NODES_PER_STEP, _PASSES_PER_STEP = 500, 8
_PRUNED_SHARE, _ENOUGH_SHARE = 0.5, 0.99
"""A node that cannot gain the first share of the goal is pruned. A step ends at the second."""


def _equally_priced(costs: Array, is_binary: Array) -> list[Array]:
    """How many of such a set are chosen moves the bound. Any one of them has a stand-in."""
    prices, counts = np.unique(costs[is_binary & (costs != 0)], return_counts=True)
    return [np.flatnonzero(is_binary & (costs == price)) for price in prices[counts > 2]]


class IntegerMaster:
    """Searches for decisions that cost less than `ceiling`, around the relaxation's optimum."""

    def __init__(self, passes: Passes, base: Pass, magnitude: float, ceiling: float) -> None:
        from pyomo_smc.backends.scip import LazyProgram

        self._passes, self._region = passes, passes.run.region
        parts, columns = passes.oracle.parts, passes.oracle.columns
        self._integer = integer = columns.integer
        frame = columns.frame(base.x, magnitude, whole=True).zoomed(_ZOOM, integer)
        is_binary = integer & (self._region.lower == 0) & (self._region.upper == 1)
        frame.origin[is_binary] = 0.0
        bundles = _MOST_GROUPS // max(parts.size, 1) if passes.sample.exact else 1
        self._pool = pool = CutPool(frame, parts, base, max(bundles, 1))
        self._rows, self._known = TreeRows(pool, integer, ceiling), 0
        region = self._widened(self._region)
        self._program = LazyProgram(pool.cost, region, np.pad(integer, (0, pool.groups)))
        for group in _equally_priced(parts.c, is_binary):
            self._program.branch_first_on_sum(group)
        self._program.defer(self._new_rows())
        self._judged: set[bytes] = set()
        self._suggested: Pass | None = None
        self._goal, self._passes_left = math.inf, 0
        self.ceiling = self.cutoff = ceiling
        """Nodes that cannot cost less than this have been pruned."""
        self.lower, self.work = -math.inf, 0.0
        self.is_finished = False

    @property
    def next_work(self) -> float:
        return self._program.next_work

    def step(self, goal: float) -> None:
        """Search on, until the decision improves, or for a few passes or some hundred nodes."""
        self._goal, self._passes_left = goal, _PASSES_PER_STEP
        passes, program = self._passes, self._program
        program.defer(self._new_rows())
        if (incumbent := passes.incumbent) and incumbent is not self._suggested:
            self._suggested = incumbent
            program.suggest(self._pool.point(incumbent))
        self._prune()
        enough = math.inf
        if self.lower < passes.upper - goal < math.inf:
            enough = self._scaled(passes.upper - _ENOUGH_SHARE * goal)
        nodes = min(program.nodes + 1, _NODES_PER_STEP)
        clock = passes.run.clock
        before = clock.work - passes.work
        found = program.solve(self._judge, enough, nodes, clock)
        self.work += clock.work - passes.work - before
        self.is_finished = found.status is not ProgramStatus.UNFINISHED
        self.lower = min(self._pool.value(found.bound), self.cutoff)

    def _scaled(self, cost: float) -> float:
        return (cost - self._pool.offset) / self._pool.frame.cost_unit

    def _prune(self) -> None:
        if (upper := self._passes.upper) <= self.ceiling and upper < math.inf:
            self.cutoff = min(self.cutoff, upper - _PRUNED_SHARE * self._goal)
        self._program.prune(self._scaled(self.cutoff))

    def _judge(self, z: Array) -> list[Polyhedron]:
        """A point whose rows the master has already differs from them only by rounding."""
        passes, region = self._passes, self._region
        x = np.clip(self._pool.frame.outward(z[: len(self._integer)]), region.lower, region.upper)
        x[self._integer] = x[self._integer].round() + 0.0
        if (key := x.tobytes()) in self._judged or passes.knows(x) or not passes.is_inside(x):
            return self._new_rows()
        upper = passes.upper
        self._judged.add(key)
        passes.at(x)
        self._passes_left -= 1
        if passes.upper < upper or self._passes_left <= 0:
            self._prune()
            self._program.pause()
        return self._new_rows()

    def _new_rows(self) -> list[Polyhedron]:
        passes, rows = self._passes, []
        if (region := passes.run.region) is not self._region:
            known, self._region = len(self._region.row_lower), region
            limits = region.row_lower[known:], region.row_upper[known:]
            added = Polyhedron(region.A[known:], *limits, region.lower, region.upper)
            rows.append(self._widened(added))
        new, self._known = passes.made[self._known :], len(passes.made)
        if whole := [found for found in new if passes.value(found) < math.inf]:
            rows.append(self._rows.of(whole))
        return rows

    def _widened(self, region: Polyhedron) -> Polyhedron:
        """A set of decisions as one of the master's points."""
        free = np.full(self._pool.groups, np.inf)
        return self._pool.frame.region(region).with_columns(-free, free)
