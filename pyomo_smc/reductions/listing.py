"""Requirements over listed scenarios: the whole support, or small samples of it."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import stats

from pyomo_smc.limits import STOPS, NoPlan, Status, Stop
from pyomo_smc.methods.run import Solution
from pyomo_smc.options import Options
from pyomo_smc.presolve.reformulations import without_costs
from pyomo_smc.presolve.units import units_of
from pyomo_smc.problem import Array, Problem
from pyomo_smc.reductions.contract import Context, Findings, least_cost
from pyomo_smc.reductions.quantiles import STREAM, largest_size
from pyomo_smc.service.form import (
    FEW_SCENARIOS,
    ListedPlan,
    RequirementForm,
    affordable_scenarios,
    is_worth_listing,
)
from pyomo_smc.service.levels import LevelMeter, averaged_terms
from pyomo_smc.service.rows import fixed_at, is_convex, without
from pyomo_smc.statistics.levels import Measured
from pyomo_smc.uncertainty.sampling import Batch, Sample, whole_sample

_LISTED_WORK, _SAMPLE_WORK = 1.5, 0.2
"""What the MIP of a long table may take, and that of each small sample."""
_IN_THE_TAIL, _SIZES = 6, (64, 400)
"""A small sample has about so many scenarios beyond the rarest level, within these sizes."""
_MISS = 0.45
"""The most that the chance may be that a small sample rules the true optimum out."""
_COST_SCORE = 2.0
"""Standard errors by which a sample's mean may exceed the true one, but for a chance of 2.5%."""


def by_listing(problem: Problem, context: Context, findings: Findings) -> Solution | None:
    """The extensive form. For a long table it gets only some work, and may leave a bound."""
    options, count = context.options, problem.uncertainty.support_size
    is_forced = options.strategy == "extensive"
    if count > largest_size(options) or not (is_forced or is_worth_listing(problem)):
        return None
    if is_convex(problem) and options.strategy in ("decomposition", "lshaped"):
        return None
    most_work = math.inf if is_forced or count <= FEW_SCENARIOS else _LISTED_WORK
    batch = whole_sample(problem.uncertainty, int(count), 0, None)
    form = RequirementForm(problem, batch, risk=options.risk)
    if form.big_m.guessed:  # Any solution's cost bounds the Vars that have a price.
        known = context.solve(form.as_problem(), _plain(options), _LISTED_WORK)
        if known.x is not None and math.isfinite(known.objective):
            cost = problem.sign * known.objective
            form = RequirementForm(
                problem, batch, risk=options.risk, ceiling=cost + 1e-6 * abs(cost)
            )
    solution = context.solve(form.as_problem(), _plain(options), most_work, is_shown=True)
    if solution.status is Status.INFEASIBLE:
        return _blamed(problem, context, batch, solution, bool(form.big_m.guessed))
    solution = replace(
        solution, reductions=("every scenario listed",), sample_size=int(count), sample=None
    )
    if form.big_m.guessed:
        solution = replace(solution, gap_bound=math.inf, bound=-math.inf, notes=(form.big_m.doubt,))
    if solution.x is not None:
        solution = _with_levels(problem, context, batch, form.plan(solution.x), solution)
    if solution.status is not Status.ITERATION_LIMIT or most_work == math.inf:
        return solution
    findings.take(solution, "the extensive form", len(problem.c))
    findings.bound = max(findings.bound, least_cost(solution, problem.sign))
    findings.feasible = solution if solution.x is not None else None
    return None


def by_small_samples(problem: Problem, context: Context, findings: Findings) -> Solution | None:
    """Starts from the CVaR restriction and from samples' MIPs, which also bound the optimum.

    Each sample's levels are loosened until the true optimum meets them with a chance of 1 − miss.
    So the least of n samples' bounds is too high with a chance of about 2⁻ⁿ (Luedtke and Ahmed).
    """
    if is_convex(problem):
        return None
    options, rarest = (
        context.options,
        min(1 - (each.probability or each.level) for each in problem.requirements),
    )
    size = int(
        min(np.clip(_IN_THE_TAIL / rarest, *_SIZES), max(affordable_scenarios(problem) // 8, 4))
    )
    count = math.ceil(math.log(1 - options.confidence, _MISS + stats.norm.sf(_COST_SCORE)))
    settings, bounds = (
        replace(_plain(options), tolerance=None, rel_tolerance=None, max_iterations=None),
        [],
    )
    for number in range(count + 1):
        batch = _drawn(problem, size, (options.seed or 0) + STREAM * (number + 1))
        own = problem if number else _restricted(problem)
        form = RequirementForm(own, batch, risk=options.risk)
        allowances, cost_error = _allowances(problem, size) * bool(number), 0.0
        solution = context.solve(form.as_problem(allowances), settings, _SAMPLE_WORK)
        if solution.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            raise Stop(solution.status, solution.message)
        findings.take(solution, "small samples' extensive forms", len(problem.c))
        if solution.x is not None:
            costs = form.plan(solution.x).costs
            cost_error = _COST_SCORE * _error(costs, options)
        bound = (
            math.inf if solution.status is Status.INFEASIBLE else least_cost(solution, problem.sign)
        )
        is_proof = not form.big_m.guessed and (solution.x is not None or bound == math.inf)
        bounds += [bound - cost_error if is_proof else -math.inf] * bool(number)
    if not all(each.is_chance for each in problem.requirements):
        return None  # Nothing says how far a sample's mean may be from meeting its limit.
    if min(bounds) == math.inf:
        return _blamed(problem, context, batch, solution, False, is_sample=True)
    findings.bound = max(findings.bound, min(bounds))
    return None


def _plain(options: Options) -> Options:
    """For a problem that has one scenario, and its risk measure in its rows."""
    return replace(
        options, risk=None, strategy="extensive", method="auto", gradient="dual", min_samples=None
    )


def _drawn(problem: Problem, size: int, seed: int) -> Batch:
    """Independent draws, even from a small support, as the binomial law needs them."""
    sample = Sample("iid", size, (seed, 0))
    return next(sample.batches(problem.uncertainty, sample.chunks()[0], size))


def _restricted(problem: Problem) -> Problem:
    """CVaR at a chance constraint's probability implies it, and is convex."""
    convex = (
        each._replace(probability=None, level=each.probability or each.level)
        for each in problem.requirements
    )
    return replace(problem, requirements=tuple(convex), integer_recourse=())


def _allowances(problem: Problem, size: int) -> Array:
    """For each chance constraint, the share of scenarios beyond 1 − p that may fail."""
    chances = np.array([1 - (each.probability or 1.0) for each in problem.requirements])
    failing = stats.binom.isf(
        _MISS / max(int(np.count_nonzero(chances)), 1), size, np.maximum(chances, 1e-300)
    )
    return np.where(chances > 0, failing / size - chances, 0.0)


def _error(costs: Array, options: Options) -> float:
    """The standard error of a sample's objective."""
    if (risk := options.risk) is not None:
        tails = averaged_terms(costs[:, None], np.full(len(costs), 1 / len(costs)), [risk.level])
        costs = (1 - risk.weight) * costs + risk.weight * tails[:, 0]
    return float(stats.sem(costs))


def _measured(problem: Problem, batch: Batch, plan: ListedPlan) -> tuple[LevelMeter, Measured]:
    meter = LevelMeter(problem, units_of(problem))
    groups = iter([(meter.figures(plan.x, plan.y, batch.outcomes), batch.weights)])
    return meter, meter.measure(plan.x, groups, True, 0.0)


def _with_levels(
    problem: Problem, context: Context, batch: Batch, plan: ListedPlan, solution: Solution
) -> Solution:
    """Where it costs nothing, the recourse serves as well as it can."""
    if solution.status is Status.OPTIMAL:
        message = solution.message.replace(
            "the one scenario", f"all {len(batch.weights):,} scenarios"
        )
        solution = replace(solution, message=message)
        if len(problem.q) and context.options.risk is None:
            with suppress(*STOPS):
                form = RequirementForm(fixed_at(problem, plan.x), batch, elastic=True)
                plan = form.nearest(context.clock, is_cheapest=True) or plan
    meter, measured = _measured(problem, batch, plan)
    rows = solution.prices.rows
    prices = rows[-len(problem.requirements) :] if len(rows) else None
    return replace(solution, x=plan.x, levels=meter.levels(measured, prices))


def _blamed(
    problem: Problem,
    context: Context,
    batch: Batch,
    infeasible: Solution,
    is_guess: bool,
    is_sample: bool = False,
) -> Solution:
    """Name the requirements that cannot be met, or else the rows that cannot."""
    plan = RequirementForm(problem, batch, elastic=True).nearest(context.clock, is_cheapest=False)
    if plan is None:
        hard = without_costs(without(problem, problem.requirements))
        blamed = context.solve(hard, replace(context.options, risk=None))
        return blamed if blamed.status is Status.INFEASIBLE else infeasible
    meter, measured = _measured(problem, batch, plan)
    levels = meter.unmet(measured) + f", in a sample of {len(batch.weights)}" * is_sample
    stop = NoPlan(levels) if is_guess else Stop.unreachable(levels)
    return replace(infeasible, status=stop.status, message=stop.message)
