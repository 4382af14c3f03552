"""The master problem: the least value of a pool's cuts, as an LP, a QP or a MIP."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_smc.backends.barrier import solve_by_barrier
from pyomo_smc.backends.contract import ProgramStatus
from pyomo_smc.backends.highs import LinearProgram
from pyomo_smc.backends.mip import MixedProgram
from pyomo_smc.limits import Clock
from pyomo_smc.methods.run import Prices
from pyomo_smc.methods.saa.cuts import STEEP, CutPool, CutRows
from pyomo_smc.methods.saa.duality import DualBound, Multipliers, Pass, dual_bound
from pyomo_smc.oracle import Box
from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.problem import Array

_NEW_CUT = 1e-12
"""A cut enters the LP at once if it raises θ by this share."""
_VIOLATED = 1e-9
_IDLE_SOLVES, _LEAST_DROPPED = 3, 100
"""Cuts leave the LP after so many solves without a dual, once there are so many of them."""
_CUTS_A_COLUMN, _FEWEST_CUTS = 12, 8
"""The barrier method gets only the highest cuts: about so many in all, and so many a group."""
_FINEST_BARRIER = 1e-7
"""In the frame's units of cost. The simplex method takes over for a closer minimum than this."""


class MasterFailed(Exception):
    """The master has no optimum in this frame. Its argument is the `ProgramStatus`."""


class MasterSolution(NamedTuple):
    x: Array
    value: float
    """The model's value at x."""
    bound: float
    """No decision costs less. Far below `value` if a box held x back."""


class Master:
    """Its LP holds only the cuts that matter, and takes others from the pool as it needs them."""

    def __init__(self, pool: CutPool, region: Polyhedron, passes: Sequence[Pass]) -> None:
        """The first of `passes` is a good one, whose cuts the LP starts with."""
        self.pool, self.frame, self._given = pool, pool.frame, region
        self.region, self._region_scale = pool.frame.scaled_region(region)
        self._width = len(region.lower)
        # For each row of the LP: its cut's place, or -1 for a row of the region.
        self._row_cut = np.full(len(region.row_lower), -1)
        self._row_scale = np.ones(len(region.row_lower))
        self._row_idle = np.zeros(len(region.row_lower), int)
        self._lp = LinearProgram(pool.cost, self._with_thetas(self.region), presolve="off")
        pool.add(passes)
        is_small = len(passes) * pool.groups <= _LEAST_DROPPED
        first = pool.thetas(np.zeros(self._width))[: None if is_small else 1]
        self._waiting = [np.flatnonzero(first > -np.inf)]
        self.multipliers = Multipliers(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0))
        """Those of the last minimum, in the model's own units."""

    def add(self, passes: Sequence[Pass]) -> bool:
        """Take on the passes' cuts. False if none raises the model where it touches."""
        pool, known, learnt = self.pool, len(self.pool.passes), False
        for k, (point, thetas) in enumerate(zip(*pool.add(passes), strict=True), known):
            before = pool.thetas(point)[:k].max(axis=0)
            new = np.flatnonzero(thetas > before + _NEW_CUT * (1 + np.abs(before)))
            self._waiting.append(k * pool.groups + new)
            learnt |= len(new) > 0
        return learnt

    def confine(self, region: Polyhedron) -> None:
        """Move to a region that has gained rows at its end."""
        known = len(self.region.row_lower)
        if len(region.row_lower) > known:
            self._given = region
            self.region, self._region_scale = self.frame.scaled_region(region)
            limits = self.region.row_lower[known:], self.region.row_upper[known:]
            self._lp.add_rows(self.region.A[known:], *limits)
            self._note_rows(np.full(len(limits[0]), -1), np.ones(len(limits[0])))

    def around(self, centre: Array, radius: Array | float) -> Box:
        """The decisions within so many of the frame's units of `centre`."""
        reach, region = radius * self.frame.units, self._given
        return Box(
            np.maximum(region.lower, centre - reach), np.minimum(region.upper, centre + reach)
        )

    def minimum(self, box: Box, slack: float, clock: Clock) -> MasterSolution:
        """The least value in the box, or up to `slack` under it, and what its duals prove."""
        self._drop_idle_cuts()
        x, value = self._by_simplex(box, slack, clock)
        duals = self._lp.duals
        self._row_idle = np.where(duals == 0, self._row_idle + 1, 0)
        is_cut, duals = self._row_cut >= 0, duals * self._row_scale
        self._keep_multipliers(self._row_cut[is_cut], duals[is_cut], duals[~is_cut])
        return MasterSolution(x, value, self.proven(x).value)

    def rough_minimum(self, centre: Array, box: Box, slack: float, clock: Clock) -> MasterSolution:
        """`minimum` for a master too large for the simplex method, from the cuts near `centre`."""
        if slack > _FINEST_BARRIER * self.frame.cost_unit:
            count = max(_FEWEST_CUTS, _CUTS_A_COLUMN * self._width // self.pool.groups)
            # The latest cuts may be low at the centre, but they are what keeps the minimum near it.
            places = self.pool.highest(self.frame.inward(centre), count, latest=count // 2)
            if (x := self.by_barrier(centre, box, places, None, slack, clock)) is not None:
                return MasterSolution(x, self.value_at(x), self.proven(x).value)
        return self.minimum(box, slack, clock)

    def by_barrier(
        self, centre: Array, box: Box, places: Array, metric: Array | None, gap: float, clock: Clock
    ) -> Array | None:
        """The minimiser of the cuts at these places, or None.

        With a `metric`, ½·dᵀ·metric·d is added for the move d from `centre`, in the frame.
        """
        pool, start = self.pool, self.frame.inward(centre)
        self._waiting = self._waiting[:1]
        rows, origin = pool.rows(places), np.append(start, pool.thetas(start).max(axis=0))
        region = self._program(box, rows).in_units(np.ones(len(origin)), origin)
        found = solve_by_barrier(pool.cost, region, gap / self.frame.cost_unit, clock, metric)
        if found is None:
            return None
        of_region, of_cuts = np.split(found.duals, [len(self.region.row_lower)])
        self._keep_multipliers(places, of_cuts * rows.scale, of_region)
        return self.placed(start + found.point[: self._width], box)

    def node_minimum(self, box: Box, local: Sequence[Pass], clock: Clock) -> MasterSolution:
        """The least value in a tree's box, with the total cuts of passes that hold only there."""
        self._add_waiting_cuts()
        first = len(self._row_cut)
        if local:
            rows, limits = map(np.array, zip(*map(self.pool.total, local), strict=True))
            scale = STEEP / np.maximum(np.abs(rows).max(axis=1), STEEP)
            self._add_rows(CutRows(sparse.csr_array(rows * scale[:, None]), limits * scale, scale))
            self._note_rows(np.full(len(local), -1), scale)
        try:
            x, value = self._by_simplex(box, 0.0, clock)
        finally:
            self._delete_rows(np.isin(np.arange(len(self._row_cut)), first + np.arange(len(local))))
        return MasterSolution(x, value, value)

    def integer_minimum(
        self, box: Box, integer: Array, gap: float, clock: Clock, most_nodes: int | None = None
    ) -> MasterSolution:
        """To within `gap`, in a frame that counts integers in ones. The bound is for the box."""
        pool = self.pool
        rows = pool.rows(pool.highest(np.zeros(self._width), len(pool.passes)))
        program = pool.cost, self._program(box, rows), np.pad(integer, (0, pool.groups))
        found = MixedProgram(*program, gap / self.frame.cost_unit, most_nodes=most_nodes).solve(
            clock
        )
        if found.point is None:
            raise MasterFailed(found.status)
        x = self.placed(found.point[: self._width], box)
        x[integer] = x[integer].round() + 0.0
        return MasterSolution(x, pool.value(found.value), pool.value(found.bound))

    def proven(self, x: Array) -> DualBound:
        """What the multipliers prove of the whole region. x should be near the minimum."""
        pool = self.pool
        return dual_bound(self.multipliers, pool.passes, pool.parts, self._given, x, self.frame)

    def prices(self, requirement_parts: Array) -> Prices:
        """A requirement's multiplier is the mean of those in its part's cuts, by their duals."""
        numbers, groups, weights, rows = self.multipliers
        prices = np.zeros(len(requirement_parts))
        for number, group, weight in (
            zip(numbers, groups, weights, strict=True) if len(prices) else ()
        ):
            if (coupling := self.pool.passes[number].coupling) is not None:
                prices += weight * coupling.prices * (requirement_parts == group)
        return Prices(np.abs(rows), prices)

    def value_at(self, x: Array) -> float:
        return self.pool.support(self.frame.inward(x))[0]

    def placed(self, point: Array, box: Box | None = None) -> Array:
        return self.frame.placed(point, *(box or (self._given.lower, self._given.upper)))

    def _by_simplex(self, box: Box, slack: float, clock: Clock) -> tuple[Array, float]:
        self._lp.set_bounds(np.arange(self._width), *map(self.frame.inward, box))
        while True:
            self._add_waiting_cuts()
            status = self._lp.solve(clock)
            if status is ProgramStatus.UNBOUNDED and self._queue_every_cut():
                continue
            _require_solved(status)
            solution = self._lp.point
            if not self._queue_violated(solution, slack):
                return self.placed(solution[: self._width], box), self.pool.value(self._lp.value)

    def _queue_violated(self, solution: Array, slack: float) -> bool:
        """Queue the highest cuts outside the LP, if they add over `slack` to this solution."""
        pool, (point, levels) = self.pool, np.split(solution, [self._width])
        excess = self._outside(point) - levels - _VIOLATED * (1 + np.abs(levels))
        if excess.max(axis=0, initial=0.0).sum() / pool.bundles <= slack / self.frame.cost_unit:
            return False
        # A vertex has a cut for each column and each group, so that many are worth a solve.
        count = min(len(excess), 1 + len(point) // pool.groups)
        numbers = np.argpartition(-excess, count - 1, axis=0)[:count]
        places = (numbers * pool.groups + np.arange(pool.groups)).ravel()
        self._waiting.append(places[excess.ravel()[places] > 0])
        return True

    def _queue_every_cut(self) -> bool:
        self._waiting.append(np.flatnonzero(self._outside(np.zeros(self._width)) > -np.inf))
        return len(self._waiting[-1]) > 0

    def _outside(self, point: Array) -> Array:
        """The pool's `thetas`, with minus infinity for the cuts that the LP has."""
        thetas = self.pool.thetas(point)
        thetas.ravel()[self._row_cut[self._row_cut >= 0]] = -np.inf
        return thetas

    def _drop_idle_cuts(self) -> None:
        idle = (self._row_idle >= _IDLE_SOLVES) & (self._row_cut >= 0)
        if idle.sum() >= _LEAST_DROPPED:
            self._delete_rows(idle & self._lp.basic_rows)  # The others would take the basis along.

    def _delete_rows(self, is_deleted: Array) -> None:
        if is_deleted.any():
            self._lp.delete_rows(np.flatnonzero(is_deleted))
            self._row_cut, self._row_scale, self._row_idle = (
                each[~is_deleted] for each in (self._row_cut, self._row_scale, self._row_idle)
            )

    def _add_waiting_cuts(self) -> None:
        places, self._waiting = np.concatenate([np.zeros(0, int), *self._waiting]), []
        if len(places):
            self._add_rows(rows := self.pool.rows(places))
            self._note_rows(places, rows.scale)

    def _add_rows(self, rows: CutRows) -> None:
        try:
            self._lp.add_rows(rows.A, rows.lower, np.full(len(rows.lower), math.inf))
        except FloatingPointError as error:
            raise MasterFailed(ProgramStatus.FAILED) from error

    def _note_rows(self, places: Array, scale: Array) -> None:
        self._row_cut = np.append(self._row_cut, places)
        self._row_scale = np.append(self._row_scale, scale)
        self._row_idle = np.append(self._row_idle, np.zeros(len(places), int))

    def _keep_multipliers(self, places: Array, of_cuts: Array, of_region: Array) -> None:
        is_used = of_cuts > 0
        rows = of_region * self._region_scale * self.frame.cost_unit
        cuts = np.divmod(places[is_used], max(self.pool.groups, 1))
        self.multipliers = Multipliers(*cuts, of_cuts[is_used], rows)

    def _program(self, box: Box, rows: CutRows) -> Polyhedron:
        region = self._with_thetas(self.region.within(*map(self.frame.inward, box)))
        return region.with_floors(rows.A, rows.lower)

    def _with_thetas(self, region: Polyhedron) -> Polyhedron:
        free = np.full(self.pool.groups, np.inf)
        return region.with_columns(-free, free)


def _require_solved(status: ProgramStatus) -> None:
    if status is not ProgramStatus.OPTIMAL:
        raise MasterFailed(status)
