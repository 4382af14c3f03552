"""Mixed-integer programs in HiGHS, solved a slice of work at a time."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_smc.backends import mip_host
from pyomo_smc.backends.contract import ProgramResult, ProgramStatus, leaking_columns
from pyomo_smc.backends.highs import LP_OPTIONS, LinearProgram
from pyomo_smc.backends.hosts import Host
from pyomo_smc.limits import Clock
from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.problem import Array
from pyomo_smc.work import MIP_START, mip_events

_SLICE = 0.05
_LEAST_GAP, _FEASIBLE = 1e-9, 1e-10
_LEAK = 1e-7
"""A rounded point that costs this share of its terms more than HiGHS said had a leak."""
_OPTIONS = LP_OPTIONS | {"threads": 1, "mip_rel_gap": 0.0, "mip_feasibility_tolerance": 1e-8}
_STATUSES = {
    "kOptimal": ProgramStatus.OPTIMAL,
    "kInfeasible": ProgramStatus.INFEASIBLE,
    "kUnbounded": ProgramStatus.UNBOUNDED,
    "kUnboundedOrInfeasible": ProgramStatus.UNBOUNDED,
    "kSolutionLimit": ProgramStatus.UNFINISHED,  # HiGHS's word for the node limit.
}


class _Box(NamedTuple):
    lower: Array
    upper: Array
    bound: float


class MixedProgram:
    """Minimises cost·z over the points of `region` that are integral where `integer` is true.

    Its points are exactly integral, with the other columns solved again as an LP. If that costs
    more than HiGHS said, a big-M leaked, and both sides of the leaking column are searched.
    """

    def __init__(
        self,
        cost: Array,
        region: Polyhedron,
        integer: Array,
        gap: float = 0.0,
        *,
        start: Array | None = None,
        most_nodes: int | None = None,
        runs_ahead: bool = False,
    ) -> None:
        """`start` gives the first columns of a point, among them every integer one.

        If it `runs_ahead`, each slice is worked on another core before it is asked for.
        """
        self._cost, self._region, self._integer = cost, region, integer
        self._gap, self._start, self._runs_ahead = max(gap, _LEAST_GAP), start, runs_ahead
        self._options = _OPTIONS | {"mip_abs_gap": self._gap}
        if most_nodes is not None:
            self._options |= {"mip_max_nodes": most_nodes}
        self._boxes = [_Box(region.lower, region.upper, -math.inf)]
        """Those still to search. HiGHS works on the last."""
        self._closed_bound = math.inf
        self._search: tuple[Host, int] | None = None
        self._latest: Array | None = None
        """HiGHS's best point in its box."""
        self._is_latest_rounded = False
        self._lp: LinearProgram | None = None
        self._point: Array | None = None
        self._status, self._value = ProgramStatus.OPTIMAL, math.inf

    @property
    def is_over(self) -> bool:
        return not self._boxes

    @property
    def result(self) -> ProgramResult:
        bound = min([self._closed_bound, *(box.bound for box in self._boxes)])
        status = ProgramStatus.UNFINISHED if self._boxes else self._status
        if status is ProgramStatus.OPTIMAL and self._point is None:
            status = ProgramStatus.INFEASIBLE if bound == math.inf else ProgramStatus.FAILED
        return ProgramResult(status, self._point, self._value, bound)

    @property
    def unrounded(self) -> Array | None:
        """After a stop, a point that HiGHS found too late for `result`."""
        return None if self._is_latest_rounded else self._latest

    def solve(self, clock: Clock, most_work: float = math.inf) -> ProgramResult:
        enough = clock.work + most_work
        try:
            while not self.is_over and clock.work < enough:
                self.advance(clock)
        finally:
            self.close()
        return self.result

    def advance(self, clock: Clock) -> ProgramResult:
        """Do one slice of work. The search then waits, until the next call or `close`."""
        try:
            kind, state = self._next_slice(clock)
        except BaseException:
            if self._search is not None:
                self._search[0].kill()
            self.close()
            raise
        clock.count(state["work"])
        if kind == "end":
            self.close()
            self._end_box(state, clock)
        else:
            box = self._boxes.pop()
            self._boxes.append(box._replace(bound=max(box.bound, state["bound"])))
            self._round_latest(clock)
        return self.result

    def close(self) -> None:
        search, self._search = self._search, None
        if search is not None:
            search[0].end(search[1])

    def _next_slice(self, clock: Clock) -> tuple[str, dict[str, Any]]:
        is_paused = self._search is not None
        if self._search is None:
            host, self._latest = Host.of_this_thread(), None
            self._search = host, host.start(self._job(self._boxes[-1]))
            clock.count(MIP_START)
        host, number = self._search
        if is_paused or self._runs_ahead:
            host.send((number, mip_host.GO))
        while (reply := host.receive(number, clock))[0] == "point":
            self._latest, self._is_latest_rounded = reply[1]["point"], False
        return reply

    def _job(self, box: _Box) -> dict[str, Any]:
        region, A = self._region, self._region.A
        limits = region.row_lower, region.row_upper
        return {
            "cost": self._cost,
            "bounds": box[:2],
            "rows": (A.shape[0], *limits, A.nnz, A.indptr, A.indices, A.data),
            "integer": self._integer,
            "start": self._start,
            "options": self._options,
            "event_work": mip_events(A.nnz + sum(A.shape)),
            "slice": _SLICE,
        }

    def _end_box(self, state: dict[str, Any], clock: Clock) -> None:
        status = _STATUSES.get(state["status"], ProgramStatus.FAILED)
        self._round_latest(clock)
        box, point = self._boxes.pop(), self._latest
        if status is ProgramStatus.INFEASIBLE:
            return
        if status in (ProgramStatus.OPTIMAL, ProgramStatus.UNFINISHED):
            box = box._replace(bound=max(box.bound, state["bound"]))
        if status is not ProgramStatus.OPTIMAL:
            self._status = status
        elif point is not None:
            allowed = self._gap + _LEAK * (np.abs(self._cost) @ np.abs(point))
            leaks = leaking_columns(point.clip(box.lower, box.upper), self._integer)
            if self._value > box.bound + allowed and len(leaks):
                is_split = np.arange(len(point)) == leaks[0]
                above = box._replace(lower=np.where(is_split, np.ceil(point), box.lower))
                below = box._replace(upper=np.where(is_split, np.floor(point), box.upper))
                self._boxes += [above, below]
                return
        self._closed_bound = min(self._closed_bound, box.bound)

    def _round_latest(self, clock: Clock) -> None:
        if self._latest is None or self._is_latest_rounded:
            return
        point = self._completed(self._latest, clock)
        self._is_latest_rounded = True
        if point is not None and (value := float(self._cost @ point)) < self._value:
            self._point, self._value = point, value

    def _completed(self, point: Array, clock: Clock) -> Array | None:
        """The best point with these integers, to an LP's tolerances."""
        region, columns = self._region, np.flatnonzero(self._integer)
        rounded = np.where(self._integer, point.round() + 0.0, point)
        activity = region.A @ rounded
        excess = np.maximum(activity - region.row_upper, region.row_lower - activity)
        if self._integer.all() and excess.max(initial=0.0) <= _FEASIBLE:
            return rounded
        self._lp = self._lp or LinearProgram(self._cost, region)
        self._lp.set_bounds(columns, rounded[columns], rounded[columns])
        if self._lp.solve(clock) is not ProgramStatus.OPTIMAL:
            return None
        return np.where(self._integer, rounded, self._lp.point)


def solve_program(
    cost: Array, region: Polyhedron, integer: Array, clock: Clock, gap: float = 0.0
) -> ProgramResult:
    """An LP or a MIP, from start to end."""
    if integer.any():
        return MixedProgram(cost, region, integer, gap).solve(clock)
    lp = LinearProgram(cost, region)
    if (status := lp.solve(clock)) is not ProgramStatus.OPTIMAL:
        return ProgramResult(status)
    return ProgramResult(status, lp.point, lp.value, lp.value)
