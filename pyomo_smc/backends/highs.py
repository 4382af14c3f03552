"""Linear programs given as arrays, held and re-solved by HiGHS."""

from __future__ import annotations

import threading
import traceback
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeAlias

import highspy
import numpy as np
from scipy import sparse

from pyomo_smc.backends.contract import ProgramStatus
from pyomo_smc.limits import Clock
from pyomo_smc.polyhedra import Polyhedron, scaled_rows
from pyomo_smc.problem import Array
from pyomo_smc.work import simplex_work

LP_OPTIONS = {
    "output_flag": False,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
_QUICK_NONZEROS = 50_000

DUAL_SIMPLEX, PRIMAL_SIMPLEX = 1, 4
RETRIES: tuple[dict[str, Any], ...] = (
    # A stale basis can stall the simplex, and presolve can leave the status undecided.
    {"presolve": "off", "simplex_strategy": DUAL_SIMPLEX},
    # The dual can lose its digits on a visit to a limit of 1e13. The primal stays feasible.
    {"presolve": "off", "simplex_strategy": PRIMAL_SIMPLEX},
    # Along hundreds of periods with losses, neither may manage to prove infeasibility.
    {"presolve": "on", "simplex_strategy": DUAL_SIMPLEX},
)
"""HiGHS's options for an LP that it left undecided, tried in turn and each from no basis."""
Basis: TypeAlias = highspy.HighsBasis
_Model = highspy.HighsModelStatus
_STATUSES = {
    _Model.kOptimal: ProgramStatus.OPTIMAL,
    _Model.kModelEmpty: ProgramStatus.OPTIMAL,
    _Model.kInfeasible: ProgramStatus.INFEASIBLE,
    _Model.kUnbounded: ProgramStatus.UNBOUNDED,
    _Model.kTimeLimit: ProgramStatus.UNFINISHED,
    _Model.kIterationLimit: ProgramStatus.UNFINISHED,
}


_per_thread = threading.local()


@contextmanager
def scheduler_left_as_found() -> Iterator[None]:
    """Surrounds every run of HiGHS, so that it leaves no scheduler behind.

    A thread's first run starts one and fixes its size. After that a run that asks for another
    size fails, and one in a forked child can wait for ever on threads that the child lacks.
    """
    if not hasattr(_per_thread, "starter"):
        starter = highspy.Highs()
        starter.silent()
        starter.setOptionValue("threads", 1)  # This size starts no thread, so it is cheap.
        _per_thread.starter = starter
    # An empty run fails only if the user has a larger scheduler, which then serves us too.
    is_ours = _per_thread.starter.run() != highspy.HighsStatus.kError
    try:
        yield
    finally:
        if is_ours and not _is_in_highs_callback():
            highspy.Highs.resetGlobalScheduler(True)


def _is_in_highs_callback() -> bool:
    """The user's own run would crash without its scheduler, which may have one thread too."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return highspy.Highs.__module__ in modules


class LinearProgram:
    """Minimises cost·x over a polyhedron. Each solve starts from the last one's basis."""

    def __init__(self, cost: Array, region: Polyhedron, **highs_options: Any) -> None:
        self.highs = highspy.Highs()
        self.set_options(**LP_OPTIONS | highs_options)
        self.add_columns(cost, region.lower, region.upper)
        self.add_rows(region.A, region.row_lower, region.row_upper)

    def set_options(self, **highs_options: Any) -> None:
        for name, value in highs_options.items():
            self.highs.setOptionValue(name, value)

    def add_columns(self, cost: Array, lower: Array, upper: Array) -> None:
        first = self.highs.getNumCol()
        self.highs.addVars(len(cost), lower, upper)
        self.set_costs(first + np.arange(len(cost)), cost)

    def add_rows(self, rows: sparse.csr_array, lower: Array, upper: Array) -> None:
        status = self.highs.addRows(
            len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data
        )
        if status == highspy.HighsStatus.kError:
            raise FloatingPointError("HiGHS refused a row: its numbers are too large")

    def delete_rows(self, rows: Array) -> None:
        self.highs.deleteRows(len(rows), rows.astype(np.int32))

    def set_costs(self, columns: Array, cost: Array) -> None:
        self.highs.changeColsCost(len(columns), columns, cost)

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self.highs.changeColsBounds(len(columns), columns, lower, upper)

    def set_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None:
        self.highs.changeRowsBounds(len(rows), rows, lower, upper)

    def start_from(self, basis: Basis) -> None:
        """Of an LP of the same shape. HiGHS ignores any other."""
        self.highs.setBasis(basis)

    @property
    def basis(self) -> Basis:
        return self.highs.getBasis()

    def solve(self, clock: Clock | None = None) -> ProgramStatus:
        """Raises `Stop` at the time limit. The pivots are counted as the clock's work."""
        clock = clock or Clock()
        self._run(clock)
        for options in RETRIES:
            if self.highs.getModelStatus() not in _STATUSES:
                self.highs.clearSolver()
                self.set_options(**options)
                self._run(clock)
                self.set_options(**RETRIES[0])
        clock.check()
        return _STATUSES.get(self.highs.getModelStatus(), ProgramStatus.FAILED)

    def _run(self, clock: Clock) -> None:
        """Python cannot hear Ctrl-C from inside HiGHS, so a long solve gets its own thread."""
        highs = self.highs
        # HiGHS's own clock adds up over re-solves.
        self.set_options(time_limit=highs.getRunTime() + max(clock.remaining, 1e-3))
        nonzeros = highs.getNumNz()
        if nonzeros > _QUICK_NONZEROS and threading.current_thread() is threading.main_thread():
            self._run_aside()
        else:
            self._run_here()
        pivots = max(highs.getInfoValue("simplex_iteration_count")[1], 0)
        clock.count(simplex_work(pivots, nonzeros + highs.getNumRow() + highs.getNumCol()))

    def _run_aside(self) -> None:
        with ThreadPoolExecutor(1) as thread:
            try:
                running = thread.submit(self._run_here)
                while not wait([running], timeout=0.1).done:
                    pass
            except KeyboardInterrupt:
                self.set_options(time_limit=0.0)
                raise

    def _run_here(self) -> None:
        with scheduler_left_as_found():
            self.highs.run()

    @property
    def value(self) -> float:
        return float(self.highs.getObjectiveValue())

    @property
    def point(self) -> Array:
        return np.array(self.highs.getSolution().col_value)

    @property
    def reduced_costs(self) -> Array:
        return np.array(self.highs.getSolution().col_dual)

    @property
    def basic_rows(self) -> Array:
        is_basic, basics = np.zeros(self.highs.getNumRow(), bool), self.highs.getBasicVariables()[1]
        is_basic[-1 - basics[basics < 0]] = True
        return is_basic

    @property
    def duals(self) -> Array:
        return np.array(self.highs.getSolution().row_dual)


def distance_program(region: Polyhedron, x: Array) -> LinearProgram:
    """Minimises the sum of distances from x. Its first columns are the point."""
    n = len(x)
    program = LinearProgram(np.zeros(n), scaled_rows(region))
    program.add_columns(np.ones(2 * n), np.zeros(2 * n), np.full(2 * n, np.inf))
    identity = sparse.identity(n)
    program.add_rows(sparse.csr_array(sparse.hstack([identity, identity, -identity])), x, x)
    return program


def nearest_point(region: Polyhedron, x: Array) -> Array | None:
    """The point of the region with the least sum of distances from x, or None if it is empty."""
    program = distance_program(region, x)
    if program.solve() is not ProgramStatus.OPTIMAL:
        return None
    return np.clip(program.point[: len(x)], region.lower, region.upper)
