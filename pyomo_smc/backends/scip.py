"""A MIP in SCIP that gains rows while it is solved, and can be paused and resumed."""

from __future__ import annotations

import math
import queue
import weakref
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import Expr, ExprCons, Term

from pyomo_smc.backends.contract import ProgramResult, ProgramStatus, leaking_columns
from pyomo_smc.limits import Clock, Status, Stop, in_background
from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.problem import Array
from pyomo_smc.work import root_work, tree_work

_TOLERANCE = 1e-7
"""The finest at which SCIP can still tighten its LP solver's, as it does in trouble."""
_PARAMETERS = {
    "numerics/feastol": _TOLERANCE,
    "numerics/epsilon": 1e-10,
    "numerics/sumepsilon": 1e-8,
    "numerics/dualfeastol": _TOLERANCE,
    # These reason from the rows that are known so far, as if there were no more.
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "misc/usesymmetry": 0,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
    "presolving/maxrestarts": 0,
    # Full strong branching on hundreds of columns takes longer than the nodes that it saves.
    "branching/relpscost/maxreliable": 1.0,
    "branching/relpscost/initcand": 10,
    # Dense cuts make these take seconds at the root, where nothing else can get a turn.
    "separating/aggregation/maxroundsroot": 8,
    "heuristics/farkasdiving/freq": -1,
    "misc/catchctrlc": False,
}
_INFINITY = 1e20
_WINDING_DOWN = 0.5
"""Seconds that a stop waits for SCIP, which is then left to end on its own."""
_PAUSED = ("userinterrupt", "totalnodelimit", "timelimit", "duallimit")
_LAST = -9_000_000
"""A priority after all of SCIP's own checks, so that a point is integer and meets every row."""

Judge = Callable[[Array], list[Polyhedron]]
"""Rows that hold for every solution and cut this integer point off. None, to accept it."""


class LazyProgram:
    """Minimises cost·z over the integer points of `region` that a `Judge` accepts."""

    def __init__(self, cost: Array, region: Polyhedron, integer: Array) -> None:
        self._model = model = pyscipopt.Model()
        self._cost, self._integer = cost, integer
        model.hideOutput()
        model.setParams(_PARAMETERS)
        self._columns = [
            model.addVar(vtype="I" if is_integer else "C", lb=_side(low), ub=_side(high), obj=price)
            for price, low, high, is_integer in zip(
                cost, region.lower, region.upper, integer, strict=True
            )
        ]
        self._terms = [Term(column) for column in self._columns]
        self._handler = _Handler(weakref.proxy(self))
        model.includeConshdlr(
            self._handler, "judge", "", enfopriority=_LAST, chckpriority=_LAST, needscons=False
        )
        self._sums: list[tuple[Any, Array]] = []
        self._judge: Judge | None = None
        self._waiting: list[Polyhedron] = []
        self._suggested: Array | None = None
        self._last_suggested: Array | None = None
        self._error: BaseException | None = None
        self._size, self._has_searched = len(cost), False
        self._cutoff = math.inf
        self.add(region)

    @property
    def nodes(self) -> int:
        return int(self._model.getNTotalNodes())

    @property
    def next_work(self) -> float:
        """Of the root, which cannot be cut into slices."""
        size = self._size + sum(rows.A.nnz for rows in self._waiting)
        return 0.0 if self._has_searched else root_work(size)

    def add(self, rows: Polyhedron) -> None:
        A = rows.A
        self._size += A.nnz + A.shape[0]
        for i, (lower, upper) in enumerate(zip(rows.row_lower, rows.row_upper, strict=True)):
            span = slice(A.indptr[i], A.indptr[i + 1])
            terms = (self._terms[j] for j in A.indices[span].tolist())
            expression = Expr(dict(zip(terms, A.data[span].tolist(), strict=True)))
            if np.isfinite([lower, upper]).any():
                row = ExprCons(expression, _side(lower), _side(upper))
                self._model.addCons(row)

    def branch_first_on_sum(self, columns: Array) -> None:
        """Of these integer columns."""
        model = self._model
        total = model.addVar(vtype="I", lb=None)
        model.addCons(pyscipopt.quicksum(self._columns[j] for j in columns) == total)
        model.markDoNotAggrVar(total)
        model.markDoNotMultaggrVar(total)
        model.chgVarBranchPriority(total, 1)
        self._sums.append((total, columns))

    def defer(self, rows: list[Polyhedron]) -> None:
        """Add these as soon as SCIP can take them."""
        self._waiting += rows

    def prune(self, cutoff: float) -> None:
        """From now on, only solutions that cost less than this are wanted."""
        self._cutoff = min(cutoff, self._cutoff)
        if self._is_listening and self._cutoff < self._model.getObjlimit():
            self._model.setObjlimit(self._cutoff)

    def suggest(self, z: Array) -> None:
        """A solution, for the heuristics that search near one."""
        self._suggested = self._last_suggested = z

    def pause(self) -> None:
        """For a judge: `solve` is to return soon."""
        if self._is_listening:
            self._model.interruptSolve()

    def solve(self, judge: Judge, enough: float, nodes: int, clock: Clock) -> ProgramResult:
        """Go on for so many nodes, or until the bound is `enough`. The judge has the points."""
        model, before = self._model, (self._pivots, self.nodes)
        seconds = model.getSolvingTime() + max(clock.remaining, 1e-3)
        limits = {
            "dual": min(enough, _INFINITY),
            "time": min(seconds, _INFINITY),
            "totalnodes": self.nodes + nodes,
        }
        model.setParams({f"limits/{name}": value for name, value in limits.items()})
        self._flush()
        self._offer()
        at_root, self._has_searched = self.next_work, True
        self._search(judge, clock)
        clock.count(
            max(tree_work(self._pivots - before[0], self.nodes - before[1], self._size), at_root)
        )
        bound = model.getDualbound()
        bound = math.copysign(math.inf, bound) if model.isInfinity(abs(bound)) else bound
        status = ProgramStatus.UNFINISHED if model.getStatus() in _PAUSED else ProgramStatus.OPTIMAL
        return ProgramResult(status, bound=bound)

    @property
    def _is_listening(self) -> bool:
        """SCIP may ask for a verdict between two stages, where it takes no orders."""
        return self._model.getStage() != pyscipopt.SCIP_STAGE.INITSOLVE

    @property
    def _pivots(self) -> int:
        is_solving = self._model.getStage() >= pyscipopt.SCIP_STAGE.SOLVING
        return (
            int(self._model.getNLPIterations() + self._model.getNStrongbranchLPIterations())
            if is_solving
            else 0
        )

    def _search(self, judge: Judge, clock: Clock) -> None:
        """SCIP gets a thread of its own, as no exception can pass through its callbacks.

        The judge stays on this thread, where Ctrl-C arrives.
        """
        points: queue.SimpleQueue[Array | None] = queue.SimpleQueue()
        verdicts: queue.SimpleQueue[list[Polyhedron]] = queue.SimpleQueue()

        def ask(z: Array) -> list[Polyhedron]:
            points.put(z)
            rows = verdicts.get()
            if self._error is not None:
                raise self._error
            return rows

        self._judge = ask
        searching = in_background(lambda: self._model.optimizeNogil())
        searching.add_done_callback(lambda _: points.put(None))
        try:
            while True:
                with suppress(queue.Empty):
                    if (z := points.get(timeout=0.05)) is None:
                        break
                    verdicts.put(judge(z))
                clock.check()
        except BaseException as error:
            self._error = error
            verdicts.put([])
            with suppress(Exception):  # SCIP refuses between its stages.
                self.pause()
            wait([searching], timeout=_WINDING_DOWN)
            raise
        finally:
            self._judge = None
        if self._error is not None:
            raise self._error
        if (failure := searching.exception()) is not None:
            raise Stop(
                Status.STALLED,
                f"Branch-and-cut failed ({failure}). The usual cause is a very large big-M.",
            ) from failure

    def _offer(self) -> None:
        if self._suggested is not None:
            model, z, self._suggested = self._model, self._suggested, None
            solution = model.createOrigSol()
            for column, value in zip(self._columns, z.tolist(), strict=True):
                model.setSolVal(solution, column, value)
            for total, columns in self._sums:
                model.setSolVal(solution, total, z[columns].sum())
            if model.getStage() == pyscipopt.SCIP_STAGE.PROBLEM:
                model.addSol(solution)
            else:
                model.trySol(solution, printreason=False)

    def verdict(self, solution: Any, may_add: bool) -> Any:
        """An exception cannot pass through SCIP, so it is kept for `solve` to raise."""
        model, results = self._model, pyscipopt.SCIP_RESULT
        refusal = results.CUTOFF if may_add else results.INFEASIBLE
        if self._judge is None or self._error is not None:
            return results.FEASIBLE if self._error is None else refusal
        try:
            if not self._waiting:
                z = np.array([model.getSolVal(solution, column) for column in self._columns])
                if not may_add and self._cost @ z >= self._cutoff:
                    return results.FEASIBLE if self._is_suggested(z) else refusal
                self._waiting = self._judge(z)
                if not self._waiting:
                    return self._unless_leaking(z, may_add)
            if not may_add:
                self.pause()
                return refusal
            self._flush()
            return results.CONSADDED
        except BaseException as error:
            self._error = error
            self.pause()
            return refusal

    def _unless_leaking(self, z: Array, may_branch: bool) -> Any:
        """A column that SCIP takes for an integer can still carry a big-M's worth of cost."""
        model, results = self._model, pyscipopt.SCIP_RESULT
        for j in leaking_columns(z, self._integer).tolist():
            if not may_branch:
                return results.INFEASIBLE
            column = model.getTransformedVar(self._columns[j])
            if column.isActive() and column.getLbLocal() < column.getUbLocal():
                model.branchVarVal(column, float(round(z[j])))
                return results.BRANCHED
        return results.FEASIBLE

    def _is_suggested(self, z: Array) -> bool:
        return self._last_suggested is not None and np.allclose(z, self._last_suggested)

    def _flush(self) -> None:
        """Add the rows that were found while SCIP only wanted a verdict."""
        waiting, self._waiting = self._waiting, []
        for rows in waiting:
            self.add(rows)


class _Handler(pyscipopt.Conshdlr):
    def __init__(self, program: LazyProgram) -> None:
        self._program = program

    def conscheck(self, constraints: Any, solution: Any, *flags: bool) -> dict[str, Any]:
        return {"result": self._program.verdict(solution, may_add=False)}

    def consenfolp(self, *arguments: Any) -> dict[str, Any]:
        return {"result": self._program.verdict(None, may_add=True)}

    def consenfops(self, *arguments: Any) -> dict[str, Any]:
        return {"result": pyscipopt.SCIP_RESULT.SOLVELP}

    def conslock(self, *arguments: Any) -> None:
        """Dual reductions are off, and a heuristic that rounds the wrong way is only refused."""


def _side(limit: float) -> float | None:
    return float(limit) if math.isfinite(limit) else None
