"""The second stage as the oracle that the methods ask."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_smc.limits import Clock, Status, Stop
from pyomo_smc.options import Options
from pyomo_smc.oracle import (
    Columns,
    CutKind,
    Cuts,
    Estimator,
    Fidelity,
    InfeasibleDecision,
    Parts,
    Penalties,
    Sweep,
    Tail,
)
from pyomo_smc.presolve.blocks import tenders_of
from pyomo_smc.problem import Array
from pyomo_smc.recourse.cvar import RiskAdjusted
from pyomo_smc.recourse.scenarios import Costs, ScenarioSolver, describe
from pyomo_smc.recourse.sites import Site
from pyomo_smc.recourse.sparse_blocks import Basis, WarmStarts
from pyomo_smc.recourse.tails.reach import MOST_UNSERVED, NEGLIGIBLE_CHANCE, Tails
from pyomo_smc.recourse.workers import Workers
from pyomo_smc.risk import THRESHOLD
from pyomo_smc.statistics.estimates import Estimate, Moments, constant_cost_note, equally_weighted
from pyomo_smc.uncertainty.sampling import Chunk, Sample

_KEPT_STATUSES = 2e7
"""The most rows and columns, over all of a sample's scenarios, whose bases are kept."""
_SCREENINGS = 3
"""Once this many decisions in a row have passed the screen, it costs more than it saves."""
_LUCK, _STRAYS, _STRAYS_FROM = 10, 2.5, 256
"""A sample may meet outcomes of negligible chance: so many times too often, or a stray or two."""


@dataclass
class _Tally:
    """The sums over one chunk."""

    evaluations: int = 0
    moments: Moments | None = None
    values: Array | float = 0.0
    slopes: Array | float = 0.0
    unserved: list[Array] = field(default_factory=list)
    """Some outcomes with no finite cost."""
    left_out: float = 0.0
    """The weight of all those; infinite if the chunk was given up for them."""
    bases: Sequence[Basis | None] = ()


@dataclass
class _CountedCost:
    """The `Cost` that an estimator calls."""

    solver: ScenarioSolver
    clock: Clock
    tally: _Tally
    is_far: bool

    def solve(self, x: Array, outcomes: Array, duals: bool) -> Costs:
        self.tally.evaluations += len(outcomes)
        solve = self.solver.solve_far if self.is_far else self.solver.solve
        return solve(x, outcomes, self.clock, duals)

    def __call__(self, x: Array, outcomes: Array, gradients: bool = False) -> tuple[Array, Array]:
        costs = self.solve(x, outcomes, gradients)
        return costs.totals, self.solver.gradients(costs) if gradients else costs.duals


@dataclass(frozen=True, eq=False)
class _Summing:
    """The job of summing one chunk at x. It leaves out outcomes that weigh up to `negligible`."""

    x: Array
    sample: Sample
    estimator: Estimator | None
    kind: CutKind = Fidelity.EXACT
    cuts: bool = False
    gradients: bool = False
    is_premium: bool = False
    """Whether each scenario's relaxed cost is taken off."""
    negligible: float = 0.0
    bases: dict[Chunk, Sequence[Basis | None]] | None = None
    """Where each chunk's scenarios last ended, if that is kept."""

    def __call__(self, site: Site, chunk: Chunk, clock: Clock) -> _Tally:
        solver, tally = site.solver.giving(self.kind), _Tally()
        starts = WarmStarts(self.bases.get(chunk, ()) if self.bases else ())
        if self.bases is not None:
            solver = solver.starting_from(starts)
        cost = _CountedCost(solver, clock, tally, self.sample.mixture is not None)
        rng = self.sample.rng(chunk.replicate, chunk.start, 1) if self.estimator else None
        for outcomes, weights in site.batches(self.sample, chunk, keep=self.cuts):
            costs, gradients = None, None
            if self.estimator is None or rng is None:
                costs = cost.solve(self.x, outcomes, self.cuts or self.gradients)
                totals = costs.totals
                if self.is_premium:
                    relaxed = solver.giving(Fidelity.RELAXED).solve(self.x, outcomes, clock).totals
                    totals = totals - np.where(np.isfinite(totals), relaxed, 0.0)
                if self.gradients and weights.ndim == 1:
                    gradients = solver.gradients(costs)
            else:
                totals, gradients = self.estimator(cost, self.x, outcomes, rng)
            if not (served := np.isfinite(totals)).all():
                tally.unserved += list(outcomes[~served][:MOST_UNSERVED])
                tally.left_out += weights[~served].reshape(np.sum(~served), -1).min(axis=1).sum()
                if tally.left_out > self.negligible or not served.any():
                    tally.left_out = math.inf
                    break
                weights = (weights.T * served).T * (
                    weights.sum(axis=0) / weights[served].sum(axis=0)
                )
                totals[~served] = totals[served][0]
            self._add(tally, solver, weights, totals, gradients, costs)
        tally.bases = starts.latest
        return tally

    def _add(
        self,
        tally: _Tally,
        solver: ScenarioSolver,
        weights: Array,
        totals: Array,
        gradients: Array | None,
        costs: Costs | None,
    ) -> None:
        if self.cuts and costs is not None:
            tally.values += np.einsum("sp,sp->p", weights.reshape(len(totals), -1), costs.by_part)
            tally.slopes += solver.slopes(costs, weights)
        elif self.cuts and gradients is not None:
            tally.values += np.array([weights @ totals])
            tally.slopes += np.einsum("s,sj->j", weights, gradients)
        gradients = gradients if self.gradients else None
        if self.sample.mixture is not None:
            if weights.ndim == 1:
                totals = equally_weighted(totals, weights)
                gradients = None if gradients is None else equally_weighted(gradients, weights)
            elif costs is not None:
                totals = equally_weighted(costs.by_part, weights).sum(axis=1)
                totals += solver.problem.c @ self.x
            weights = np.full(len(totals), weights.mean())
        moments = Moments.of(weights, totals, gradients)
        tally.moments = moments if tally.moments is None else tally.moments + moments


class RecourseOracle:
    """A `CutOracle`. Under `risk`, CVaR's threshold is the last column of the decision."""

    penalties: Penalties | None = None

    def __init__(
        self,
        solver: ScenarioSolver,
        options: Options,
        clock: Clock,
        workers: Workers,
        estimator: Estimator | None = None,
    ) -> None:
        problem, units = solver.problem, solver.units
        self._solver, self._options, self._clock = solver, options, clock
        self._workers, self._estimator = workers, estimator
        self._x_count = len(problem.c)
        self._was_infeasible, self._screenings_left = False, 0
        self._passed = 0
        self._bases: dict[Sample, dict[Chunk, Sequence[Basis | None]]] = {}
        # An estimator, and the paper's test, need each scenario's whole cost.
        by_part = estimator is None and options.method == "auto"
        self._tails = Tails(solver, options, clock, by_part)
        self.support_size = problem.uncertainty.support_size
        added = (f"{THRESHOLD}CVaR",) * isinstance(estimator, RiskAdjusted)
        self.columns = Columns(
            (*problem.x_names, *added),
            np.pad(problem.integer, (0, len(added))),
            np.append(units.x, [units.total_cost] * len(added)),
            np.arange(self._x_count + len(added)) >= self._x_count,
        )
        self.cost_unit, self.reach, self.farthest = units.total_cost, units.reach, units.farthest
        self.effort = solver.effort
        self.has_integers = bool(problem.integer_recourse)
        self.parts = solver.parts
        if estimator is not None:
            self.parts = Parts.undivided(np.zeros(len(self.columns.names)))

    @property
    def evaluations(self) -> int:
        return self._passed + self._tails.evaluations

    @evaluations.setter
    def evaluations(self, count: int) -> None:
        self._passed = count - self._tails.evaluations

    def estimate(self, x: Array, sample: Sample, gradients: bool = True) -> Estimate:
        job = _Summing(x, sample, self._estimator, gradients=gradients)
        return Estimate(sample, _moments(self._sum(job, sample.chunks())))

    def split(self, x: Array, many: Sample, few: Sample) -> tuple[Estimate, Estimate] | None:
        """The relaxed cost as a control variate: E f = E f_relaxed + E (f − f_relaxed)."""
        if self._was_infeasible:  # Only the MIPs could vouch for feasibility.
            return None
        jobs = _Summing(x, many, None, Fidelity.RELAXED), _Summing(x, few, None, is_premium=True)
        relaxed, premium = (
            Estimate(job.sample, _moments(self._sum(job, job.sample.chunks()))) for job in jobs
        )
        return relaxed, premium

    def cuts(self, x: Array, sample: Sample, chunks: Sequence[Chunk], kind: CutKind) -> Sweep:
        job = _Summing(x, sample, self._estimator, kind, cuts=True, bases=self._bases_of(sample))
        tallies = self._sum(job, chunks)
        cuts = Cuts(np.array([t.values for t in tallies]), np.array([t.slopes for t in tallies]))
        return Sweep(cuts, _moments(tallies))

    @cached_property
    def tenders(self) -> sparse.csr_array | None:
        family = self._solver.family
        if self._estimator is not None:
            return None
        return tenders_of(self._solver.problem, family.block_part[family.row_block], family.parts)

    def tail(self, x: Array, estimate: Estimate) -> Tail:
        sample, confidence = estimate.sample, self._options.confidence
        if sample.exact:
            return Tail()
        self._refuse(x, self._tails.unserved(x))
        tail = self._tails.tail(x, sample)
        notes = (*constant_cost_note(estimate), *tail.notes)
        if self._was_infeasible:
            notes += (
                f"Only a sample vouches for feasibility: all {sample.size:,} fresh scenarios had a "
                f"recourse, so the chance that one has none is under "
                f"{-math.log(1 - confidence) / sample.size:.1e} at {confidence:.0%} confidence.",
            )
        return tail._replace(notes=notes)

    def _sum(self, job: _Summing, chunks: Sequence[Chunk]) -> list[_Tally]:
        if self._is_dear(job.sample) and self._screenings_left:
            self._screen(job.x)
        tallies = self._workers.map(replace(job, negligible=self._negligible(job.sample)), chunks)
        if job.bases is not None:
            job.bases.update(zip(chunks, (tally.bases for tally in tallies), strict=True))
        self._passed += sum(tally.evaluations for tally in tallies)
        unserved = np.array([each for tally in tallies for each in tally.unserved])
        self._require_served(job.x, job.sample, unserved, sum(t.left_out for t in tallies))
        return tallies

    def _is_dear(self, sample: Sample) -> bool:
        return sample.exact and self._solver.is_sparse

    def _negligible(self, sample: Sample) -> float:
        """The weight of outcomes with no recourse that this sample may meet by bad luck."""
        if sample.exact or not self._tails.are_negligible(0.0):
            return 0.0
        return NEGLIGIBLE_CHANCE * _LUCK + _STRAYS / max(sample.size, _STRAYS_FROM)

    def _require_served(self, x: Array, sample: Sample, unserved: Array, weight: float) -> None:
        """Whether outcomes with no recourse are too rare to count is judged by the pilot, so that
        the status does not depend on whether this sample happened to meet one."""
        if weight > self._negligible(sample) or not (
            weight == 0
            or (sample.mixture is not None and self._tails.are_negligible(weight))
            or self._tails.are_negligible(self._tails.chance_unserved(x))
        ):
            self._refuse(x, unserved, self._is_dear(sample))

    def _bases_of(self, sample: Sample) -> dict[Chunk, Sequence[Basis | None]] | None:
        solver = self._solver
        if not solver.is_sparse or sample.size * sum(solver.family.W.shape) > _KEPT_STATUSES:
            return None
        if sample not in self._bases:  # Two samples can be in use at a time.
            self._bases = {**dict(list(self._bases.items())[-1:]), sample: {}}
        return self._bases[sample]

    def _screen(self, x: Array) -> None:
        """Spare a pass over large LPs at a decision that an earlier cut's outcome still fails."""
        self._screenings_left -= 1
        if (cuts := self._tails.feasibility.screen(x[: self._x_count], self._clock)) is not None:
            self._screenings_left = _SCREENINGS
            raise _widened(cuts, len(x))

    def _refuse(self, x: Array, outcomes: Array, is_dear: bool = False) -> None:
        """Raise the reason why these outcomes have no finite cost, if there are any."""
        if not len(outcomes):
            return
        decision = x[: self._x_count]
        totals = self._solver.solve(decision, outcomes[:1], self._clock).totals
        if totals[0] != np.inf:
            totals = self._solver.solve(decision, outcomes, self._clock).totals
        if not (totals == -np.inf).any() or (totals == np.inf).any():
            self._was_infeasible, self._screenings_left = True, _SCREENINGS
            feasibility, asked = self._tails.feasibility, (decision, outcomes, self._clock)
            quick = feasibility.quick_cuts(*asked) if is_dear else None
            raise _widened(quick or feasibility.cuts(*asked), len(x))
        when = describe(self._solver.problem, outcomes[totals.argmin()])
        raise Stop(
            Status.UNBOUNDED,
            f"The second stage is unbounded{when}. "
            "Look for a second-stage Var that improves the objective and has no limit, "
            "and check the objective's sense.",
        )


def _widened(cuts: InfeasibleDecision, columns: int) -> InfeasibleDecision:
    """With zeros for the columns that an estimator adds."""
    cuts.rows.resize(len(cuts.upper), columns)
    return cuts


def _moments(tallies: list[_Tally]) -> list[Moments]:
    return [tally.moments for tally in tallies if tally.moments is not None]
