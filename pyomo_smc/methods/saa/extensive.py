"""Solving a sample as its extensive form. HiGHS proposes and bounds; the oracle evaluates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_smc.backends.contract import ProgramStatus
from pyomo_smc.backends.highs import Basis, LinearProgram
from pyomo_smc.backends.mip import MixedProgram
from pyomo_smc.limits import STOPS, Clock
from pyomo_smc.methods.run import PRECISION, Prices
from pyomo_smc.methods.saa.contract import SampleSolver, no_integer_decision
from pyomo_smc.methods.saa.duality import linear_bound
from pyomo_smc.methods.saa.passes import Passes
from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.presolve.extensive import SampleProgram, sample_program, with_cvar
from pyomo_smc.presolve.units import Units, typical_entries
from pyomo_smc.problem import Array, Problem
from pyomo_smc.risk import CVaR
from pyomo_smc.uncertainty.sampling import Chunk, Sample
from pyomo_smc.work import simplex_work

_CEILINGS = (1e4, 1e7, math.inf)
"""Penalties are lowered to each of these in turn, in units of cost, until that changes nothing.
One that is never paid then costs no accuracy."""
_PIVOTS_A_ROW, _MORE_PIVOTS = 0.5, 8
"""An LP is expected to take so many pivots, and gives up its turn after so many times that."""
_LONG_LP = 0.5
_MEAN_VALUE_NODES, _MEAN_VALUE_WORK = 20, 0.7


@dataclass(frozen=True, eq=False)
class ExtensiveForm:
    """Writes out the samples of one problem."""

    problem: Problem
    units: Units
    risk: CVaR | None
    batch_size: int
    """The oracle's: a sample's scenarios can depend on how many are drawn at a time."""
    column_parts: Array | None = None
    """The part of the cost that each y is in, for samples that are weighted by part."""
    runs_ahead: bool = False
    """Whether another core may work on a MIP while other solvers take their turn."""

    def size(self, scenarios: float) -> tuple[float, float]:
        """The rows of a sample's form, and its nonzeros plus rows plus columns."""
        problem = self.problem
        rows = len(problem.h) + (self.risk is not None)
        each = max(problem.W.nnz + problem.T.nnz, len(problem.random)) + rows + len(problem.q)
        first = problem.A.nnz + sum(problem.A.shape)
        return len(problem.b) + scenarios * rows, first + scenarios * each

    def expected_work(self, scenarios: float) -> float:
        """Of a sample's LP."""
        rows, size = self.size(scenarios)
        return simplex_work(_PIVOTS_A_ROW * rows, size)

    def scenarios(self, sample: Sample, chunks: Sequence[Chunk]) -> tuple[Array, Array]:
        """The random entries of these chunks, and weights that make their sum a mean."""
        uncertainty = self.problem.uncertainty
        share = sum(chunk.size for chunk in chunks) / sample.size
        batches = [b for c in chunks for b in sample.batches(uncertainty, c, self.batch_size)]
        entries = np.vstack([self.problem.random.values(batch.outcomes) for batch in batches])
        return entries, np.concatenate([batch.weights for batch in batches]) / share

    def program(
        self, sample: Sample, chunks: Sequence[Chunk], region: Polyhedron, ceiling: float
    ) -> SampleProgram:
        entries, weights = self.scenarios(sample, chunks)
        factors = None
        if weights.ndim == 2:
            assert self.column_parts is not None
            factors = len(weights) * weights[:, np.append(self.column_parts, -1)]
            weights = np.full(len(weights), 1 / len(weights))
        return self._written(entries, weights, region, ceiling, factors)

    def mean_value_decision(self, region: Polyhedron, gap: float, clock: Clock) -> Array | None:
        """What a short search finds for the mean outcome alone."""
        entries = typical_entries(self.problem)[None]
        program = self._written(entries, np.ones(1), region, _CEILINGS[0], None)
        gap /= program.frame.cost_unit
        mip = MixedProgram(*_scaled(program), program.integer, gap, most_nodes=_MEAN_VALUE_NODES)
        point = mip.solve(clock, _MEAN_VALUE_WORK).point
        return None if point is None else _decision(program, point, len(region.lower))

    def _written(
        self,
        entries: Array,
        weights: Array,
        region: Polyhedron,
        ceiling: float,
        factors: Array | None,
    ) -> SampleProgram:
        program = sample_program(
            self.problem, self.units, region, entries, weights, ceiling, factors
        )
        if self.risk is None or len(region.lower) == len(self.problem.c):
            return program
        return with_cvar(program, self.problem.c, weights, self.risk)


class Extensive(SampleSolver):
    """The LP, and then the MIP a slice at a time. It stalls with its gap open if HiGHS fails."""

    activity = "the extensive form"

    def __init__(
        self,
        passes: Passes,
        start: Array,
        first_decrease: float | None,
        form: ExtensiveForm,
        most_nodes: int | None = None,
    ) -> None:
        super().__init__(passes, start, first_decrease)
        self._form, self._most_nodes = form, most_nodes
        self._ceilings = list(_CEILINGS)
        self._program: SampleProgram | None = None
        """Once its relaxation is solved, and while it has integers to search."""
        self._mip: MixedProgram | None = None
        self.relaxed_decision: Array | None = None
        self.basis: Basis | None = None
        """For the LP to start from, and then its own."""
        self._mip_gap, self._proposed = 0.0, math.inf
        rows, self._size = form.size(passes.share * passes.sample.size)
        self._pivots = _PIVOTS_A_ROW * (rows + len(start))
        self.next_work = simplex_work(self._pivots, self._size)

    @property
    def stalled(self) -> bool:
        is_closed = self.passes.upper - self.passes.lower <= PRECISION * self.passes.magnitude
        return is_closed or (self._program is None and not self._ceilings)

    def step(self, goal: float) -> None:
        passes = self.passes
        if passes.is_whole and not (passes.made or passes.cause) and self._is_start_useful:
            passes.at_rounded(self._start)  # So that an early stop has a decision to return.
            if passes.made:
                return
        if self._program is None:
            self._solve_relaxation()
        else:
            self._search(self._program, goal)

    def replicates(self, first_decrease: float) -> list[SampleSolver]:
        arguments = self._start, first_decrease, self._form, self._most_nodes
        return [Extensive(own, *arguments) for own in self.passes.replicates()]

    def close(self) -> None:
        if self._mip is not None:
            self._mip.close()
        self._mip = None

    @property
    def _is_start_useful(self) -> bool:
        """With no second stage, HiGHS rounds as soon as a dive would."""
        is_first = len(self._ceilings) == len(_CEILINGS)
        return is_first and (self._oracle.parts.size > 0 or self._columns.is_integral(self._start))

    def _solve_relaxation(self) -> None:
        """The bound is what the duals prove."""
        passes, run = self.passes, self._run
        program = self._form.program(passes.sample, passes.chunks, run.region, self._ceilings[0])
        if program.integer.any() and passes.lower > -math.inf and self.next_work > _LONG_LP:
            self._take(program, is_last=not program.is_relaxed)  # HiGHS would solve the LP again.
            return
        frame, most = program.frame, int(min(100 + _MORE_PIVOTS * self._pivots, 2**31 - 1))
        try:
            lp = LinearProgram(*_scaled(program), simplex_iteration_limit=most)
        except FloatingPointError:
            self._ceilings.pop(0)
            return
        if self.basis is not None:
            lp.start_from(self.basis)
        if (status := lp.solve(run.clock)) is ProgramStatus.UNFINISHED:
            self._pivots *= _MORE_PIVOTS
            self.next_work = simplex_work(self._pivots, self._size)
            return
        self._take(program, not program.is_relaxed or status is ProgramStatus.INFEASIBLE)
        if status is not ProgramStatus.OPTIMAL:
            self._program = None
            return
        self.basis = lp.basis
        z = frame.placed(lp.point, program.region.lower, program.region.upper)
        duals = lp.duals * frame.row_factors(program.region) * frame.cost_unit
        cost = program.constant + float(program.cost @ z), program.cost, np.abs(program.cost)
        self._prove(linear_bound(*cost, duals, program.region, z, frame).value)
        if passes.is_whole:
            run.prices = Prices(np.abs(duals[: len(run.region.row_lower)]))
        self.relaxed_decision = x = z[: len(self._start)].copy()
        if self._program is None:
            passes.at(x)
        elif passes.is_whole and (self._oracle.parts.size or self._columns.is_integral(x)):
            passes.at_rounded(x)

    def _take(self, program: SampleProgram, is_last: bool) -> None:
        self._ceilings, self.next_work = [] if is_last else self._ceilings[1:], 0.0
        self._program = program if program.integer.any() else None

    def _search(self, program: SampleProgram, goal: float) -> None:
        passes, frame = self.passes, program.frame
        magnitude = min(passes.magnitude, abs(self.lower) + self._oracle.cost_unit)
        gap = max(goal if goal < math.inf else 0.0, PRECISION * magnitude) / 2
        if self._mip is None:
            self._mip, self._mip_gap, self._proposed = self._new_mip(program, gap), gap, math.inf
        mip = self._mip
        try:
            found = mip.advance(self._run.clock)
        except STOPS:
            late = mip.unrounded if mip.unrounded is not None else mip.result.point
            if late is not None and passes.is_whole:
                self._run.unevaluated = _decision(program, late, len(self._start))
            raise
        if found.status is ProgramStatus.INFEASIBLE and passes.incumbent is None:
            raise no_integer_decision()
        if found.status in (ProgramStatus.OPTIMAL, ProgramStatus.UNFINISHED):
            self._prove(program.constant + frame.cost_unit * found.bound)
        if found.point is not None and found.value < self._proposed:
            self._proposed = found.value
            self._evaluate(_decision(program, found.point, len(self._start)))
        if mip.is_over:
            self.close()
            is_reached = passes.upper - passes.lower <= 2 * self._mip_gap
            if not (is_reached and self._mip_gap > PRECISION * magnitude):
                self._program = None
            if found.status is ProgramStatus.UNFINISHED:
                self._program, self._ceilings = None, []

    def _evaluate(self, x: Array) -> None:
        if self.passes.is_whole:
            self._run.unevaluated = x
        self.passes.at(x)
        self._run.unevaluated = None

    def _new_mip(self, program: SampleProgram, gap: float) -> MixedProgram:
        """With integer recourse HiGHS would complete a start by another MIP, so it gets none."""
        frame, incumbent, start = program.frame, self.passes.incumbent, None
        if incumbent is not None and not self._form.problem.integer_recourse:
            start = incumbent.x / frame.units[: len(incumbent.x)]
        return MixedProgram(
            *_scaled(program),
            program.integer,
            gap / frame.cost_unit,
            start=start,
            most_nodes=self._most_nodes,
            runs_ahead=self._form.runs_ahead,
        )


def _decision(program: SampleProgram, point: Array, width: int) -> Array:
    z = program.frame.placed(point, program.region.lower, program.region.upper)
    return np.where(program.integer, z.round() + 0.0, z)[:width]


def _scaled(program: SampleProgram) -> tuple[Array, Polyhedron]:
    frame = program.frame
    return program.cost * frame.units / frame.cost_unit, frame.region(program.region)
