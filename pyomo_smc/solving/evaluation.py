"""Evaluating a given decision under requirements.

The recourse is the cheapest that meets them, or else the one that comes nearest.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_smc.limits import Clock, Stop
from pyomo_smc.methods.run import Run
from pyomo_smc.options import Options
from pyomo_smc.oracle import InfeasibleDecision
from pyomo_smc.presolve.reformulations import first_stage_region
from pyomo_smc.presolve.units import units_of
from pyomo_smc.problem import Array, Problem
from pyomo_smc.recourse.evaluation import Evaluated, Redrawn, Watch, estimate_of, evaluate_on
from pyomo_smc.recourse.scenarios import ScenarioSolver
from pyomo_smc.service.choices import MOST_CROSSED
from pyomo_smc.service.form import RequirementForm, is_worth_listing
from pyomo_smc.service.levels import LevelMeter, grouped, replicated
from pyomo_smc.service.oracle import oracle_at
from pyomo_smc.service.rows import by_recourse, fixed_at, without
from pyomo_smc.solving.settling import raise_far, with_best_thresholds
from pyomo_smc.statistics.levels import ServiceLevel
from pyomo_smc.uncertainty.sampling import Sample, whole_sample

_FITTING = 2**22
"""Keeps the key of the sample that a policy is fitted to apart from that of the evaluation."""


class _Responded(NamedTuple):
    """A row for each scenario, and the batch size at which they were drawn."""

    costs: Array
    weights: Array
    figures: Array
    watched: Array
    outcomes: Array
    batch_size: int
    notes: tuple[str, ...] = ()
    doubt: str = ""
    """Why a better recourse might meet a level that this one misses."""


def evaluate_with_requirements(
    problem: Problem,
    x: Array,
    sample: Sample,
    options: Options,
    *,
    watch: Watch | None = None,
    keep_outcomes: bool = False,
) -> tuple[Evaluated, tuple[ServiceLevel, ...]]:
    """As `evaluate_on`, with the level that x reaches on each requirement."""
    static, others = by_recourse(problem)
    inner = without(problem, static)
    meter = LevelMeter(problem, units_of(problem)) if problem.requirements else None
    if meter is None or not others:
        evaluated = evaluate_on(inner, x, sample, options, watch=watch, keep_outcomes=keep_outcomes)
        return evaluated, meter.levels(
            meter.on_sample(x, sample, options.confidence, Clock())
        ) if meter else ()
    found = None
    with suppress(Stop, InfeasibleDecision):
        if sample.exact and is_worth_listing(inner):
            found = _listed(fixed_at(inner, x), sample, meter, watch)
        else:
            found = _by_policy(fixed_at(inner, x), sample, options, meter, watch, keep_outcomes)
    found = found or _unasked(inner, x, sample, options, meter, watch)
    groups = grouped(sample, found.figures, found.weights)
    measured, notes = meter.measure(x, groups, sample.exact, options.confidence), found.notes
    if found.doubt and measured.fails.any():
        notes += (
            f"The recourse policy, not the decision, may be what misses a level: {found.doubt}.",
        )
    estimate = (
        estimate_of(sample, found.costs, found.weights) if np.isfinite(found.costs).all() else None
    )
    evaluated = Evaluated(
        costs=found.costs + problem.constant,
        weights=found.weights,
        watched=found.watched,
        estimate=estimate,
        half_width=math.inf if estimate is None else estimate.half_width(options.confidence),
        notes=notes,
        outcomes=found.outcomes
        if keep_outcomes
        else Redrawn(problem.uncertainty, sample, found.batch_size),
        sample=sample,
    )
    return evaluated, meter.levels(measured)


def mean_recourse_with_requirements(
    problem: Problem, x: Array, sample: Sample, options: Options
) -> Array:
    """The mean of y, over the scenarios that have a recourse."""
    evaluated, _ = evaluate_with_requirements(problem, x, sample, options, watch=_recourse)
    served = np.isfinite(evaluated.costs)
    return evaluated.weights[served] @ evaluated.watched[served] / evaluated.weights[served].sum()


def _recourse(x: Array, y: Array, outcomes: Array) -> Array:
    return y


def _listed(
    problem: Problem, sample: Sample, meter: LevelMeter, watch: Watch | None
) -> _Responded | None:
    batch = whole_sample(problem.uncertainty, sample.size, 0, None)
    form = RequirementForm(problem, batch, elastic=True)
    if (plan := form.nearest(Clock(), is_cheapest=True)) is None:
        return None
    watched = plan.y[:, :0] if watch is None else watch(plan.x, plan.y, batch.outcomes)
    figures, doubt = (
        meter.figures(plan.x, plan.y, batch.outcomes),
        "a big-M was guessed" * bool(form.big_m.guessed),
    )
    return _Responded(
        plan.costs, batch.weights, figures, watched, batch.outcomes, sample.size, doubt=doubt
    )


def _by_policy(
    problem: Problem,
    sample: Sample,
    options: Options,
    meter: LevelMeter,
    watch: Watch | None,
    keep_outcomes: bool,
) -> _Responded:
    with oracle_at(problem, problem.x_lower, options, clock := Clock()) as (oracle, x):
        raise_far(oracle)
        size = 2 ** math.ceil(math.log2(oracle.least_sample))
        own = (
            sample
            if sample.exact
            else replicated(problem, "sobol", size, (sample.key[0], _FITTING))
        )
        x = with_best_thresholds(
            Run(oracle, first_stage_region(oracle.pricing.problem), options, clock), oracle, x, own
        )
        fitted = oracle.fitted_at(x, own)
        followed = oracle.follow(fitted.policy, x, sample, meter, watch, keep_outcomes)
    doubt = "it was fitted to another sample, which it met" * bool(np.all(fitted.shortfalls <= 0))
    if any(len(each) > MOST_CROSSED for each in oracle.pricing.chances.values()):
        doubt = (
            f"over {MOST_CROSSED} chance constraints share second-stage Vars, "
            "and a scenario gives up none, one or all"
        )
    return _Responded(*followed[:5], oracle.batch_size, doubt=doubt)


def _unasked(
    problem: Problem,
    x: Array,
    sample: Sample,
    options: Options,
    meter: LevelMeter,
    watch: Watch | None,
) -> _Responded:
    solver, pieces = (
        ScenarioSolver(without(problem, problem.requirements), options, sample.size),
        [],
    )
    for chunk in sample.chunks():
        for outcomes, weights in sample.batches(problem.uncertainty, chunk, solver.batch_size):
            costs = solver.solve(x, outcomes, Clock(), primals=True)
            y = np.where(np.isfinite(costs.totals)[:, None], costs.y, np.nan)
            watched = y[:, :0] if watch is None else watch(x, y, outcomes)
            pieces.append((costs.totals, weights, meter.figures(x, y, outcomes), watched, outcomes))
    totals, weights, figures, watched, outcomes = map(np.concatenate, zip(*pieces, strict=True))
    note = "Some outcome has no optimal recourse, so none was chosen with the requirements in mind."
    return _Responded(totals, weights, figures, watched, outcomes, solver.batch_size, (note,))
