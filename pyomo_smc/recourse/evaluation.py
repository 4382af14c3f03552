"""Evaluating one decision, scenario by scenario."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_smc.limits import Clock
from pyomo_smc.options import Options
from pyomo_smc.oracle import Tail
from pyomo_smc.problem import Array, Problem, Uncertainty
from pyomo_smc.recourse.feasibility import Feasibility
from pyomo_smc.recourse.scenarios import ScenarioSolver, describe
from pyomo_smc.recourse.tails.reach import Tails
from pyomo_smc.recourse.workers import Site, workers_for
from pyomo_smc.statistics.estimates import Estimate, Moments, constant_cost_note, equally_weighted
from pyomo_smc.uncertainty.sampling import EXACT, Chunk, Sample

Watch = Callable[[Array, Array, Array], Array]
"""x, a batch of y and its outcomes in; numbers to keep for each scenario out."""

_DEFAULT_SAMPLES = 16_384
_SMALL_SUPPORT = 100_000
_REPLICATES = 16
_LARGEST_CHUNK = 2**18


@dataclass(frozen=True, eq=False)
class Evaluated:
    costs: Array
    """In the order of the sample, with the constant; infinite where there is no recourse."""
    weights: Array
    watched: Array
    estimate: Estimate | None
    """Without the constant. None if any cost is infinite."""
    half_width: float
    notes: tuple[str, ...]
    outcomes: Array | Redrawn
    """A row for each scenario."""
    sample: Sample
    """As it was asked for, or with the mixture that its tails needed."""


@dataclass(frozen=True, eq=False)
class Redrawn:
    """Outcomes that take no memory, because NumPy's `asarray` draws them again."""

    uncertainty: Uncertainty
    sample: Sample
    batch_size: int

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        batches = (
            batch
            for chunk in self.sample.chunks()
            for batch in self.sample.batches(self.uncertainty, chunk, self.batch_size)
        )
        return np.concatenate([batch.outcomes for batch in batches])


@dataclass(frozen=True, eq=False)
class _Evaluating:
    """The job of evaluating one chunk."""

    x: Array
    sample: Sample
    watch: Watch | None
    keep_outcomes: bool

    @property
    def is_weighted(self) -> bool:
        return self.sample.exact or self.sample.mixture is not None

    def __call__(self, site: Site, chunk: Chunk, clock: Clock) -> tuple[Array, ...]:
        totals, watched, kept, shares = [], [], [], []
        solve = site.solver.solve if self.sample.mixture is None else site.solver.solve_far
        for outcomes, weights in site.batches(self.sample, chunk):
            shares.append(weights if self.is_weighted else weights[:0])
            costs = solve(self.x, outcomes, clock, primals=self.watch is not None)
            totals.append(costs.totals)
            kept.append(outcomes if self.keep_outcomes else np.empty((len(outcomes), 0)))
            if self.watch is None:
                watched.append(costs.y)
            else:
                values = self.watch(self.x, costs.y, outcomes)
                watched.append(np.where(np.isfinite(costs.totals)[:, None], values, np.nan))
        return tuple(map(np.concatenate, (totals, watched, kept, shares)))


def sample_for(problem: Problem, samples: int | None, seed: int, sampling: str | None) -> Sample:
    """The whole support if it is no larger than the sample would be."""
    support = problem.uncertainty.support_size
    if support <= (samples or _SMALL_SUPPORT):
        scheme, size = EXACT, int(support)
    else:
        scheme, size = sampling or "sobol", samples or _DEFAULT_SAMPLES
    chunks = max(min(_REPLICATES, size // 64), math.ceil(size / _LARGEST_CHUNK))
    if scheme in (EXACT, "iid"):
        return Sample(scheme, size, (seed, 0), 1, chunks)
    return Sample(scheme, size, (seed, 0), min(_REPLICATES, size), math.ceil(chunks / _REPLICATES))


def evaluate_on(
    problem: Problem,
    x: Array,
    sample: Sample,
    options: Options,
    *,
    watch: Watch | None = None,
    keep_outcomes: bool = False,
) -> Evaluated:
    clock = Clock()
    # However small a sample is, its pilot solves thousands of scenarios.
    solver = ScenarioSolver(problem, options, sample.size if sample.exact else math.inf)
    parallel = solver.start(x, clock).parallel
    tails, tail = Tails(solver, replace(options, risk=None), clock, by_part=False), Tail()
    if not sample.exact:
        tail = tails.tail(x, sample)
        if tail.matters and tail.mixture is not None and sample.scheme != "iid":
            sample = replace(sample, mixture=tail.mixture)
            tail = tails.tail(x, sample)
    job = _Evaluating(x, sample, watch, keep_outcomes)
    with workers_for(solver, parallel, options, clock) as workers:
        chunks = workers.map(job, sample.chunks())
    costs, watched, kept, weights = (np.concatenate(pieces) for pieces in zip(*chunks, strict=True))
    del chunks
    if not job.is_weighted:
        weights = np.broadcast_to(1 / sample.size, sample.size)
    estimate, half_width, notes, served = None, math.inf, tail.notes, np.isfinite(costs)
    if not sample.exact and len(unserved := tails.unserved(x)):
        total = solver.solve(x, unserved[:1], clock).totals[0]
        fault = "no recourse" if total > 0 else "an unbounded second stage"
        notes += (f"The decision has {fault}{describe(problem, unserved[0])}.",) * bool(
            served.all()
        )
    elif (
        served.any()
        and not served.all()
        and not sample.exact
        and tails.are_negligible(tails.chance_unserved(x))
    ):
        weights = weights * served / (weights @ served)
        costs[~served] = weights[served] @ costs[served]
    costs[np.isnan(costs)] = math.inf
    if np.isfinite(costs).all():
        estimate = estimate_of(sample, costs, weights)
        half_width = estimate.half_width(options.confidence) + tail.cost
        notes = notes if sample.exact else (*constant_cost_note(estimate), *notes)
    costs += problem.constant
    outcomes = kept if keep_outcomes else Redrawn(problem.uncertainty, sample, solver.batch_size)
    return Evaluated(costs, weights, watched, estimate, half_width, notes, outcomes, sample)


def estimate_of(sample: Sample, values: Array, weights: Array) -> Estimate:
    """The estimate for any numbers given scenario by scenario, in the order of the sample."""
    if not sample.exact and weights.min() < weights.max():
        values, weights = equally_weighted(values, weights), np.full(len(values), 1 / len(values))
    ends = np.cumsum([chunk.size for chunk in sample.chunks()])[:-1]
    return Estimate(sample, list(map(Moments.of, np.split(weights, ends), np.split(values, ends))))


def solve_recourse(
    problem: Problem, x: Array, outcome: Array, options: Options
) -> tuple[float, Array | None, str]:
    """One outcome's cost with the constant, and its y or else the reason that there is none."""
    solver, clock = ScenarioSolver(problem, options, 1), Clock()
    costs = solver.solve(x, outcome[None], clock, primals=True)
    cost = float(costs.totals[0]) + problem.constant
    if cost == math.inf:
        return cost, None, Feasibility(solver, options).explain(x, outcome, clock)
    if cost == -math.inf:
        return cost, None, "the second stage is unbounded"
    return cost, costs.y[0], ""
